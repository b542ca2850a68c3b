"""Speech, pauses, music and voices, in real speech that is joined and padded at known times."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.features.music import find_music
from jaxmmi.speech.features.pauses import (
    ANALYSES,
    band_levels,
    find_activity,
    outside_pauses,
    spans_with_pauses,
)
from jaxmmi.speech.features.voices import find_voices

RATE = 16000


def noise(seconds, level):
    return np.random.default_rng(0).normal(0, level, int(seconds * RATE)).astype(np.float32)


def cepstra(samples, kind="mfcc"):
    return ANALYSES[kind](np.asarray(samples, np.float32), RATE)


@pytest.fixture(scope="module")
def said(shared):
    """The recordings of three of AN4's training speakers."""
    folder = shared / "corpora/an4/wav/an4_clstk"
    return [
        [soundfile.read(file, dtype="float32")[0] for file in sorted((folder / name).glob("cen*"))]
        for name in ("fbbh", "mblb", "mcen")
    ]


@pytest.mark.parametrize("kind", ANALYSES)
def test_levels_are_in_decibels(kind):
    quiet, loud = (band_levels(cepstra(noise(1, level), kind), kind) for level in (0.01, 0.1))
    np.testing.assert_allclose(loud - quiet, 20, atol=0.2)


def test_filterbank_energies_have_the_speech_and_pauses_of_cepstra(said):
    samples = np.concatenate([part for each in said[0] for part in (noise(2, 1e-3), each)])
    ours, theirs = (find_activity(cepstra(samples, x), x, RATE) for x in ("fbank", "mfcc"))
    assert 0.2 < theirs.pause.mean() < 0.8 and np.abs(ours.pause - theirs.pause).mean() < 0.03
    assert (ours.speech != theirs.speech).mean() < 0.03


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
@pytest.mark.parametrize("level", [0, 1e-4, 1e-3, 0.1])
def test_a_pause_of_any_kind_leaves_the_mean_alone(said, kind, level):
    pause = noise(8, level)
    bare, padded = cepstra(said[0][0], kind), cepstra(np.r_[pause, said[0][0], pause], kind)
    alone, found = find_activity(bare, kind, RATE), find_activity(padded, kind, RATE)
    assert found.pause[:750].min() == found.pause[-750:].min() == 1
    assert not found.pause[800:-800][alone.speech].any()
    change = padded[found.speech].mean(axis=0) - bare[alone.speech].mean(axis=0)
    assert (np.abs(change) < 0.1 * bare.std(axis=0)).all()


@pytest.mark.parametrize("level", [0, 1e-3, 0.1])
def test_a_silent_file_has_no_speech(level):
    speech, pause, _ = find_activity(cepstra(noise(1, level)), "mfcc", RATE)
    assert not speech.any() and pause.min() == 1


def test_a_brief_steady_vowel_is_speech():
    time = np.arange(RATE // 3) / RATE
    vowel = sum(np.sin(2 * np.pi * 120 * n * time) / n for n in range(1, 30)) / 10
    assert find_activity(cepstra(vowel), "mfcc", RATE).speech.all()


def test_faint_or_noisy_speech_is_no_pause(said):
    first, second = np.concatenate(said[0]), np.concatenate(said[1])
    spoken = find_activity(cepstra(second), "mfcc", RATE).speech
    faint = find_activity(cepstra(np.r_[second / 10, first]), "mfcc", RATE)
    noisy = find_activity(cepstra(second + noise(99, second.std())[: len(second)]), "mfcc", RATE)
    for found in (faint, noisy):
        assert (found.pause[: len(spoken)][spoken] == 1).mean() < 0.01


def test_speech_that_is_fainter_than_its_noise_is_still_speech():
    random = np.random.default_rng(0)
    for _ in range(25):
        voice = synthesis.draw_voice(random)._replace(snr_db=-6)
        samples = synthesis.speak(synthesis.draw_sentence(random), voice, random)
        assert find_activity(cepstra(samples), "mfcc", RATE).speech.mean() > 0.5


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8))
def test_only_the_middle_of_a_run_of_equal_frames_is_cut(lengths):
    frames = np.repeat(np.arange(len(lengths), dtype=np.float32), lengths)[:, None]
    kept = outside_pauses(frames)
    for before, after in zip(lengths, np.bincount(frames[kept, 0].astype(int)), strict=True):
        assert min(before, 13) <= after <= 18 and (before - after) % 6 == 0


def test_no_span_stretches_over_a_cut():
    kept = np.r_[0:10, 100:110]
    spans = np.array([[0, 10], [10, 20], [2, 12], [8, 18], [20, 20]])
    expected = [[0, 10], [100, 110], [2, 10], [100, 108], [110, 110]]
    assert spans_with_pauses(spans, kept).tolist() == expected


def test_music_is_told_from_speech_even_in_noise(said):
    time, pitches = np.arange(RATE // 2) / RATE, 220 * 2 ** (np.array([0, 4, 7, 5, 2] * 4) / 12)
    notes = [sum(np.sin(2 * np.pi * f * n * time) / n for n in (1, 1.5, 2, 3, 4)) for f in pitches]
    tune, speech = np.concatenate(notes) / 30, np.concatenate(said[0])
    samples = np.r_[tune, speech + noise(99, speech.std() / 2)[: len(speech)]].astype(np.float32)
    blocks = np.array_split(samples, 3)
    music = find_music(cepstra(samples), "mfcc", RATE, lambda: blocks)
    assert music[:975].all() and not music[1020:].any()


def test_voices_that_take_turns_are_told_apart(said):
    turns = [(who, cepstra(said[who][n])) for n in range(8) for who in range(3)]
    values = np.vstack([each for _, each in turns])
    truth = np.concatenate([[who] * len(each) for who, each in turns])
    speech = find_activity(values, "mfcc", RATE).speech
    voices = find_voices(values, speech)
    right = sum(np.bincount(truth[speech & (voices == n)]).max() for n in np.unique(voices))
    assert right > 0.8 * speech.sum() and voices.max() < 6


def test_one_voice_stays_whole(shared):
    files = sorted((shared / "corpora/libri8h/train").rglob("*.opus"))[:8]
    values = np.vstack([cepstra(soundfile.read(file)[0]) for file in files])
    assert not find_voices(values, find_activity(values, "mfcc", RATE).speech).any()
