"""A synthetic corpus of features, and the model that they are drawn from. Neither needs training.

They have the sizes of real ones, and serve to measure and to check steps, never error rates.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import STATES_PER_PHONE, Tying, initial_transitions, tie
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_text
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.training.loop import State

# How far apart the means lie, in standard deviations: of phones' states, contexts and components.
_SPREADS = 0.42, 0.2, 0.25
_SPEAKERS = 8


class Size(NamedTuple):
    """By default, that of the `sat` system for eight hours of LibriSpeech."""

    hours: float = 8.0  # that the settings' defaults are to follow
    words: int = 8961
    phones: int = 40
    contexts: int = 4  # classes of phones on each side, so a phone's state has 16 versions
    gaussians: int = 12
    dim: int = 40
    utterance_words: int = 40


def draw_model(size: Size) -> State:
    random, classes = np.random.default_rng(0), size.contexts
    left, right = random.integers(classes, size=(2, size.phones, size.phones, 1))
    version = classes * left[:, :, None] + right.swapaxes(0, 1)
    version[:, SILENCE] = 0
    own = np.arange(size.phones * STATES_PER_PHONE).reshape(size.phones, 1, -1)
    used, table = np.unique(own * classes**2 + version, return_inverse=True)

    shape = len(used), size.gaussians, size.dim
    centres = random.normal(0, _SPREADS[0], (own.size, 1, size.dim))[used // classes**2]
    centres += random.normal(0, _SPREADS[1], centres.shape)
    means, variances = random.normal(centres, _SPREADS[2], shape), random.uniform(0.9, 1.1, shape)
    weights = np.full(shape[:2], 1 / size.gaussians)
    mixtures = GaussianMixtures(*(x.astype(np.float32) for x in (weights, means, variances)))
    return State(
        AcousticModel(mixtures, initial_transitions(size.phones)),
        tie(table[:, :, :, None]),
        np.full(size.dim, 0.01, np.float32),
        np.ones(len(used), np.float32),
    )


def _draw_states(phones: list[int], tying: Tying, random: np.random.Generator) -> np.ndarray:
    """Give each frame's state, for these phones between silences."""
    padded = np.pad(phones, 2, constant_values=SILENCE)
    contexts = np.c_[padded[:-2], padded[1:-1], padded[2:], np.zeros(len(padded) - 2, int)]
    states = tying.hmms.states[tying.lookup(contexts)].ravel()
    return states.repeat(random.geometric(0.3, len(states)))


def write_corpus(folder: Path, size: Size, seconds: float) -> None:
    """Write so much speech from `draw_model(size)`, with its lexicon and a unigram model."""
    random, state = np.random.default_rng(1), draw_model(size)
    ranks = np.arange(size.words) + 3  # as in English, common words are short, and some phones rare
    lengths = 1 + random.poisson(0.48 * np.log(ranks))
    commonness = 1 / np.arange(5, size.phones + 4)
    phones = 1 + random.choice(size.phones - 1, lengths.sum(), p=commonness / commonness.sum())
    phones[-size.phones + 1 :] = np.arange(1, size.phones)  # none may be missing
    spellings, shares = np.split(phones, lengths.cumsum()[:-1]), 1 / ranks / (1 / ranks).sum()

    entries = (" ".join(f"P{phone:03}" for phone in each) for each in spellings)
    write_text(folder / "lexicon.txt", "".join(f"W{n} {each}\n" for n, each in enumerate(entries)))
    unigrams = "".join(f"{np.log10(share):.4f} W{n}\n" for n, share in enumerate(shares))
    header = f"\\data\\\nngram 1={size.words + 2}\n\n\\1-grams:\n-99 <s>\n-1.5 </s>\n"
    write_text(folder / "unigram.arpa", f"{header}{unigrams}\n\\end\\\n")

    mixtures, rows = state.model.emission, ["features,speaker,text"]
    while True:
        count = random.integers(size.utterance_words // 2, size.utterance_words * 5 // 4)
        words, number = random.choice(size.words, count, p=shares), len(rows)
        states = _draw_states([p for word in words for p in spellings[word]], state.tying, random)
        if (seconds := seconds - len(states) / FRAMES_PER_SECOND) < 0:
            break
        chosen = states, random.integers(size.gaussians, size=len(states))
        features = random.normal(mixtures.means[chosen], np.sqrt(mixtures.variances[chosen]))
        np.save(folder / f"{number}.npy", features.astype(np.float32))
        rows.append(f"{number}.npy,{number % _SPEAKERS},{' '.join(f'W{word}' for word in words)}")
    write_text(folder / "train.csv", "\n".join(rows) + "\n")
