"""The lattice type, shared by the search, training and SLF files."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import offsets
from jaxmmi.speech.kernels import kernel


class Lattice(NamedTuple):
    """An acyclic graph of hypotheses for one utterance.

    Nodes are in topological order: paths run from node 0 to the last node, and every arc is on
    such a path. Arcs are sorted by source. A lattice with no path has two nodes and no arcs.

    In a word lattice an arc is a word, or a null arc such as a silence. In a phone-marked lattice
    an arc is one HMM between the times of its nodes, or a null arc with no HMM and no duration.
    Between two successive `boundary` nodes a path has at most one word, whose label may be on any
    one of those arcs.

    The arrays are NumPy's, with indices in int32. Scores are unscaled natural logarithms, in
    float32. `jaxmmi.lattice` has the operations, and `jaxmmi.io` reads and writes SLF.

    Attributes:
        time: each node's time, in frames.
        boundary: whether a node lies between words. In a word lattice all do.
        source: the node that each arc leaves.
        target: the node that it enters.
        hmm: its HMM's index, or -1.
        word: its word's label, or -1.
        acoustic: its acoustic log-likelihood.
        language: its language model's log-probability.
        pronunciation: its pronunciation's log-probability.
    """

    time: Int[np.ndarray, " nodes"]
    boundary: Bool[np.ndarray, " nodes"]
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]
    acoustic: Float[np.ndarray, " arcs"]
    language: Float[np.ndarray, " arcs"]
    pronunciation: Float[np.ndarray, " arcs"]


NO_PATH = Lattice(
    np.zeros(2, np.int32),
    np.ones(2, bool),
    *np.zeros((4, 0), np.int32),
    *np.zeros((3, 0), np.float32),
)


class Scales(NamedTuple):
    """The weights with which an arc's scores add up: HTK's lmscale, wdpenalty and prscale.

    The acoustic score has weight 1.
    """

    language: float = 1.0
    word_penalty: float = 0.0  # added for each word, so a negative one discourages insertions
    pronunciation: float = 1.0


def arc_scores(lattice: Lattice, scales: Scales) -> Float[np.ndarray, " arcs"]:
    """Give each arc's total score, in float64. A path's score is the sum over its arcs.

    It is `acoustic + scales.language * language + scales.pronunciation * pronunciation`, plus
    `scales.word_penalty` on an arc that has a word.
    """
    return lattice.acoustic + graph_scores(lattice, scales)


def graph_scores(lattice: Lattice, scales: Scales) -> Float[np.ndarray, " arcs"]:
    """Give the part of `arc_scores` that does not depend on the acoustic model, in float64."""
    return (
        scales.language * lattice.language.astype(np.float64)
        + scales.pronunciation * lattice.pronunciation
        + scales.word_penalty * (lattice.word >= 0)
    )


@kernel
def _relax(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    forward: Float[np.ndarray, " nodes"],
    backward: Float[np.ndarray, " nodes"],
) -> None:
    """Run the Viterbi forward and backward recursions, in place."""
    for arc in range(len(source)):
        score = forward[source[arc]] + scores[arc]
        if score > forward[target[arc]]:
            forward[target[arc]] = score
    for arc in range(len(source) - 1, -1, -1):
        score = scores[arc] + backward[target[arc]]
        if score > backward[source[arc]]:
            backward[source[arc]] = score


def best_scores(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"]
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Find the best sum of `scores` from the start to each node, and from each node to the end."""
    forward, backward = np.full((2, len(lattice.time)), -np.inf)
    forward[0] = backward[-1] = 0.0
    _relax(lattice.source, lattice.target, np.asarray(scores, np.float64), forward, backward)
    return forward, backward


def rewire(
    lattice: Lattice,
    nodes: Int[np.ndarray, " new_nodes"],
    arcs: Int[np.ndarray, " new_arcs"],
    source: Int[np.ndarray, " new_arcs"],
    target: Int[np.ndarray, " new_arcs"],
) -> Lattice:
    """Make a new lattice whose nodes and arcs copy the times, labels and scores of the old ones.

    New node i copies `nodes[i]`. A new arc copies `arcs[j]`, and runs from new node `source[j]` to
    new node `target[j]`. The new arcs are then sorted by source.
    """
    order = np.argsort(source, kind="stable")
    arcs = arcs[order].astype(np.intp, copy=False)
    return Lattice(
        time=lattice.time[nodes],
        boundary=lattice.boundary[nodes],
        source=source[order].astype(np.int32, copy=False),
        target=target[order].astype(np.int32, copy=False),
        hmm=lattice.hmm[arcs],
        word=lattice.word[arcs],
        acoustic=lattice.acoustic[arcs],
        language=lattice.language[arcs],
        pronunciation=lattice.pronunciation[arcs],
    )


def subset(lattice: Lattice, keep: Bool[np.ndarray, " arcs"]) -> Lattice:
    """Keep the paths that use only the arcs in `keep`. The input may have dead ends."""
    forward, backward = best_scores(lattice, np.where(keep, 0.0, -np.inf))
    alive = forward + backward == 0.0
    if not alive[0]:
        return NO_PATH
    arcs = np.flatnonzero(keep & alive.take(lattice.source) & alive.take(lattice.target))
    number = np.cumsum(alive, dtype=np.int32) - 1
    source, target = number.take(lattice.source[arcs]), number.take(lattice.target[arcs])
    return rewire(lattice, np.flatnonzero(alive), arcs, source, target)


def union(a: Lattice, b: Lattice) -> Lattice:
    """Put two lattices of one utterance side by side. A path that is in both is there twice."""
    if not len(a.source) or not len(b.source):
        return a if len(a.source) else b
    # The start, the inner nodes of a, those of b, the end.
    end_a, end_b = len(a.time) - 1, len(b.time) - 1
    end = end_a + end_b - 1
    from_a, from_b = np.r_[:end_a, end], np.r_[0, end_a : end + 1]
    both = Lattice(*map(np.concatenate, zip(a, b, strict=True)))
    return rewire(
        both,
        nodes=np.r_[:end_a, end_a + 2 : len(both.time)],
        arcs=np.arange(len(both.source)),
        source=np.r_[from_a[a.source], from_b[b.source]],
        target=np.r_[from_a[a.target], from_b[b.target]],
    )


def outgoing(lattice: Lattice) -> Int[np.ndarray, " nodes+1"]:
    """Give offsets `first`, so that the arcs out of node n are `first[n]` up to `first[n + 1]`."""
    return offsets(np.bincount(lattice.source, minlength=len(lattice.time)))


def incoming(lattice: Lattice) -> tuple[Int[np.ndarray, " nodes+1"], Int[np.ndarray, " arcs"]]:
    """Give `(first, arcs)`, such that the arcs into node n are `arcs[first[n] : first[n + 1]]`."""
    first = offsets(np.bincount(lattice.target, minlength=len(lattice.time)))
    return first, np.argsort(lattice.target, kind="stable")
