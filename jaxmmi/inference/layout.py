"""Where each frame, score, segment and arc goes in a batch's arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, inner_kernel, offsets, ranges
from jaxmmi.inference.batch import BLOCK, LANES, ROW, TILE_STATES, Lanes, Paths, Rows, Tiles
from jaxmmi.models.hmms import HmmSet


class Frames:
    """Utterances end to end, each from the start of a block. Utterance 0 is the dummy."""

    def __init__(self, features: Sequence[Float[np.ndarray, "frames dim"]]) -> None:
        self.counts = np.array([0, *map(len, features)], np.int32)
        self.first = offsets(self.counts // BLOCK + 1) * BLOCK
        real = ranges(self.first[:-1], self.counts)
        dim = features[0].shape[1]
        self.features = np.zeros((self.first[-1] // BLOCK, BLOCK, dim), np.float32)
        self.features.reshape(-1, dim)[real] = np.concatenate(features)
        self.utterance = np.zeros(self.features.shape[:2], np.int32)
        self.utterance.reshape(-1)[real] = np.repeat(np.arange(len(self.counts)), self.counts)


def lay_tiles(
    frame: Int[np.ndarray, "*#shape"], state: Int[np.ndarray, "*shape"]
) -> tuple[Tiles, Int[np.ndarray, "*shape"]]:
    """Tiles that cover these (frame, state) pairs, and each pair's cell: 0 for a state of NONE."""
    block, within = np.divmod(frame, np.int32(BLOCK))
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
    first_cell[pairs] = place * BLOCK
    blocks = np.append(0, np.repeat(np.arange(len(tiles)), tiles)).astype(np.int32)
    by_state = np.argsort(states, axis=None, kind="stable").astype(np.int32).reshape(states.shape)
    return Tiles(blocks, states, by_state), first_cell[key] + within


@inner_kernel
def _fill_lanes(
    order: Int[np.ndarray, " n"],
    length: Int[np.ndarray, " segments"],
    height: Int[np.ndarray, " LANES"],
    place: Int[np.ndarray, " segments"],
) -> None:
    for segment in order:
        lane = 0
        for other in range(len(height)):
            if height[other] < height[lane]:
                lane = other
        place[segment] = height[lane] * len(height) + lane
        height[lane] += length[segment]


def _longest_alike(
    start: Int[np.ndarray, " n"], hmm: Int[np.ndarray, " n"], length: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """For each segment, the longest with its start and HMM."""
    kind = start.astype(np.int64) * (hmm.max() + 1) + hmm
    order = np.argsort(kind * (length.max() + 1) - length)
    leads = np.diff(kind[order], prepend=NONE) != 0
    longest = np.empty_like(order)
    longest[order] = order[leads][leads.cumsum() - 1]
    return longest


def lay_lanes(
    start: Int[np.ndarray, " segments"],
    length: Int[np.ndarray, " segments"],
    hmm: Int[np.ndarray, " segments"],
    hmms: HmmSet,
) -> tuple[Tiles, Lanes, Int[np.ndarray, " segments"]]:
    """Deal HMM segments to the lanes, longest first. Also gives each one's last place."""
    longest = _longest_alike(start, hmm, length)
    laid = np.flatnonzero((longest == np.arange(len(hmm))) & (length > 0))
    height, first = np.zeros(LANES, np.int32), np.zeros(len(length), np.int32)
    height[0] = 1  # place 0 stands for none
    _fill_lanes(laid[np.argsort(-length[laid], kind="stable")], length, height, first)
    owner = np.repeat(laid, length[laid])
    step = ranges(np.zeros_like(length[laid]), length[laid])
    place = first[owner] + step * LANES
    segment, frame = np.zeros((2, height.max(), LANES), np.int32)
    segment.reshape(-1)[place], frame.reshape(-1)[place] = owner, start[owner] + step
    states = np.where(length[:, None] > 0, hmms.states[hmm], NONE)
    tiles, cell = lay_tiles(frame[:, None], states.T[:, segment].swapaxes(0, 1))
    last = np.where(length > 0, first[longest] + (length - 1) * LANES, 0).astype(np.int32)
    return tiles, Lanes(segment, hmms.transition[hmm][segment], cell), last


def no_lanes() -> Lanes:
    empty = np.zeros((0, LANES), np.int32)
    return Lanes(empty, empty, empty[:, None])


class Graph(NamedTuple):
    """An acyclic graph from node 0 to its last node, in topological order, sorted by source."""

    nodes: int
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]


NO_GRAPH = Graph(2, np.zeros(0, np.int32), np.zeros(0, np.int32))


@inner_kernel
def _find_levels(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    level: Int[np.ndarray, " nodes"],
) -> None:
    for arc in range(len(source)):
        level[target[arc]] = max(level[target[arc]], level[source[arc]] + 1)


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
    graphs: Sequence[Graph], segment: Int[np.ndarray, " arcs"], weight: Float[np.ndarray, " arcs"]
) -> Paths:
    """Join graphs, two for each utterance, and put their arcs in rows by topological level."""
    counts = np.array([graph.nodes for graph in graphs], np.int32)
    first = offsets(counts) + 1
    source = np.concatenate([g.source + base for g, base in zip(graphs, first, strict=False)])
    target = np.concatenate([g.target + base for g, base in zip(graphs, first, strict=False)])
    level = np.zeros(first[-1], np.int32)
    _find_levels(source, target, level)
    order = np.argsort(level[target], kind="stable")
    per_level = np.bincount(level[target])
    first_row = offsets(-(-per_level // ROW))
    place = ranges(first_row[:-1] * ROW, per_level)

    def in_rows(values: np.ndarray, dtype: type) -> np.ndarray:
        rows = np.zeros((first_row[-1], ROW), dtype)
        rows.reshape(-1)[place] = values[order]
        return rows

    ends = in_rows(source, np.int32), in_rows(target, np.int32)
    slot = np.empty_like(ends[1])
    _find_slots(ends[1], np.empty_like(level), slot)
    return Paths(
        Rows(*ends, slot, in_rows(segment, np.int32), in_rows(weight, np.float32)),
        side=np.append(0, np.repeat(np.arange(len(graphs)) % 2, counts)).astype(np.int32),
        start=np.append([0, 0], first[:-1]).reshape(-1, 2).astype(np.int32),
        end=np.append([0, 0], first[1:] - 1).reshape(-1, 2).astype(np.int32),
    )
