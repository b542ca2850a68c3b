"""Commands in wav.scp, and stretches of recordings."""

import numpy as np
import pytest
import soundfile
from corpus_writers import make

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.corpora.pipes import understand
from jaxmmi.speech.formats import audio_files
from jaxmmi.speech.formats.audio import audio_info, read_audio
from jaxmmi.speech.utterances import Span


@pytest.mark.parametrize(
    ("command", "span"),
    [
        ("cat 'a (b).x'", Span()),
        ('flac -c -d -s "a (b).x"', Span()),
        (r"/usr/bin/flac --decode --stdout a\ \(b\).x 2>/dev/null", Span()),
        ("$KALDI_ROOT/tools/sph2pipe -f wav -p -c 2 -t 1.5: 'a (b).x'", Span(1.5, channel=1)),
        ("sox 'a (b).x' -r 8000 -c 1 -b 16 -e signed-integer -t wav -", Span(rate=8000)),
        ("sox -V1 -t sph 'a (b).x' -t wav - remix 1 rate -v 16k trim 1 2", Span(1, 3, 0, 16000)),
        ("sox 'a (b).x' --type=wav - trim 1 =2 dither", Span(1, 2)),
        ("sph2pipe -c 1 -t 5:9 'a (b).x'|sox -t sph - -r 8k -t wav - trim 1", Span(6, 9, 0, 8000)),
        (
            "ffmpeg -i 'a (b).x' -ar 16000 -map_channel 0.0.1 -f wav pipe:1",
            Span(0, np.inf, 1, 16000),
        ),
    ],
)
def test_the_usual_pipes_are_understood(command, span):
    assert understand(command) == ("a (b).x", span)


@pytest.mark.parametrize(
    "command",
    [
        "",
        "sox a.wav -t wav - speed 0.9",
        "sox -v 2 a.wav -t wav -",
        "sox -m a.wav b.wav -t wav -",
        "sox a.wav b.wav",
        "sox a.wav -r inf -",
        "cat a.wav b.wav",
        "cat a.wav; echo",
        "cat a.wav || echo",
        "cat $FOLDER/a.wav",
        "cat `echo a.wav`",
        "cat 'a.wav",
        "cat a.wav | wav-reverberate - -",
        "flac -cd --skip=5 a.flac",
        "ffmpeg -ss 5 -i a.mp3 -",
    ],
)
def test_a_pipe_that_may_do_more_is_not_guessed_at(command):
    assert understand(command) is None


@pytest.fixture
def samples(tmp_path):
    values = np.random.default_rng(0).integers(-9000, 9000, (8000, 2)).astype(np.int16)
    soundfile.write(tmp_path / "a.wav", values, 8000)
    return values / np.float32(32768)


def test_other_commands_run_only_when_allowed(tmp_path, samples, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make(tmp_path, {"wav.scp": "a touch ran && cat a.wav |\nb echo sorry >&2; exit 3 |"})
    with pytest.raises(InputError, match="--run-commands"):
        read_recordings([tmp_path], None)
    assert not (tmp_path / "ran").exists()
    good, bad = read_recordings([tmp_path], None, run_commands=True)
    assert good.audio.name == "a.wav"
    np.testing.assert_array_equal(read_audio(good.audio, 8000, good.within), samples.mean(axis=1))
    with pytest.raises(InputError, match=r"status 3 \(sorry\)"):
        read_audio(bad.audio, 8000, bad.within)
    monkeypatch.setattr(audio_files, "MAX_PRINTED", 100)
    with pytest.raises(InputError, match="more than the limit"):
        read_audio(good.audio, 8000, Span(command="cat a.wav"))


@pytest.mark.parametrize(("end", "last"), [(0.5, 4000), (np.inf, 8000), (1.001, 8000)])
def test_a_segment_is_its_own_samples(tmp_path, samples, end, last):
    found = read_audio(tmp_path / "a.wav", 8000, Span(0.25, end, 1))
    np.testing.assert_array_equal(found, samples[2000:last, 1])


def test_a_pipe_that_lowers_the_rate_loses_the_band(tmp_path, samples):
    narrow = Span(rate=4000)
    assert audio_info(tmp_path / "a.wav", narrow)[:2] == (4000, 1.0)
    power = np.abs(np.fft.rfft(read_audio(tmp_path / "a.wav", 8000, narrow))) ** 2
    assert power[2100:].sum() < 1e-3 * power.sum()


@pytest.mark.parametrize(
    ("span", "message"),
    [(Span(0, 2), "past"), (Span(1), "past"), (Span(0.5, 0.2), "empty"), (Span(channel=2), "el 3")],
)
def test_segments_outside_the_recording(tmp_path, samples, span, message):
    with pytest.raises(InputError, match=message):
        read_audio(tmp_path / "a.wav", 8000, span)
