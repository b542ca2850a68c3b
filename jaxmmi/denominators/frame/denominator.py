"""Frame discrimination: the reference against a model with zero memory."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.denominators.denominator import Denominator, Found, Outcome, state_units
from jaxmmi.denominators.lattices.denominator import LatticeDenominator
from jaxmmi.inference.batch import Floats, Ints, PackedLattices
from jaxmmi.inference.phone_arcs import backward_within_arcs, forward_within_arcs
from jaxmmi.inference.semirings import scaled
from jaxmmi.inference.zero_memory import CHUNK_CELLS, FrameSums, ZeroMemory
from jaxmmi.models.acoustic import AcousticModel, Tensor
from jaxmmi.models.hmms import HmmSet


class PackedFrames(NamedTuple):
    """The reference's paths. The last two arrays are empty unless the host selected Gaussians."""

    numerator: PackedLattices
    aligned: Ints  # [blocks, BLOCK]; each frame's emission state in the alignment
    log_total: Floats = np.zeros(0, np.float32)  # [utterances]; the denominator's
    counts: Floats = np.zeros(0, np.float32)  # [states, mix, 2*dim+1]; the denominator's

    @property
    def features(self) -> Floats:
        return self.numerator.features

    @property
    def utterance(self) -> Ints:
        return self.numerator.utterance

    @property
    def frames(self) -> Ints:
        return self.numerator.frames


def log_priors(occupancy: Float[Tensor, " states"]) -> Float[np.ndarray, " states"]:
    """Estimate the states' log priors from their ML occupancies, of at least one frame each."""
    counts = np.maximum(np.asarray(occupancy, np.float32), 1)
    return np.log(counts / counts.sum())


class FrameDenominator(Denominator):
    """The denominator is Π_t Σ_j P(j) b_j(x_t): Povey and Woodland (1999).

    `ZeroMemory` sums it, unless the batch brings the host's sums from a `Selector`, as it does by
    default on a CPU. It stands for the competitors too. It has no transitions and no language
    model, so it does not bound the numerator.

    Attributes:
        log_priors: log P(j).
        units: Each state's unit. A frame is right if its state has the aligned state's unit.
        chunk_cells: How many frames times states to hold at once.
    """

    packed: ClassVar[type] = PackedFrames

    log_priors: Float[Tensor, " states"] = eqx.field(kw_only=True)
    units: Int[Tensor, " states"] | None = None
    chunk_cells: int = eqx.field(default=CHUNK_CELLS, static=True, kw_only=True)

    def zero_memory(self, criterion: Criterion) -> ZeroMemory:
        """Make the zero-memory model, with the weights that this criterion gives its states."""
        power, units = criterion.exponent, self.units
        units = None if self.accuracy_index(criterion) is None else units
        weights = power * self.log_priors, power * self.acoustic_scale, power * criterion.boost
        return ZeroMemory(*weights, units, self.chunk_cells)

    def totals(
        self, model: AcousticModel, packed: PackedFrames, criterion: Criterion
    ) -> tuple[Totals, Found]:
        scores, offset = self._reference.acoustic_scores(model, packed.numerator)
        numerator, found = self._numerator(scaled(criterion.exponent, scores), packed, criterion)
        sums = self.zero_memory(criterion).sums(model.emission, packed.numerator, packed.aligned)
        return _joined(jnp.stack([numerator, *sums]), criterion.exponent * offset, found)

    def accumulate(
        self, model: AcousticModel, packed: PackedFrames, criterion: Criterion, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        zero_memory, frames = self.zero_memory(criterion), (packed.numerator, packed.aligned)
        terms, offset = self._reference.terms(model, packed.numerator)
        scores, local = forward_within_arcs(terms, packed.numerator, viterbi=False)
        numerator_of = partial(self._numerator, packed=packed, criterion=criterion)
        scores = scaled(criterion.exponent, scores)
        numerator, vjp, found = jax.vjp(numerator_of, scores, has_aux=True)

        def weigh(sums: FrameSums) -> tuple[Float[Array, "3 utterances accumulators"], Outcome]:
            totals_of = partial(_joined, offset=criterion.exponent * offset, found=found)
            parts = jnp.stack([numerator, *sums])
            return self.signed_weights(criterion, totals_of, parts, packed.frames, packed.frames)

        # A linear criterion's weights do not depend on the sums, which saves a pass.
        sums = FrameSums(offset, offset)
        sums = sums if criterion.is_linear else zero_memory.sums(model.emission, *frames)
        (of_numerator, *of_sums), _ = weigh(sums)
        (posterior,) = vjp(found.astype(numerator.dtype))
        weights = posterior[:, None] * of_numerator[packed.numerator.phone_arcs.utterance]
        occupancy = backward_within_arcs(local, weights, packed.numerator)
        counts = self._reference.counts(model, packed.numerator, occupancy, transitions)

        if len(packed.log_total):
            # Gaussians are selected only for MMI, where every utterance weighs the same.
            parameters = counts.emission.parameters.at[1].add(packed.counts)
            emission = replace(counts.emission, parameters=parameters)
            sums = FrameSums(packed.log_total, jnp.zeros_like(packed.log_total))
        else:
            # However flat the posteriors, those left out hold at most a tenth of a frame.
            limits = self.tile_width, min(self.negligible, 0.1 / model.emission.num_states)
            emission, sums = zero_memory.accumulate(
                model.emission, counts.emission, *frames, FrameSums(*of_sums), *limits
            )
        return replace(counts, emission=emission), weigh(sums)[1]

    @property
    def _reference(self) -> LatticeDenominator:
        """What sums over the numerator's paths."""
        return LatticeDenominator(
            self.acoustic_scale,
            scale_frames=True,
            negligible=self.negligible,
            tile_width=self.tile_width,
        )

    def _numerator(
        self, scores: Float[Array, " phone_arcs"], packed: PackedFrames, criterion: Criterion
    ) -> tuple[Float[Array, " utterances"], Found]:
        """Sum over the reference's paths. A boost counts all of their frames as right."""
        no_offset, plain = jnp.zeros(len(packed.frames)), MaximumLikelihood()
        totals, found = self._reference.lattice_totals(scores, no_offset, packed.numerator, plain)
        return totals.numerator - criterion.exponent * criterion.boost * packed.frames, found


def frame_denominator(
    occupancy: Float[Tensor, " states"],
    hmms: HmmSet,
    acoustic_scale: float = 1.0,
    accuracy: str | None = None,
) -> FrameDenominator:
    """Make the denominator of frame discrimination.

    Args:
        occupancy: Each state's, in ML training. It gives the priors.
        hmms: The model's.
        acoustic_scale: κ.
        accuracy: The kind that it is to count, if any: "phone_frames" or "state_frames".
    """
    units, kinds = state_units(accuracy, hmms, len(occupancy)), (accuracy,) if accuracy else ()
    return FrameDenominator(
        acoustic_scale, units, log_priors=log_priors(occupancy), accuracies=kinds
    )


def _joined(
    parts: Float[Array, "3 utterances"], offset: Float[Array, " utterances"], found: Found
) -> tuple[Totals, Found]:
    numerator, log_total, accuracy = parts
    return Totals(numerator, log_total - offset, log_total - offset, accuracy, offset), found
