"""The search graph: the network composed with a grammar, built only where the search goes.

A node pairs a network node with a grammar state. It backs off as soon as no explicit n-gram can
follow, and never before. So every word gets its exact probability on exactly one path, and
histories merge as early as they can. Each node carries a lookahead, the best weight that the
word being decided can still get, which lets the beam prune on the language model from a word's
first frame.
"""

import mmap
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.speech.kernels import Index, subroutine
from jaxmmi.speech.language.grammar import Grammar, follow, lower_bound
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.search.network import Network

_LARGE_BYTES = 4 << 20


def reserved(length: int, kind: np.dtype) -> Shaped[np.ndarray, " length"]:
    """Make an array whose pages take no memory until they are used, and none once it is dropped."""
    size = length * kind.itemsize
    if size < _LARGE_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(length, kind)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel may lack them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, kind)


def record_type(integers: str, floats: str) -> np.dtype:
    fields = [(name, np.int32) for name in integers.split()]
    return np.dtype([*fields, *[(name, np.float32) for name in floats.split()]], align=True)


# A node's `place` is its node in the network, and its `state` is the grammar's. A unit is one HMM.
# `visit` and `token` point into the current search's arrays, and count only if those point back.
NODE = record_type("place state first_unit end_unit first_jump end_jump visit", "")
UNIT = record_type("hmm first_link end_link token", "lookahead")
# A link leaves a unit, or is a jump. `estimate` is its weight plus the lookahead at its target.
LINK = record_type("place state target label", "language weight estimate")
USED = record_type("nodes units links", "")


class Lookahead(NamedTuple):
    """A grammar's arcs by pronunciation, ascending within each state."""

    first: Int[np.ndarray, " states+1"]
    label: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]


class SearchGraph(NamedTuple):
    """The part of the graph built so far. One thread owns it, and keeps it between utterances."""

    nodes: Shaped[np.ndarray, " nodes"]
    units: Shaped[np.ndarray, " units"]
    links: Shaped[np.ndarray, " links"]
    used: Shaped[np.ndarray, " 1"]
    slots: Int[np.ndarray, " slots"]  # a hash table of the nodes
    unigram_best: Float[np.ndarray, " places"]  # state 0's lookahead, or NaN until it is needed


class Composition(NamedTuple):
    """What a graph is made from."""

    network: Network
    grammar: Grammar
    lookahead: Lookahead
    scales: Scales


def empty_graph(network: Network, capacity: int) -> SearchGraph:
    """Make an empty graph with room for `capacity` nodes, which is a power of 2."""
    return SearchGraph(
        nodes=reserved(capacity, NODE),
        units=reserved(4 * capacity, UNIT),
        links=reserved(7 * capacity, LINK),
        used=np.zeros(1, USED),
        slots=np.full(2 * capacity, NONE, np.int32),
        unigram_best=np.full(len(network.rank), np.nan, np.float32),
    )


def is_nearly_full(graph: SearchGraph) -> bool:
    arrays = graph.nodes, graph.units, graph.links
    return any(used > 0.8 * len(each) for used, each in zip(graph.used[0], arrays, strict=True))


def clear(graph: SearchGraph) -> None:
    graph.used[:], graph.slots[:] = 0, NONE


class Composer:
    """Prepares grammars for composition with one network, by building their lookahead tables."""

    def __init__(self, network: Network, vocabulary_size: int, scales: Scales) -> None:
        self.network, self.scales = network, Scales(*map(float, scales))
        self._labels = np.argsort(network.label_word, kind="stable").astype(np.int32)
        self._counts = np.bincount(network.label_word, minlength=vocabulary_size)
        self._first = offsets(self._counts)

    def __call__(self, grammar: Grammar) -> Composition:
        counts = self._counts[grammar.word]
        first = offsets(counts)[grammar.first_arc]
        label = self._labels[ranges(self._first[grammar.word], counts)]
        state = np.repeat(np.arange(len(first) - 1), np.diff(first))
        order = np.lexsort((label, state))
        lookahead = Lookahead(first, label[order], np.repeat(grammar.weight, counts)[order])
        return Composition(self.network, grammar, lookahead, self.scales)


