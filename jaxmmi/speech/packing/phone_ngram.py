"""The phone n-gram of lattice-free MMI (Povey et al., 2016).

A `Graph` has no epsilon arcs, so backing off takes a frame: one more of the last phone, or a blank.
That adds one arc for each history, where smoothing would add one for each history and phone.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.openfst import Acceptor

BACK_OFF = NONE  # the label of an arc that forgets the history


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
        arcs.append((np.arange(1, lowest), lowest, BACK_OFF, cost))
        arcs.append((lowest, histories + every, every, unigram[1:]))
    final[state[is_end]] = tokens[3][is_end]
    source, target, label, weight = joined_arcs(arcs)
    _, first = np.unique(source * np.int64(phones + 1) + label, return_index=True)
    acceptor = Acceptor(source[first], target[first], label[first], weight[first], final)
    return PhoneNgram(acceptor, np.unique(phone[~is_end]))


def joined_arcs(kinds: Iterable[tuple]) -> list[np.ndarray]:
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
