"""The phone n-gram of lattice-free MMI (Povey et al., 2016), and its `Graph`s.

A phone takes one frame or more. It has one label for its first frame and another for the rest,
and both may depend on the phone before it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.errors import InputError
from jaxmmi.inference.graph import Graph
from jaxmmi.speech.formats.openfst import Acceptor
from jaxmmi.speech.language.lexicon import Lexicon
from jaxmmi.speech.packing.state_graph import END, START, StateGraph, merged, without_dead_ends

Pronunciations = Mapping[Any, Sequence[Sequence[int]]]
PhoneLabels = Int[np.ndarray, "phones 2"] | Int[np.ndarray, "phones+1 phones 2"]


class PhoneNgram(NamedTuple):
    """A deterministic acceptor of phone sequences, with a state for each history. It starts in
    state 0. Probabilities are natural logarithms, and -inf for what was never seen."""

    log_probability: Float[np.ndarray, "states phones"]
    successor: Int[np.ndarray, "states phones"]
    final: Float[np.ndarray, " states"]  # of the end of the utterance


def phone_ngram(
    sequences: Iterable[Sequence[int]], order: int = 4, max_histories: int = 2000
) -> PhoneNgram:
    """Estimate a phone n-gram by maximum likelihood, with no smoothing and no back-off arcs.

    Of the histories of `order - 1` phones, the `max_histories` that add most to the likelihood are
    kept. The others lose their oldest phone, and none gets shorter than that. So by default it is
    a trigram with 2,000 states of a 4-gram. An unseen trigram has no arc, which keeps the
    denominator small, and every one of the `sequences` has a path.

    Args:
        sequences: The phones of each training utterance, numbered from 0, silences included.
    """
    state, phone = phone_histories(sequences, order, max_histories)
    table = np.full((state.max() + 1, phone.max() + 2), -np.inf)
    table[state, phone] = _log_frequency(state, phone)
    successor = np.zeros(table.shape, np.int32)
    successor[state[:-1], phone[:-1]] = state[1:]
    return PhoneNgram(table[:, :-1], successor[:, :-1], table[:, -1])


def phone_histories(
    sequences: Iterable[Sequence[int] | Int[np.ndarray, " phones"]], order: int, max_histories: int
) -> tuple[Int[np.ndarray, " tokens"], Int[np.ndarray, " tokens"]]:
    """Return the state of `phone_ngram` before each token, and the token. NONE is the end."""
    rows = [np.asarray(sequence) for sequence in sequences]
    if order < 1 or max_histories < 0:
        raise InputError("order must be at least 1, and max_histories at least 0")
    for number, row in enumerate(rows):
        if row.ndim != 1 or (row.size and (row.dtype.kind not in "iu" or row.min() < 0)):
            raise InputError(f"sequence {number} is not a list of phones numbered from 0")
    if not any(row.size for row in rows):
        raise InputError("there are no phones to estimate an n-gram from")

    # NONE pads the history at the start. As the phone that follows, it is the end of the utterance.
    padded = (np.r_[np.full(order - 1, NONE), row, NONE].astype(np.int32) for row in rows)
    ngrams = np.concatenate([np.lib.stride_tricks.sliding_window_view(x, order) for x in padded])
    history, phone = ngrams[:, :-1].copy(), ngrams[:, -1]
    if order > 1:
        long, short = _numbered(history), _numbered(history[:, 1:])
        gain = np.bincount(long, _log_frequency(long, phone) - _log_frequency(short, phone))
        kept = np.argsort(-gain, kind="stable")[:max_histories]
        # A shortened history is padded like one at the start, and shares its state.
        history[~np.isin(long, kept), 0] = NONE
    return _numbered(history), phone


def _numbered(rows: Int[np.ndarray, "n width"]) -> Int[np.ndarray, " n"]:
    """Return each row's rank among the distinct rows. A row of NONE is the first."""
    rank = np.zeros(len(rows), np.int64)
    for column in rows.T:
        rank = np.unique(rank * (column.max() + 2) + column, return_inverse=True)[1]
    return rank


