"""The phone n-gram of lattice-free MMI (Povey et al., 2016), and its `Graph`s.

A phone takes one frame or more. In the two-label topology it has one label for its first frame and
another for the rest, and both may depend on the phone before it. In CTC's it is its own label.

A `Graph` has no epsilon arcs, so backing off takes a frame: one more of the last phone, or a blank.
That adds one arc for each history, where smoothing would add one for each history and phone.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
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

logger = logging.getLogger(__name__)

Pronunciations = Mapping[Any, Sequence[Sequence[int]]]
PhoneLabels = Int[np.ndarray, "phones 2"] | Int[np.ndarray, "phones+1 phones 2"]

_BACK_OFF = NONE  # the label of an arc that forgets the history
_SMALL = 1 << 14  # arcs


class PhoneNgram(NamedTuple):
    """A deterministic acceptor with a state for each history, and the phones that it has seen.

    Its arcs are in order of source and label.
    """

    acceptor: Acceptor
    phones: Int[np.ndarray, " seen"]


def phone_ngram(
    sequences: Iterable[Sequence[int]],
    order: int = 4,
    max_histories: int = 2000,
    back_off: float = 1e-4,
) -> PhoneNgram:
    """Estimate a phone n-gram by maximum likelihood, with a way round the n-grams that it lacks.

    Of the histories of `order - 1` phones, the `max_histories` that add most to the likelihood are
    kept. The others lose their oldest phone, unless that is their only one. So by default it is a
    trigram with 2,000 states of a 4-gram. An unseen n-gram has no arc, which keeps graphs small.

    Args:
        sequences: The phones of each training utterance, numbered from 0, silences included.
        back_off: The weight with which any history leads to a unigram, and so on to a bigram and
            the full model. It gives every sequence a path, held-out ones too. With 0, only those
            of seen n-grams have one.
    """
    if not 0 <= back_off < 1:
        raise InputError(f"back_off must be at least 0 and below 1, not {back_off}")
    state, phone = phone_histories(sequences, order, 1 << 31 if order == 2 else max_histories)
    following, histories, phones = np.roll(state, -1), state.max() + 1, phone.max() + 1
    unigram = np.log((np.bincount(phone + 1) + 1) / (len(phone) + phones + 1))  # the end is first
    lowest = histories + phones  # the unigram's state comes after the bigram's
    if has_lower := bool(back_off and order > 1):
        inner = 1 + np.flatnonzero(phone[:-1] != NONE)
        state = np.r_[state, histories + phone[inner - 1]]
        phone, following = np.r_[phone, phone[inner]], np.r_[following, following[inner]]

    # A bigram's arc could lead to several histories, and takes the commonest.
    ranked = np.argsort(-np.bincount(state)[following], kind="stable")
    tokens = state, following, phone, _log_frequency(state, phone)
    is_end = phone == NONE
    arcs = [tuple(column[ranked[~is_end[ranked]]] for column in tokens)]
    final = np.full(lowest + 1 if has_lower else histories, -np.inf)
    if back_off:
        cost, every = np.log(back_off), np.arange(phones)
        final[:lowest] = cost + unigram[0]
        # No frame precedes the start, which therefore has an arc for each phone.
        arcs.append((0, histories + every if has_lower else 0, every, cost + unigram[1:]))
    if has_lower:
        arcs.append((np.arange(1, lowest), lowest, _BACK_OFF, cost))
        arcs.append((lowest, histories + every, every, unigram[1:]))
    final[state[is_end]] = tokens[3][is_end]
    source, target, label, weight = _joined(arcs)
    _, first = np.unique(source * np.int64(phones + 1) + label, return_index=True)
    acceptor = Acceptor(source[first], target[first], label[first], weight[first], final)
    return PhoneNgram(acceptor, np.unique(phone[~is_end]))


def _joined(kinds: Iterable[tuple]) -> list[np.ndarray]:
    """Concatenate the columns of several kinds of arcs. A number stands for a whole column."""
    columns = zip(*(np.broadcast_arrays(*kind) for kind in kinds), strict=True)
    return list(map(np.concatenate, columns))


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
    ngram: PhoneNgram,
    labels: PhoneLabels | None = None,
    max_arcs: int = 2_000_000,
    *,
    topology: str = "two_label",
    blank: int = 0,
) -> Graph:
    """Make the graph of every phone sequence that an n-gram allows, in every alignment.

    Args:
        ngram: From `phone_ngram`.
        labels: The labels of each phone's first frame and of its later ones, as [phones, 2]. As
            [phones + 1, phones, 2] they depend on the phone before, and the last row is for the
            start of the utterance. By default phone p has the labels 2p and 2p + 1.
        max_arcs: A graph that needs more arcs raises `InputError` before it is built.
        topology: "two_label", or "ctc", in which a phone is its own label and there are no
            `labels`. Blanks may then come anywhere, and must part equal neighbours.
        blank: CTC's blank label, which is no phone of the n-gram's sequences.
    """
    table = label_table(topology, labels, blank, ngram.phones)
    if topology == "ctc":
        return _with_blanks(ngram.acceptor, blank, max_arcs)
    return _with_labels(ngram.acceptor, table, max_arcs)


def transcript_graph(
    words: Sequence[Any],
    lexicon: Pronunciations | Lexicon,
    ngram: PhoneNgram | None = None,
    labels: PhoneLabels | None = None,
    silence: int | None = None,
    *,
    topology: str = "two_label",
    blank: int = 0,
) -> Graph:
    """Make the graph of every alignment of a transcript, in all its pronunciations.

    Each phone sequence counts once, however many ways the lexicon has to spell it. With the
    denominator's `ngram` and topology, these paths are therefore a part of the denominator's.

    Args:
        words: The transcript.
        lexicon: Maps each word to its pronunciations, which are sequences of phones numbered from
            0. A `Lexicon` serves too, but its probabilities are not used.
        ngram: Weights the phone sequences. It backs off only if every one of them needs that.
            Without it all weights are 0.
        labels, topology, blank: As for `denominator_graph`.
        silence: A phone that may come once before, between and after the words.
    """
    if isinstance(words, str):
        raise InputError("words must be a list of words, not one string")
    arcs, ends = _spellings(words, as_pronunciations(lexicon), silence)
    table = label_table(topology, labels, blank, {phone for each in arcs for phone, _ in each})
    phones = _determinised(arcs, ends, ngram.acceptor if ngram else None, may_back_off=False)
    if ngram and np.isneginf(phones.final).all():
        phones = _determinised(arcs, ends, ngram.acceptor, may_back_off=True)
        if np.isneginf(phones.final).all():
            cause = f"it needs a back_off above 0, and no phone above its last, {ngram.phones[-1]}"
            logger.warning("the phone n-gram gives no path to %s; %s", list(words), cause)
    return _with_blanks(phones, blank) if topology == "ctc" else _with_labels(phones, table)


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
    units = phones.tolist() if hasattr(phones, "tolist") else phones
    is_listed = isinstance(units, Sequence) and len(units) > 0
    return is_listed and all(isinstance(unit, Integral) and int(unit) >= 0 for unit in units)


def _determinised(
    arcs: list[list[tuple[int, int]]], ends: set[int], ngram: Acceptor | None, may_back_off: bool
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
        if may_back_off and any(not _follow(ngram, history, phone) for phone in targets):
            targets[_BACK_OFF] = set(subset)
        for phone, reached in targets.items():
            if arc := _follow(ngram, history, phone):
                if (key := (frozenset(reached), arc[0])) not in number:
                    number[key] = len(queue)
                    queue.append(key)
                made.append((source, number[key], phone, arc[1]))
    table = np.array(made).reshape(-1, 4).T
    return Acceptor._make([*table[:3].astype(int), table[3], np.array(final)])


def _follow(ngram: Acceptor | None, history: int, phone: int) -> tuple[int, float] | None:
    """Give the target and the weight of a history's arc for a phone, if it has one."""
    if not ngram:
        return 0, 0.0
    first, end = ngram.source.searchsorted([history, history + 1])
    arc = first + ngram.label[first:end].searchsorted(phone)
    is_found = arc < end and ngram.label[arc] == phone
    return (int(ngram.target[arc]), ngram.weight[arc]) if is_found else None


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
            f" max_arcs={max_arcs}. Raise that, or bring order and max_histories nearer a bigram's"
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


