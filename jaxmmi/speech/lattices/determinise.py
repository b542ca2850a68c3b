"""Valtchev's reduction of a lattice to a word graph that holds no word sequence twice."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.lattices.lattice import Lattice, Scales, outgoing
from jaxmmi.speech.lattices.paths import best_path, prune
from jaxmmi.speech.lattices.words import word_lattice

# Residual weights that differ by less than this differ by rounding.
TOLERANCE = 1e-4
# The capacity for arcs, and for the members of subsets, per state allowed.
CAPACITY_PER_STATE = 32


@kernel
def _close(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    weight: Float[np.ndarray, " arcs"],
    reached: Float[np.ndarray, " nodes"],
    low: int,
    high: int,
    members: Int[np.ndarray, " capacity"],
    residuals: Float[np.ndarray, " capacity"],
) -> int:
    """Follow null arcs from the nodes `reached` in [low, high], and clear that array.

    Lists the nodes that matter to a subset: the end, and those that a word leaves.
    """
    count, node = 0, low
    while node <= high:
        if reached[node] > -np.inf:
            matters = node == len(reached) - 1
            for arc in range(first_out[node], first_out[node + 1]):
                if word[arc] == NONE:
                    reached[target[arc]] = max(reached[target[arc]], reached[node] + weight[arc])
                    high = max(high, target[arc])
                else:
                    matters = True
            if matters:
                members[count], residuals[count] = node, reached[node]
                count += 1
            reached[node] = -np.inf
        node += 1
    return count


@kernel
def _find_subset(
    table: Int[np.ndarray, " slots"],
    first_member: Int[np.ndarray, " states+1"],
    members: Int[np.ndarray, " capacity"],
    residuals: Float[np.ndarray, " capacity"],
    new: int,
) -> int:
    """Find the state whose subset equals that of `new`. If there is none, `new` joins the table."""
    start, size = first_member[new], first_member[new + 1] - first_member[new]
    slot = 0
    for member in range(start, start + size):
        slot = (slot * 1000003 + members[member] * 7919) % len(table)
    while table[slot] != NONE:
        other = first_member[table[slot]]
        equal, index = first_member[table[slot] + 1] - other == size, 0
        while equal and index < size:
            equal = (
                members[other + index] == members[start + index]
                and abs(residuals[other + index] - residuals[start + index]) < TOLERANCE
            )
            index += 1
        if equal:
            return table[slot]
        slot = (slot + 1) % len(table)
    table[slot] = new
    return new


@kernel
def _build_subsets(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    weight: Float[np.ndarray, " arcs"],
    vocabulary: int,
    final: Float[np.ndarray, " max_states"],
    new_arcs: Int[np.ndarray, "3 capacity"],
    new_weights: Float[np.ndarray, " capacity"],
) -> tuple[int, int]:
    """Weighted subset construction. Fills `new_arcs` with (source, word, target).

    Returns the numbers of states and arcs, or NONE for both if they do not fit.
    """
    nodes, capacity = len(first_out) - 1, len(new_weights)
    first_member = np.full(len(final) + 2, 0)
    members, residuals = (
        np.empty(capacity + nodes, np.int64),
        np.empty(capacity + nodes, np.float64),
    )
    table, reached = np.full(2 * len(final) + 3, NONE), np.full(nodes, -np.inf)
    # The arcs out of the current subset, in a linked list for each word.
    head, following = np.full(vocabulary, NONE), np.full(len(word), NONE)
    offered = np.empty(len(word), np.float64)

    reached[0] = 0.0
    state = count = 0
    first_member[1] = _close(first_out, target, word, weight, reached, 0, 0, members, residuals)
    states = 1
    while state < states:
        for member in range(first_member[state], first_member[state + 1]):
            node = members[member]
            if node == nodes - 1:
                final[state] = residuals[member]
            for arc in range(first_out[node], first_out[node + 1]):
                if word[arc] != NONE:
                    following[arc], head[word[arc]] = head[word[arc]], arc
                    offered[arc] = residuals[member] + weight[arc]
        for label in range(vocabulary):
            arc, head[label] = head[label], NONE
            if arc == NONE:
                continue
            low, high = nodes, 0
            while arc != NONE:
                reached[target[arc]] = max(reached[target[arc]], offered[arc])
                low, high, arc = min(low, target[arc]), max(high, target[arc]), following[arc]
            start = first_member[states]
            if start > capacity or count == capacity:
                return NONE, NONE
            end = start + _close(
                first_out,
                target,
                word,
                weight,
                reached,
                low,
                high,
                members[start:],
                residuals[start:],
            )
            first_member[states + 1], shared = end, residuals[start]
            for member in range(start, end):
                residuals[member] -= shared
            after = _find_subset(table, first_member, members, residuals, states)
            if after == len(final):
                return NONE, NONE
            states = max(states, after + 1)
            new_arcs[0, count], new_arcs[1, count], new_arcs[2, count] = state, label, after
            new_weights[count] = shared
            count += 1
        state += 1
    return states, count


def _determinise(words: Lattice, max_states: int) -> Grammar | None:
    """Determinise a word lattice, unless the result is too large."""
    vocabulary = np.unique(words.word[words.word != NONE])
    labels = np.where(words.word == NONE, NONE, np.searchsorted(vocabulary, words.word))
    graph = outgoing(words), words.target, labels, words.language
    final, capacity = np.full(max_states, -np.inf, np.float32), CAPACITY_PER_STATE * max_states
    arcs, weights = np.empty((3, capacity), np.int32), np.empty(capacity, np.float32)
    states, count = _build_subsets(*graph, len(vocabulary), final, arcs, weights)
    if states == NONE:
        return None
    return Grammar(
        start=0,
        first_arc=offsets(np.bincount(arcs[0, :count], minlength=states)),
        word=vocabulary[arcs[1, :count]],
        weight=weights[:count].copy(),
        target=arcs[2, :count].copy(),
        backoff_state=np.full(states, NONE, np.int32),
        backoff_weight=np.zeros(states, np.float32),
        final=final[:states].copy(),
    )


def word_graph(lattice: Lattice, scales: Scales, max_states: int = 10_000) -> Grammar:
    """Make a grammar of the lattice's word sequences, each once with its unscaled LM score.

    While the graph would have over `max_states`, the lattice is pruned under `scales`. The best
    path is always kept.
    """
    words = word_lattice(lattice, scales)
    max_states = max(max_states, len(best_path(words, scales)) + 1)
    while (graph := _determinise(words, max_states)) is None:
        words = prune(words, scales, np.inf, max_arcs=2 * len(words.source) // 3)
    return graph
