"""Lattice-free competitors: a phone n-gram composed with the contexts, and its graphs."""

import logging
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import folded, state_units
from jaxmmi.denominators.graphs import GraphDenominator
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import GraphBatch
from jaxmmi.inference.graph import Graph
from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.models.hmms import HmmSet, Tying
from jaxmmi.speech.datasets.alignments import (
    Aligned,
    AlignedShards,
    Aligner,
    aligned_hmms,
    aligned_states,
)
from jaxmmi.speech.formats.openfst import Acceptor
from jaxmmi.speech.hypotheses.base import Hypotheses, Iteration
from jaxmmi.speech.packing.graphs import GraphExample, emission_states, pack_graphs, shared_graph
from jaxmmi.speech.packing.phone_ngram import phone_histories
from jaxmmi.speech.packing.state_graph import (
    AFTER_START,
    BEFORE_END,
    HmmGraph,
    Links,
    StateGraph,
    merged,
    with_states,
    without_nulls,
)
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.packing.topologies import two_label_graph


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


logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LatticeFree(Hypotheses):
    """Every phone sequence of an n-gram competes, in every segmentation (Povey et al., 2016).

    The n-gram is counted from the first model's alignments. An utterance's numerator is its aligned
    phones, at any times, with the same weights. The graph's size does not follow the vocabulary's.

    Attributes:
        aligner: It has the training data.
        model, tying: The first model, and its HMMs.
        criterion: MMI, boosted MMI or sMBR.
        folder: For files that can be made again.
        acoustic_scale: κ.
        order, max_histories: As for `phone_ngram`.
        accuracy: The kind that batches are to hold, if any: "phone_frames" or "state_frames".
        threshold: As for any `Denominator`.
    """

    aligner: Aligner
    model: AcousticModel
    tying: Tying
    criterion: Criterion
    folder: Path
    _: KW_ONLY
    acoustic_scale: float = 0.1
    order: int = 2
    max_histories: int = 2000
    accuracy: str | None = None
    threshold: float = math.inf

    def __post_init__(self) -> None:
        check_lattice_free(self.criterion)

    def batches(self, iteration: Iteration) -> StoredBatches:
        return self._batches

    @cached_property
    def _batches(self) -> StoredBatches:
        data, tying, stride = self.aligner.data, self.tying, stride_of(self.model.encoder)
        count, align = len(data.shards["train"]), self.aligner.by(self.model, tying)
        aligned = AlignedShards(data, self.folder / "alignments", count, align)
        references = {
            each.utterance.id: aligned_hmms(each, tying, data.groups)
            for shard in range(count)
            for each in aligned.read(shard)
        }
        ngram, paths = hmm_ngram(list(references.values()), tying, self.order, self.max_histories)
        path_of, graph = dict(zip(references, paths, strict=True)), self._state_graph(ngram)
        logger.info("The denominator has %d states", len(graph.state) - 2)
        denominator = GraphDenominator(
            self.acoustic_scale,
            shared_graph(graph),
            state_units(self.accuracy, tying.hmms, self.model.emission.num_states),
            threshold=self.threshold,
            accuracies=(self.accuracy,) if self.accuracy else (),
        )
        files = BatchFiles(self.folder / "lattice-free", denominator)

        def example(each: Aligned) -> GraphExample:
            numerator = self._state_graph(ngram.along(path_of[each.utterance.id]))
            states = aligned_states(each, tying, data.groups) if self.accuracy else None
            return GraphExample(folded(each.features, stride), [numerator], states)

        def pack(usable: Sequence[Aligned]) -> GraphBatch:
            return pack_graphs(list(map(example, usable)), emission_states(graph))

        files.pack_shards(
            data.shards["train"], aligned.read, pack, range(count), stride, "State graphs"
        )
        return StoredBatches(files, range(count))

    def _state_graph(self, ngram: HmmNgram) -> StateGraph:
        exponent = float(np.asarray(self.criterion.exponent))
        hmms, transitions = as_hmm_graph(ngram, exponent), np.asarray(self.model.transitions)
        graph = with_states(hmms, self.tying.hmms, transitions, exponent * self.acoustic_scale)
        direct = without_nulls(merged(graph), math.inf)
        assert direct is not None
        return direct


def check_lattice_free(criterion: Criterion) -> None:
    """Refuse a criterion that may read the competitors apart from the reference."""
    if not criterion.is_linear:
        raise InputError(
            "a lattice-free denominator has no words, so it cannot leave out the reference. It "
            "serves MMI and sMBR, and a criterion of your own that sets is_linear = True"
        )
