"""The best path of a lattice, and pruning relative to it."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import kernel
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores, best_scores, subset


@kernel
def _trace(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    backward: Float[np.ndarray, " nodes"],
    path: Int[np.ndarray, " nodes"],
) -> int:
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
    """The arcs of the best path, in order; none if there is no path."""
    scores = arc_scores(lattice, scales)
    return _best_arcs(lattice, scores, best_scores(lattice, scores)[1])


def best_words(lattice: Lattice, scales: Scales) -> Int[np.ndarray, " words"]:
    """The words of the best path."""
    labels = lattice.word[best_path(lattice, scales)]
    return labels[labels >= 0]


def prune(lattice: Lattice, scales: Scales, beam: float, max_arcs: int | None = None) -> Lattice:
    """Keep the arcs whose best path is within `beam` of the best, and at most `max_arcs` of them.

    The best path survives even if it is longer than `max_arcs`.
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
