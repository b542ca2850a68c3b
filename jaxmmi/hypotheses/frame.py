"""The batches of frame discrimination, which needs no lattices: Povey and Woodland (1999)."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmmi.criteria.mutual_information import mmi
from jaxmmi.datasets.alignments import Aligned, AlignedShards, Aligner
from jaxmmi.datasets.numerators import aligned_states, numerator_paths
from jaxmmi.denominators.denominator import folded
from jaxmmi.denominators.frame.denominator import FrameDenominator, PackedFrames
from jaxmmi.denominators.frame.selection import (
    HARMLESS_LOSS,
    SELECTORS,
    SelectedBatches,
    Selection,
    budget_for,
    widen,
)
from jaxmmi.denominators.hypotheses import Hypotheses, Iteration, Metrics, Refresh
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.pack_transcripts import pack_transcripts
from jaxmmi.inference.zero_memory import ZeroMemory
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.encoder import stride_of
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.models.tying import Tying
from jaxmmi.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.runtime.hosts import on_first_host, seen_by_all
from jaxmmi.search.selection.selector import ExactScoring, Selector

logger = logging.getLogger(__name__)


class FrameHypotheses(Hypotheses):
    """The numerator is that of ML training, from an alignment.

    Args:
        aligner: What aligns the training data.
        tying: The model's HMMs.
        denominator: The states' priors and the acoustic scale.
        refresh: When to align again.
        folder: For files that can be made again.
        selection: Which Gaussians the denominator scores, from `choose_selection`.
        baum_welch: Whether the numerator has all the paths near the alignment, or that alone.
    """

    def __init__(
        self,
        aligner: Aligner,
        tying: Tying,
        denominator: FrameDenominator,
        refresh: Refresh,
        folder: Path,
        selection: Selection = Selection(),  # noqa: B008
        baum_welch: bool = False,
    ) -> None:
        self._aligner, self._tying, self._denominator = aligner, tying, denominator
        self._refresh, self._folder = refresh, folder / "frame"
        self._selection, self._baum_welch = selection, baum_welch
        self._aligned_at, self._fraction, self._loss, self._warned = 0, 1.0, 0.0, False
        summed_by = Selector.statistics if selection.on_host else ZeroMemory.accumulate
        code = f"{summed_by.__module__}.{summed_by.__qualname__}"
        logger.info("The frame denominator (%s) is summed by %s", selection.method, code)

    def batches(self, iteration: Iteration) -> StoredBatches:
        due = self._refresh.last_due(iteration.number)
        if due != self._aligned_at:
            self._aligned_at, self._stored = due, self._numerators(due, iteration.model_of(due))
        if not self._selection.on_host:
            return self._stored
        return SelectedBatches(self._stored, self._selector(iteration.model.emission))

    def metrics(self, iteration: Iteration) -> Metrics:
        if self._loss > HARMLESS_LOSS and not self._warned:
            self._warned = True
            logger.warning(
                "Scoring %.1f%% of the Gaussians loses %.3f in log-likelihood a frame, which may "
                "harm training. A larger frame.share, or none, cures this.",
                100 * self._fraction,
                self._loss,
            )
        measured = {"share_scored": self._fraction, "selection_loss": self._loss}
        return {"selection": self._selection.method, **measured}

    def _selector(self, mixtures: GaussianMixtures) -> Selector:
        """Make the selector of Gaussians for a model.

        It depends on nothing else, so a resumed run makes the same one.
        """
        weights, (method, _, fraction) = self._denominator.zero_memory(mmi()), self._selection
        every_gaussian = ExactScoring(mixtures, weights)
        if method == "exact":
            return every_gaussian
        budget = budget_for(count_gaussians(mixtures), fraction)
        selector = SELECTORS[method](mixtures, weights, budget)
        speech = self._aligner.data.read("train", self._refresh.sampled[0])
        sample = np.vstack([features for _, features in speech])
        exact = every_gaussian.log_likelihood(sample)
        self._loss = (
            exact - selector.log_likelihood(sample) if fraction else widen(selector, sample, exact)
        )
        self._fraction = selector.budget / selector.count
        return selector

    def _numerators(self, iteration: int, model: AcousticModel) -> StoredBatches:
        data, tying, stride = self._aligner.data, self._tying, stride_of(model.encoder)
        folder, count = self._folder / str(iteration), len(data.shards["train"])
        for earlier in seen_by_all(set(self._folder.glob("[0-9]*")) - {folder}):
            on_first_host(remove_folder, earlier)
        aligned = AlignedShards(data, folder / "alignments", count, self._aligner.by(model, tying))
        files = BatchFiles(folder, self._denominator)

        def pack(usable: Sequence[Aligned]) -> PackedFrames:
            paths = [
                numerator_paths(each, model, tying, data.groups, self._baum_welch)
                for each in usable
            ]
            features = [folded(each.features, stride) for each in usable]
            numerator = pack_transcripts(features, paths, tying.hmms)
            states = np.zeros_like(numerator.utterance)
            states[numerator.utterance > 0] = np.concatenate(
                [aligned_states(each, tying, data.groups) for each in usable]
            )
            return PackedFrames(numerator, states)

        files.pack_shards(data.shards["train"], aligned.read, pack, range(count), stride)
        fixed = self._refresh.regime == "never"
        return StoredBatches(files, range(count), None if fixed else self._folder / "capacity.json")
