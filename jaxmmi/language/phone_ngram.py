"""The phone n-gram of lattice-free MMI (Povey et al., 2016)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError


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
