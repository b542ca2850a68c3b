"""The padded arrays in which the host's ragged work meets the device's dense work.

Several utterances are packed as one disjoint graph. Index 0 of the utterances, tiles, phone arcs
and nodes is a dummy, so that every array is padded by adding zeros to its first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.models.acoustic import Tensor

BLOCK = 32  # frames in a tile
SHORT_BLOCK = 16  # the same for lattices, which need a state for only about ten frames at a time
TILE_STATES = 16
LANES = 128  # phone arcs that the scan over frames runs side by side
ROW = 128  # arcs handled by one step of the lattice scan

NUMERATOR, COMPETITORS = range(2)


NEVER_SLOT, END_SLOT, FIRST_SLOT = range(3)

Ints = Int[Tensor, "..."]
Floats = Float[Tensor, "..."]
Arrays = TypeVar("Arrays")


class Tiles(NamedTuple):
    """The state scores that are needed. A cell is an index into them: [tiles, states, BLOCK]."""

    block: Ints  # [tiles]; block 0 is empty, and its tiles are not scored
    states: Ints  # [tiles, TILE_STATES]
    by_state: Ints  # [tiles, TILE_STATES]; the order that sorts the flattened `states`


@runtime_checkable
class Tiled(Protocol):
    """Packed utterances whose states are scored in tiles."""

    @property
    def features(self) -> Floats: ...  # [blocks, BLOCK, dim]
    @property
    def utterance(self) -> Ints: ...  # [blocks, BLOCK]
    @property
    def frames(self) -> Ints: ...  # [utterances]
    @property
    def tiles(self) -> Tiles: ...


class PackedPhoneArcs(NamedTuple):
    """The distinct (HMM, start, end) of the lattices. Any number of arcs may share one's score.

    That score is the sum of up to three terms: a whole HMM between two times, found in the lanes,
    one cell, and one transition. Index 0 leaves a term out. In a trellis for Baum-Welch training,
    each is one transition and one cell.
    """

    utterance: Ints  # [phone_arcs]
    lane_end: Ints  # [phone_arcs]; its last place in [steps, LANES]
    cell: Ints  # [phone_arcs]
    transition: Ints  # [phone_arcs]; an index into the flattened transition matrices


class Lanes(NamedTuple):
    """The phone arcs' frames, laid end to end so that one scan runs them all.

    Arcs with the same HMM and start use the places of the longest, and leave it as they end.
    """

    phone_arc: Ints  # [steps, LANES]
    matrix: Ints  # [steps, LANES]; which transition matrix
    cell: Ints  # [steps, size, LANES]


class LatticeRows(NamedTuple):
    """The lattices' arcs, in rows that each depend only on earlier rows. All are [rows, ROW]."""

    source: Ints
    target: Ints
    target_slot: Ints  # the first place in the row with the same target
    phone_arc: Ints
    weight: Floats  # the part of the log-weight that is not acoustic, already scaled
    accuracy: Floats  # with a last axis for the kinds of accuracy, of which there may be none


class Paths(NamedTuple):
    """Two graphs for each utterance: the reference words, and every other hypothesis.

    The denominator is their union, so it holds the reference exactly once. With no rows, all of an
    utterance's phone arcs form its one path.
    """

    rows: LatticeRows
    graph: Ints  # [nodes]; twice the utterance, plus NUMERATOR or COMPETITORS
    start: Ints  # [utterances, 2]
    end: Ints  # [utterances, 2]


class ArcList(NamedTuple):
    """What each arc says, for a caller who wants its posterior. Training leaves this empty."""

    place: Ints  # [arcs]; in the flattened rows, counting from 1
    labels: Ints  # [arcs, 6]; the fields of `jaxmmi.Arcs`


class PackedLattices(NamedTuple):
    features: Floats  # [blocks, BLOCK, dim]
    utterance: Ints  # [blocks, BLOCK]
    frames: Ints  # [utterances]
    best_accuracy: Floats  # [utterances, kinds]; that of a hypothesis with no errors
    tiles: Tiles
    phone_arcs: PackedPhoneArcs
    lanes: Lanes
    paths: Paths
    arcs: ArcList


class PackedGraphs(NamedTuple):
    """Several state graphs as one disjoint graph, in the form that forward-backward reads.

    Besides its self-loop a state has one way in: from another state, or from a junction, which
    sums several arcs. States with the same incoming arcs share their junction.

    `self_loop`, `transition` and `arc_transition` are indices into the flattened transition
    matrices, for a self-loop, a way in and an arc into a junction.
    """

    utterance: Ints  # [graphs]
    side: Ints  # [graphs]; NUMERATOR or COMPETITORS
    start: Ints  # [graphs]; the end is the next state
    column_graph: Ints  # [columns]; a column is an emission state of one graph
    column_slot: Ints  # [columns]; from FIRST_SLOT on, its place among the utterance's states
    column: Ints  # [states]
    self_loop: Ints  # [states]
    source: Ints  # [states]
    junction: Ints  # [states]; 0 if the way in is from `source`
    transition: Ints  # [states]
    weight: Floats  # [states]
    junction_graph: Ints  # [junctions]
    arc_source: Ints  # [arcs]
    arc_junction: Ints  # [arcs]
    arc_transition: Ints  # [arcs]
    arc_weight: Floats  # [arcs]


class Schedule(NamedTuple):
    """Which block of which utterance goes through a graph, in each lane and at each step."""

    utterance: Ints  # [steps, lanes], or [steps, graphs, lanes]
    block: Ints


class GraphBatch(NamedTuple):
    """Utterances with their state graphs. Each utterance starts a new block of frames, and needs
    the scores of the same emission states in all of its blocks."""

    features: Floats  # [blocks, BLOCK, dim]
    utterance: Ints  # [blocks, BLOCK]
    frames: Ints  # [utterances]
    reference: Floats  # [utterances]; the accuracy of a hypothesis with no errors
    tiles: Tiles
    aligned: Ints  # [blocks, BLOCK]; the reference alignment, if the criterion needs accuracies
    first_strip: Ints  # [utterances]; a strip is one emission state's scores over one block
    strips: Ints  # [utterances]; in each of its blocks
    steps: Ints  # [steps]; counts up to the steps of the longest utterance
    own: PackedGraphs  # the utterances' own graphs, which all start at step 0
    shared: Schedule  # for a graph that is not in the batch; empty if there is none


def capacity_for(sizes: Int[np.ndarray, "batches arrays"]) -> tuple[int, ...]:
    """Choose the length of each array in a shape that holds all these batches.

    It is rounded up to three binary digits, so that similar sets of batches share a compilation.
    """
    largest = sizes.max(axis=0)
    unit = 2 ** np.maximum(np.frexp(largest)[1] - 3, 0)
    return tuple((-(-largest // unit) * unit).tolist())


def stack(batches: Sequence[Arrays], count: int, capacity: Sequence[int]) -> Arrays:
    """Pad batches to `capacity` and stack them, with empty ones to make up `count`."""
    leaves, structure = jax.tree.flatten(batches[0])
    stacked = [
        np.zeros((count, size, *leaf.shape[1:]), leaf.dtype)
        for leaf, size in zip(leaves, capacity, strict=True)
    ]
    for index, batch in enumerate(batches):
        for whole, leaf in zip(stacked, jax.tree.leaves(batch), strict=True):
            whole[index, : len(leaf)] = leaf
    return jax.tree.unflatten(structure, stacked)


def padded(batch: Arrays, capacity: Sequence[int]) -> Arrays:
    return jax.tree.map(lambda array: array[0], stack([batch], 1, capacity))