@subroutine
def _best_explicit(table: Lookahead, state: Index, low: int, high: int) -> float:
    """Find the best weight among a grammar state's own arcs for pronunciations in [low, high)."""
    best, end = -np.inf, table.first[state + 1]
    entry = lower_bound(table.label, table.first[state], end, low)
    while entry < end and table.label[entry] < high:
        best = max(best, table.weight[entry])
        entry += 1
    return best


@subroutine
def _add_link(
    graph: SearchGraph, parts: Composition, place: Index, state: Index, label: Index
) -> float:
    """Add the link from `state` to a network node, if it leads anywhere; return its estimate."""
    network, grammar, _, scales = parts
    language = weight = lookahead = 0.0
    low, high = network.low[place], network.high[place]
    if label != NONE:
        state, language = follow(grammar, state, network.label_word[label])
        if language == -np.inf:
            return -np.inf
        weight = scales.word_penalty + scales.pronunciation * network.label_weight[label]
    elif low < high:
        best, backoff, history = -np.inf, 0.0, state
        while history != NONE:
            explicit = graph.unigram_best[place] if history == 0 else np.nan
            if np.isnan(explicit):
                explicit = _best_explicit(parts.lookahead, history, low, high)
                if history == 0:
                    graph.unigram_best[place] = explicit
            if best == -np.inf:
                state, language = history, backoff
            best = max(best, backoff + explicit)
            backoff += grammar.backoff_weight[history]
            history = grammar.backoff_state[history]
        if best == -np.inf:
            return -np.inf
        lookahead = scales.language * (best - language) + scales.word_penalty
    link = graph.links[graph.used[0].links]
    graph.used[0].links += 1
    link.place, link.state, link.target, link.label = place, state, NONE, label
    link.language = language
    link.weight = weight + scales.language * language
    link.estimate = link.weight + lookahead
    return link.estimate


@subroutine
def expand(graph: SearchGraph, parts: Composition, number: Index) -> bool:
    """Give a node its units, best lookahead first, and its jumps. False if the graph is full."""
    network, node, used = parts.network, graph.nodes[number], graph.used[0]
    first_unit, end_unit = network.first_unit[node.place], network.first_unit[node.place + 1]
    first_jump, end_jump = network.first_jump[node.place], network.first_jump[node.place + 1]
    links = network.first_exit[end_unit] - network.first_exit[first_unit] + end_jump - first_jump
    if used.units + end_unit - first_unit > len(graph.units):
        return False
    if used.links + links > len(graph.links):
        return False
    state = np.int64(node.state)
    node.first_unit = used.units
    silence = parts.scales.pronunciation * network.exit_weight[node.place]
    for source in range(first_unit, end_unit):
        first_link, best = used.links, -np.inf
        for arc in range(network.first_exit[source], network.first_exit[source + 1]):
            place = np.int64(network.exit_target[arc])
            best = max(best, _add_link(graph, parts, place, state, np.int64(NONE)))
        if used.links > first_link:
            best += silence
            for link in range(first_link, used.links):
                graph.links[link].weight += silence
                graph.links[link].estimate += silence
            slot = used.units
            while slot > node.first_unit and graph.units[slot - 1].lookahead < np.float32(best):
                graph.units[slot] = graph.units[slot - 1]
                slot -= 1
            unit = graph.units[slot]
            used.units += 1
            unit.hmm, unit.lookahead, unit.token = network.unit_hmm[source], best, 0
            unit.first_link, unit.end_link = first_link, used.links
    node.end_unit, node.first_jump = used.units, used.links
    for jump in range(first_jump, end_jump):
        place, label = np.int64(network.jump_target[jump]), np.int64(network.jump_label[jump])
        _add_link(graph, parts, place, state, label)
    node.end_jump = used.links
    return True


@subroutine
def find_node(graph: SearchGraph, place: Index, state: Index) -> int:
    """Find or make the node for a network node and a grammar state. NONE if the graph is full."""
    mask = len(graph.slots) - 1
    slot = ((place * 1_000_003 + state) * 0x2545F4914F6CDD1D >> 32) & mask
    while graph.slots[slot] != NONE:
        node = graph.nodes[graph.slots[slot]]
        if node.place == place and node.state == state:
            return graph.slots[slot]
        slot = (slot + 1) & mask
    number = graph.used[0].nodes
    if number == len(graph.nodes):
        return NONE
    graph.used[0].nodes += 1
    graph.slots[slot] = number
    node = graph.nodes[number]
    node.place, node.state, node.first_unit, node.visit = place, state, NONE, 0
    return number
