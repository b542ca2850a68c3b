"""Viterbi training: one fixed state path for each utterance, and nothing that competes with it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.denominators.denominator import Denominator, Found, Outcome, empty_counts, values_of
from jaxmmi.inference.batch import PackedAlignments
from jaxmmi.inference.tiles import RUNS_PER_TILE, in_groups
from jaxmmi.models.acoustic import AcousticModel, Emission


class NoDenominator(Denominator):
    """Sums the reference path alone, for maximum likelihood, with an acoustic scale of 1.

    The statistics are those of the same paths as lattices, from a far smaller program to compile.
    """

    packed: ClassVar[type] = PackedAlignments

    def totals(
        self, model: AcousticModel, packed: PackedAlignments, criterion: Criterion
    ) -> tuple[Totals, Found]:
        frames = model.emission.observations(jnp.asarray(packed.features))
        scores = jax.vmap(model.emission)(frames, jnp.asarray(packed.state)[:, None])
        transitions, found = _transition_scores(model, packed)
        return _totals(scores, transitions, packed), found

    def accumulate(
        self,
        model: AcousticModel,
        packed: PackedAlignments,
        criterion: Criterion,
        transitions: bool,
    ) -> tuple[AcousticModel, Outcome]:
        emission, flat = model.emission, jnp.ravel(model.transitions)
        transition_scores, found = _transition_scores(model, packed)

        def add(total: Emission, runs: tuple[Array, Array, Array]) -> tuple[Emission, Array]:
            frames, states, counted = runs
            occupancy = counted[:, None, None].astype(flat.dtype)
            scores = jax.vmap(emission)(frames, states)[:, 0]
            return emission.accumulate(total, frames, states, occupancy), scores

        frames = emission.observations(jnp.asarray(packed.features))
        runs = frames, packed.state[:, None], found[packed.utterance]
        groups = jax.tree.map(lambda part: in_groups(part, self.tile_width * RUNS_PER_TILE), runs)
        counts, scores = jax.lax.scan(add, empty_counts(model, 1).emission, groups)
        taken = jnp.zeros_like(flat).at[packed.transition].add(found[packed.transition_utterance])

        totals = _totals(scores, transition_scores, packed)
        values, units = (
            values_of(criterion, totals, found),
            found * packed.frames.astype(flat.dtype),
        )
        outcome = Outcome(values, totals, found, jnp.zeros_like(found), units, packed.frames)
        return AcousticModel(counts, taken.reshape(1, *model.transitions.shape)), outcome


def _transition_scores(
    model: AcousticModel, packed: PackedAlignments
) -> tuple[Float[Array, " utterances"], Found]:
    scores = jnp.ravel(model.transitions)[packed.transition]
    totals = jax.ops.segment_sum(scores, packed.transition_utterance, len(packed.frames))
    found = (totals > -jnp.inf) & (packed.frames > 0)
    return jnp.where(found, totals, 0), found


def _totals(
    scores: Float[Array, "..."], transitions: Float[Array, " utterances"], packed: PackedAlignments
) -> Totals:
    """Sum the `scores`, one for each packed frame and then any padding, by utterance."""
    owner = packed.utterance.ravel()
    emitted = jax.ops.segment_sum(scores.ravel()[: len(owner)], owner, len(packed.frames))
    offset, zeros = jax.lax.stop_gradient(emitted), jnp.zeros_like(emitted)
    numerator = transitions + (emitted - offset)
    return Totals(numerator, zeros - jnp.inf, numerator, zeros, offset)
