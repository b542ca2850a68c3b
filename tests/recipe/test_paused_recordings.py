"""The length and kind of a pause change no word, in training, decoding and the library."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import soxr
from command_line import jaxmmi as command

import jaxmmi
from jaxmmi import stages
from jaxmmi.recipe.job import open_job
from jaxmmi.recipe.settings.schema import Settings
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


def test_silence_and_music_get_no_words_and_spoil_no_other_file(finished, speech, tmp_path):
    spoken = [each for each in speech.test if each.speaker == speech.test[0].speaker][:3]
    (folder := tmp_path / "one" / "speaker").mkdir(parents=True)
    for each in spoken:
        samples, rate = soundfile.read(each.audio)
        soundfile.write(folder / f"{each.id}.wav", samples, rate)
    before = jaxmmi.decode(finished, [folder.parent])
    soundfile.write(folder / "zeros.wav", pause(40, 0, rate), rate)
    soundfile.write(folder / "hiss.wav", pause(40, 1e-3, rate), rate)
    notes = np.repeat(220 * 2 ** (np.array([0, 4, 7, 5, 2] * 8) / 12), rate // 2)
    tune = sum(np.sin(2 * np.pi * np.cumsum(notes) * n / rate) / n for n in (1, 1.5, 2, 3, 4))
    soundfile.write(folder / "tune.wav", tune / 10, rate)
    assert jaxmmi.decode(finished, [folder.parent]) == before | {
        "zeros": [],
        "hiss": [],
        "tune": [],
    }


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


def test_a_narrowband_file_fails_alone(finished, speech, tmp_path, capsys):
    samples = np.concatenate([soundfile.read(each.audio)[0] for each in speech.test[:3]])
    narrow = soxr.resample(samples, 16000, 8000)
    soundfile.write(tmp_path / "wide.wav", samples, 16000)
    soundfile.write(tmp_path / "narrow.wav", narrow, 8000)
    soundfile.write(tmp_path / "upsampled.wav", soxr.resample(narrow, 8000, 16000), 16000)
    assert command("decode", "--model", finished, *tmp_path.glob("*.wav")) == 2
    printed = capsys.readouterr()
    heard = {name: bool(words) for name, *words in map(str.split, printed.out.splitlines())}
    assert heard == {"wide": True, "narrow": False, "upsampled": False}
    assert printed.err.count("8000 Hz and the model at 16000 Hz") == 2


def test_words_are_neither_trained_on_nor_aligned_in_a_silent_file(corpus, finished, tmp_path):
    copy = shutil.copytree(corpus, tmp_path / "corpus")
    silent = read_corpus(copy).train[0]
    soundfile.write(silent.audio, np.zeros(48000), 16000)
    with open_job(str(copy), tmp_path / "run", Settings(), None) as job:
        assert [each.id for each in job.prepared.data.corpus.skipped] == [silent.id]
    system = jaxmmi.load(finished)
    with pytest.raises(jaxmmi.InputError, match="holds no speech"):
        system.align(system.features(silent.audio), silent.words[:1])


def test_shards_of_the_other_front_end_are_refused(speech, tmp_path):
    few = replace(speech, train=speech.train[:4], dev=(), test=())
    store = stages.CepstrumStore(tmp_path / "cepstra", few.train, 16000, "mfcc")
    parts = few, stages.letter_lexicon(["A"]), store, tmp_path / "shards"
    stages.make_dataset(*parts, level_pauses=False)
    with pytest.raises(jaxmmi.InputError, match="level_pauses=False"):
        stages.make_dataset(*parts)


def test_adapt_holds_out_no_segment_of_a_recording_that_it_adapts_to(
    finished, speech, tmp_path, capsys
):
    rows = [f"{speech.test[0].audio},{n / 4},{(n + 1) / 4},A" for n in range(4)]
    (tmp_path / "all.csv").write_text("\n".join(["audio,start,end,text", *rows]))
    words = "--corpus", tmp_path, "--out", tmp_path / "new.safetensors", "--held-out", "0.4"
    assert command("adapt", "--model", finished, *words) == 2
    assert "no recording left" in capsys.readouterr().err
