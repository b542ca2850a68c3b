"""Where each frame, score and arc goes in the packed arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.inference.batch import (
    LANES,
    ROW,
    SHORT_BLOCK,
    TILE_STATES,
    ArcList,
    Lanes,
    LatticeRows,
    Paths,
    Tiles,
)
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import inner_kernel


class FrameBlocks:
    """Utterances end to end, each from the start of a block. Utterance 0 is the dummy."""

    def __init__(self, features: Sequence[Float[np.ndarray, "frames dim"]]) -> None:
        self.counts = np.array([0, *map(len, features)], np.int32)
        self.first = offsets(self.counts // SHORT_BLOCK + 1) * SHORT_BLOCK
        real = ranges(self.first[:-1], self.counts)
        dim = features[0].shape[1]
        self.features = np.zeros((self.first[-1] // SHORT_BLOCK, SHORT_BLOCK, dim), np.float32)
        self.features.reshape(-1, dim)[real] = np.concatenate(features)
        self.utterance = np.zeros(self.features.shape[:2], np.int32)
        self.utterance.reshape(-1)[real] = np.repeat(np.arange(len(self.counts)), self.counts)


def lay_tiles(
    frame: Int[np.ndarray, "*#shape"], state: Int[np.ndarray, "*shape"]
) -> tuple[Tiles, Int[np.ndarray, "*shape"]]:
    """Lay tiles over these (frame, state) pairs, and give each pair's cell, or 0 for no state."""
    block, within = np.divmod(frame, np.int32(SHORT_BLOCK))
    width = np.int32(state.max(initial=0) + 2)
    key = block * width + (state + 1)
    needed = np.zeros((block.max(initial=0) + 1, width), bool)
    needed.reshape(-1)[key] = True
    needed[:, 0] = False
    counts = needed.sum(axis=1)
    tiles = -(-counts // TILE_STATES)
    place = ranges((offsets(tiles)[:-1] + 1) * TILE_STATES, counts)
    pairs = np.flatnonzero(needed)
    states = np.zeros((tiles.sum() + 1, TILE_STATES), np.int32)
    states.reshape(-1)[place] = pairs % width - 1
    first_cell = np.zeros(needed.size, np.int32)
    first_cell[pairs] = place * SHORT_BLOCK
    blocks = np.append(0, np.repeat(np.arange(len(tiles)), tiles)).astype(np.int32)
    by_state = np.argsort(states, axis=None, kind="stable").astype(np.int32).reshape(states.shape)
    return Tiles(blocks, states, by_state), first_cell[key] + within


@inner_kernel
def _fill_lanes(
    order: Int[np.ndarray, " n"],
    length: Int[np.ndarray, " arcs"],
    height: Int[np.ndarray, " LANES"],
    place: Int[np.ndarray, " arcs"],
) -> None:
    for arc in order:
        lane = 0
        for other in range(len(height)):
            if height[other] < height[lane]:
                lane = other
        place[arc] = height[lane] * len(height) + lane
        height[lane] += length[arc]


def _longest_alike(
    start: Int[np.ndarray, " n"], hmm: Int[np.ndarray, " n"], length: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """Find for each arc the longest one with the same start and HMM."""
    kind = start.astype(np.int64) * (hmm.max() + 1) + hmm
    order = np.argsort(kind * (length.max() + 1) - length)
    leads = np.diff(kind[order], prepend=NONE) != 0
    longest = np.empty_like(order)
    longest[order] = order[leads][leads.cumsum() - 1]
    return longest


def lay_lanes(
    start: Int[np.ndarray, " arcs"],
    length: Int[np.ndarray, " arcs"],
    hmm: Int[np.ndarray, " arcs"],
    hmms: HmmSet,
) -> tuple[Tiles, Lanes, Int[np.ndarray, " arcs"]]:
    """Deal phone arcs to the lanes, longest first. Also gives each one's last place."""
    longest = _longest_alike(start, hmm, length)
    laid = np.flatnonzero((longest == np.arange(len(hmm))) & (length > 0))
    height, first = np.zeros(LANES, np.int32), np.zeros(len(length), np.int32)
    height[0] = 1  # place 0 stands for none
    _fill_lanes(laid[np.argsort(-length[laid], kind="stable")], length, height, first)
    owner = np.repeat(laid, length[laid])
    step = ranges(np.zeros_like(length[laid]), length[laid])
    place = first[owner] + step * LANES
    arc, frame = np.zeros((2, height.max(), LANES), np.int32)
    arc.reshape(-1)[place], frame.reshape(-1)[place] = owner, start[owner] + step
    states = np.where(length[:, None] > 0, hmms.states[hmm], NONE)
    tiles, cell = lay_tiles(frame[:, None], states.T[:, arc].swapaxes(0, 1))
    last = np.where(length > 0, first[longest] + (length - 1) * LANES, 0).astype(np.int32)
    return tiles, Lanes(arc, hmms.transition[hmm][arc], cell), last


def no_lanes() -> Lanes:
    empty = np.zeros((0, LANES), np.int32)
    return Lanes(empty, empty, empty[:, None])


NO_ARCS = ArcList(np.zeros(0, np.int32), np.zeros((0, 6), np.int32))


class AcyclicGraph(NamedTuple):
    """A graph from node 0 to its last node, in topological order, sorted by source."""

    nodes: int
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]


NO_GRAPH = AcyclicGraph(2, np.zeros(0, np.int32), np.zeros(0, np.int32))


@inner_kernel
def _find_heights(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    height: Int[np.ndarray, " nodes"],
) -> None:
    """Count the arcs on the longest path from each node."""
    for arc in range(len(source) - 1, -1, -1):
        height[source[arc]] = max(height[source[arc]], height[target[arc]] + 1)


@inner_kernel
def _fill_rows(
    order: Int[np.ndarray, " arcs"],
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    ready: Int[np.ndarray, " nodes"],
    filled: Int[np.ndarray, " rows"],
    onward: Int[np.ndarray, " rows"],
    place: Int[np.ndarray, " arcs"],
) -> None:
    """Put each arc in the first row with space that follows all the arcs into its source.

    `onward` leads from a full row to a later one, and from any other row to itself.
    """
    for arc in order:
        row = ready[source[arc]]
        while onward[row] != row:
            onward[row] = onward[onward[row]]
            row = onward[row]
        place[arc] = row * ROW + filled[row]
        filled[row] += 1
        if filled[row] == ROW:
            onward[row] = row + 1
        ready[target[arc]] = max(ready[target[arc]], row + 1)


@inner_kernel
def _find_slots(
    node: Int[np.ndarray, "rows ROW"],
    seen_at: Int[np.ndarray, " nodes"],
    slot: Int[np.ndarray, "rows ROW"],
) -> None:
    for row in range(len(node)):
        for column in range(ROW - 1, -1, -1):
            seen_at[node[row, column]] = column
        for column in range(ROW):
            slot[row, column] = seen_at[node[row, column]]


def lay_paths(
    graphs: Sequence[AcyclicGraph],
    phone_arc: Int[np.ndarray, " arcs"],
    weight: Float[np.ndarray, " arcs"],
    accuracy: Float[np.ndarray, "arcs kinds"],
) -> tuple[Paths, Int[np.ndarray, " arcs"]]:
    """Join graphs, two for each utterance, and put their arcs in rows.

    Arcs with the most still to follow them go first, so that the rest fill the gaps that they
    leave. Also gives each arc's place in the flattened rows.
    """
    counts = np.array([graph.nodes for graph in graphs], np.int32)
    first = offsets(counts) + 1
    source = np.concatenate([g.source + base for g, base in zip(graphs, first, strict=False)])
    target = np.concatenate([g.target + base for g, base in zip(graphs, first, strict=False)])
    height, ready = np.zeros((2, first[-1]), np.int32)
    _find_heights(source, target, height)
    onward = np.arange(height.max() + len(source) // ROW + 1, dtype=np.int32)
    order, place = np.argsort(-height[target], kind="stable"), np.empty(len(source), np.int32)
    _fill_rows(order, source, target, ready, np.zeros_like(onward), onward, place)

    def in_rows(values: np.ndarray, dtype: type) -> np.ndarray:
        rows = np.zeros((ready.max() * ROW, *values.shape[1:]), dtype)
        rows[place] = values
        return rows.reshape(ready.max(), ROW, *values.shape[1:])

    ends = in_rows(source, np.int32), in_rows(target, np.int32)
    slot = np.empty_like(ends[1])
    _find_slots(ends[1], np.empty_like(ready), slot)
    scores = in_rows(weight, np.float32), in_rows(accuracy, np.float32)
    paths = Paths(
        LatticeRows(*ends, slot, in_rows(phone_arc, np.int32), *scores),
        graph=np.append(0, np.repeat(np.arange(len(graphs)) + 2, counts)).astype(np.int32),
        start=np.append([0, 0], first[:-1]).reshape(-1, 2).astype(np.int32),
        end=np.append([0, 0], first[1:] - 1).reshape(-1, 2).astype(np.int32),
    )
    return paths, place
