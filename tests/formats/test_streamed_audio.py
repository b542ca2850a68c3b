"""Audio as recorders and pipes leave it. FFmpeg, through PyAV, writes the files."""

import io
import os
import struct

import av
import numpy as np
import pytest
import soundfile
from corpus_writers import make

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.corpora.survey import survey
from jaxmmi.speech.datasets.features import cepstra
from jaxmmi.speech.formats import audio
from jaxmmi.speech.formats.audio import audio_info, read_audio
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.utterances import Span, Utterance

RATE = 16000
TIME = np.arange(3 * RATE) / RATE
SWEEP = (0.4 * np.sin(2 * np.pi * (200 + 150 * TIME) * TIME)).astype(np.float32)


class Pipe:
    data = b""

    def write(self, more):
        self.data += more


def encoded(container, codec, piped=True, starts=(0,), **options):
    file = Pipe() if piped else io.BytesIO()
    with av.open(file, "w", format=container, options=options) as output:
        stream = output.add_stream(codec, rate=RATE, layout="mono")
        for start in starts:
            frame = av.AudioFrame.from_ndarray(SWEEP[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = RATE, start * RATE
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return file.data if piped else file.getvalue()


def written(samples, container, **options):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, format=container, **options)
    return file.getvalue()


def stored(folder, data):
    return make(folder, {"a.audio": data}) / "a.audio"


def assert_holds(path, samples, delay=0):
    """Lossy codecs put up to `delay` samples before and after them."""
    found = read_audio(path, RATE)
    assert audio_info(path).seconds == pytest.approx(len(found) / RATE, abs=1e-3)
    assert len(samples) <= len(found) <= len(samples) + 2 * delay
    lag = np.correlate(found[: RATE + delay], samples[:RATE]).argmax()
    assert np.std(found[lag : lag + len(samples)] - samples) < (0.04 if delay else 1e-4)


@pytest.mark.parametrize(
    ("container", "codec", "options", "delay"),
    [
        ("wav", "pcm_s16le", {}, 0),
        ("wav", "pcm_s24le", {"rf64": "always"}, 0),
        ("aiff", "pcm_s16be", {}, 0),
        ("au", "pcm_s16be", {}, 0),
        ("caf", "pcm_s16be", {}, 0),
        ("flac", "flac", {}, 0),
        ("ogg", "flac", {}, 0),
        ("mp3", "libmp3lame", {}, 1200),
        ("ogg", "libopus", {}, 400),
        ("webm", "libopus", {}, 400),
        ("adts", "aac", {}, 1100),
        ("ipod", "aac", {"movflags": "frag_keyframe+empty_moov"}, 1100),
        ("ipod", "aac", {"piped": False}, 600),
        ("ipod", "alac", {"piped": False}, 0),
    ],
)
def test_what_ffmpeg_writes_is_read_whole(tmp_path, container, codec, options, delay):
    path = stored(tmp_path, encoded(container, codec, **options))
    assert_holds(path, SWEEP, delay)
    part = read_audio(path, RATE, Span(2, 2.5))
    assert np.std((part - read_audio(path, RATE)[32000:40000])[2000:-200]) < 0.01


@pytest.mark.parametrize(
    ("container", "codec", "piped"),
    [
        ("flac", "flac", True),
        ("webm", "libopus", False),
        ("ipod", "aac", False),
        ("mp3", "libmp3lame", False),
        ("au", "pcm_s16be", False),
    ],
)
def test_a_cut_file_is_still_found_out(tmp_path, container, codec, piped):
    data = encoded(container, codec, piped)
    with pytest.raises(InputError, match="truncated"):
        audio_info(stored(tmp_path, data[: len(data) * 4 // 5]))


@pytest.mark.parametrize("declared", [0, 2048, 80000, 0x3FFFFFFF, 0x7F000000, 0x7FFFF000])
@pytest.mark.parametrize(("container", "order"), [("WAV", "<I"), ("AIFF", ">I")])
def test_a_wrong_size_of_the_samples(tmp_path, container, order, declared):
    data = bytearray(written(SWEEP, container))
    at = data.index(b"data" if container == "WAV" else b"SSND") + 4
    data[4:8], data[at : at + 4] = (
        struct.pack(order, declared + at - 4),
        struct.pack(order, declared),
    )
    if container == "AIFF" and 0 < declared < len(data):  # neither library reads past it
        with pytest.raises(InputError, match="damaged"):
            audio_info(stored(tmp_path, bytes(data)))
    else:
        assert_holds(stored(tmp_path, bytes(data)), SWEEP)


@pytest.mark.parametrize(
    "after", [b"LIST" + struct.pack("<I", 9000) + bytes(9000), b"ID3\3" + bytes(9000), bytes(9000)]
)
def test_what_follows_the_samples_is_not_heard(tmp_path, after):
    assert_holds(stored(tmp_path, written(SWEEP, "WAV") + after), SWEEP)


@pytest.mark.parametrize("declared", [0, 5000, 1 << 30])
@pytest.mark.parametrize("length", [100, 4096, 48000, 600_000])
def test_a_wrong_count_in_flac(tmp_path, declared, length):
    samples = np.resize(SWEEP, length)
    data = written(samples, "FLAC")
    path = stored(tmp_path, data[:22] + declared.to_bytes(4) + bytes(16) + data[42:])
    np.testing.assert_allclose(read_audio(path, RATE), samples, atol=1e-4)


@pytest.mark.parametrize("loud_first", [True, False])
@pytest.mark.parametrize("tag", [b"", b"ID3\3\0\0\0\0\x10\0" + bytes(2048)], ids=["bare", "ID3"])
def test_variable_rate_mp3_with_no_count_of_frames(tmp_path, loud_first, tag):
    noise = np.random.default_rng(0).normal(0, 0.2, 4000) * loud_first
    data = written(np.concatenate([noise, SWEEP]), "MP3", bitrate_mode="VARIABLE")
    path = stored(tmp_path, tag + data[data.index(data[:2], 100) :])
    found = read_audio(path, RATE)
    assert 52000 <= len(found) == round(audio_info(path).seconds * RATE) < 54000
    assert np.correlate(found[-8000:], SWEEP[-4000:]).max() > 0.9 * np.sum(SWEEP[-4000:] ** 2)


def test_constant_rate_mp3_has_the_samples_that_libsndfile_gives(tmp_path):
    path = stored(tmp_path, encoded("mp3", "libmp3lame"))
    with soundfile.SoundFile(path) as sound:
        np.testing.assert_array_equal(read_audio(path, RATE), sound.read(dtype="float32"))


def test_files_joined_end_to_end(tmp_path):
    files = encoded("mp3", "libmp3lame", False), encoded("ogg", "libopus"), written(SWEEP, "WAV")
    for data in files:
        found = read_audio(stored(tmp_path, data * 2), RATE)
        assert len(found) / RATE == pytest.approx(6.1, abs=0.15)


def test_a_gap_in_the_time_stamps_is_silence(tmp_path):
    path = stored(tmp_path, encoded("matroska", "pcm_s16le", starts=(0, 5)))
    assert_holds(path, np.concatenate([SWEEP, np.zeros(2 * RATE), SWEEP]))


@pytest.mark.parametrize(("container", "codec"), [("matroska", "pcm_s16le"), ("mp4", "aac")])
@pytest.mark.parametrize("start", [0.05, 2])
def test_a_video_keeps_its_clock_and_its_default_track(tmp_path, container, codec, start):
    with av.open(tmp_path / "film", "w", format=container) as output:
        video = output.add_stream("mpeg4", rate=5, width=16, height=16)
        tracks = [output.add_stream(codec, rate=RATE, layout="mono") for _ in range(2)]
        tracks[0].disposition, tracks[1].disposition = 0, av.stream.Disposition.default
        for _ in range(30):
            output.mux(video.encode(av.VideoFrame(16, 16, "yuv420p")))
        for track, samples in zip(tracks, (0 * SWEEP, SWEEP), strict=True):
            frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = RATE, round(start * RATE)
            output.mux(track.encode(frame))
        for stream in (video, *tracks):
            output.mux(stream.encode(None))
    found = read_audio(tmp_path / "film", RATE)
    assert np.correlate(found, SWEEP[:4000]).argmax() / RATE == pytest.approx(start, abs=0.01)


def test_a_tag_that_is_not_utf8(tmp_path):
    data = encoded("ipod", "aac", False).replace(b"Lavf", b"L\xe9\xfff")
    assert_holds(stored(tmp_path, data), SWEEP, 600)


def test_a_playlist_is_not_followed(tmp_path):
    make(tmp_path, {"b.wav": written(SWEEP, "WAV")})
    with pytest.raises(InputError, match="not audio"):
        audio_info(stored(tmp_path, b"ffconcat version 1.0\nfile b.wav\n"))


@pytest.mark.parametrize(
    ("gains", "gain"), [([1, -1], 1), ([1, -0.8], 0.9), ([0, 1, -1], 2 / 3), ([1, 0], 0.5)]
)
def test_channels_in_opposite_phase_do_not_cancel(tmp_path, gains, gain):
    assert_holds(stored(tmp_path, written(SWEEP[:, None] * gains, "WAV")), gain * SWEEP)


def test_recordings_in_a_kaldi_archive(tmp_path):
    kaldi_native_io = pytest.importorskip("kaldi_native_io")
    waves = {"a": np.arange(4000.0), "b": -np.arange(8000.0)}
    with kaldi_native_io.WaveWriter(f"ark,scp:{tmp_path}/x.ark,{tmp_path}/wav.scp") as writer:
        for name, wave in waves.items():
            matrix = kaldi_native_io.FloatMatrix(wave[None].astype(np.float32))
            writer.write(name, kaldi_native_io.WaveData(8000, matrix))
    make(tmp_path, {"segments": "a1 a 0 -1\nb1 b 0.5 1"})
    found = [read_audio(u.audio, 8000, u.within) for u in read_recordings([tmp_path], None)]
    np.testing.assert_array_equal(found[0] * 32768, waves["a"])
    np.testing.assert_array_equal(found[1] * 32768, waves["b"][4000:])


@pytest.mark.parametrize("name", ["a.wv", "a.wav", "a.m4a"])
def test_a_plain_conversion_runs_if_its_file_cannot_be_read(tmp_path, monkeypatch, name):
    wav = written(SWEEP, "WAV")
    files = {
        # A program on a pipe may declare more than it then writes.
        "out.wav": wav[:40] + struct.pack("<I", 99000) + wav[44:],
        "bin/sox": f'#!/bin/sh\ntest -f "$1" && cat "{tmp_path}/out.wav"',
        f"c/{name}": b"\0\0\0\x18ftypM4A " * (name == "a.m4a") + b"\xd8" * 330,
        "c/wav.scp": f"a sox {name} -t wav - |\nlost sox lost.wv -t wav - |",
    }
    (make(tmp_path, files) / "bin/sox").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    found, lost = read_recordings([tmp_path / "c"], None, run_commands=True)
    np.testing.assert_allclose(read_audio(found.audio, RATE, found.within), SWEEP, atol=1e-4)
    assert not lost.within.command
    if name == "a.wv":
        with pytest.raises(Unsupported, match="line 1.*cannot read itself.*--run-commands"):
            read_recordings([tmp_path / "c"], None)
    else:
        assert not read_recordings([tmp_path / "c"], None)[0].within.command


@pytest.mark.parametrize("rate", [RATE, 11025])
def test_a_long_recording_in_blocks_has_the_cepstra_of_the_whole(tmp_path, monkeypatch, rate):
    noise = np.random.default_rng(0).normal(0, 1, (len(TIME), 2)) * (1 + TIME[:, None])
    utterance = Utterance("a", "a", stored(tmp_path, written(noise, "WAV", subtype="FLOAT")), ())
    whole = cepstra(utterance, rate, "mfcc")
    monkeypatch.setattr(audio, "MAX_SECONDS", 1)
    monkeypatch.setattr(audio, "_BLOCK", 9001)
    assert len(list(audio.read_blocks(utterance.audio, rate))) > 10
    np.testing.assert_allclose(cepstra(utterance, rate, "mfcc"), whole, atol=0.2)  # other dither
    with pytest.raises(Unsupported, match="over the limit of 2 s"):
        survey([utterance], max_seconds=2)
