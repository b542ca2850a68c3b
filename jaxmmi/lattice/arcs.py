"""A lattice's arcs as a table, with the times of the words that they belong to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.kernels import kernel
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores, best_scores


class Arcs(NamedTuple):
    """Phone arcs. Times are in frames, and an end is the first frame after.

    On any path, exactly one arc of each word has the word's label. Paths through an arc can differ
    in where its word starts and ends, so those times are the ones on the best such path.

    Attributes:
        start: When the arc starts.
        end: When it ends.
        hmm: Its HMM, or -1 for an arc that takes no time and has none.
        word: The index in the lexicon of the word that it is labelled with, or -1.
        word_start: When the word or silence that the arc is part of starts.
        word_end: When that ends.
    """

    start: Int[np.ndarray, " arcs"]
    end: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]
    word_start: Int[np.ndarray, " arcs"]
    word_end: Int[np.ndarray, " arcs"]


@kernel
def _nearest_boundary(
    near: Int[np.ndarray, " arcs"],
    far: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    boundary: Bool[np.ndarray, " nodes"],
    time: Int[np.ndarray, " nodes"],
) -> Int[np.ndarray, " nodes"]:
    """Find the time of the first word boundary from each node, along the arcs with the best scores.

    Every arc with a node as its `near` end must come before any with that node as its `far` end.
    """
    found, best = time.copy(), np.full(len(time), -np.inf)
    for arc in range(len(near)):
        if not boundary[near[arc]] and scores[arc] >= best[near[arc]]:
            best[near[arc]], found[near[arc]] = scores[arc], found[far[arc]]
    return found


def arcs_of(lattice: Lattice, scales: Scales) -> Arcs:
    """List a lattice's arcs in its own order, with their words' times on the best paths."""
    source, target, time = lattice.source, lattice.target, lattice.time
    scores = arc_scores(lattice, scales)
    forward, backward = best_scores(lattice, scores)
    before = _nearest_boundary(target, source, forward[source] + scores, lattice.boundary, time)
    near, far, onward = (each[::-1].copy() for each in (source, target, scores + backward[target]))
    after = _nearest_boundary(near, far, onward, lattice.boundary, time)
    return Arcs(
        time[source], time[target], lattice.hmm, lattice.word, before[source], after[target]
    )
