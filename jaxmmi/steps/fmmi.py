"""fMMI's two steps: one trains the offset to the features, and the other the Gaussians on top.

The ML statistics of changed features are taken under the posteriors of the features before the
change. So the gradient here is exactly that of the update which follows it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Outcome
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Emission, Scalar, Tensor
from jaxmmi.models.feature_offset import FeatureOffset
from jaxmmi.models.gaussians import GaussianMixtures, NaturalMixtures
from jaxmmi.steps.objective import batch_statistics, completed, with_numbers
from jaxmmi.steps.step import (
    Result,
    Step,
    check_finite,
    checked_batches,
    make_step,
    prepared,
    quick_jit,
    summarise_on_host,
)
from jaxmmi.steps.summing import BatchFunction, BatchStream, sum_over_batches
from jaxmmi.updates.counts import POOLINGS, Floor, GaussianSums, Pooling, ratio
from jaxmmi.updates.rescaling import rescaled
from jaxmmi.updates.update import Statistics, Update, check_choice, check_not_negative

LEARNING_RATE = 0.05
_SMOOTHING = 0.1  # of the mean magnitude, so that a rarely seen Gaussian takes smaller steps


class OffsetGradient(NamedTuple):
    """The criterion's gradient, divided by κα, in a `FeatureOffset`'s trained arrays.

    `magnitude` is what the gradient in the biases would be if no frames' terms cancelled.
    """

    biases: Float[Tensor, "gaussians contexts dim"]
    slopes: Float[Tensor, "gaussians contexts dim"]
    magnitude: Float[Tensor, "gaussians contexts dim"]


def _for_pairs(mixtures: NaturalMixtures) -> NaturalMixtures:
    """Make mixtures for frames [old, new], which score the old half and accumulate both."""
    dim = mixtures.parameters.shape[-1] // 2
    linear, quadratic = jnp.split(mixtures.parameters, [1 + dim], axis=-1)
    zeros = jnp.zeros_like(quadratic)
    return replace(mixtures, parameters=jnp.concatenate([linear, zeros, quadratic, zeros], axis=-1))


def _of_new_half(sums: Float[Array, "*shape 4*dim+1"]) -> Float[Array, "*shape 2*dim+1"]:
    _, first, _, second = jnp.split(sums[..., 1:], 4, axis=-1)
    return jnp.concatenate([sums[..., :1], first, second], axis=-1)


class _FrameGradient(Emission):
    """Accumulates the gradient in each frame, directly and through the ML statistics.

    Its frames are those of `with_numbers`.
    """

    mixtures: NaturalMixtures
    in_ml_sums: GaussianSums  # the criterion's gradient in the ML statistics
    gradient: Float[Array, "all_frames dim"]

    @property
    def num_states(self) -> int:
        return self.mixtures.num_states

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return self.mixtures(frames[:, :-1], states)

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles tile_states"],
        occupancy: Float[Array, "tiles accumulators tile_states frames"],
    ) -> Self:
        old, number = frames[..., :-1], frames[..., -1].astype(jnp.int32)
        signed = occupancy[:, 0] - occupancy[:, 1:2].sum(axis=1)
        ml = occupancy[:, 2:] if occupancy.shape[1] > 2 else occupancy[:, :1]
        paired = _for_pairs(
            replace(self.mixtures, parameters=self.mixtures.parameters[states.ravel()])
        )
        zeros = replace(paired, parameters=jnp.zeros_like(paired.parameters)[None])
        rows = jnp.arange(states.size).reshape(states.shape)

        def linearised(new: Array) -> Array:
            direct = signed * jax.vmap(self.mixtures)(new, states)
            sums = paired.accumulate(zeros, jnp.concatenate([old, new], axis=-1), rows, ml)
            indirect = self.in_ml_sums[states.ravel()] * _of_new_half(sums.parameters[0])
            return direct.sum() + indirect.sum()

        return replace(total, gradient=total.gradient.at[0, number].add(jax.grad(linearised)(old)))


def _statistics_under(
    function: BatchFunction, emission: Emission, batch: Batch
) -> tuple[Statistics, Outcome]:
    """Accumulate an encoded batch's statistics, with `emission` in place of the function's."""
    model = AcousticModel(emission, function.model.transitions)
    return batch_statistics(model, batch, function.criterion, transitions=False)


class _BatchGradient(BatchFunction):
    """Gives the gradient in the offset: the direct and the indirect differential, added up."""

    in_ml_sums: GaussianSums

    def __call__(self, batch: Batch) -> tuple[OffsetGradient, Outcome]:
        features, vjp = jax.vjp(
            lambda each: batch.encoded(each).packed.features, self.model.encoder
        )
        like = features.reshape(-1, features.shape[-1])
        emission = _FrameGradient(self.model.emission, self.in_ml_sums, like)
        numbered = batch.with_features(with_numbers(features))
        counts, outcome = _statistics_under(self, emission, numbered)
        in_frames = counts.numerator.emission.gradient.reshape(features.shape)
        (signed,) = vjp(in_frames)
        (unsigned,) = vjp(jnp.abs(in_frames))
        return OffsetGradient(signed.biases, signed.slopes, unsigned.biases), outcome

    def zeros(self) -> OffsetGradient:
        zeros = np.zeros_like(_offset_of(self.model).biases)
        return OffsetGradient(zeros, zeros, zeros)


class _BatchMlSums(BatchFunction):
    """Gives the ML statistics of the features that a `new` offset makes."""

    new: FeatureOffset

    def __call__(self, batch: Batch) -> tuple[GaussianSums, Outcome]:
        halves = [batch.encoded(each).packed.features for each in (self.model.encoder, self.new)]
        pairs = batch.with_features(jnp.concatenate(halves, axis=-1))
        counts, outcome = _statistics_under(self, _for_pairs(self.model.emission), pairs)
        return _of_new_half(completed(counts).ml.emission.parameters), outcome

    def zeros(self) -> GaussianSums:
        return np.zeros_like(self.model.emission.parameters)


def _offset_of(model: AcousticModel) -> FeatureOffset:
    if not isinstance(model.encoder, FeatureOffset):
        raise InputError("fMMI needs a model whose encoder is from jaxmmi.feature_offset")
    return model.encoder


def stepped(offset: FeatureOffset, gradient: OffsetGradient, rate: Scalar) -> FeatureOffset:
    """M′ = M + rate (p - n) / (p + n), where p and n sum the gradient's terms of each sign.

    A slope uses its bias's p + n, since its input is the same posterior times a standardised value.
    """
    magnitude = gradient.magnitude + _SMOOTHING * gradient.magnitude.mean(axis=0)
    return replace(
        offset,
        biases=offset.biases + rate * ratio(gradient.biases, magnitude),
        slopes=offset.slopes + rate * ratio(gradient.slopes, magnitude),
    )


@quick_jit
def _gradient_in_ml_sums(
    mixtures: GaussianMixtures, counts: Statistics, floor: Floor | None, pooling: Pooling | None
) -> GaussianSums:
    """Take the criterion's gradient, divided by κα, back through the ML update."""
    numerator, denominator, ml = (each.emission.parameters for each in counts.accumulators)
    follow = partial(rescaled, mixtures, ml, floor=floor, pooling=pooling)
    _, vjp = jax.vjp(lambda sums: follow(sums).prepared().parameters, ml)
    return vjp(numerator - denominator)[0]


