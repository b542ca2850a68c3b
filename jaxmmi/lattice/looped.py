"""Looped lattices: Normandin, Lacouture and Cardin (1994)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, kernel, offsets
from jaxmmi.language.grammar import Grammar, follow
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores, best_scores, incoming


class LoopedLattice(NamedTuple):
    """Which labels may follow which. It has a node for each label and no times, so it may loop.

    NONE is the label of the start and of the end. Pairs are distinct and sorted.
    """

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    loss: Float[np.ndarray, " pairs"]  # how far the best path with the pair is below the best


def from_pairs(
    first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"], loss: Float[np.ndarray, " n"]
) -> LoopedLattice:
    """A pair that comes several times keeps its least loss."""
    order = np.argsort(loss, kind="stable")
    _, best = np.unique((first.astype(np.int64) << 32)[order] + second[order], return_index=True)
    kept = order[best]
    return LoopedLattice(first[kept].astype(np.int32), second[kept].astype(np.int32), loss[kept])


def joined(a: LoopedLattice, b: LoopedLattice) -> LoopedLattice:
    return from_pairs(*map(np.concatenate, zip(a, b, strict=True)))


def thinned(looped: LoopedLattice, beam: float) -> LoopedLattice:
    """Keep the pairs within `beam`. No pair's loss is below its best path's, so none is cut off."""
    return LoopedLattice(*(column[looped.loss <= beam] for column in looped))


@kernel
def _meet(
    first_in: Int[np.ndarray, " nodes+1"],
    arcs_in: Int[np.ndarray, " arcs"],
    source: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    backward: Float[np.ndarray, " nodes"],
    floor: float,
    token_of: Int[np.ndarray, " labels+1"],
) -> list[tuple[int, int, float]]:
    """Each meeting of two labels on a path above `floor`, with the best such path's score.

    A node has a token for each label that can be the last before it, with its best forward score.
    """
    last, forward, first_token = [np.int64(NONE)], [0.0], [0, 1]
    meetings = []
    for node in range(1, len(backward)):
        for position in range(first_in[node], first_in[node + 1]):
            arc = arcs_in[position]
            for old in range(first_token[source[arc]], first_token[source[arc] + 1]):
                label, score = last[old], forward[old] + scores[arc]
                if score + backward[node] < floor:
                    continue
                if word[arc] != NONE:
                    meetings.append((label, np.int64(word[arc]), score + backward[node]))
                    label = np.int64(word[arc])
                if token_of[label] < first_token[node]:
                    token_of[label] = len(last)
                    last.append(label)
                    forward.append(score)
                forward[token_of[label]] = max(forward[token_of[label]], score)
        first_token.append(len(last))
    for token in range(first_token[-2], len(last)):
        meetings.append((last[token], np.int64(NONE), forward[token]))
    return meetings


_DECIMALS = 3  # of a loss, so that rounding leaves the pairs of one path with the same


def loop(lattice: Lattice, scales: Scales, beam: float = np.inf) -> LoopedLattice:
    """Each pair of successive labels on a path within `beam` of the best, silence aside."""
    scores = arc_scores(lattice, scales)
    backward = best_scores(lattice, scores)[1]
    token_of = np.zeros(lattice.word.max(initial=NONE) + 2, np.int64)
    floor = backward[0] - beam - 10.0**-_DECIMALS
    graph = (*incoming(lattice), lattice.source, lattice.word)
    first, second, score = np.reshape(_meet(*graph, scores, backward, floor, token_of), (-1, 3)).T
    loss = np.abs(backward[0] - score).round(_DECIMALS)
    return thinned(from_pairs(first.astype(np.int32), second.astype(np.int32), loss), beam)


@kernel
def _product(
    looped: LoopedLattice, word_of: Int[np.ndarray, " labels"], scores: Grammar
) -> tuple[list[tuple[int, int, int, float]], list[float]]:
    """The arcs as (source, label, target, weight), and each state's final weight."""
    states = [(np.int64(NONE), np.int64(scores.start))]
    numbers = {states[0]: 0}
    arcs, final = [], [0.0][:0]
    while len(final) < len(states):
        source = len(final)
        label, history = states[source]
        final.append(-np.inf)
        pair = np.searchsorted(looped.first, label)
        while pair < len(looped.first) and looped.first[pair] == label:
            following = np.int64(looped.second[pair])
            pair += 1
            if following == NONE:
                final[source] = scores.final[history]
                continue
            after, weight = follow(scores, history, word_of[following])
            if weight > -np.inf:
                state = following, np.int64(after)
                if state not in numbers:
                    numbers[state] = len(states)
                    states.append(state)
                arcs.append((source, following, numbers[state], weight))
    return arcs, final


def looped_grammar(
    looped: LoopedLattice, word_of: Int[np.ndarray, " labels"], scores: Grammar
) -> Grammar:
    """The lattice's label sequences, each weighted as its words are in `scores`.

    A node is copied for each state of `scores` that reaches it.
    """
    arcs, final = _product(looped, word_of, scores)
    source, label, target, weight = np.reshape(arcs, (-1, 4)).T
    return Grammar(
        start=0,
        first_arc=offsets(np.bincount(source.astype(int), minlength=len(final))),
        word=label.astype(np.int32),
        weight=weight.astype(np.float32),
        target=target.astype(np.int32),
        backoff_state=np.full(len(final), NONE, np.int32),
        backoff_weight=np.zeros(len(final), np.float32),
        final=np.array(final, np.float32),
    )
