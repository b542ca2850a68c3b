"""Lattice-free competitors for whole utterances, for any emission and update."""

import logging
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.datasets.alignments import Aligned, AlignedShards, Aligner
from jaxmmi.datasets.numerators import aligned_hmms, aligned_states
from jaxmmi.denominators.denominator import folded, state_units
from jaxmmi.denominators.graphs.denominator import GraphDenominator
from jaxmmi.denominators.hypotheses import Hypotheses, Iteration
from jaxmmi.errors import InputError
from jaxmmi.hypotheses.hmm_ngram import HmmNgram, as_hmm_graph, hmm_ngram
from jaxmmi.inference.batch import GraphBatch
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.encoder import stride_of
from jaxmmi.models.tying import Tying
from jaxmmi.packing.graphs import GraphExample, emission_states, pack_graphs, shared_graph
from jaxmmi.packing.state_graph import StateGraph, merged, with_states, without_nulls
from jaxmmi.packing.stored_batches import BatchFiles, StoredBatches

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