_stepped, _rescaled = quick_jit(stepped), quick_jit(rescaled)


class OffsetStep(eqx.Module):
    """Trains the offset, and moves the Gaussians with the features. `make_fmmi_steps` makes it.

    It makes three passes over the batches, and the first is that of the step for the `gaussians`.
    """

    gaussians: Step
    learning_rate: Scalar
    variance_floor: Floor | None
    pooling: Pooling | None = eqx.field(static=True)

    def __call__(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Batch | Iterable[Batch],
        key: PRNGKeyArray | None = None,
    ) -> tuple[AcousticModel, PyTree, dict[str, Any]]:
        given = checked_batches(model, batches, self.gaussians.criterion)
        return self.iterate(model, state, given)[:3]

    def gradient(self, model: AcousticModel, batches: Batch | Iterable[Batch]) -> OffsetGradient:
        """Find the gradient that a step would follow: the direct and the indirect differential."""
        return self._gradient(model, checked_batches(model, batches, self.gaussians.criterion))[0]

    def iterate(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Sequence[Batch] | BatchStream,
        key: PRNGKeyArray | None = None,
        minibatches: Any = None,
    ) -> Result:
        """Make one update from all the batches, whatever the `minibatches`."""
        gradient, counts, outcome = self._gradient(model, batches)
        offset = jax.device_get(_stepped(_offset_of(model), gradient, self.learning_rate))
        before = counts.ml.emission.parameters
        after = self._sum(_BatchMlSums, model, offset, batches)
        emission = _rescaled(model.emission, before, after, self.variance_floor, self.pooling)
        model = jax.device_get(replace(model, emission=emission, encoder=offset))
        check_finite(model)
        metrics = summarise_on_host(outcome)
        metrics["offset_rms"] = float(np.sqrt(np.mean(offset.biases**2)))
        return Result(model, state, metrics, counts, outcome)

    def _gradient(
        self, model: AcousticModel, batches: Sequence[Batch] | BatchStream
    ) -> tuple[OffsetGradient, Statistics, Outcome]:
        if not isinstance(model.emission, GaussianMixtures):
            raise InputError(f"fMMI needs GaussianMixtures, not a {type(model.emission).__name__}")
        _offset_of(model)
        counts, outcome = jax.device_get(self.gaussians.statistics(model, batches))
        counts = completed(counts)
        in_sums = _gradient_in_ml_sums(model.emission, counts, self.variance_floor, self.pooling)
        return self._sum(_BatchGradient, model, jax.device_get(in_sums), batches), counts, outcome

    def _sum(
        self, kind: type, model: AcousticModel, given: Any, batches: Sequence[Batch] | BatchStream
    ) -> Any:
        function = kind(jax.device_get(prepared(model)), self.gaussians.criterion, given)
        return jax.device_get(sum_over_batches(function, batches, self.gaussians.devices)[0])


