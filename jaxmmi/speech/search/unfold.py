"""The whole of the graph that a search would explore, as a graph of HMM states."""

import math

import numpy as np
from jaxtyping import Float

from jaxmmi.arrays import NONE, ranges
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import inner_kernel
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.packing.state_graph import (
    AFTER_START,
    BEFORE_END,
    HmmGraph,
    Links,
    StateGraph,
    merged,
    side_by_side,
    with_states,
    without_dead_ends,
    without_nulls,
)
from jaxmmi.speech.search.graph import (
    Composer,
    Composition,
    SearchGraph,
    empty_graph,
    expand,
    find_node,
)
from jaxmmi.speech.search.network import Network

_FIRST_CAPACITY = 1 << 12
# What a graph may have, for each state that it is allowed in the end.
_NODES_PER_STATE, _ARCS_PER_STATE = 8, 100


class GraphTooLarge(Exception):
    """The graph has too many states to unfold. The argument describes its size."""


@inner_kernel
def _expand_all(graph: SearchGraph, parts: Composition) -> bool:
    """Build every node that can be reached from the start. False if the graph is full."""
    find_node(graph, np.int64(0), parts.grammar.start)
    node = link = 0
    while node < graph.used[0].nodes:
        if not expand(graph, parts, np.int64(node)):
            return False
        while link < graph.used[0].links:
            arc = graph.links[link]
            arc.target = find_node(graph, np.int64(arc.place), np.int64(arc.state))
            if arc.target == NONE:
                return False
            link += 1
        node += 1
    return True


class Unfolder:
    """Makes the state graphs of grammars over one network. Threads may share it.

    An arc's weight is `factor` times its score under `scales`. `with_states` says what becomes of
    the `transitions`.
    """

    def __init__(
        self,
        network: Network,
        vocabulary_size: int,
        scales: Scales,
        hmms: HmmSet,
        transitions: Float[np.ndarray, "matrices size+2 size+2"],
        factor: float = 1.0,
    ) -> None:
        self._compose = Composer(network, vocabulary_size, Scales(*np.multiply(factor, scales)))
        self._hmms, self._transitions, self._factor = hmms, transitions, factor

    def __call__(self, grammar: Grammar, most_states: float = math.inf) -> StateGraph:
        """Make a graph with no NULL vertices that holds each path of the search once."""
        parts = self._compose(grammar)
        whole = _hmm_graph(_whole(parts, _NODES_PER_STATE * most_states), parts)
        groups = range(0, len(self._hmms.states), parts.network.hmm_count)
        copies = (whole._replace(hmm=whole.hmm + first) for first in groups)
        raw = side_by_side(
            [with_states(g, self._hmms, self._transitions, self._factor) for g in copies]
        )
        smaller = merged(without_dead_ends(raw))
        direct = without_nulls(smaller, _ARCS_PER_STATE * most_states)
        if direct is None:
            states, arcs = (smaller.state >= 0).sum(), _ARCS_PER_STATE * most_states
            raise GraphTooLarge(f"{states:,} states and over {arcs:,} arcs")
        graph = merged(direct)
        if (states := len(graph.state) - 2) > most_states:
            raise GraphTooLarge(f"{states:,} states and {len(graph.source):,} arcs")
        return graph


def _hmm_graph(graph: SearchGraph, parts: Composition) -> HmmGraph:
    nodes, units, links = graph.nodes, graph.units, graph.links
    # Taking each node's lookahead early leaves the copies of a word with equal weights.
    lookahead = np.zeros(len(nodes))
    lookahead[links["target"]] = links["estimate"].astype(np.float64) - links["weight"]
    link_weight = links["weight"] + lookahead[links["target"]]

    def following(first: np.ndarray, end: np.ndarray, taken: np.ndarray) -> Links:
        source, link = np.repeat(np.arange(len(first)), end - first), ranges(first, end - first)
        return Links(source, links["target"][link], link_weight[link] - taken[source])

    final = parts.grammar.final[nodes["state"]]
    ends = np.flatnonzero(parts.network.final[nodes["place"]] & (final > -np.inf))
    jumps = (
        (np.array([AFTER_START]), np.zeros(1, int), lookahead[:1]),
        following(nodes["first_jump"], nodes["end_jump"], lookahead),
        (
            ends,
            np.full_like(ends, BEFORE_END),
            parts.scales.language * final[ends] - lookahead[ends],
        ),
    )
    owner = np.repeat(np.arange(len(nodes)), nodes["end_unit"] - nodes["first_unit"])
    return HmmGraph(
        nodes=len(nodes),
        hmm=units["hmm"],
        entered_from=owner,
        weight=units["lookahead"] - lookahead[owner],
        exits=following(units["first_link"], units["end_link"], units["lookahead"]),
        jumps=Links(*map(np.concatenate, zip(*jumps, strict=True))),
    )


def _whole(parts: Composition, most_nodes: float) -> SearchGraph:
    """Build every node that can be reached, in arrays cut to their used length."""
    graph = empty_graph(parts.network, _FIRST_CAPACITY)
    while not _expand_all(graph, parts):
        if len(graph.nodes) >= most_nodes:
            hmms = graph.used["units"][0]
            raise GraphTooLarge(f"over {hmms:,} HMMs before equal states are merged")
        graph = empty_graph(parts.network, 2 * len(graph.nodes))
    nodes, units, links = graph.used[0].item()
    return graph._replace(
        nodes=graph.nodes[:nodes], units=graph.units[:units], links=graph.links[:links]
    )
