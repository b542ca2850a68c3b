"""A phone n-gram composed with the phones' contexts, and its graphs of states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.formats.openfst import Acceptor
from jaxmmi.inference.graph import Graph
from jaxmmi.language.phone_ngram import phone_histories
from jaxmmi.models.hmms import HmmSet
from jaxmmi.models.tying import Tying
from jaxmmi.packing.graph_builders import two_label_graph
from jaxmmi.packing.state_graph import AFTER_START, BEFORE_END, HmmGraph, Links


class HmmNgram(NamedTuple):
    """An acceptor of HMM sequences. Its states are phone histories, and state 0 is the start.

    Attributes:
        source, target, hmm: Of each arc, in order of source.
        weight: The arc's log-probability, given its source.
        log_prior: The log of its fraction of all the arcs taken in training.
        final: Each state's log-probability of ending the utterance.
    """

    source: Int[np.ndarray, " arcs"]
    target: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]
    log_prior: Float[np.ndarray, " arcs"]
    final: Float[np.ndarray, " states"]

    def along(self, path: Int[np.ndarray, " n"]) -> "HmmNgram":
        """Make the acceptor of one of its paths alone, with the same weights."""
        state = np.arange(len(path) + 1)
        final = np.where(state == len(path), self.final[self.target[path[-1]]], -np.inf)
        labels = self.hmm[path], self.weight[path], self.log_prior[path]
        return HmmNgram(state[:-1], state[1:], *labels, final)


def hmm_ngram(
    sequences: Sequence[Int[np.ndarray, " phones"]], tying: Tying, order: int, max_histories: int
) -> tuple[HmmNgram, list[Int[np.ndarray, " phones"]]]:
    """Count the HMMs that lead from one history of `phone_ngram` to the next.

    That composes the n-gram with the contexts, for any tying, and leaves out those never seen.
    Where HMMs depend on the next phone, the histories run one phone ahead, so that each HMM is
    followed only by phones that it was chosen for. Also gives the arcs that each sequence takes.
    """
    # The short pause would otherwise pass for silence, which is another context.
    token = np.where(
        tying.hmms.transition == tying.hmms.transition.max(), tying.table.shape[1], tying.hmms.phone
    )
    history, phone = phone_histories((token[each] for each in sequences), order, max_histories)
    phones_at = np.flatnonzero(phone != NONE)
    first = offsets(np.array([len(each) for each in sequences]))
    ahead = int(tying.table.shape[2] > 1)
    source, target = history[phones_at + ahead], np.append(history, 0)[phones_at + ahead + 1]
    if ahead:
        source[first[:-1]], target[first[1:] - 1] = 0, history.max() + 1

    states, hmms = np.int64(target.max() + 1), len(token)
    keys = (source * states + target) * hmms + np.concatenate(sequences)
    keys, arc, count = np.unique(keys, return_inverse=True, return_counts=True)
    endings = np.bincount(target[first[1:] - 1], minlength=states)
    visits = np.bincount(source, minlength=states) + endings
    source, target, hmm = np.unravel_index(keys, (states, states, hmms))
    with np.errstate(divide="ignore"):
        final = np.log(endings / visits.clip(1))
    weights = np.log(count / visits[source]), np.log(count / count.sum())
    return HmmNgram(source, target, hmm, *weights, final), np.split(arc, first[1:-1])


def as_hmm_graph(ngram: HmmNgram, exponent: float = 1.0) -> HmmGraph:
    """Make the n-gram's graph for whole utterances, and HMMs of any topology.

    Weights are multiplied by the `exponent`.
    """
    arcs, ends = np.arange(len(ngram.hmm)), np.flatnonzero(ngram.final > -np.inf)
    jumps = Links(
        np.r_[AFTER_START, ends],
        np.r_[0, np.full_like(ends, BEFORE_END)],
        exponent * np.r_[0, ngram.final[ends]],
    )
    exits = Links(arcs, ngram.target, np.zeros(len(arcs)))
    return HmmGraph(
        len(ngram.final), ngram.hmm, ngram.source, exponent * ngram.weight, exits, jumps
    )


def chunk_denominator(ngram: HmmNgram, hmms: HmmSet) -> Graph:
    """Make the denominator for chunks cut from anywhere in an utterance, with two-state HMMs.

    A path may end anywhere. It may start with any arc, with that arc's `log_prior` as its weight.
    """
    count = len(hmms.phone)
    starts, which = np.unique(ngram.target * count + ngram.hmm, return_inverse=True)
    phones = Acceptor(
        source=np.r_[np.zeros_like(starts), ngram.source + 1],
        target=np.r_[starts // count, ngram.target] + 1,
        label=np.r_[starts % count, ngram.hmm],
        weight=np.r_[np.log(np.bincount(which, np.exp(ngram.log_prior))), ngram.weight],
        final=np.zeros(len(ngram.final) + 1),
    )
    return two_label_graph(phones, hmms.states[phones.label, :2])
