"""Viterbi training: the likelihood of fixed state paths."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.criteria.ml import MaximumLikelihood
from jaxmmi.inference.tiles import RUNS_PER_TILE, in_groups
from jaxmmi.inference.totals import Totals
from jaxmmi.models.acoustic import AcousticModel, Emission
from jaxmmi.training.objective import Objective, Outcome, empty_counts


class AlignedObjective(Objective):
    """ML's statistics on an `AlignedBatch`.

    They are those of the same paths in a `Batch`, from a program that is far smaller to compile.
    """

    criterion: Criterion = eqx.field(default_factory=MaximumLikelihood)

    def statistics(
        self, model: AcousticModel, batch: Any, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        emission, flat, utterances = model.emission, jnp.ravel(model.transitions), len(batch.frames)
        moved = jax.ops.segment_sum(flat[batch.move], batch.move_utterance, utterances)
        found = (moved > -jnp.inf) & (batch.frames > 0)

        def add(total: Emission, runs: tuple[Array, Array, Array]) -> tuple[Emission, Array]:
            frames, states, counted = runs
            occupancy = counted[:, None, None].astype(flat.dtype)
            scores = jax.vmap(emission)(frames, states)[:, 0]
            return emission.accumulate(total, frames, states, occupancy), scores

        runs = emission.observations(batch.features), batch.state[:, None], found[batch.utterance]
        groups = jax.tree.map(lambda part: in_groups(part, self.tile_width * RUNS_PER_TILE), runs)
        counts, scores = jax.lax.scan(add, empty_counts(model, 1).emission, groups)
        scores = scores.ravel()[: batch.utterance.size]
        emitted = jax.ops.segment_sum(scores, batch.utterance.ravel(), utterances)
        moves = jnp.zeros_like(flat).at[batch.move].add(found[batch.move_utterance])
        nothing, moved = jnp.zeros_like(moved), jnp.where(found, moved, 0)
        totals = Totals(moved, nothing - jnp.inf, moved, nothing, emitted)
        values, units = self._value(totals, found)[1], found * batch.frames.astype(flat.dtype)
        outcome = Outcome(values, totals, found, jnp.zeros_like(found), units, batch.frames)
        return AcousticModel(counts, moves.reshape(1, *model.transitions.shape)), outcome
