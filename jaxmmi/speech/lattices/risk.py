"""Choosing the words with the fewest expected errors, which need not be the likeliest sentence."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores
from jaxmmi.speech.lattices.paths import arc_posteriors, best_path, words_on_path
from jaxmmi.speech.lattices.words import word_lattice

_WORD_FRAMES = 15  # a wrong word costs so many frames more than its own, since short ones count too


def _right_frames(
    words: Lattice, posteriors: Float[np.ndarray, " arcs"]
) -> Float[np.ndarray, " arcs"]:
    """Sum over each arc's frames the posterior that its word is being said, by any arc."""
    # With the words' time lines end to end, that posterior is one step function to integrate.
    line = words.word.astype(np.int64) * (words.time[-1] + 1)
    edges, edge = np.unique(line + words.time[[words.source, words.target]], return_inverse=True)
    height = np.bincount(edge.ravel(), np.r_[posteriors, -posteriors]).cumsum()
    start, end = np.append(0, (height[:-1] * np.diff(edges)).cumsum())[edge]
    return end - start


def least_risk_words(
    lattice: Lattice, scales: Scales
) -> tuple[Int[np.ndarray, " words"], Int[np.ndarray, "words 2"]]:
    """Find the path of least expected error, and give its words as `words_on_path` does.

    Errors are counted in frames that have the wrong word, or silence for a word, so no two paths
    need be aligned. Posteriors come from the scores divided by the language model's weight,
    taken as at least 1.
    """
    if not len(lattice.source):
        return words_on_path(lattice, best_path(lattice, scales))
    words = word_lattice(lattice, scales)
    posteriors = arc_posteriors(words, arc_scores(words, scales) / max(scales.language, 1))
    frames = words.time[words.target] - words.time[words.source]
    wrong = 1 - _right_frames(words, posteriors) / frames.clip(1)
    risk = wrong * (frames + _WORD_FRAMES * (words.word >= 0))
    return words_on_path(words, best_path(words._replace(acoustic=-risk), Scales(0.0, 0.0, 0.0)))