def _log_frequency(
    history: Int[np.ndarray, " n"], phone: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Estimate log P(phone | history) for each token, by relative frequency."""
    pair = _numbered(np.stack([history, phone], axis=1))
    return np.log(np.bincount(pair)[pair] / np.bincount(history)[history])


def denominator_graph(
    ngram: PhoneNgram, labels: PhoneLabels | None = None, max_arcs: int = 2_000_000
) -> Graph:
    """Make the graph of every phone sequence that an n-gram allows, in every alignment.

    Args:
        ngram: From `phone_ngram`.
        labels: The labels of each phone's first frame and of its later ones, as [phones, 2]. As
            [phones + 1, phones, 2] they depend on the phone before, and the last row is for the
            start of the utterance. By default phone p has the labels 2p and 2p + 1.
        max_arcs: A graph that needs more arcs raises `InputError` before it is built.
    """
    source, phone = np.nonzero(ngram.log_probability > -np.inf)
    target, weight = ngram.successor[source, phone], ngram.log_probability[source, phone]
    return _with_topology(Acceptor(source, target, phone, weight, ngram.final), labels, max_arcs)


def transcript_graph(
    words: Sequence[Any],
    lexicon: Pronunciations | Lexicon,
    ngram: PhoneNgram | None = None,
    labels: PhoneLabels | None = None,
    silence: int | None = None,
) -> Graph:
    """Make the graph of every alignment of a transcript, in all its pronunciations.

    Each phone sequence counts once, however many ways the lexicon has to spell it. With the
    denominator's `ngram` and `labels`, these paths are therefore a part of the denominator's.

    Args:
        words: The transcript.
        lexicon: Maps each word to its pronunciations, which are sequences of phones numbered from
            0. A `Lexicon` serves too, but its probabilities are not used.
        ngram: Weights the phone sequences. Those that it does not allow are left out, which may
            leave no path. Without it all weights are 0.
        labels: As for `denominator_graph`.
        silence: A phone that may come once before, between and after the words.
    """
    if isinstance(words, str):
        raise InputError("words must be a list of words, not one string")
    arcs, ends = _spellings(words, as_pronunciations(lexicon), silence)
    return _with_topology(_determinised(arcs, ends, ngram), labels, np.inf)


def as_pronunciations(lexicon: Pronunciations | Lexicon) -> Pronunciations:
    if not isinstance(lexicon, Lexicon):
        return lexicon
    found = defaultdict(list)
    for entry in lexicon.pronunciations:
        found[lexicon.words[entry.word]].append(entry.phones)
    return found


def pronunciations_of(lexicon: Pronunciations, word: Any) -> Sequence[Sequence[int]]:
    """Look a word up in a user's mapping, and check its entry."""
    if (variants := lexicon.get(word)) is None:
        raise InputError(f"the word {word!r} is not in the lexicon")
    if not (np.iterable(variants) and len(variants) and all(map(_is_pronunciation, variants))):
        raise InputError(
            f"the word {word!r} must have a list of pronunciations, each a list of phones"
            f" numbered from 0, but it has {variants!r}"
        )
    return variants


def _spellings(
    words: Sequence[Any], lexicon: Pronunciations, silence: int | None
) -> tuple[list[list[tuple[int, int]]], set[int]]:
    """Make an acceptor of the transcript's phones, which may be ambiguous.

    It gives the phone and the target of each state's arcs, and the final states.
    """
    arcs: list[list[tuple[int, int]]] = [[]]

    def follow(states: list[int], phones: Sequence[int]) -> list[int]:
        for phone in phones:
            for state in states:
                arcs[state].append((int(phone), len(arcs)))
            states = [len(arcs)]
            arcs.append([])
        return states

    def with_silence(states: list[int]) -> list[int]:
        return states if silence is None else states + follow(states, [silence])

    ends = with_silence([0])
    for word in words:
        variants = pronunciations_of(lexicon, word)
        ends = with_silence([end for phones in variants for end in follow(ends, phones)])
    return arcs, set(ends)


def _is_pronunciation(phones: Any) -> bool:
    array = np.asarray(phones)
    return array.ndim == 1 and array.dtype.kind in "iu" and array.size > 0 and array.min() >= 0


def _determinised(
    arcs: list[list[tuple[int, int]]], ends: set[int], ngram: PhoneNgram | None
) -> Acceptor:
    """Determinise by the subset construction, and compose with the n-gram on the way."""
    queue = [(frozenset([0]), 0)]
    number, made, final = {queue[0]: 0}, [], []
    for source, (subset, history) in enumerate(queue):
        final.append((ngram.final[history] if ngram else 0.0) if subset & ends else -np.inf)
        targets = defaultdict(set)
        for state in sorted(subset):
            for phone, target in arcs[state]:
                targets[phone].add(target)
        for phone, reached in targets.items():
            weight, successor = 0.0, 0
            if ngram:
                known = ngram.log_probability[history]
                if phone >= len(known) or (weight := known[phone]) == -np.inf:
                    continue
                successor = int(ngram.successor[history, phone])
            if (key := (frozenset(reached), successor)) not in number:
                number[key] = len(queue)
                queue.append(key)
            made.append((source, number[key], phone, weight))
    table = np.array(made).reshape(-1, 4).T
    return Acceptor._make([*table[:3].astype(int), table[3], np.array(final)])


def _split(
    graph: Acceptor, key: Int[np.ndarray, " arcs"], max_arcs: float
) -> tuple[Acceptor, Int[np.ndarray, " states"]]:
    """Copy each state for each key among its incoming arcs. Also gives each new state's key, which
    is NONE for the start. Arcs must be sorted by source, and they stay so."""
    width = np.int64(key.max(initial=0) + 1)
    pairs, target = np.unique(graph.target * width + key, return_inverse=True)
    original = np.r_[0, pairs // width]
    degree = np.bincount(graph.source, minlength=len(graph.final))
    _check_size(degree[original].sum(), max_arcs)
    arc = ranges(offsets(degree)[original], degree[original])
    source = np.repeat(np.arange(len(original)), degree[original])
    copied = Acceptor(
        source, target[arc] + 1, graph.label[arc], graph.weight[arc], graph.final[original]
    )
    return copied, np.r_[NONE, pairs % width]


def _check_size(arcs: int, max_arcs: float) -> None:
    if arcs > max_arcs:
        raise InputError(
            f"the graph needs at least {arcs:,} arcs before it is minimised, more than"
            f" max_arcs={max_arcs}. Give the n-gram a lower order or fewer histories"
        )


def label_table(
    topology: str, labels: PhoneLabels | None, blank: int, used: Collection[Any]
) -> Int[np.ndarray, "#left phones 2"]:
    """Check a topology's arguments, and give the labels of each phone's first and later frames."""
    phones = int(max(used, default=0)) + 1
    if topology not in ("ctc", "two_label"):
        raise InputError(f'topology must be "ctc" or "two_label", not {topology!r}')
    if topology == "ctc":
        if labels is not None:
            raise InputError('labels needs topology="two_label"; in CTC a unit is its own label')
        if not (isinstance(blank, Integral) and blank >= 0):
            raise InputError(f"blank must be a label numbered from 0, not {blank!r}")
        if blank in used:
            raise InputError(f"unit {blank} is the blank, so no word or silence may use it")
        labels = np.arange(phones).repeat(2).reshape(-1, 2)
    table = np.arange(2 * phones).reshape(-1, 2) if labels is None else np.asarray(labels)
    given = table.shape
    table = table[None] if table.ndim == 2 else table
    if table.ndim != 3 or table.shape[2] != 2 or len(given) == 3 and given[0] != given[1] + 1:
        raise InputError(f"labels must be [phones, 2] or [phones + 1, phones, 2], not {given}")
    if table.shape[1] < phones:
        raise InputError(f"there is a phone {phones - 1}, but labels has {table.shape[1]} phones")
    if table.dtype.kind not in "iu" or table.min() < 0:
        raise InputError("labels must be integers from 0")
    return table.astype(np.int64)


def _with_topology(phones: Acceptor, labels: PhoneLabels | None, max_arcs: float) -> Graph:
    table = label_table("two_label", labels, 0, np.unique(phones.label))
    in_context, left = _split(phones, phones.label, max_arcs)
    return two_label_graph(
        in_context, table[left[in_context.source] % len(table), in_context.label], max_arcs
    )


def two_label_graph(
    phones: Acceptor, labels: Int[np.ndarray, "arcs 2"], max_arcs: float = np.inf
) -> Graph:
    """Turn an acceptor of phones, with arcs sorted by source, into a minimised one of frames.

    `labels` are those of each arc's first frame and of its later ones. Each new state is inside one
    phone: the arcs that enter it have the first label, and its self-loop has the other.
    """
    width = np.int64(labels.max(initial=0) + 1)
    graph, pair = _split(phones, labels[:, 0] * width + labels[:, 1], max_arcs)
    _check_size(len(graph.source) + len(graph.final) - 1, max_arcs)

    # A `StateGraph` has its end as vertex 1, and its vertices keep their two labels when merged.
    vertex = np.r_[0, 2 : len(pair) + 1]
    ending = np.flatnonzero(graph.final > -np.inf)
    whole = StateGraph(
        state=np.r_[START, END, pair[1:] // width].astype(np.int32),
        self_loop=np.r_[0, 0, pair[1:] % width].astype(np.int32),
        source=vertex[np.r_[graph.source, ending]].astype(np.int32),
        target=np.r_[vertex[graph.target], np.ones_like(ending)].astype(np.int32),
        transition=np.zeros(len(graph.source) + len(ending), np.int32),
        weight=np.r_[graph.weight, graph.final[ending]],
    )
    return _as_graph(merged(without_dead_ends(whole)))


def _as_graph(graph: StateGraph) -> Graph:
    """Convert a `StateGraph` whose `state`s and `self_loop`s are labels.

    Its arcs to the END become final weights.
    """
    state = np.r_[0, NONE, 1 : len(graph.state) - 1]
    inner, looping = graph.target != 1, state[2:]
    final = np.full(len(state) - 1, -np.inf)
    np.logaddexp.at(final, state[graph.source[~inner]], graph.weight[~inner])
    return Graph.from_arcs(
        source=np.r_[state[graph.source[inner]], looping],
        target=np.r_[state[graph.target[inner]], looping],
        label=np.r_[graph.state[graph.target[inner]], graph.self_loop[2:]],
        weight=np.r_[graph.weight[inner], np.zeros(len(looping))],
        final=final,
    )
