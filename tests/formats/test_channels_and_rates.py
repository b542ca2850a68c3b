"""Speakers on separate channels, narrowband audio, and the frame rate of stored features."""

import numpy as np
import pytest
import soundfile
from corpus_writers import make
from scipy.signal import fftconvolve

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.corpora.layouts import read_corpus, read_recordings
from jaxmmi.speech.corpora.survey import survey
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.formats.audio import mono_samples, read_audio
from jaxmmi.speech.formats.sources import Form
from jaxmmi.speech.recognition.recordings import open_features
from jaxmmi.speech.utterances import NumpyFrames

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 1, (4, 4 * RATE))
TURNS = np.arange(4 * RATE) // (RATE // 2)
ANN = 0.1 * NOISE[0] * np.isin(TURNS, (0, 1, 4, 5))
BOB = 0.03 * NOISE[1] * np.isin(TURNS, (1, 2, 6))


def in_a_room(signal, seed):
    echoes = np.random.default_rng(seed).normal(0, 0.03, 4000) * np.exp(-np.arange(4000) / 800)
    return fftconvolve(signal, echoes)[: len(signal)]


def saved(path, *channels, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.stack(channels, axis=1), rate, "FLOAT")
    return path


@pytest.mark.parametrize(
    "channels",
    [
        (ANN + BOB, -0.3 * (ANN + BOB)),
        (ANN + 0.5 * BOB, 0.5 * ANN + BOB),
        (in_a_room(ANN + BOB, 1), in_a_room(ANN + BOB, 2)),
        (ANN, 0 * ANN),
        (ANN, 0.02 * NOISE[2]),
    ],
    ids=["opposite phase", "panned", "two microphones", "a dead channel", "a channel of noise"],
)
def test_ordinary_stereo_is_mixed_alike_from_files_and_arrays(tmp_path, channels):
    path = saved(tmp_path / "a.wav", *channels, rate=22050)
    assert not survey(read_recordings([path], None)).unreadable
    mixed = mono_samples(np.stack(channels, axis=1), 22050, RATE)
    np.testing.assert_array_equal(mixed, read_audio(path, RATE))
    assert mixed.std() > 0.25 * channels[0].std()


@pytest.mark.parametrize("crosstalk", [0, 0.1])
def test_a_speaker_on_each_channel_is_refused_until_one_is_chosen(tmp_path, crosstalk):
    sides = ANN + crosstalk * BOB + 1e-4 * NOISE[2], BOB + crosstalk * ANN + 1e-4 * NOISE[3]
    path = saved(tmp_path / "call.wav", *sides)
    with pytest.raises(InputError, match="call.wav: has different speech.*--channel each"):
        survey(read_recordings([path], None))
    with pytest.raises(InputError, match="different speech on its channels"):
        mono_samples(np.stack(sides, axis=1), RATE, RATE)
    expected = {
        "each": {"call-A": sides[0], "call-B": sides[1]},
        "right": {"call": sides[1]},
        "1": {"call": sides[0]},
        "mix": {"call": (sides[0] + sides[1]) / 2},
    }
    for choice, samples in expected.items():
        found = read_recordings([path], None, channel=choice)
        assert list(survey(found).descriptions) == list(samples)
        assert len({each.speaker for each in found}) == len(found)
        for each in found:
            heard = read_audio(path, RATE, each.within)
            np.testing.assert_allclose(heard, samples[each.id], atol=1e-6)


def test_each_speaker_of_a_corpus_gets_a_channel(tmp_path):
    saved(tmp_path / "call.wav", ANN, BOB)
    saved(tmp_path / "mono.wav", BOB)
    rows = "call.wav,ann,0,0.5,A\ncall.wav,bob,1,1.5,B\nmono.wav,bob,0,1,C"
    make(tmp_path, {"t.csv": f"file,speaker,start,end,text\n{rows}"})
    with pytest.raises(InputError, match="--channel ann=A,bob=B"):
        survey(read_corpus(tmp_path).train)
    found = read_corpus(tmp_path, channel="ann=A,bob=B").train
    assert [each.within.channel for each in found] == [0, 1, None]
    for choice, message in [("each", "is for decoding"), ("0", "a number from 1")]:
        with pytest.raises(InputError, match=message):
            read_corpus(tmp_path, channel=choice)


