"""Sums over graphs of HMM states, in which times are free."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.denominators.denominator import Denominator, Found, Outcome, empty_counts, totals_from
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import BLOCK, NUMERATOR, GraphBatch
from jaxmmi.inference.forward_backward import PathSums
from jaxmmi.inference.graph_sums import GraphSummation, SharedGraph, linearised, strip_utterances
from jaxmmi.inference.semirings import scaled
from jaxmmi.inference.tiles import accumulate_cells, score_tiles
from jaxmmi.inference.trellis import LogLikelihoods, differentiable_sums, sums_and_occupancies
from jaxmmi.models.acoustic import AcousticModel, Tensor


class GraphDenominator(Denominator):
    """κα scales each frame and each transition. The graphs' own weights already include α.

    Attributes:
        shared: The whole denominator of every utterance. Without it, a batch has their competitors.
        units: Each state's unit. A frame is right if its state has the aligned state's unit.
    """

    packed: ClassVar[type] = GraphBatch

    shared: SharedGraph | None = None
    units: Int[Tensor, " states"] | None = None

    def totals(
        self, model: AcousticModel, packed: GraphBatch, criterion: Criterion
    ) -> tuple[Totals, Found]:
        likelihoods, offset = self._likelihoods(model, packed, criterion)
        summation = GraphSummation.for_scale(criterion.exponent * self.acoustic_scale)
        sums = differentiable_sums(summation, (packed, self.shared), likelihoods)
        return self._totals(sums, offset)

    def accumulate(
        self, model: AcousticModel, packed: GraphBatch, criterion: Criterion, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        likelihoods, offset = self._likelihoods(model, packed, criterion)
        summation = GraphSummation.for_scale(criterion.exponent * self.acoustic_scale)
        graphs = packed, self.shared
        sums, gradients = sums_and_occupancies(summation, transitions, graphs, likelihoods)

        def weights(gradients: Array, utterance: Array) -> tuple[Array, Outcome]:
            def totals_of(inputs: Array) -> tuple[Totals, Found]:
                return self._totals(linearised(inputs, sums, gradients, utterance), offset)

            inputs = gradients[:, 0, 0]  # only its shape counts
            return self.signed_weights(
                criterion, totals_of, inputs, packed.frames, packed.reference
            )

        occupancy, outcome = weights(gradients.scores, strip_utterances(packed))
        zeros = empty_counts(model, criterion.accumulators)
        cells = occupancy.reshape(-1, criterion.accumulators)
        emission = accumulate_cells(
            model.emission, zeros.emission, packed, cells, self.tile_width, self.negligible
        )
        if not transitions:
            return AcousticModel(emission, zeros.transitions), outcome
        taken, _ = weights(gradients.transitions, jnp.arange(len(packed.frames)))
        return AcousticModel(emission, taken.sum(0).T.reshape(zeros.transitions.shape)), outcome

    def _likelihoods(
        self, model: AcousticModel, packed: GraphBatch, criterion: Criterion
    ) -> tuple[LogLikelihoods, Float[Array, " utterances"]]:
        if self.shared is not None and not criterion.is_linear:
            raise InputError(
                "this batch shares one graph among its utterances, which serves only MMI and sMBR; "
                "give the same criterion to jaxmmi.open_problem"
            )
        scale = criterion.exponent * self.acoustic_scale
        scores, offset = score_tiles(model.emission, packed, self.tile_width)
        scores, accuracy = scaled(scale, scores.reshape(-1, BLOCK)), None
        if self.accuracy_index(criterion) is not None:
            units, tiles = jnp.asarray(self.units), packed.tiles
            same = units[tiles.states][..., None] == units[packed.aligned][tiles.block, None]
            right = same.reshape(-1, BLOCK).astype(scores.dtype)
            scores -= criterion.exponent * criterion.boost * right
            accuracy = right if criterion.uses_accuracy else None
        log_transitions = scaled(scale, jnp.ravel(model.transitions))
        return LogLikelihoods(scores, log_transitions, accuracy), scale * offset

    def _totals(self, sums: PathSums, offset: Float[Array, " utterances"]) -> tuple[Totals, Found]:
        if self.shared is None:
            return totals_from(sums, offset), sums.log_total[:, NUMERATOR] > -jnp.inf
        return within_whole(sums, offset)


def within_whole(sums: PathSums, offset: Float[Array, " utterances"]) -> tuple[Totals, Found]:
    """Give the totals when the second side is the whole denominator.

    The competitors are then a difference that float32 cannot resolve, so they have no gradient.
    """
    found = (sums.log_total > -jnp.inf).all(axis=1)
    numerator, whole = jnp.where(found[:, None], sums.log_total, 0).T
    # Rounding must not give the reference more than all of the probability.
    whole += jax.lax.stop_gradient(jnp.maximum(numerator - whole, 0))
    part, total = jax.lax.stop_gradient((numerator, whole))
    rest = total + jnp.log(-jnp.expm1(jnp.minimum(part - total, 0)))
    return Totals(numerator, rest, whole, sums.accuracy[:, 1], offset), found
