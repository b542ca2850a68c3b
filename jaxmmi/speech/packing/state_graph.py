"""Graphs of HMM states: making them from graphs of HMMs, and shrinking them with no sum changed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import kernel

START, END, NULL = -2, -1, -3
"""The `state` of a vertex that emits nothing."""

_RESOLUTION = 2.0**-15  # in nats; weights that round alike count as equal


class StateGraph(NamedTuple):
    """Paths run from vertex 0, the START, to vertex 1, the END. It may have cycles.

    A path takes one frame at each visit to an emitting vertex. A transition is an index into the
    flattened transition matrices, or 0 for none, so the graph serves any model with the same tying.
    """

    state: Int[np.ndarray, " vertices"]  # an emission state
    self_loop: Int[np.ndarray, " vertices"]  # a transition; self-loops are not among the arcs
    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    transition: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]  # the part of the log-weight that is not acoustic


def _select(
    graph: StateGraph,
    vertices: Bool[np.ndarray, " vertices"],
    arcs: Bool[np.ndarray, " arcs"],
    representative: Int[np.ndarray, " vertices"] | slice = slice(None),
) -> StateGraph:
    """Keep the chosen vertices and arcs, with each arc's ends replaced by their representatives."""
    number = offsets(vertices)[:-1][representative]
    source, target = number[graph.source[arcs]], number[graph.target[arcs]]
    labels = graph.state[vertices], graph.self_loop[vertices]
    return StateGraph(*labels, source, target, graph.transition[arcs], graph.weight[arcs])


@kernel
def _mark_predecessors(
    alive: Bool[np.ndarray, " vertices"],
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
) -> bool:
    """Mark each vertex that has an arc to a marked one. Returns whether any mark is new."""
    changed = False
    for arc in range(len(source) - 1, -1, -1):
        if alive[target[arc]] and not alive[source[arc]]:
            alive[source[arc]] = changed = True
    return changed


def without_dead_ends(graph: StateGraph) -> StateGraph:
    """Remove the vertices that cannot reach the END. With no path, START and END alone remain."""
    alive, order = graph.state == END, np.argsort(graph.source, kind="stable")
    source, target = graph.source[order], graph.target[order]
    while _mark_predecessors(alive, source, target):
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
    """For each arc, add a hash of its label and its `far` end's colour to its `near` end."""
    for arc in range(len(near)):
        value = colour[far[arc]]
        for term in (0x632BE59BD9B4E019, label[arc], 0):
            value = (value + term) * 0x2545F4914F6CDD1D
            value ^= (value >> 32) & 0xFFFFFFFF
        total[near[arc]] += value


def _arc_labels(graph: StateGraph) -> Int[np.ndarray, " arcs"]:
    return (np.rint(graph.weight / _RESOLUTION).astype(np.int64) << 24) + graph.transition


def arrival_hashes(graph: StateGraph) -> Int[np.ndarray, " vertices"]:
    """Hash each vertex's incoming arcs: their sources, transitions and weights."""
    hashes, identity = np.zeros(len(graph.state), np.int64), np.arange(len(graph.state))
    _add_hashes(hashes, identity, graph.target, graph.source, _arc_labels(graph))
    return hashes


def _merge(
    graph: StateGraph, near: Int[np.ndarray, " arcs"], far: Int[np.ndarray, " arcs"]
) -> StateGraph:
    """Merge the vertices that cannot be told apart by following arcs from `near` to `far`.

    This is partition refinement. A vertex's colour, a 64-bit hash, starts from its emission state
    and absorbs the colours of its neighbours until no class splits. Parallel arcs each count, as
    a sum over paths needs.
    """
    colour, label = (graph.state.astype(np.int64) << 32) + graph.self_loop, _arc_labels(graph)
    before = 0
    while (count := 1 + int(np.count_nonzero(np.diff(np.sort(colour))))) > before:
        refined, before = colour * 0x5851F42D4C957F2D, count
        _add_hashes(refined, colour, near, far, label)
        colour = refined
    _, first, inverse = np.unique(colour, return_index=True, return_inverse=True)
    kept = first[inverse] == np.arange(len(colour))
    return _select(graph, kept, kept[near], first[inverse])


def merged(graph: StateGraph) -> StateGraph:
    """Merge vertices with the same paths to the END, then those with the same from the START."""
    graph = _merge(graph, graph.source, graph.target)
    return _merge(graph, graph.target, graph.source)