def test_narrowband_audio_is_refused_with_both_rates(tmp_path):
    found = read_recordings([saved(tmp_path / "a.wav", ANN, rate=8000)], None)
    front_end = FrontEnd(8000, np.zeros(13), 0.0)
    with open_features(front_end, found) as features:
        assert len(features(found[0]))
    with pytest.raises(InputError, match="a.wav: .* 8000 Hz .* 16000 Hz"):
        open_features(front_end._replace(sample_rate=RATE), found).__enter__()
    with pytest.raises(InputError, match="8000 Hz .* 16000 Hz"):
        mono_samples(ANN, 8000, RATE)


def corpus_at(folder, recordings):
    for name, (rate, seconds) in recordings.items():
        saved(folder / f"{name}.wav", np.resize(ANN, rate * seconds), rate=rate)
        make(folder, {f"{name}.txt": "yes"})
    return str(folder)


@pytest.mark.parametrize(
    ("recordings", "rate"),
    [
        ({"a": (8000, 1), "b": (8000, 1), "c": (44100, 3)}, 16000),
        ({"a": (8000, 3), "b": (16000, 1), "c": (16000, 1)}, 8000),
        ({"a": (8000, 2), "b": (11025, 1), "c": (16000, 2)}, 11025),
        ({"train/a": (8000, 1), "train/b": (16000, 2), "test/c": (8000, 1)}, 16000),
    ],
)
def test_a_model_has_the_rate_of_most_of_the_speech(tmp_path, recordings, rate):
    inputs = read_inputs(corpus_at(tmp_path, recordings), Settings())
    assert inputs.sample_rate == rate and len(inputs.corpus.utterances) == 3


def test_a_narrowband_test_set_needs_a_model_that_has_heard_that_band(tmp_path):
    corpus = corpus_at(tmp_path, {"train/a": (16000, 1), "test/b": (8000, 1)})
    with pytest.raises(InputError, match="8000 Hz .* 16000 Hz.*features.sample_rate=8000"):
        read_inputs(corpus, Settings())
    assert (
        read_inputs(corpus, apply(Settings(), {"features.sample_rate": 8000})).sample_rate == 8000
    )


@pytest.mark.parametrize("as_stored", [False, True])
def test_stored_features_at_their_own_frame_rate(tmp_path, as_stored):
    np.save(tmp_path / "a.npy", NOISE[:3, :200].T)
    make(tmp_path, {"t.csv": "path,text,start,end\na.npy,A,1,3"})
    given = {"features.frames_per_second": 50, "features.as_stored": as_stored}
    inputs = read_inputs(str(tmp_path), apply(Settings(), given))
    assert inputs.corpus.train[0].within == NumpyFrames(50, 150)
    front_end = FrontEnd(0, np.zeros(3), 0.0, kind=inputs.kind)
    assert (front_end.frame_rate, front_end.as_stored) == (50, as_stored)
    assert survey(inputs.corpus.train, Form(inputs.kind, 3)).descriptions["a"].seconds == 2


def test_stored_features_have_no_spectrum_to_warp(tmp_path):
    np.save(tmp_path / "a.npy", NOISE[:3, :200].T)
    make(tmp_path, {"t.csv": "path,text\na.npy,A"})
    given = {"model.emission": "tdnn", "features.kind": "fbank", "tdnn.warp": 0.2}
    with pytest.raises(InputError, match="tdnn.warp and tdnn.masks need audio"):
        read_inputs(str(tmp_path), apply(Settings(), given))


def test_audio_has_no_frame_rate_to_set(tmp_path):
    settings = apply(Settings(), {"features.frames_per_second": 50})
    with pytest.raises(InputError, match="frames_per_second is for .npy"):
        read_inputs(corpus_at(tmp_path, {"a": (16000, 1)}), settings)
