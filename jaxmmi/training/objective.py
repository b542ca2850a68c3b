"""A criterion on a batch: its value, and the statistics that updates are made from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.inference.batch import NUMERATOR, Batch
from jaxmmi.inference.forward_backward import path_sums
from jaxmmi.inference.segments import (
    Terms,
    read_terms,
    segment_scores,
    spread_weights,
    state_occupancy,
    transition_counts,
    within_segments,
)
from jaxmmi.inference.semirings import EXPECTATION, LOG
from jaxmmi.inference.tiles import accumulate_cells, default_width, score_tiles
from jaxmmi.inference.totals import Totals, totals_from
from jaxmmi.models.acoustic import AcousticModel, Tensor


class Outcome(NamedTuple):
    """How a batch's utterances fared. Entry 0 and the padding are not `found`."""

    value: Float[Array, " utterances"]
    totals: Totals
    found: Bool[Array, " utterances"]  # has a path through its numerator
    passed_over: Bool[Array, " utterances"]  # is above the threshold
    units: Float[Array, " utterances"]  # what the criterion is reported per
    frames: Int[Tensor, " utterances"]


class Objective(eqx.Module):
    """A criterion, and the way that acoustic scores enter it."""

    criterion: Criterion
    acoustic_scale: float = 1.0
    scale_frames: bool = False  # scale each frame before any sum, and not each phone's total
    viterbi: bool = False  # take only the best state sequence within each phone
    threshold: float = math.inf  # Normandin's: pass over an utterance whose log P(W|X) is above
    negligible: float = 1e-4  # a state with no larger occupancy gives no statistics
    tile_width: int = eqx.field(default_factory=default_width)

    def __call__(self, model: AcousticModel, batch: Batch) -> Float[Array, ""]:
        """F, summed over the batch. It is differentiable in the model."""
        batch = jax.tree.map(jnp.asarray, batch)
        terms, offset = self._terms(model.prepared(), batch)
        scores = self._scale * segment_scores(terms, batch, self.viterbi)
        return self._value(*self._totals(scores, offset, batch))[0]

    def acoustic_scores(self, model: AcousticModel, batch: Batch) -> Float[Array, " segments"]:
        """Each segment's log-likelihood under a prepared model, less its frames' offsets."""
        return segment_scores(self._terms(model, batch)[0], batch, self.viterbi)

    def statistics(
        self, model: AcousticModel, batch: Batch, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        """A prepared model's counts on a batch, with a first axis for the criterion's sets."""
        spread, outcome = self._weigh(model, batch)
        counts = empty_counts(model, self.criterion.sets)
        occupancy = state_occupancy(spread, batch)
        emission = accumulate_cells(
            model.emission, counts.emission, batch, occupancy, self.tile_width, self.negligible
        )
        moves = counts.transitions
        if transitions:
            moves = transition_counts(spread, batch, model.transitions.shape)
        return AcousticModel(emission, moves), outcome

    def occupancy(self, model: AcousticModel, batch: Batch) -> Float[Array, "cells sets"]:
        return state_occupancy(self._weigh(model, batch)[0], batch)

    def _weigh(self, model: AcousticModel, batch: Batch) -> tuple[Terms, Outcome]:
        terms, offset = self._terms(model, batch)
        scores, shares = within_segments(terms, batch, self.viterbi)
        weights, outcome = self.signed_weights(
            lambda scores: self._totals(scores, offset, batch),
            self._scale * scores,
            batch.frames,
            batch.reference,
        )
        return spread_weights(shares, weights, batch), outcome

    @property
    def _scale(self) -> float:
        """What is left to multiply the segments' scores by."""
        return self.criterion.exponent * (1.0 if self.scale_frames else self.acoustic_scale)

    def _terms(self, model: AcousticModel, batch: Batch) -> tuple[Terms, Array]:
        scores, offset = score_tiles(model.emission, batch, self.tile_width)
        early = self.acoustic_scale if self.scale_frames else 1.0
        terms = read_terms(early * scores, early * model.transitions, batch)
        return terms, self.criterion.exponent * self.acoustic_scale * offset

    def _totals(self, scores: Array, offset: Array, batch: Batch) -> tuple[Totals, Array]:
        criterion, paths = self.criterion, batch.paths
        scores -= criterion.exponent * criterion.boost * batch.segments.accuracy
        rows = paths.rows._replace(weight=criterion.exponent * paths.rows.weight)
        semiring = EXPECTATION if criterion.uses_accuracy else LOG
        sums = path_sums(semiring, scores, batch.segments, paths._replace(rows=rows))
        found = (sums.log_total[:, NUMERATOR] > -jnp.inf) & (batch.frames > 0)
        return totals_from(sums, offset), found

    def _value(self, totals: Totals, found: Array) -> tuple[Array, Array]:
        values = self.criterion(totals)
        # A sum or a mean would broadcast, and train on the wrong gradient without a word.
        chex.assert_shape(values, found.shape, custom_message="give a value for each utterance")
        values = jnp.where(found, values, 0)
        return values.sum(), values

    def signed_weights(
        self,
        totals_of: Callable[[Array], tuple[Totals, Bool[Array, " utterances"]]],
        scores: Float[Array, "*shape"],
        frames: Int[Tensor, " utterances"],
        reference: Float[Tensor, " utterances"],
    ) -> tuple[Float[Array, "*shape sets"], Outcome]:
        """The gradient in each score, split by sign within each field of the totals.

        `totals_of` also says which utterances have a path through their numerator.
        """
        criterion = self.criterion
        totals, pull, found = jax.vjp(totals_of, scores, has_aux=True)
        slopes, values = jax.grad(self._value, has_aux=True)(totals, found)
        easy = found & (totals.numerator - totals.denominator > criterion.exponent * self.threshold)
        nothing = jax.tree.map(jnp.zeros_like, totals)

        def through(field: str, slope: Array | float) -> Array:
            return pull(nothing._replace(**{field: jnp.where(found & ~easy, slope, 0.0)}))[0]

        fields = ("numerator", "competitors", "denominator", "accuracy")
        routes = [through(field, getattr(slopes, field)) for field in fields]
        positive = sum(jnp.maximum(route, 0) for route in routes)
        negative = sum(jnp.maximum(-route, 0) for route in routes)
        sets = [positive, negative, through("numerator", 1.0)]
        # It is z/α that converges as α grows.
        per_frame = criterion.exponent * frames
        units = {"frame": per_frame, "utterance": 1, "reference": reference}[criterion.per]
        outcome = Outcome(values, totals, found, easy, found * units, frames)
        return jnp.stack(sets[: criterion.sets], axis=-1), outcome


def empty_counts(model: AcousticModel, sets: int, zeros: Callable = jnp.zeros) -> AcousticModel:
    arrays = eqx.filter(model, eqx.is_inexact_array)
    return jax.tree.map(lambda array: zeros((sets, *array.shape), array.dtype), arrays)
