"""Packing utterances with their state graphs.

As in `Batch`, index 0 of everything is a dummy, so arrays are padded with zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import offsets, ranges
from jaxmmi.inference.batch import (
    BLOCK,
    COMPETITORS,
    FIRST_SLOT,
    TILE_STATES,
    GraphBatch,
    PackedGraphs,
    Schedule,
    Tiles,
)
from jaxmmi.inference.graph_sums import SharedGraph, with_gathers
from jaxmmi.speech.packing.state_graph import START, StateGraph, arrival_hashes

GRAPH_LANES = 8  # utterances that go through a shared graph at once


class GraphExample(NamedTuple):
    """One utterance, ready for `pack_graphs`."""

    features: Float[np.ndarray, "frames dim"]
    graphs: Sequence[StateGraph]  # the numerator, then the competitors unless a graph is shared
    alignment: Int[np.ndarray, " frames"] | None = None


def emission_states(*graphs: StateGraph) -> Int[np.ndarray, " states"]:
    return np.unique(np.concatenate([graph.state[2:] for graph in graphs]))


def _pack_graph(
    graph: StateGraph, scored: Int[np.ndarray, " n"], utterance: int, side: int
) -> PackedGraphs:
    """Pack one graph, numbered from 0, except that junctions count from 1.

    `scored` lists, in order, the emission states whose scores the utterance will have.
    """
    size, target = len(graph.state), graph.target
    weight = np.full(size, -np.inf)
    np.maximum.at(weight, target, graph.weight)
    graph = graph._replace(weight=graph.weight - weight[target])
    several = np.bincount(target, minlength=size) > 1
    _, first, inverse = np.unique(
        arrival_hashes(graph)[several], return_index=True, return_inverse=True
    )
    source, transition, junction, leads = np.zeros((4, size), np.int32)
    junction[several], leads[np.flatnonzero(several)[first]] = inverse + 1, 1
    lone = ~several[target]
    source[target[lone]], transition[target[lone]] = graph.source[lone], graph.transition[lone]
    arcs = np.flatnonzero(leads[target])
    arcs = arcs[np.argsort(junction[target[arcs]], kind="stable")]
    states, column = np.unique(graph.state, return_inverse=True)
    return PackedGraphs(
        utterance=np.array([utterance]),
        side=np.array([side]),
        start=np.zeros(1, int),
        column_graph=np.zeros_like(states),
        column_slot=np.where(states < 0, states - START, FIRST_SLOT + scored.searchsorted(states)),
        column=column,
        self_loop=graph.self_loop,
        source=source,
        junction=junction,
        transition=transition,
        weight=weight,
        junction_graph=np.zeros(len(first), int),
        arc_source=graph.source[arcs],
        arc_junction=junction[target[arcs]],
        arc_transition=graph.transition[arcs],
        arc_weight=graph.weight[arcs],
    )


def _join(parts: Sequence[PackedGraphs]) -> PackedGraphs:
    """Make the disjoint union, after a dummy graph with one of everything."""
    shifted = [PackedGraphs(*np.zeros((len(PackedGraphs._fields), 1), np.int32))]
    states, columns, junctions = 1, 1, 0
    for number, part in enumerate(parts, 1):
        shifted.append(
            part._replace(
                start=part.start + states,
                column_graph=part.column_graph + number,
                column=part.column + columns,
                source=part.source + states,
                junction=np.where(part.junction > 0, part.junction + junctions, 0),
                junction_graph=part.junction_graph + number,
                arc_source=part.arc_source + states,
                arc_junction=part.arc_junction + junctions,
            )
        )
        states, columns = states + len(part.column), columns + len(part.column_graph)
        junctions += len(part.junction_graph)
    types = (np.float32 if name.endswith("weight") else np.int32 for name in PackedGraphs._fields)
    fields = zip(zip(*shifted, strict=True), types, strict=True)
    return PackedGraphs(*(np.concatenate(arrays).astype(kind) for arrays, kind in fields))


def shared_graph(graph: StateGraph) -> SharedGraph:
    """Pack a denominator that all utterances share. Pack their batches with its `emission_states`.

    The dummy state is counted as the graph's own, so that there is only one graph.
    """
    both = _join([_pack_graph(graph, emission_states(graph), 1, COMPETITORS)])
    last = {name: getattr(both, name)[1:] for name in ("utterance", "side", "start")}
    single = both._replace(**last, column_graph=0 * both.column_graph)
    return SharedGraph(single) if jax.default_backend() == "cpu" else with_gathers(single)


def _schedule(steps: Int[np.ndarray, " utterances"]) -> Schedule:
    """Lay utterances end to end in the lanes: the longest first, each in the shortest lane."""
    table, used = np.zeros((2, steps.sum(), GRAPH_LANES), np.int32), np.zeros(GRAPH_LANES, int)
    for utterance in np.argsort(-steps, kind="stable"):
        lane, blocks = used.argmin(), np.arange(steps[utterance])
        table[0, used[lane] + blocks, lane] = utterance + 1
        table[1, used[lane] + blocks, lane] = blocks
        used[lane] += len(blocks)
    return Schedule(*table[:, : used.max()])


def pack_graphs(
    utterances: Sequence[GraphExample], shared_states: Int[np.ndarray, " states"] | None = None
) -> GraphBatch:
    """Pack utterances as one batch. If they share a denominator, give its emission states as
    `shared_states`. These must include the states of every numerator."""
    frames = np.array([0, *(len(each.features) for each in utterances)], np.int32)
    blocks = np.maximum(-(-frames // BLOCK), 1)
    place = ranges(BLOCK * offsets(blocks)[:-1], frames)
    features = np.zeros((blocks.sum() * BLOCK, utterances[0].features.shape[1]), np.float32)
    owner, aligned = np.zeros((2, len(features)), np.int32)
    features[place] = np.concatenate([each.features for each in utterances])
    owner[place] = np.repeat(np.arange(len(frames)), frames)
    if alignments := [each.alignment for each in utterances if each.alignment is not None]:
        aligned[place] = np.concatenate(alignments)

    graphs, rows = [], [np.zeros(TILE_STATES, np.int32)]
    for number, each in enumerate(utterances, 1):
        scored = emission_states(*each.graphs) if shared_states is None else shared_states
        graphs += [
            _pack_graph(graph, scored, number, side) for side, graph in enumerate(each.graphs)
        ]
        rows.append(np.pad(scored, (0, -len(scored) % TILE_STATES), "edge"))
    strips = np.array([len(row) for row in rows], np.int32)
    states = np.concatenate([np.tile(*pair) for pair in zip(rows, blocks, strict=True)])
    tiles = Tiles(
        np.repeat(
            np.arange(blocks.sum(), dtype=np.int32), np.repeat(strips // TILE_STATES, blocks)
        ),
        states.reshape(-1, TILE_STATES),
        np.argsort(states, kind="stable").astype(np.int32).reshape(-1, TILE_STATES),
    )
    # A path enters the end state on the frame after the utterance's last.
    steps = frames[1:] // BLOCK + 1
    return GraphBatch(
        features=features.reshape(-1, BLOCK, features.shape[1]),
        utterance=owner.reshape(-1, BLOCK),
        frames=frames,
        reference=frames.astype(np.float32),
        tiles=tiles,
        aligned=aligned.reshape(-1, BLOCK),
        first_strip=offsets(strips * blocks)[:-1],
        strips=strips,
        steps=np.arange(steps.max(), dtype=np.int32),
        own=_join(graphs),
        shared=_schedule(steps[:0] if shared_states is None else steps),
    )
