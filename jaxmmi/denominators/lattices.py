"""Sums over phone-marked lattices, whose phones keep their start and end times."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.denominators.denominator import Denominator, Found, Outcome, empty_counts, totals_from
from jaxmmi.inference.batch import NUMERATOR, PackedLattices
from jaxmmi.inference.forward_backward import (
    ArcWeights,
    Terms,
    backward_within_arcs,
    forward_within_arcs,
    path_sums,
    phone_arc_scores,
    read_terms,
    state_occupancy,
    transition_counts,
)
from jaxmmi.inference.semirings import EXPECTATION, LOG, scaled
from jaxmmi.inference.tiles import accumulate_cells, score_tiles
from jaxmmi.models.acoustic import AcousticModel, Scalar


class LatticeDenominator(Denominator):
    """The competitors are a lattice, or an N-best list in the form of one.

    Attributes:
        scale_frames: Whether κ scales each frame's score before any sum. Otherwise it scales each
            phone arc's total, as in HTK.
        viterbi: Whether a phone arc scores as its best state sequence, in place of their sum.
        lists_arcs: Whether batches keep their arcs' words and times, for `posteriors`.
    """

    packed: ClassVar[type] = PackedLattices

    scale_frames: bool = eqx.field(default=False, static=True, kw_only=True)
    viterbi: bool = eqx.field(default=False, static=True, kw_only=True)
    lists_arcs: bool = eqx.field(default=False, static=True, kw_only=True)

    def totals(
        self, model: AcousticModel, packed: PackedLattices, criterion: Criterion
    ) -> tuple[Totals, Found]:
        scores, offset = self.acoustic_scores(model, packed)
        scores = scaled(self._arc_scale(criterion), scores)
        return self.lattice_totals(scores, criterion.exponent * offset, packed, criterion)

    def accumulate(
        self, model: AcousticModel, packed: PackedLattices, criterion: Criterion, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        occupancy, outcome = self.occupancy(model, packed, criterion)
        return self.counts(model, packed, occupancy, transitions), outcome

    def terms(
        self, model: AcousticModel, packed: PackedLattices
    ) -> tuple[Terms, Float[Array, " utterances"]]:
        """Score the phone arcs' frames and transitions. Also give κ times the offset taken out."""
        scores, offset = score_tiles(model.emission, packed, self.tile_width)
        scale = self.acoustic_scale if self.scale_frames else 1.0
        terms = read_terms(scaled(scale, scores), scaled(scale, model.transitions), packed)
        return terms, self.acoustic_scale * offset

    def acoustic_scores(
        self, model: AcousticModel, packed: PackedLattices
    ) -> tuple[Float[Array, " phone_arcs"], Float[Array, " utterances"]]:
        """Compute each phone arc's log-likelihood less its frames' offsets, and those offsets."""
        terms, offset = self.terms(model, packed)
        return phone_arc_scores(terms, packed, self.viterbi), offset

    def lattice_totals(
        self,
        scores: Float[Array, " phone_arcs"],
        offset: Float[Array, " utterances"],
        packed: PackedLattices,
        criterion: Criterion,
    ) -> tuple[Totals, Found]:
        """Sum over the lattices' paths, given the phone arcs' scores already scaled by κα."""
        rows, kind = packed.paths.rows, self.accuracy_index(criterion)
        graph, accuracy = rows.weight, jnp.zeros_like(rows.weight)
        if kind is not None:
            accuracy = jnp.asarray(rows.accuracy)[..., kind]
            graph -= criterion.boost * accuracy
        weights = ArcWeights(scores, scaled(criterion.exponent, graph), accuracy)
        semiring = EXPECTATION if criterion.uses_accuracy else LOG
        sums = path_sums(semiring, weights, packed.phone_arcs.utterance, packed.paths)
        found = (sums.log_total[:, NUMERATOR] > -jnp.inf) & (packed.frames > 0)
        return totals_from(sums, offset), found

    def occupancy(
        self, model: AcousticModel, packed: PackedLattices, criterion: Criterion
    ) -> tuple[Terms, Outcome]:
        """Find the occupancy of each state and transition in the phone arcs, by accumulator."""
        terms, offset = self.terms(model, packed)
        scores, local = forward_within_arcs(terms, packed, self.viterbi)
        kind = self.accuracy_index(criterion)
        weights, outcome = self.signed_weights(
            criterion,
            lambda x: self.lattice_totals(x, criterion.exponent * offset, packed, criterion),
            scaled(self._arc_scale(criterion), scores),
            packed.frames,
            0.0 if kind is None else packed.best_accuracy[:, kind],
        )
        return backward_within_arcs(local, weights, packed), outcome

    def counts(
        self, model: AcousticModel, packed: PackedLattices, occupancy: Terms, transitions: bool
    ) -> AcousticModel:
        """Accumulate the statistics that an `occupancy` gives."""
        zeros, cells = (
            empty_counts(model, len(occupancy.direct)),
            state_occupancy(occupancy, packed),
        )
        emission = accumulate_cells(
            model.emission, zeros.emission, packed, cells, self.tile_width, self.negligible
        )
        if not transitions:
            return AcousticModel(emission, zeros.transitions)
        return AcousticModel(
            emission, transition_counts(occupancy, packed, model.transitions.shape)
        )

    def arc_posteriors(
        self, model: AcousticModel, packed: PackedLattices, criterion: Criterion
    ) -> tuple[Int[Array, " arcs"], Int[Array, "arcs 6"], Float[Array, "2 arcs"]] | None:
        if not self.lists_arcs:
            return None
        rows, (place, labels) = packed.paths.rows, map(jnp.asarray, packed.arcs)

        def log_totals(weight: Array) -> Float[Array, " 2"]:
            changed = eqx.tree_at(lambda part: part.paths.rows.weight, packed, weight)
            totals, found = self.totals(model, changed, criterion)
            return jnp.where(found, jnp.stack([totals.numerator, totals.denominator]), 0).sum(1)

        gradients = jax.jacrev(log_totals)(jnp.asarray(rows.weight)).reshape(2, -1)
        utterance = jnp.asarray(packed.paths.graph)[jnp.ravel(rows.target)[place - 1]] // 2 - 1
        posteriors = gradients[:, place - 1] / criterion.exponent
        return jnp.where(place > 0, utterance, -1), labels, posteriors

    def _arc_scale(self, criterion: Criterion) -> Scalar:
        """Give what is left of κα to multiply the phone arcs' scores by."""
        return criterion.exponent * (1.0 if self.scale_frames else self.acoustic_scale)
