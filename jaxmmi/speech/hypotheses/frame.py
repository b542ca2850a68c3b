"""The batches of frame discrimination, which needs no lattices: Povey and Woodland (1999)."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.criteria.criterion import Criterion, needs_accuracy
from jaxmmi.criteria.mutual_information import MMI, mmi
from jaxmmi.denominators.denominator import Batch, folded
from jaxmmi.denominators.frame import FrameDenominator, PackedFrames, ZeroMemory
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import stack
from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.datasets.alignments import (
    Aligned,
    AlignedShards,
    Aligner,
    aligned_states,
    numerator_paths,
)
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.hypotheses.base import Hypotheses, Iteration, Metrics, Refresh
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.packing.transcripts import pack_transcripts
from jaxmmi.speech.runtime.hosts import on_first_host, seen_by_all
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.search.roadmap import Roadmap
from jaxmmi.speech.search.selector import ExactScoring, Selector, Shortlists

MakeSelector = Callable[[GaussianMixtures, ZeroMemory, int], Selector]

SELECTORS: dict[str, MakeSelector] = {
    "roadmap": partial(Roadmap, parallel=in_parallel),
    "divergence": partial(Roadmap, by_overlap=False, parallel=in_parallel),
    "all_links": partial(Roadmap, parallel=in_parallel, all_links=True),
    "vq": Shortlists,
}

HARMLESS_LOSS = 0.01  # in log-likelihood per frame: the paper's section 3.4
_GROWTH = 1.1

# From `python -m experiments.selection`:
_ROADMAP_FROM = 10_000  # Gaussians; with fewer, the exact form is as fast on a CPU
_BUDGET_PER_ROOT = 4.7  # times the root of their number, is about what an ML model needs


class Selection(NamedTuple):
    method: str = "exact"  # or one of SELECTORS
    on_host: bool = False  # the compiled step is slower on a CPU, but takes any model and criterion
    fraction: float | None = None  # of the Gaussians; None scores as many as lose next to nothing


def choose_selection(
    model: AcousticModel,
    criterion: Criterion,
    acoustic_scale: float,
    method: str | None = None,
    fraction: float | None = None,
    minibatches: bool = False,
) -> Selection:
    """Take the given `method`, or else the faster of the exact form and Roadmap.

    Gaussians are selected once an iteration, so `minibatches` rule that out.
    """
    emission = model.emission
    plain_mmi = type(criterion) is MMI and not needs_accuracy(criterion) and criterion.exponent == 1
    if not plain_mmi or type(emission) is not GaussianMixtures or model.encoder is not None:
        if method not in (None, "exact"):
            raise InputError(
                f"frame.selection={method} is for Gaussian mixtures and MMI; "
                "your own emission model, encoder or criterion needs frame.selection=exact"
            )
        return Selection()
    # A smaller scale spreads a frame's posterior over more Gaussians than are selected.
    host_is_faster = jax.default_backend() == "cpu" and acoustic_scale == 1 and not minibatches
    large = count_gaussians(emission) >= _ROADMAP_FROM
    method = method or ("roadmap" if host_is_faster and large else "exact")
    on_host = method != "exact" or (host_is_faster and not emission.best_only)
    return Selection(method, on_host, fraction)


def budget_for(gaussians: int, fraction: float | None) -> int:
    """Choose how many Gaussians to score on a frame.

    By default the fraction falls as the model grows.
    """
    wanted = fraction * gaussians if fraction else _BUDGET_PER_ROOT * math.sqrt(gaussians)
    return min(max(math.floor(wanted), 1), gaussians)


def widen(selector: Selector, sample: Float[np.ndarray, "frames dim"], exact: float) -> float:
    """Raise the budget until the loss on the sample is harmless, and give that loss.

    Training makes the Gaussians harder to find, so later iterations need more.
    """
    while (loss := exact - selector.log_likelihood(sample)) > HARMLESS_LOSS:
        if selector.budget == selector.count:
            break
        selector.budget = min(math.ceil(_GROWTH * selector.budget), selector.count)
    return loss


class SelectedBatches(StoredBatches):
    """Threads select each batch's Gaussians as it is read, so nothing more is stored."""

    def __init__(self, stored: StoredBatches, selector: Selector) -> None:
        super().__init__(stored.files, stored.shards, at_least=stored.capacity)
        self._selector = selector

    def _selected(self, shard: int) -> Batch:
        batch = self.read(shard, tight=True)
        packed, real = batch.packed, batch.packed.utterance > 0
        totals, counts = self._selector.statistics(
            packed.features[real], self.denominator.negligible
        )
        log_total = np.bincount(packed.utterance[real], totals, len(packed.frames))
        packed = packed._replace(log_total=log_total.astype(np.float32), counts=counts)
        return Batch(batch.listing, packed, batch.denominator)

    def _stack(self, shards: Sequence[int], count: int, capacity: Sequence[int]) -> tuple:
        group = [batch.arrays for batch in in_parallel(self._selected, shards)]
        return stack(group, count, tuple(map(len, jax.tree.leaves(group[0]))))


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
