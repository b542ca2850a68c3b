"""From a back-off n-gram model to the grammar that the search follows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.language.grammar import Grammar
from jaxmmi.language.ngram import END, START, NgramModel, Ngrams, is_marker, keys, match

ADDED_MASS = 0.05
"""The most that the words added to a model may weigh together, against 1 for its own."""


class _Nodes(NamedTuple):
    """All n-grams under one numbering, by order, after the empty one, which is node 0."""

    orders: list[slice]
    history: Int[np.ndarray, " nodes"]
    suffix: Int[np.ndarray, " nodes"]  # the longest proper suffix that is an n-gram
    word: Int[np.ndarray, " nodes"]
    log_probability: Float[np.ndarray, " nodes"]
    backoff: Float[np.ndarray, " nodes"]


def _nodes(model: NgramModel) -> _Nodes:
    first = offsets(np.array([1, *(len(ngrams.key) for ngrams in model.ngrams)]))
    orders = [slice(first[order], first[order + 1]) for order in range(1, model.order + 1)]
    history, suffix = np.zeros((2, first[-1]), np.int32)
    for level, (ngrams, span) in enumerate(zip(model.ngrams, orders, strict=True)):
        history[span] = first[level] + ngrams.history
        rows = model.rows(level + 1)
        for length in range(1, level + 1):
            index = model.find(rows[:, -length:])
            suffix[span] = np.where(index == NONE, suffix[span], first[length] + index)
    columns = [(ngrams.word, ngrams.log_probability, ngrams.backoff) for ngrams in model.ngrams]
    joined = (np.insert(np.concatenate(parts), 0, 0) for parts in zip(*columns, strict=True))
    return _Nodes(orders, history, suffix, *joined)


def with_words(model: NgramModel, words: Iterable[str]) -> NgramModel:
    """Give each word that has no unigram probability about that of the rarest word.

    A history h reaches the added mass m through its back-off weights, whose product is B(h).
    Dividing its distribution by 1 + m B(h) therefore keeps the sum as it was.
    """
    wanted = [word for word in dict.fromkeys(words) if not is_marker(word)]
    found = match(wanted, model.words)
    new = [word for word, index in zip(wanted, found, strict=True) if index == NONE]
    unigrams = model.ngrams[0]
    probability = np.pad(unigrams.log_probability, (0, len(new)), constant_values=-np.inf)
    added = np.union1d(found[found != NONE], np.arange(len(model.words), len(probability)))
    added = added[np.isneginf(probability[added])]
    if not len(added):
        return model
    each = probability[np.isfinite(probability)].min(initial=np.log(ADDED_MASS / len(added)))
    probability[added] = each
    unigrams = Ngrams(
        np.arange(len(probability)), probability, np.pad(unigrams.backoff, (0, len(new)))
    )
    model = NgramModel((*model.words, *new), (unigrams, *model.ngrams[1:]))

    nodes = _nodes(model)
    reached = np.full(len(nodes.word), each + np.log(len(added)), np.float32)
    for span in nodes.orders:
        reached[span] = nodes.backoff[span] + reached[nodes.suffix[span]]
    total = np.logaddexp(0, reached)
    probability = nodes.log_probability - total[nodes.history]
    backoff = nodes.backoff + (total[nodes.suffix] - total)
    scaled = (
        Ngrams(ngrams.key, probability[span], backoff[span])
        for ngrams, span in zip(model.ngrams, nodes.orders, strict=True)
    )
    return NgramModel(model.words, tuple(scaled))


def _fold(
    nodes: _Nodes, is_state: Bool[np.ndarray, " nodes"]
) -> tuple[Int[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Find the first state that each node is or backs off to, and the weight on the way."""
    state, weight = offsets(is_state)[:-1], np.zeros(len(is_state), np.float32)
    for span in nodes.orders:
        folded = span.start + np.flatnonzero(~is_state[span])
        state[folded] = state[nodes.suffix[folded]]
        weight[folded] = nodes.backoff[folded] + weight[nodes.suffix[folded]]
    return state, weight


def to_grammar(model: NgramModel, words: Sequence[str]) -> Grammar:
    """Turn a model into a grammar over the labels of `words`. State 0 is the empty history.

    Every word backs off from a history with no successors, so it needs no state: its back-off
    weight goes on the arcs into it. An arc of weight -inf forbids backing off for its word.
    """
    nodes = _nodes(model)
    start, end = match([START, END], model.words)
    found = match(words, model.words)
    labels = np.flatnonzero((found != NONE) & (found != start) & (found != end))
    labels = labels[np.argsort(found[labels], kind="stable")]
    # Labels that differ only in case may share one word of the model.
    label_count = np.bincount(found[labels], minlength=len(model.words))

    start_node = 0 if start == NONE else 1 + start
    reachable = label_count[nodes.word] > 0
    reachable[[0, start_node]] = True
    for span in nodes.orders:
        reachable[span] &= reachable[nodes.history[span]]
    successors = 1 + np.flatnonzero((reachable | (nodes.word == end))[1:])
    successors = successors[reachable[nodes.history[successors]]]

    is_state = np.zeros(len(reachable), bool)
    is_state[nodes.history[successors]] = is_state[0] = True
    is_state[start_node] |= nodes.backoff[start_node] != 0  # no arc leads there to take it
    state, folded_weight = _fold(nodes, is_state)
    states = np.flatnonzero(is_state)
    backoff_weight = nodes.backoff[states] + folded_weight[nodes.suffix[states]]
    backoff_state = state[nodes.suffix[states]]

    ends = successors[nodes.word[successors] == end]
    final = np.full(len(reachable), np.nan, np.float32)
    final[0] = 0  # for a model without END
    final[nodes.history[ends]] = nodes.log_probability[ends]
    for span in nodes.orders[:-1]:
        backed_off = nodes.backoff[span] + final[nodes.suffix[span]]
        final[span] = np.where(np.isnan(final[span]), backed_off, final[span])

    weight = nodes.log_probability + folded_weight
    arcs = successors[np.isfinite(weight[successors]) | (nodes.history[successors] != 0)]
    copies = label_count[nodes.word[arcs]]
    label = labels[ranges(offsets(label_count)[nodes.word[arcs]], copies)]
    arcs = np.repeat(arcs, copies)
    source = state[nodes.history[arcs]]
    order = np.argsort(keys(source, label))
    dead_end = (states == 0) | np.isneginf(backoff_weight)
    return Grammar(
        start=int(state[start_node]),
        first_arc=offsets(np.bincount(source, minlength=len(states))),
        word=label[order].astype(np.int32),
        weight=weight[arcs[order]],
        target=state[arcs[order]],
        backoff_state=np.where(dead_end, NONE, backoff_state),
        backoff_weight=np.where(dead_end, 0, backoff_weight),
        final=final[states],
    )
