"""Grammars for a denominator: one with no language model, and one less a sentence."""

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.language.grammar import Grammar, follow


def word_loop(words: Int[np.ndarray, " n"]) -> Grammar:
    """Any sequence of these words, at no cost."""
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
    """Every sentence but one, with its weight as before.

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
