"""The best path of a lattice, and pruning relative to it."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.kernels import kernel
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores, best_scores, outgoing, subset

_POINTS_AT_ONCE = 36  # bounds the memory for a long recording


@kernel
def _trace(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    backward: Float[np.ndarray, " nodes"],
    path: Int[np.ndarray, " nodes"],
) -> int:
    """Fill `path` with the arcs of the best path, and return their number."""
    node = length = 0
    for arc in range(len(source)):
        # This repeats the sum that gave `backward`, so the best arc matches it exactly.
        if source[arc] == node and scores[arc] + backward[target[arc]] == backward[node]:
            path[length] = arc
            length += 1
            node = target[arc]
    return length


def _best_arcs(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], backward: Float[np.ndarray, " nodes"]
) -> Int[np.ndarray, " length"]:
    path = np.empty(len(backward), np.int32)
    return path[: _trace(lattice.source, lattice.target, scores, backward, path)].copy()


def best_path(lattice: Lattice, scales: Scales) -> Int[np.ndarray, " length"]:
    """Find the arcs of the path with the highest sum of `arc_scores`; none if there is no path."""
    scores = arc_scores(lattice, scales)
    return _best_arcs(lattice, scores, best_scores(lattice, scores)[1])


def best_words(lattice: Lattice, scales: Scales) -> Int[np.ndarray, " words"]:
    """Give the word labels on `best_path`, in order."""
    labels = lattice.word[best_path(lattice, scales)]
    return labels[labels >= 0]


@kernel
def _trace_each(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    parts: Float[np.ndarray, "3 arcs"],
    scales: Float[np.ndarray, "3 points"],
    backward: Float[np.ndarray, "nodes points"],
    choice: Int[np.ndarray, "nodes points"],
    sentences: Int[np.ndarray, "points nodes"],
) -> None:
    """Fill `sentences` with the best path's words under each column of `scales`, ended by NONE.

    The columns are the inner loop, so that it is vectorised.
    """
    end = len(backward) - 1
    for node in range(end - 1, -1, -1):
        for arc in range(first_out[node], first_out[node + 1]):
            acoustic, language, pronunciation = parts[0, arc], parts[1, arc], parts[2, arc]
            after, is_word = target[arc], word[arc] >= 0
            for n in range(len(sentences)):
                graph = scales[0, n] * language + scales[2, n] * pronunciation
                score = acoustic + (graph + scales[1, n] * is_word) + backward[after, n]
                better = score > backward[node, n]
                choice[node, n] = arc if better else choice[node, n]
                backward[node, n] = score if better else backward[node, n]
    for n in range(len(sentences)):
        node = count = 0
        while node < end and backward[node, n] > -np.inf:
            sentences[n, count], node = word[choice[node, n]], target[choice[node, n]]
            count += sentences[n, count] >= 0
        sentences[n, count] = NONE


def best_words_under(lattice: Lattice, points: Sequence[Scales]) -> Iterator[tuple[int, ...]]:
    """Find `best_words` under each of many scales, in fewer passes than one for each."""
    parts = np.stack([lattice.acoustic, lattice.language, lattice.pronunciation])
    graph = outgoing(lattice), lattice.target, lattice.word, parts
    for first in range(0, len(points), _POINTS_AT_ONCE):
        scales = np.array(points[first : first + _POINTS_AT_ONCE], float).T.copy()
        backward = np.full((len(lattice.time), scales.shape[1]), -np.inf)
        backward[-1] = 0
        choice, sentences = np.empty(backward.shape, np.int32), np.empty(backward.T.shape, np.int32)
        _trace_each(*graph, scales, backward, choice, sentences)
        for labels, count in zip(sentences, (sentences == NONE).argmax(axis=1), strict=True):
            yield tuple(labels[:count].tolist())


def prune(
    lattice: Lattice, scales: Scales, beam: float = np.inf, max_arcs: int | None = None
) -> Lattice:
    """Prune by forward-backward. The best path always survives.

    Args:
        lattice: a word lattice or a phone-marked one.
        scales: how paths are scored.
        beam: an arc is kept if the best path through it is within this of the best of all.
        max_arcs: the beam is narrowed until no more arcs than this are left.
    """
    scores = arc_scores(lattice, scales)
    forward, backward = best_scores(lattice, scores)
    through = forward.take(lattice.source) + scores + backward.take(lattice.target)
    # Rounding and ties could otherwise cut the best path.
    best = _best_arcs(lattice, scores, backward)
    through[best] = np.inf
    keep = through >= backward[0] - beam
    if max_arcs is not None and np.count_nonzero(keep) > max_arcs:
        keep = through > np.partition(through, -max_arcs - 1)[-max_arcs - 1]
        keep[best] = True
    return subset(lattice, keep)