class FmmiSteps(NamedTuple):
    offset: OffsetStep
    gaussians: Step


def make_fmmi_steps(
    criterion: Criterion,
    rule: Update,
    learning_rate: Scalar = LEARNING_RATE,
    *,
    variance_floor: Floor | None = None,
    pooling: Pooling | None = None,
    devices: int | None = None,
) -> FmmiSteps:
    """Make the two steps of fMMI, for a model with a `feature_offset`.

    Each is called as `make_step`'s.

    `offset` makes three passes. The first gives the criterion's gradient in the Gaussians. The
    second takes its gradient in the offset, both directly and through the ML update of the
    Gaussians (the indirect differential of Povey et al., 2005). After a step up that gradient, the
    third makes that ML update. It runs from the host, and not inside `jax.jit`.

    `gaussians` applies `rule`, and leaves the offset as it is.

    Args:
        criterion: Such as `criteria.mmi()`.
        rule: Such as `updates.ebw()`.
        learning_rate: The most by which a step moves a bias, in standard deviations.
        variance_floor: For the ML update, as in `updates.ebw`.
        pooling: For the ML update, as in `updates.ebw`.
        devices: As in `make_step`.

    Example:
        >>> steps = jaxmmi.make_fmmi_steps(criteria.mmi(), rule)
        >>> model, state, report = steps.offset(model, rule.init(model), batches)
    """
    gaussians = replace(make_step(criterion, rule, devices), trains_encoder=False)
    check_not_negative(learning_rate=learning_rate)
    check_choice("pooling", pooling, POOLINGS)
    return FmmiSteps(OffsetStep(gaussians, learning_rate, variance_floor, pooling), gaussians)
