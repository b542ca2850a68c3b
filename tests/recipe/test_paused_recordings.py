"""The length and kind of a pause change no word, in training, decoding and the library."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
import soxr

import jaxmmi
from jaxmmi import stages
from jaxmmi.speech.corpora.layouts import read_corpus


def pause(seconds, level, rate):
    return np.random.default_rng(0).normal(0, level, seconds * rate)


@pytest.fixture(scope="module")
def speech(corpus):
    return read_corpus(corpus)


@pytest.mark.parametrize("run", ["finished", "adapted"])
@pytest.mark.parametrize(("seconds", "level"), [(3, 0), (50, 0), (8, 1e-3)])
def test_words_keep_their_places_between_pauses(request, speech, run, seconds, level):
    system = jaxmmi.load(request.getfixturevalue(run))
    samples, rate = soundfile.read(speech.test[0].audio)
    gap = pause(seconds, level, rate)
    bare = system.transcribe(system.features((samples, rate)))
    padded = system.transcribe(system.features((np.r_[gap, samples, gap], rate)))
    assert padded.words == bare.words and bare.words
    np.testing.assert_allclose(padded.times - seconds, bare.times, atol=0.06)
    assert padded.lattice.time[-1] == round(100 * padded.duration)


def test_a_silent_file_gets_no_words_and_spoils_no_other(finished, speech, tmp_path):
    spoken = [each for each in speech.test if each.speaker == speech.test[0].speaker][:3]
    (folder := tmp_path / "one" / "speaker").mkdir(parents=True)
    for each in spoken:
        samples, rate = soundfile.read(each.audio)
        soundfile.write(folder / f"{each.id}.wav", samples, rate)
    before = jaxmmi.decode(finished, [folder.parent])
    soundfile.write(folder / "zeros.wav", pause(40, 0, rate), rate)
    soundfile.write(folder / "hiss.wav", pause(40, 1e-3, rate), rate)
    assert jaxmmi.decode(finished, [folder.parent]) == before | {"zeros": [], "hiss": []}


def test_training_sees_padded_speech_as_it_sees_the_bare(speech, tmp_path):
    bare, padded = speech.train[:6], []
    for number, each in enumerate(bare):
        samples, rate = soundfile.read(each.audio)
        gap = pause(10, 1e-3 * (number % 2), rate)
        soundfile.write(file := tmp_path / f"{number}.wav", np.r_[gap, samples, gap], rate)
        padded.append(replace(each, audio=file))
    lexicon = stages.letter_lexicon({word for each in bare for word in each.words})

    def dataset(train, folder):
        store = stages.CepstrumStore(folder / "cepstra", train, rate, "mfcc")
        corpus = replace(speech, train=tuple(train), dev=(), test=())
        return stages.make_dataset(corpus, lexicon, store, folder / "shards")

    first, second = dataset(bare, tmp_path / "bare"), dataset(padded, tmp_path / "padded")
    np.testing.assert_allclose(second.front_end.prior_mean, first.front_end.prior_mean, atol=1.0)
    for utterance, features in second.read("train", 0):
        assert len(features) < first.lengths[utterance.id] + 150


def test_telephone_speech_is_refused_even_after_upsampling(finished, speech):
    system = jaxmmi.load(finished)
    samples = np.concatenate([soundfile.read(each.audio)[0] for each in speech.test[:4]])
    upsampled = soxr.resample(soxr.resample(samples, 16000, 8000), 8000, 16000)
    assert len(system.features((samples, 16000)))
    with pytest.raises(jaxmmi.InputError, match="8000 Hz and the model at 16000 Hz"):
        system.features((upsampled, 16000))
