"""When the words of a lattice's best path are said, and how probable the lattice makes them."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.kernels import kernel
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores
from jaxmmi.lattice.words import word_lattice

_FLATTENING = 0.6  # it told right words from wrong better than 1 did, on development speech


def words_on_path(
    lattice: Lattice, arcs: Int[np.ndarray, " length"]
) -> tuple[Int[np.ndarray, " words"], Int[np.ndarray, "words 2"]]:
    """Give the labels of a path's words, and the frames at which each starts and ends."""
    nodes = np.append(0, lattice.target[arcs])
    boundaries = np.flatnonzero(lattice.boundary[nodes])
    labelled = np.flatnonzero(lattice.word[arcs] != NONE)
    after = np.searchsorted(boundaries, labelled, "right")
    around = boundaries[np.column_stack([after - 1, after])]
    return lattice.word[arcs[labelled]], lattice.time[nodes[around]]


@kernel
def _forward_backward(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    alpha: Float[np.ndarray, " nodes"],
    beta: Float[np.ndarray, " nodes"],
) -> None:
    # On the host: `inference` would compile for each size of lattice, which takes seconds.
    for arc in range(len(source)):
        alpha[target[arc]] = np.logaddexp(alpha[target[arc]], alpha[source[arc]] + scores[arc])
    for arc in range(len(source) - 1, -1, -1):
        beta[source[arc]] = np.logaddexp(beta[source[arc]], scores[arc] + beta[target[arc]])


def arc_posteriors(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"]
) -> Float[np.ndarray, " arcs"]:
    """Compute each arc's posterior, where a path weighs exp(the sum of its `scores`)."""
    alpha, beta = np.full((2, len(lattice.time)), -np.inf)
    alpha[0] = beta[-1] = 0.0
    _forward_backward(lattice.source, lattice.target, scores, alpha, beta)
    return np.exp(alpha[lattice.source] + scores + beta[lattice.target] - beta[0])


def word_posteriors(
    lattice: Lattice,
    scales: Scales,
    labels: Int[np.ndarray, " words"],
    spans: Int[np.ndarray, "words 2"],
) -> Float[np.ndarray, " words"]:
    """Compute the posterior of each word of a path, as `words_on_path` gives them.

    A word's posterior on a frame is the sum over all its arcs that cover the frame, whatever their
    start and end. This gives the mean over the word's frames. Scores are divided by the language
    model's weight, and flattened further.
    """
    if not len(labels):
        return np.zeros(0)
    words = word_lattice(lattice, scales)
    posteriors = arc_posteriors(words, arc_scores(words, scales) * _FLATTENING / scales.language)
    start, end = words.time[words.source], words.time[words.target]
    frames = ranges(start, end - start)
    arcs = np.repeat(np.arange(len(start)), end - start)

    lengths = spans[:, 1] - spans[:, 0]
    own_frames = ranges(spans[:, 0], lengths)
    said = np.full(lattice.time[-1], NONE)
    said[own_frames] = np.repeat(labels, lengths)
    agreeing = np.bincount(frames, posteriors[arcs] * (words.word[arcs] == said[frames]))
    return np.add.reduceat(agreeing[own_frames], offsets(lengths)[:-1]) / lengths
