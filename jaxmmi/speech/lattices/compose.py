"""Composing a lattice with a grammar: new language scores, or one sentence taken out."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.language.grammar import Grammar, follow
from jaxmmi.speech.lattices.lattice import Lattice, best_scores, incoming, rewire, subset


@kernel
def _expand(
    grammar: Grammar,
    first_in: Int[np.ndarray, " nodes+1"],
    arcs_in: Int[np.ndarray, " arcs"],
    source: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    first_copy: Int[np.ndarray, " nodes+1"],
    state_of: Int[np.ndarray, " capacity"],
    copy_of: Int[np.ndarray, " states"],
    new_arcs: Int[np.ndarray, "3 capacity"],
    weights: Float[np.ndarray, " capacity"],
) -> int:
    """Copy each node once per grammar state that reaches it, and the end node just once.

    Fills `new_arcs` with (old arc, source, target). Returns their number, or NONE on overflow.
    """
    end = len(first_in) - 2
    state_of[0] = grammar.start
    copies, count = 1, 0
    for node in range(1, end + 1):
        first_copy[node] = copies
        for position in range(first_in[node], first_in[node + 1]):
            arc = arcs_in[position]
            for origin in range(first_copy[source[arc]], first_copy[source[arc] + 1]):
                state, weight = state_of[origin], 0.0
                if word[arc] != NONE:
                    state, weight = follow(grammar, state, word[arc])
                    if state == NONE:
                        continue
                if count + 1 == len(weights):
                    return NONE
                if node == end:
                    weight += grammar.final[state]
                    copy = copies
                else:
                    # An entry left by an earlier node is recognised, so none needs clearing.
                    if copy_of[state] < first_copy[node]:
                        copy_of[state], state_of[copies] = copies, state
                        copies += 1
                    copy = copy_of[state]
                new_arcs[0, count], new_arcs[1, count], new_arcs[2, count] = arc, origin, copy
                weights[count] = weight
                count += 1
    first_copy[end + 1] = copies + 1
    return count


def _compose(
    lattice: Lattice, grammar: Grammar
) -> tuple[Lattice, Float[np.ndarray, " new_arcs"], Int[np.ndarray, " new_nodes"]]:
    """Compose a lattice with a grammar, and keep any dead ends.

    Returns the new lattice, the grammar's weight for each of its arcs, and the old node that each
    of its nodes copies. An arc into the end node weighs -inf if the sentence cannot end there.
    """
    graph = (*incoming(lattice), lattice.source, lattice.word)
    first_copy = np.zeros(len(lattice.time) + 1, np.int32)
    capacity, count = len(lattice.source) + 1, NONE
    while count == NONE:
        capacity *= 4
        state_of, copy_of = np.empty(capacity, np.int64), np.zeros(len(grammar.final), np.int32)
        new_arcs, weights = np.empty((3, capacity), np.int32), np.empty(capacity, np.float32)
        count = _expand(grammar, *graph, first_copy, state_of, copy_of, new_arcs, weights)
    nodes = np.repeat(np.arange(len(lattice.time)), np.diff(first_copy))
    order = np.argsort(new_arcs[1, :count], kind="stable")
    return rewire(lattice, nodes, *new_arcs.take(order, axis=1)), weights[order], nodes


def rescore(lattice: Lattice, grammar: Grammar) -> Lattice:
    """Replace every language score by the grammar's, and drop the paths that it forbids.

    A word's score goes on the arc with its label, and that of the sentence end on the last arc.
    """
    product, weights, _ = _compose(lattice, grammar)
    return subset(product._replace(language=weights), weights > -np.inf)


def _all_but(words: Int[np.ndarray, " n"], vocabulary: Int[np.ndarray, " size"]) -> Grammar:
    """Make a grammar of every sentence but `words`.

    A chain of states follows that sentence, and backs off to a state that takes any word.
    """
    count = len(words)
    other = count + 1
    final = np.zeros(count + 2, np.float32)
    final[count] = -np.inf
    chain, size = np.arange(count + 1), len(vocabulary)
    join = partial(np.concatenate, dtype=np.int32)
    return Grammar(
        start=0,
        first_arc=join([chain, [count, count + size]]),
        word=join([words, vocabulary]),
        weight=np.zeros(count + size, np.float32),
        target=join([chain[1:], np.full(size, other)]),
        backoff_state=join([np.full(count + 1, other), [NONE]]),
        backoff_weight=np.zeros(count + 2, np.float32),
        final=final,
    )


def without_sentence(lattice: Lattice, words: Int[np.ndarray, " n"]) -> Lattice:
    """Remove the paths that say `words`. Only the nodes on those paths are split."""
    vocabulary = np.unique(lattice.word[lattice.word >= 0])
    product, weights, original = _compose(lattice, _all_but(words, vocabulary))
    forbidden = weights == -np.inf
    # The copies of a node from which the sentence cannot be completed have the same future, so
    # the first of them stands for all.
    safe = np.flatnonzero(best_scores(product, forbidden)[1] == 0.0)
    stand_in = np.arange(len(original), dtype=np.int32)
    stand_in[safe] = safe[np.searchsorted(original[safe], original[safe])]
    return subset(product._replace(target=stand_in[product.target]), ~forbidden)
