"""Frame discrimination: the spoken words against the zero-memory chain."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmmi.criteria.mmi import MMI
from jaxmmi.criteria.mpe import ExpectedAccuracy
from jaxmmi.inference.batch import Batch, Floats, Ints
from jaxmmi.inference.chain import Chain, ChainSums
from jaxmmi.inference.segments import (
    segment_scores,
    spread_weights,
    state_occupancy,
    transition_counts,
    within_segments,
)
from jaxmmi.inference.tiles import accumulate_cells
from jaxmmi.inference.totals import Totals
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.training.objective import Objective, Outcome, empty_counts


class FrameObjective(Objective):
    """The exact form, on a `ChainBatch`. The chain is both the competitors and the denominator.

    It has no transitions and no language model, so it does not bound the numerator.
    """

    chain: Chain = eqx.field(kw_only=True)

    def __call__(self, model: AcousticModel, batch: Any) -> Float[Array, ""]:
        batch, model = jax.tree.map(jnp.asarray, batch), model.prepared()
        terms, offset = self._terms(model, batch.spoken)
        scores = self._scale * segment_scores(terms, batch.spoken, self.viterbi)
        numerator, found = self._numerator(scores, offset, batch.spoken)
        sums = self.chain.sums(model.emission, batch)
        return self._value(*self._joined(jnp.stack([numerator, *sums]), offset, found))[0]

    def statistics(
        self, model: AcousticModel, batch: Any, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        spoken = batch.spoken
        terms, offset = self._terms(model, spoken)
        scores, shares = within_segments(terms, spoken, self.viterbi)
        numerator_of = partial(self._numerator, offset=offset, spoken=spoken)
        numerator, pull, found = jax.vjp(numerator_of, self._scale * scores, has_aux=True)

        def weigh(sums: ChainSums) -> tuple[Float[Array, "3 utterances sets"], Outcome]:
            totals_of = partial(self._joined, offset=offset, found=found)
            parts = jnp.stack([numerator, *sums])
            return self.signed_weights(totals_of, parts, spoken.frames, spoken.frames)

        # A linear criterion's weights do not depend on the sums, which saves a pass.
        linear = type(self.criterion) in (MMI, ExpectedAccuracy)
        (of_numerator, *of_chain), _ = weigh(
            ChainSums(offset, offset) if linear else self.chain.sums(model.emission, batch)
        )
        (posterior,) = pull(found.astype(numerator.dtype))
        weights = posterior[:, None] * of_numerator[spoken.segments.utterance]
        spread = spread_weights(shares, weights, spoken)

        counts = empty_counts(model, self.criterion.sets)
        occupancy = state_occupancy(spread, spoken)
        emission = accumulate_cells(
            model.emission, counts.emission, spoken, occupancy, self.tile_width, self.negligible
        )
        emission, sums = self.add_chain(model.emission, emission, batch, ChainSums(*of_chain))
        if transitions:
            moves = transition_counts(spread, spoken, model.transitions.shape)
            counts = replace(counts, transitions=moves)
        return replace(counts, emission=emission), weigh(sums)[1]

    def add_chain(
        self, emission: Any, total: Any, batch: Any, weights: ChainSums
    ) -> tuple[Any, ChainSums]:
        # However flat the posteriors, those left out hold at most a tenth of a frame.
        negligible = min(self.negligible, 0.1 / emission.num_states)
        return self.chain.accumulate(emission, total, batch, weights, self.tile_width, negligible)

    def _numerator(
        self, scores: Float[Array, " segments"], offset: Array, spoken: Batch
    ) -> tuple[Float[Array, " utterances"], Bool[Array, " utterances"]]:
        """Boosting counts every frame of the spoken words as right."""
        totals, found = self._totals(scores, offset, spoken)
        return totals.numerator - self.chain.boost * spoken.frames, found

    def _joined(
        self, parts: Float[Array, "3 utterances"], offset: Array, found: Array
    ) -> tuple[Totals, Bool[Array, " utterances"]]:
        numerator, log_total, accuracy = parts
        return Totals(numerator, log_total - offset, log_total - offset, accuracy, offset), found


class SelectedBatch(NamedTuple):
    """A `ChainBatch`, with what the host found from the Gaussians that it selected."""

    spoken: Batch
    state: Ints
    log_total: Floats  # [utterances]
    counts: Floats  # [states, mix, 2*dim+1]


class SelectedObjective(FrameObjective):
    """MMI on a `SelectedBatch`. Every utterance weighs the same, so the counts come summed."""

    def add_chain(
        self, emission: Any, total: Any, batch: Any, weights: ChainSums
    ) -> tuple[Any, ChainSums]:
        total = replace(total, parameters=total.parameters.at[1].add(batch.counts))
        return total, ChainSums(batch.log_total, jnp.zeros_like(batch.log_total))
