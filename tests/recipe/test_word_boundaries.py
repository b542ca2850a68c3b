"""Where `System.align` puts words, against the times at which they were synthesised."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmmi
from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.features.cepstra import mfcc
from jaxmmi.speech.features.front_end import NO_SILENCE
from jaxmmi.speech.features.pauses import band_levels
from jaxmmi.speech.recognition.loudness import LevelMeter, trimmed_at_pauses

RATE = synthesis.RATE
VOICE = synthesis.draw_voice(np.random.default_rng(0))._replace(snr_db=16)


@pytest.fixture(scope="module")
def system(finished):
    return jaxmmi.load(finished)


def say(words, seed):
    """The samples, and the seconds at which the same speech without its noise starts and ends."""
    noisy, clean = (
        synthesis.speak(words, voice, np.random.default_rng(seed))
        for voice in (VOICE, VOICE._replace(snr_db=200))
    )
    return noisy, np.flatnonzero(np.abs(clean) > 1e-3)[[0, -1]] / RATE


@pytest.mark.parametrize(
    ("levels_pauses", "seconds", "noise"),
    [(True, 3, 0), (True, 20, 0), (True, 35, 1e-3), (False, 20, 0), (False, 35, 1e-3)],
)
def test_no_word_lies_in_a_pause(system, levels_pauses, seconds, noise):
    if not levels_pauses:
        system = replace(system, front_end=system.front_end._replace(silence=NO_SILENCE))
    random, words, stretches = np.random.default_rng(0), [], []
    parts = [noise * random.standard_normal(seconds * RATE)]
    for first in (0, 4, 8):
        sentences = [synthesis.draw_sentence(random) for _ in range(4)]
        speech = np.concatenate([say(each, first + n)[0] for n, each in enumerate(sentences)])
        words += (said := sum(sentences, []))
        stretches += [(sum(map(len, parts)) + np.array([0, len(speech)])) / RATE] * len(said)
        parts += [speech, parts[0]]
    features = system.features((np.concatenate(parts), RATE))
    found = system.align(features, words)
    starts, ends = (found.times - stretches).T
    assert starts.min() > -0.05 and ends.max() < 0.05 and (np.diff(found.times) > 0).all()
    assert not len(found.untranscribed) and len(found.states) == len(features)


@pytest.mark.parametrize("figures", ["70", "7 0", "7th", "<unk>", "семьдесят"])
def test_a_word_that_cannot_be_pronounced_takes_its_own_speech(system, figures):
    samples, _ = say(words := ["TWO", "SEVEN", "ZERO", "K", "SIX"], 3)
    features = system.features((samples, RATE))
    right = system.align(features, words).times
    found = system.align(features, f"TWO {figures} K SIX")
    np.testing.assert_allclose(found.times[[0, -2, -1]], right[[0, 3, 4]], atol=0.08)
    assert found.times[[1, -3], [0, 1]] == pytest.approx(right[[1, 2], [0, 1]], abs=0.1)
    assert np.diff(found.times).min() > 0.1 and found.phones.count("SPN") == len(figures.split())
    assert found.states.max() < system.model.emission.num_states


def test_words_beside_a_pause_start_and_end_with_their_sound(system):
    errors = []
    for seed, word in enumerate(synthesis.PRONUNCIATIONS):
        samples, span = say([word], seed)
        errors.append(system.align(system.features((samples, RATE)), [word]).times[0] - span)
    assert np.abs(np.median(errors, axis=0)).max() < 0.025


def test_speech_with_no_words_at_all_is_untranscribed(system):
    samples, span = say(["SEVEN", "ZERO", "FIVE"], 0)
    twice = np.r_[samples, np.zeros(30 * RATE - len(samples)), samples]
    found = system.align(system.features((twice, RATE)), [])
    assert not found.phones
    np.testing.assert_allclose(found.untranscribed, [span, span + 30], atol=0.25)


def test_a_fading_sound_is_no_part_of_the_word_before_it():
    """The second phone is weak, and borders no pause. The third has an echo of 5 dB a frame."""
    level = np.r_[[0] * 14, [60] * 6, [20] * 6, [50] * 6, 46:0:-5, [0] * 10].astype(float)
    phones = np.array([[10, 20], [20, 26], [26, 42]])
    assert trimmed_at_pauses(phones, level).tolist() == [[14, 20], [20, 26], [26, 35]]


def test_levels_are_recovered_from_projected_features(adapted):
    system, (samples, _) = jaxmmi.load(adapted).unadapted(), say(["SEVEN", "ZERO", "SIX"], 0)
    level = LevelMeter(system.front_end)(system.features((samples, RATE))).level
    true = band_levels(mfcc(samples, RATE), "mfcc").mean(axis=0)
    assert system.front_end.projection.size and np.std(level - true) < 0.4 * np.std(true)
