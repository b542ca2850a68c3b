"""The word sequences that a search may consider: an n-gram model's, or a transcript's."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.speech.kernels import Index, inner_kernel, subroutine
from jaxmmi.speech.language.ngram import END, START, NgramModel, Ngrams, is_marker, keys, match

ADDED_MASS = 0.05
"""The most that the words added to a model may weigh together, against 1 for its own."""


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
