"""The word sequences that a search may consider, and their scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.kernels import Index, inner_kernel, subroutine


class Grammar(NamedTuple):
    """A deterministic word automaton with back-off. Weights are natural logarithms.

    A state backs off only for a word that it has no arc for, so a word sequence has one path and
    no back-off path is counted beside an explicit n-gram. N-gram models, transcripts and word
    graphs all take this form. Indices are int32 and weights float32.
    """

    start: int
    first_arc: Int[np.ndarray, " states+1"]
    word: Int[np.ndarray, " arcs"]  # ascending within a state
    weight: Float[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    backoff_state: Int[np.ndarray, " states"]  # NONE where there is none
    backoff_weight: Float[np.ndarray, " states"]
    final: Float[np.ndarray, " states"]  # back-off included; -inf where a sentence cannot end


@subroutine
def lower_bound(values: Int[np.ndarray, " n"], low: int, high: int, wanted: int) -> int:
    """Return the first index in [low, high) whose value is at least `wanted`, or else `high`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@inner_kernel
def follow(grammar: Grammar, state: Index, word: int) -> tuple[int, float]:
    """Return the state after `word` and the word's weight; NONE and -inf where it cannot come."""
    weight = 0.0
    while state != NONE:
        end = grammar.first_arc[state + 1]
        arc = lower_bound(grammar.word, grammar.first_arc[state], end, word)
        if arc < end and grammar.word[arc] == word:
            return grammar.target[arc], weight + grammar.weight[arc]
        weight += grammar.backoff_weight[state]
        state = grammar.backoff_state[state]
    return NONE, -np.inf


@inner_kernel
def _walk(grammar: Grammar, words: Int[np.ndarray, " n"], out: Float[np.ndarray, " n+1"]) -> None:
    state = grammar.start
    for position in range(len(words)):
        state, out[position] = follow(grammar, state, words[position])
    out[len(words)] = -np.inf if state == NONE else grammar.final[state]


def word_weights(grammar: Grammar, words: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Return the weight of each word of a sentence, then that of its end."""
    weights = np.empty(len(words) + 1, np.float32)
    _walk(grammar, np.asarray(words, np.int32), weights)
    return weights


def transcript_grammar(words: Int[np.ndarray, " n"], scores: Grammar | None = None) -> Grammar:
    """Return the grammar of one sentence, weighted as in `scores` if that is given."""
    count = len(words)
    weights = np.zeros(count + 1, np.float32) if scores is None else word_weights(scores, words)
    final = np.full(count + 1, -np.inf, np.float32)
    final[count] = weights[count]
    return Grammar(
        start=0,
        first_arc=np.minimum(np.arange(count + 2, dtype=np.int32), count),
        word=np.array(words, np.int32),
        weight=weights[:count],
        target=np.arange(1, count + 1, dtype=np.int32),
        backoff_state=np.full(count + 1, NONE, np.int32),
        backoff_weight=np.zeros(count + 1, np.float32),
        final=final,
    )


def separate_transcripts(
    sentences: Sequence[Int[np.ndarray, " n"]],
) -> tuple[Grammar, Int[np.ndarray, " sentences"]]:
    """Return a grammar of unweighted sentences that share no state, and the start of each."""
    first = offsets(np.array([len(words) + 1 for words in sentences]))
    goes_on = np.ones(first[-1], bool)
    goes_on[first[1:] - 1] = False
    return Grammar(
        start=0,
        first_arc=offsets(goes_on),
        word=np.concatenate(sentences, dtype=np.int32),
        weight=np.zeros(goes_on.sum(), np.float32),
        target=np.flatnonzero(goes_on).astype(np.int32) + 1,
        backoff_state=np.full(first[-1], NONE, np.int32),
        backoff_weight=np.zeros(first[-1], np.float32),
        final=np.where(goes_on, -np.inf, 0).astype(np.float32),
    ), first[:-1]


def word_loop(words: Int[np.ndarray, " n"]) -> Grammar:
    """Return a grammar that allows any sequence of these words, at no cost."""
    words = np.unique(words).astype(np.int32)
    return Grammar(
        start=0,
        first_arc=np.array([0, len(words)], np.int32),
        word=words,
        weight=np.zeros(len(words), np.float32),
        target=np.zeros_like(words),
        backoff_state=np.array([NONE], np.int32),
        backoff_weight=np.zeros(1, np.float32),
        final=np.zeros(1, np.float32),
    )


def all_but(grammar: Grammar, words: Int[np.ndarray, " n"]) -> Grammar:
    """Remove one sentence from a grammar. The others keep their weights.

    A chain of new states follows the sentence and cannot end it. Any other word backs off, at no
    cost, to the state in which the grammar would be.
    """
    states, weights = [grammar.start], []
    for word in np.asarray(words, np.int32):
        state, weight = follow(grammar, states[-1], word)
        if weight == -np.inf:
            return grammar
        states.append(state)
        weights.append(weight)
    count, first = len(weights), len(grammar.final)
    added = (
        len(grammar.word) + np.minimum(np.arange(1, count + 2), count),
        words,
        weights,
        first + np.arange(1, count + 1),
        states,
        np.zeros(count + 1),
        np.append(grammar.final[states[:-1]], -np.inf),
    )
    both = zip(grammar[1:], added, strict=True)
    return Grammar._make([first, *(np.append(old, np.array(new, old.dtype)) for old, new in both)])
