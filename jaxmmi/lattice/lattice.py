"""The lattice type, shared by the search, training and SLF files."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Lattice(NamedTuple):
    """An acyclic graph of hypotheses for one utterance.

    Nodes are in topological order: paths run from node 0 to the last node, and every arc is on
    such a path. Arcs are sorted by source. A lattice with no path has two nodes and no arcs.

    In a phone-marked lattice an arc is one HMM between the times of its nodes, or a null arc with
    no HMM and no duration. Between two successive `boundary` nodes a path says one word, or none
    (a silence or a null arc). The word's label is on one arc of that stretch, which may be any.
    In a word lattice every node is a boundary and no arc has an HMM.

    Indices are int32. Scores are unscaled natural logarithms, in float32.
    """

    time: Int[np.ndarray, " nodes"]  # in frames
    boundary: Bool[np.ndarray, " nodes"]
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]  # or NONE
    word: Int[np.ndarray, " arcs"]  # or NONE
    acoustic: Float[np.ndarray, " arcs"]
    language: Float[np.ndarray, " arcs"]
    pronunciation: Float[np.ndarray, " arcs"]


class Scales(NamedTuple):
    """How an arc's scores add up. The acoustic score has weight 1."""

    language: float = 1.0
    word_penalty: float = 0.0  # added for each word, so a negative one discourages insertions
    pronunciation: float = 1.0


def arc_scores(lattice: Lattice, scales: Scales) -> Float[np.ndarray, " arcs"]:
    """acoustic + language scale * language + pronunciation scale * pronunciation + penalty."""
    return lattice.acoustic + graph_scores(lattice, scales)


def graph_scores(lattice: Lattice, scales: Scales) -> Float[np.ndarray, " arcs"]:
    """The part of `arc_scores` that does not depend on the acoustic model, in float64."""
    return (
        scales.language * lattice.language.astype(np.float64)
        + scales.pronunciation * lattice.pronunciation
        + scales.word_penalty * (lattice.word >= 0)
    )
