"""Graphs of HMM states with no times, and the ways to shrink one that change no sum over it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import kernel, offsets, ranges

START, END, NULL = -2, -1, -3
"""The `state` of a vertex that emits nothing."""

_RESOLUTION = 2.0**-15  # in nats; weights that round alike count as equal


class StateGraph(NamedTuple):
    """Paths run from vertex 0, the START, to vertex 1, the END. It may have cycles.

    A path takes one frame at each visit to an emitting vertex. A move is an index into the
    flattened transition matrices, or 0 for none, so the graph holds for any model of one tying.
    """

    state: Int[np.ndarray, " vertices"]  # an emission state
    stay: Int[np.ndarray, " vertices"]  # the move of its self-loop, which is not among the arcs
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    move: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]  # the part of the log-weight that is not acoustic


def _select(
    graph: StateGraph,
    vertices: Bool[np.ndarray, " vertices"],
    arcs: Bool[np.ndarray, " arcs"],
    stand_in: Int[np.ndarray, " vertices"] | slice = slice(None),
) -> StateGraph:
    number = offsets(vertices)[:-1][stand_in]
    source, target = number[graph.source[arcs]], number[graph.target[arcs]]
    labels = graph.state[vertices], graph.stay[vertices]
    return StateGraph(*labels, source, target, graph.move[arcs], graph.weight[arcs])


@kernel
def _spread_back(
    alive: Bool[np.ndarray, " vertices"],
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
) -> bool:
    changed = False
    for arc in range(len(source) - 1, -1, -1):
        if alive[target[arc]] and not alive[source[arc]]:
            alive[source[arc]] = changed = True
    return changed


def without_dead_ends(graph: StateGraph) -> StateGraph:
    """A graph with no path is left with two vertices and no arcs."""
    alive, order = graph.state == END, np.argsort(graph.source, kind="stable")
    source, target = graph.source[order], graph.target[order]
    while _spread_back(alive, source, target):
        pass
    return _select(graph, alive | (graph.state == START), alive[graph.target])


@kernel
def _add_hashes(
    total: Int[np.ndarray, " vertices"],
    colour: Int[np.ndarray, " vertices"],
    near: Int[np.ndarray, " arcs"],
    far: Int[np.ndarray, " arcs"],
    label: Int[np.ndarray, " arcs"],
) -> None:
    for arc in range(len(near)):
        value = colour[far[arc]]
        for term in (0x632BE59BD9B4E019, label[arc], 0):
            value = (value + term) * 0x2545F4914F6CDD1D
            value ^= (value >> 32) & 0xFFFFFFFF
        total[near[arc]] += value


def _arc_labels(graph: StateGraph) -> Int[np.ndarray, " arcs"]:
    return (np.rint(graph.weight / _RESOLUTION).astype(np.int64) << 24) + graph.move


def arrival_hashes(graph: StateGraph) -> Int[np.ndarray, " vertices"]:
    """Equal for vertices with the same incoming arcs."""
    hashes, identity = np.zeros(len(graph.state), np.int64), np.arange(len(graph.state))
    _add_hashes(hashes, identity, graph.target, graph.source, _arc_labels(graph))
    return hashes


def _merge(
    graph: StateGraph, near: Int[np.ndarray, " arcs"], far: Int[np.ndarray, " arcs"]
) -> StateGraph:
    """Colour refinement: vertices stay alike while their arcs to each colour are alike.

    A colour is a 64-bit hash. Arcs count with their multiplicity, as a sum over paths needs.
    """
    colour, label = (graph.state.astype(np.int64) << 32) + graph.stay, _arc_labels(graph)
    before = 0
    while (count := 1 + int(np.count_nonzero(np.diff(np.sort(colour))))) > before:
        refined, before = colour * 0x5851F42D4C957F2D, count
        _add_hashes(refined, colour, near, far, label)
        colour = refined
    _, first, inverse = np.unique(colour, return_index=True, return_inverse=True)
    kept = first[inverse] == np.arange(len(colour))
    return _select(graph, kept, kept[near], first[inverse])


def merged(graph: StateGraph) -> StateGraph:
    """One vertex for all those with the same future, and then for all with the same past."""
    graph = _merge(graph, graph.source, graph.target)
    return _merge(graph, graph.target, graph.source)


def without_nulls(graph: StateGraph, most_arcs: float) -> StateGraph | None:
    """Lead arcs past the NULL vertices, whose own arcs have no moves and form no cycle.

    None if that takes over `most_arcs` arcs.
    """
    null = graph.state == NULL
    onward = np.flatnonzero(null[graph.source])
    onward = onward[np.argsort(graph.source[onward], kind="stable")]
    fan_out = np.bincount(graph.source[onward], minlength=len(null))
    first = offsets(fan_out)
    source, target, move, weight = (column[~null[graph.source]] for column in graph[2:])
    while (passing := null[target]).any():
        copies = np.where(passing, fan_out[target], 1)
        if copies.sum() > most_arcs:
            return None
        taken = onward[ranges(first[target[passing]], copies[passing])]
        columns = source, target, move, weight, passing
        source, target, move, weight, passing = (np.repeat(each, copies) for each in columns)
        target[passing] = graph.target[taken]
        weight[passing] += graph.weight[taken]
    direct = StateGraph(graph.state, graph.stay, source, target, move, weight)
    return _select(direct, ~null, np.ones(len(source), bool))


def side_by_side(graphs: list[StateGraph]) -> StateGraph:
    """The paths of all, between one start and one end."""
    whole = StateGraph(*map(np.concatenate, zip(*graphs, strict=True)))
    first = offsets(np.array([len(graph.state) for graph in graphs]))[:-1]
    shift = np.repeat(first, [len(graph.source) for graph in graphs])
    whole = whole._replace(source=whole.source + shift, target=whole.target + shift)
    stand_in = np.arange(len(whole.state))
    stand_in[first], stand_in[first + 1] = 0, 1
    return _select(whole, stand_in == np.arange(len(stand_in)), np.ones(len(shift), bool), stand_in)
