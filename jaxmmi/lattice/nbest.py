"""The best distinct word sequences of a lattice."""

import heapq

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.kernels import kernel
from jaxmmi.lattice.lattice import (
    NO_PATH,
    Lattice,
    Scales,
    arc_scores,
    best_scores,
    outgoing,
    rewire,
)


@kernel
def _search(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    losses: Float[np.ndarray, " arcs"],
    n: int,
) -> tuple[list[int], list[int]]:
    """Run A* search, whose states are pairs of a node and the word sequence that led to it.

    Returns the arcs of the best paths in one list, each path backwards, and where each ends in it.
    `losses` say how much each arc falls short of the best continuation from its source.
    Among equal losses the latest step is extended first, so ties cost no more than a clear winner.
    """
    end, vocabulary = len(first_out) - 2, word.max() + 1
    steps = [(NONE, NONE, 0)]  # (step before, arc, words so far)
    prefixes = {NONE: 0}  # a prefix and a word, to the longer prefix
    visited = {NONE: 0}
    queue = [(losses[arc], 0, arc) for arc in range(first_out[1])]
    heapq.heapify(queue)
    arcs, ends = [0][:0], [0][:0]  # empty, with a type that Numba can infer
    while len(queue) and len(ends) < n:
        loss, minus_step, arc = heapq.heappop(queue)
        node, prefix = target[arc], steps[-minus_step][2]
        if word[arc] != NONE:
            key = prefix * vocabulary + word[arc]
            if key not in prefixes:
                prefixes[key] = len(prefixes)
            prefix = prefixes[key]
        if prefix * (end + 1) + node in visited:
            continue
        step = visited[prefix * (end + 1) + node] = len(steps)
        steps.append((-minus_step, arc, prefix))
        for onward in range(first_out[node], first_out[node + 1]):
            heapq.heappush(queue, (loss + losses[onward], -step, onward))
        if node == end:
            while step:
                arcs.append(steps[step][1])
                step = steps[step][0]
            ends.append(len(arcs))
    return arcs, ends


def _best_paths(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], n: int
) -> list[Int[np.ndarray, " length"]]:
    if not len(lattice.source):
        return []
    backward = best_scores(lattice, scores)[1]
    # What taking an arc loses against the best way on from its source: exactly 0 for that way.
    losses = backward[lattice.source] - (scores + backward[lattice.target])
    first_out = outgoing(lattice).astype(np.int64)
    arcs, ends = _search(first_out, lattice.target, lattice.word, losses, n)
    return [path[::-1] for path in np.split(np.array(arcs), ends)[:-1]]


def nbest(lattice: Lattice, scales: Scales, n: int) -> list[tuple[Int[np.ndarray, " _"], float]]:
    """Find the `n` best distinct word sequences, or all if there are fewer.

    Returns:
        A list, best first, of each sequence's labels and the score of its best path.
    """
    scores = arc_scores(lattice, scales)
    return [
        (lattice.word[path[lattice.word[path] != NONE]], float(scores[path].sum()))
        for path in _best_paths(lattice, scores, n)
    ]


def nbest_lattice(lattice: Lattice, scales: Scales, n: int) -> Lattice:
    """Make a lattice of parallel paths: the best one for each word sequence of `nbest`."""
    paths = _best_paths(lattice, arc_scores(lattice, scales), n)
    if not paths:
        return NO_PATH
    arcs, end = np.concatenate(paths), len(lattice.time) - 1
    inner = lattice.target[arcs] != end
    nodes = np.r_[0, lattice.target[arcs[inner]], end]
    number = np.cumsum(inner)
    source = np.where(lattice.source[arcs] == 0, 0, number - inner)
    return rewire(lattice, nodes, arcs, source, np.where(inner, number, len(nodes) - 1))