def without_nulls(graph: StateGraph, most_arcs: float) -> StateGraph | None:
    """Remove the epsilon vertices, or give None if the result would have over `most_arcs` arcs.

    The arcs that leave NULL vertices must have no transitions and form no cycle.
    """
    null = graph.state == NULL
    onward = np.flatnonzero(null[graph.source])
    onward = onward[np.argsort(graph.source[onward], kind="stable")]
    fan_out = np.bincount(graph.source[onward], minlength=len(null))
    first = offsets(fan_out)
    source, target, transition, weight = (column[~null[graph.source]] for column in graph[2:])
    while (passing := null[target]).any():
        copies = np.where(passing, fan_out[target], 1)
        if copies.sum() > most_arcs:
            return None
        taken = onward[ranges(first[target[passing]], copies[passing])]
        columns = source, target, transition, weight, passing
        source, target, transition, weight, passing = (np.repeat(each, copies) for each in columns)
        target[passing] = graph.target[taken]
        weight[passing] += graph.weight[taken]
    direct = StateGraph(graph.state, graph.self_loop, source, target, transition, weight)
    return _select(direct, ~null, np.ones(len(source), bool))


def side_by_side(graphs: list[StateGraph]) -> StateGraph:
    """Make the union of the graphs, which share one START and one END."""
    whole = StateGraph(*map(np.concatenate, zip(*graphs, strict=True)))
    first = offsets(np.array([len(graph.state) for graph in graphs]))[:-1]
    shift = np.repeat(first, [len(graph.source) for graph in graphs])
    whole = whole._replace(source=whole.source + shift, target=whole.target + shift)
    representative = np.arange(len(whole.state))
    representative[first], representative[first + 1] = 0, 1
    return _select(
        whole,
        representative == np.arange(len(representative)),
        np.ones(len(shift), bool),
        representative,
    )


AFTER_START, BEFORE_END = -2, -1
"""As a jump's source or target, the two ends of the whole graph."""


class Links(NamedTuple):
    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    weight: Float[np.ndarray, " links"]


class HmmGraph(NamedTuple):
    """Nodes, which take no frames, with units between them. A unit is one use of an HMM."""

    nodes: int
    hmm: Int[np.ndarray, " units"]
    entered_from: Int[np.ndarray, " units"]
    weight: Float[np.ndarray, " units"]
    exits: Links  # from units, in order, to nodes
    jumps: Links  # between nodes


def with_states(
    graph: HmmGraph,
    hmms: HmmSet,
    transitions: Float[np.ndarray, "matrices size+2 size+2"],
    factor: float = 1.0,
) -> StateGraph:
    """Expand a graph of HMMs into one of their states.

    The vertices are the start, the end, the nodes, which are NULL, and then each unit's states.

    Only the transitions that are above 0 get arcs. An arc refers to one trainable transition, so
    those into an HMM, which are certain in our topology, become fixed weights, times `factor`. As
    in the search, an HMM takes at least one frame.
    """
    allowed, order = transitions > 0, transitions.shape[1]
    states, matrix = hmms.states[graph.hmm], hmms.transition[graph.hmm]
    unit, position = np.nonzero(states != NONE)
    # Row r of a unit's matrix is the vertex `before + r`.
    before = graph.nodes + 1 + offsets((states != NONE).sum(axis=1))[:-1]

    def transition(unit: np.ndarray, row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return (matrix[unit] * order + row) * order + column

    jumps, exits = graph.jumps, graph.exits
    arcs: list[tuple] = [(2 + jumps.source, 2 + jumps.target, 0, jumps.weight)]

    entered, row = np.nonzero(allowed[matrix, 0, :-1])
    weight = graph.weight[entered] + factor * np.log(transitions[matrix[entered], 0, row])
    arcs.append((2 + graph.entered_from[entered], before[entered] + row, 0, weight))

    inner, row, column = np.nonzero(allowed[matrix, 1:] & ~np.eye(order, dtype=bool)[1:])
    leaves, row = column == order - 1, row + 1
    within, step, to = inner[~leaves], row[~leaves], column[~leaves]
    arcs.append((before[within] + step, before[within] + to, transition(within, step, to), 0))

    fan_out = np.bincount(exits.source, minlength=len(graph.hmm))
    counts = fan_out[inner[leaves]]
    link = ranges(offsets(fan_out)[inner[leaves]], counts)
    left, row = exits.source[link], np.repeat(row[leaves], counts)
    leaving = transition(left, row, order - 1)
    arcs.append((before[left] + row, 2 + exits.target[link], leaving, exits.weight[link]))

    *indices, weight = map(
        np.concatenate, zip(*(np.broadcast_arrays(*kind) for kind in arcs), strict=True)
    )
    state = np.r_[START, END, np.full(graph.nodes, NULL), states[unit, position]]
    self_loop = np.r_[np.zeros(graph.nodes + 2, int), transition(unit, position + 1, position + 1)]
    return StateGraph._make([*(x.astype(np.int32) for x in (state, self_loop, *indices)), weight])
