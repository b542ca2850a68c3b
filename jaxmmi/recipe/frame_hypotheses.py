"""Frame discrimination: competitors that need no lattices. Povey and Woodland (1999)."""

import logging
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError
from jaxmmi.features.projection import NO_PROJECTION
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.batch import Batch
from jaxmmi.inference.chain import Chain, ChainBatch
from jaxmmi.inference.pack_transcripts import pack_transcripts
from jaxmmi.models.acoustic import AcousticModel, Tensor
from jaxmmi.models.gaussians import count_gaussians
from jaxmmi.recipe.aligned import AlignedShards, Aligner
from jaxmmi.recipe.frame_selection import (
    SELECTORS,
    SelectedBatches,
    budget_for,
    chosen_selection,
    exact_totals,
)
from jaxmmi.recipe.hypotheses import Hypotheses, ModelOf, Setup
from jaxmmi.recipe.numerators import aligned_states, numerator_paths
from jaxmmi.recipe.settings_frame import NO_PHONES
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.frame_objective import FrameObjective, SelectedObjective
from jaxmmi.training.loop import Metrics
from jaxmmi.training.objective import Objective
from jaxmmi.training.shards import Shards

logger = logging.getLogger(__name__)

_HARMLESS_LOSS = 0.01  # in log-likelihood per frame: the paper's section 3.4


def log_priors(occupancy: Float[Tensor, " states"]) -> Float[np.ndarray, " states"]:
    """Each state's share of the ML occupancy. One with no data counts as one frame."""
    counts = np.maximum(np.asarray(occupancy, np.float32), 1)
    return np.log(counts / counts.sum())


def _make_chain(setup: Setup) -> Chain:
    criterion, start, units = setup.objective.criterion, setup.start, None
    if setup.accuracy:
        accuracy, count = setup.data.settings.criterion.accuracy, len(start.occupancy)
        if accuracy == "phones":
            raise InputError(NO_PHONES)
        by_phone = start.tying.hmms.state_phones(count)
        units = by_phone if accuracy == "phone_frames" else np.arange(count, dtype=np.int32)
    power = criterion.exponent
    priors, scale = power * log_priors(start.occupancy), power * setup.objective.acoustic_scale
    return Chain(priors, scale, power * criterion.boost, units)


class FrameDiscrimination(Hypotheses):
    """The numerator is ML training's, from an alignment that `hypotheses.refresh` renews."""

    needs_lattices: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._settings, self._aligner, base = (
            setup.data.settings,
            Aligner(setup.data),
            setup.objective,
        )
        self._selection = chosen_selection(
            self._settings, setup.start.model.emission, base.criterion
        )
        kind = FrameObjective if self._selection == "exact" else SelectedObjective
        common = {field.name: getattr(base, field.name) for field in fields(Objective)}
        self.objective = kind(**common, chain=_make_chain(setup))
        self._aligned_at, self._warned = 0, False

    def prepare(self, iteration: int, model_of: ModelOf) -> tuple[Objective, StoredBatches]:
        settings = self._settings.hypotheses
        due = (
            1
            if settings.refresh == "never"
            else iteration - (iteration - 1) % settings.refresh_every
        )
        if due != self._aligned_at:
            self._aligned_at, self._stored = due, self._numerators(due, model_of(due))
        if self._selection == "exact":
            return self.objective, self._stored
        self._emission = model_of(iteration).emission
        budget = budget_for(count_gaussians(self._emission), self._settings.frame.share)
        selector = SELECTORS[self._selection](self._emission, self.objective.chain, budget)
        self._selected = SelectedBatches(self._stored, selector, self.objective.negligible)
        return self.objective, self._selected

    def metrics(self) -> Metrics:
        if self._selection == "exact":
            return {"selection": "exact", "share_scored": 1.0, "selection_loss": 0.0}
        selector, filled = self._selected.selector, self._stored.filled
        batch = self._selected.read(next((n for n in self.sample if n in filled), filled[0]))
        exact = np.asarray(
            exact_totals(self.objective.chain, self._emission, ChainBatch(*batch[:2]))
        )
        loss = float((exact - batch.log_total)[1:].sum() / batch.spoken.frames.sum())
        share = selector.budget / selector.count
        if loss > _HARMLESS_LOSS and not self._warned:
            self._warned = True
            logger.warning(
                "Scoring %.1f%% of the Gaussians loses %.3f in log-likelihood a frame, which may "
                "harm training. A larger frame.share, or frame.selection=exact, cures this.",
                *(100 * share, loss),
            )
        return {"selection": self._selection, "share_scored": share, "selection_loss": loss}

    def _numerators(self, iteration: int, model: AcousticModel) -> StoredBatches:
        data, tying, root = self.setup.data, self.setup.start.tying, self.setup.folder / "frame"
        folder, count = root / str(iteration), len(data.shards["train"])
        for earlier in set(root.glob("[0-9]*")) - {folder}:
            remove_folder(earlier)
        # The data's features are already projected.
        state = self.setup.start._replace(model=model, projection=NO_PROJECTION)
        aligned = AlignedShards(data, folder / "alignments", count, self._aligner.by(state))
        shards: Shards[Any] = Shards(folder / "batches", ChainBatch)
        baum_welch = self._settings.ml.method == "baum_welch"

        def make(shard: int) -> None:
            usable, batches = aligned.read(shard), []
            if usable:
                paths = [numerator_paths(each, state, data.groups, baum_welch) for each in usable]
                spoken: Batch = pack_transcripts([u.features for u in usable], paths, tying.hmms)
                states = np.zeros_like(spoken.utterance)
                states[spoken.utterance > 0] = np.concatenate(
                    [aligned_states(each, tying, data.groups) for each in usable]
                )
                batches = [ChainBatch(spoken, states)]
            failed = [u.id for u in data.shards["train"][shard] if u.id in aligned.failed]
            shards.write(shard, batches, failed=failed)

        shards.complete(count, make, "Packing")
        fixed = self._settings.hypotheses.refresh == "never"
        return StoredBatches(shards, count, None if fixed else root / "capacity.json")