def _with_labels(
    phones: Acceptor, table: Int[np.ndarray, "#left phones 2"], max_arcs: float = np.inf
) -> Graph:
    """Make the two-label graph, whose labels may depend on the phone before."""
    left = np.zeros(len(phones.final), int)
    if len(table) > 1:
        # The second split carries each left context across a back-off.
        phones, left = _split(phones, phones.label.clip(0), max_arcs)
        last = np.where(phones.label == _BACK_OFF, left[phones.source], phones.label)
        phones, left = _split(phones, last, max_arcs)
    pairs = table[left[phones.source], phones.label]
    pairs[phones.label == _BACK_OFF] = _BACK_OFF
    return two_label_graph(phones, pairs, max_arcs)


def two_label_graph(
    phones: Acceptor, labels: Int[np.ndarray, "arcs 2"], max_arcs: float = np.inf
) -> Graph:
    """Turn an acceptor of phones, with arcs sorted by source, into a minimised one of frames.

    `labels` are those of each arc's first frame and of its later ones. Each new state is inside one
    phone: the arcs that enter it have the first label, and its self-loop has the other.
    """
    width = np.int64(labels.max(initial=0) + 2)
    graph, pair = _split(phones, (labels + 1) @ [width, 1], max_arcs)
    _check_size(len(graph.source) + len(graph.final) - 1, max_arcs)
    graph, first, later = _minimised(graph, pair // width - 1, pair % width - 1)
    backs_off = first[graph.target] == _BACK_OFF
    label = np.where(backs_off, later[graph.source], first[graph.target])
    graph = graph._replace(label=label)
    if backs_off.any():
        # Sums are fastest if the arcs into a state have one label. With thousands that is too dear.
        with suppress(InputError):
            key = np.where(backs_off, width + label, later[graph.target])
            graph, key = _split(graph, key, min(2 * len(label) + _SMALL, max_arcs))
            later = np.where(key < width, key, NONE)
    return _with_self_loops(graph, later)


def _with_blanks(phones: Acceptor, blank: int, max_arcs: float = np.inf) -> Graph:
    """Make CTC's graph. Each state gets a copy for after a blank, and no arc repeats a label."""
    states = len(phones.final)
    # A back-off already ends in a blank.
    has_copy = ~np.isin(np.arange(states), phones.target[phones.label == _BACK_OFF])
    # The n-gram backs off to every number up to its last phone, and the blank may be one.
    source, target, label, weight = (column[phones.label != blank] for column in phones[:4])
    label = np.where(label == _BACK_OFF, blank, label)
    copied, again = np.flatnonzero(has_copy), has_copy[source]
    own, blanks = (source, target, label, weight), (copied, copied + states, blank, 0)
    after_blank = source[again] + states, target[again], label[again], weight[again]
    columns = _joined([own, blanks, after_blank])
    order = np.argsort(columns[0], kind="stable")
    both = Acceptor._make([*(column[order] for column in columns), np.tile(phones.final, 2)])
    graph, entry = _split(both, both.label, max_arcs)
    is_new = graph.label != entry[graph.source]
    graph = Acceptor._make([*(column[is_new] for column in graph[:4]), graph.final])
    graph, entry, _ = _minimised(graph, entry, entry)
    return _with_self_loops(graph._replace(label=entry[graph.target]), entry)


def _minimised(
    graph: Acceptor, first: Int[np.ndarray, " states"], later: Int[np.ndarray, " states"]
) -> tuple[Acceptor, Int[np.ndarray, " fewer"], Int[np.ndarray, " fewer"]]:
    """Merge states, which have two labels each, and keep arcs in order of source but unlabelled."""
    # A `StateGraph` has its end as vertex 1, and markers below 0 among its `state`s.
    vertex = np.r_[0, 2 : len(first) + 1]
    ending = np.flatnonzero(graph.final > -np.inf)
    whole = StateGraph(
        state=np.r_[START, END, first[1:] + 1].astype(np.int32),
        self_loop=np.r_[0, 0, later[1:] + 1].astype(np.int32),
        source=vertex[np.r_[graph.source, ending]].astype(np.int32),
        target=np.r_[vertex[graph.target], np.ones_like(ending)].astype(np.int32),
        transition=np.zeros(len(graph.source) + len(ending), np.int32),
        weight=np.r_[graph.weight, graph.final[ending]],
    )
    whole = merged(without_dead_ends(whole))
    state = np.r_[0, NONE, 1 : len(whole.state) - 1]
    source, target, ends = state[whole.source], state[whole.target], whole.target == 1
    final = np.full(len(state) - 1, -np.inf)
    np.logaddexp.at(final, source[ends], whole.weight[ends])
    arcs = np.flatnonzero(~ends)[np.argsort(source[~ends], kind="stable")]
    graph = Acceptor(source[arcs], target[arcs], np.zeros_like(arcs), whole.weight[arcs], final)
    return graph, np.r_[NONE, whole.state[2:] - 1], np.r_[NONE, whole.self_loop[2:] - 1]


def _with_self_loops(graph: Acceptor, label: Int[np.ndarray, " states"]) -> Graph:
    """Give each state a self-loop with its label, unless that is NONE."""
    state = np.flatnonzero(label != NONE)
    source, target, label, weight = _joined([graph[:4], (state, state, label[state], 0)])
    return Graph.from_arcs(source, target, label, weight, graph.final)
