"""fMMI's two steps: one trains the offset to the features, and the other the Gaussians on top.

The ML statistics of changed features are taken under the posteriors of the features before the
change. So the gradient here is exactly that of the update which follows it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Denominator, Listing, Outcome
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Emission, Tensor
from jaxmmi.models.compiling import prepared, quick_jit
from jaxmmi.models.feature_offset import FeatureOffset
from jaxmmi.models.gaussians import GaussianMixtures, NaturalMixtures
from jaxmmi.packing.stored_batches import StoredBatches
from jaxmmi.training.devices import sum_streamed
from jaxmmi.training.objective import batch_counts, check_arguments, completed, with_numbers
from jaxmmi.training.step import NonFiniteModel, Result, Step, make_step, summarise
from jaxmmi.updates.counts import POOLINGS, Floor, Pooling, Sums, ratio
from jaxmmi.updates.rescaling import rescaled
from jaxmmi.updates.update import Scalar, Statistics, Update, check_choice, check_not_negative


class OffsetGradient(NamedTuple):
    """The criterion's gradient, divided by κα, in a `FeatureOffset`'s trained arrays.

    `magnitude` is what the gradient in the biases would be if no frames' terms cancelled.
    """

    biases: Float[Tensor, "gaussians contexts dim"]
    slopes: Float[Tensor, "gaussians contexts dim"]
    magnitude: Float[Tensor, "gaussians contexts dim"]


def _encoded(batch: Batch, offset: Any) -> Float[Array, "*frames dim"]:
    """As `Batch.encoded`, which would pad every utterance to the longest."""
    features, utterance = jnp.asarray(batch.packed.features), jnp.ravel(batch.packed.utterance)
    encoded = offset.end_to_end(features.reshape(len(utterance), -1), utterance)
    return encoded.reshape(features.shape)


def _for_pairs(mixtures: NaturalMixtures) -> NaturalMixtures:
    """Mixtures for frames [old, new], which score the old half and accumulate both."""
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
    in_ml_sums: Sums  # the criterion's gradient in the ML statistics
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


class _Pass(eqx.Module):
    """A function of one batch's arrays. `model` is prepared, and has a `FeatureOffset`."""

    model: AcousticModel
    denominator: Denominator
    criterion: Criterion

    def _counts(
        self, emission: Emission, batch: Batch, transitions: bool = False
    ) -> tuple[Statistics, Outcome]:
        model = AcousticModel(emission, self.model.transitions)
        return batch_counts(model, batch, self.criterion, transitions)


class CountsPass(_Pass):
    """The usual statistics, without the work of a gradient in the encoder."""

    transitions: bool = eqx.field(static=True)

    def __call__(self, arrays: tuple[Listing, Any]) -> tuple[Statistics, Outcome]:
        batch = Batch(*arrays, self.denominator)
        batch = batch.with_features(_encoded(batch, self.model.encoder))
        counts, outcome = self._counts(self.model.emission, batch, self.transitions)
        return completed(counts), outcome


class GradientPass(_Pass):
    """The direct and the indirect differential, added up."""

    in_ml_sums: Sums

    def __call__(self, arrays: tuple[Listing, Any]) -> tuple[OffsetGradient, Outcome]:
        batch = Batch(*arrays, self.denominator)
        features, vjp = jax.vjp(lambda each: _encoded(batch, each), self.model.encoder)
        like = features.reshape(-1, features.shape[-1])
        emission = _FrameGradient(self.model.emission, self.in_ml_sums, like)
        counts, outcome = self._counts(emission, batch.with_features(with_numbers(features)))
        in_frames = counts.numerator.emission.gradient.reshape(features.shape)
        (signed,), (unsigned,) = vjp(in_frames), vjp(jnp.abs(in_frames))
        return OffsetGradient(signed.biases, signed.slopes, unsigned.biases), outcome


class MovedPass(_Pass):
    """The ML statistics of the features that another offset gives."""

    moved: FeatureOffset

    def __call__(self, arrays: tuple[Listing, Any]) -> tuple[Sums, Outcome]:
        batch = Batch(*arrays, self.denominator)
        halves = [_encoded(batch, each) for each in (self.model.encoder, self.moved)]
        pairs = batch.with_features(jnp.concatenate(halves, axis=-1))
        counts, outcome = self._counts(_for_pairs(self.model.emission), pairs)
        return _of_new_half(completed(counts).ml.emission.parameters), outcome


LEARNING_RATE = 0.05
_SMOOTHING = 0.1  # of the mean magnitude, so that a rarely seen Gaussian takes smaller steps

Total = Callable[[Callable[..., Any], PyTree], tuple[Any, Outcome]]
"""Sums a pass over all the batches. It takes the pass as a function of the denominator, and zeros
in the shape of its result."""


def _in_memory(batches: Sequence[Batch], make: Callable, zeros: PyTree) -> tuple[Any, Outcome]:
    parts, outcomes = zip(*(_call(make(b.denominator), b.arrays) for b in batches), strict=True)
    total = jax.tree.map(lambda *each: sum(each), *parts)
    return total, jax.tree.map(lambda *each: jnp.concatenate(each), *outcomes)


@eqx.filter_jit
def _call(function: Callable, arrays: PyTree) -> Any:
    return function(arrays)


def _counts(
    model: AcousticModel, criterion: Criterion, transitions: bool, total: Total
) -> tuple[Statistics, Outcome]:
    """A prepared model's statistics, with zeros for the encoder's gradient."""
    if not isinstance(model.encoder, FeatureOffset):
        raise InputError("fMMI needs a model whose encoder is from jaxmmi.feature_offset")
    zeros = jax.tree.map(np.zeros_like, model)
    bare = replace(zeros, encoder=None)
    none = Statistics(bare, bare, bare, np.zeros((), np.float32))
    counts, outcome = total(lambda each: CountsPass(model, each, criterion, transitions), none)
    numerator, denominator, ml = (replace(x, encoder=zeros.encoder) for x in counts.accumulators)
    return Statistics(numerator, denominator, ml, counts.frames), outcome


class GaussianStep(Step):
    """A `Step` that spends no time on the gradient in the offset, which its rule leaves alone."""

    def _streamed(
        self,
        model: AcousticModel,
        batches: StoredBatches,
        key: PRNGKeyArray | None,
        shards: Sequence[int] = (),
    ) -> tuple[Statistics, Outcome]:
        model, total = jax.device_get(prepared(model)), self._stored(model, batches, shards)
        return _counts(model, self.criterion, self.rule.needs_transitions, total)

    def _stored(
        self, model: AcousticModel, batches: StoredBatches, shards: Sequence[int] = ()
    ) -> Total:
        def total(make: Callable, zeros: PyTree) -> tuple[Any, Outcome]:
            count, groups = make(batches.denominator), self._groups(model, batches, shards)
            return jax.device_get(sum_streamed(count, zeros, groups, self._devices))

        return total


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
) -> Sums:
    """The criterion's gradient, divided by κα, taken back through the ML update."""
    numerator, denominator, ml = (each.emission.parameters for each in counts.accumulators)
    follow = partial(rescaled, mixtures, ml, floor=floor, pooling=pooling)
    _, vjp = jax.vjp(lambda sums: follow(sums).prepared().parameters, ml)
    return vjp(numerator - denominator)[0]


_stepped, _rescaled = quick_jit(stepped), quick_jit(rescaled)


class OffsetStep(GaussianStep):
    """Trains the offset, and moves the Gaussians with the features. `make_fmmi_steps` makes it."""

    learning_rate: Scalar = LEARNING_RATE
    variance_floor: Floor | None = None
    pooling: Pooling | None = eqx.field(default=None, static=True)

    def __call__(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Batch | Iterable[Batch],
        key: PRNGKeyArray | None = None,
    ) -> tuple[AcousticModel, PyTree, dict[str, Any]]:
        if isinstance(batches, StoredBatches):
            return super().__call__(model, state, batches, key)
        result = self._update(model, state, self._total_of(model, batches))
        return result.model, state, result.metrics

    def on_stored(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: StoredBatches,
        key: PRNGKeyArray | None = None,
        minibatches: Iterable[Sequence[int]] | None = None,
    ) -> Result:
        """One update from all the batches, whatever the `minibatches`."""
        return self._update(model, state, self._stored(model, batches))

    def gradient(self, model: AcousticModel, batches: Batch | Iterable[Batch]) -> OffsetGradient:
        """The gradient that a step would follow: the direct and the indirect differential."""
        return self._gradient(model, self._total_of(model, batches))[0]

    def _total_of(self, model: AcousticModel, batches: Batch | Iterable[Batch]) -> Total:
        batches = list(batches) if isinstance(batches, Iterable) else [batches]
        if not batches:
            raise InputError("a step needs at least one batch")
        for batch in batches:
            check_arguments(model, batch, self.criterion)
        return partial(_in_memory, batches)

    def _gradient(
        self, model: AcousticModel, total: Total
    ) -> tuple[OffsetGradient, Statistics, Outcome]:
        if not isinstance(model.emission, GaussianMixtures):
            raise InputError(f"fMMI needs GaussianMixtures, not a {type(model.emission).__name__}")
        ready = jax.device_get(prepared(model))
        counts, outcome = _counts(ready, self.criterion, self.rule.needs_transitions, total)
        in_sums = jax.device_get(
            _gradient_in_ml_sums(model.emission, counts, self.variance_floor, self.pooling)
        )
        zeros = np.zeros_like(ready.encoder.biases)
        gradient, _ = total(
            lambda each: GradientPass(ready, each, self.criterion, in_sums),
            OffsetGradient(zeros, zeros, zeros),
        )
        return gradient, counts, outcome

    def _update(self, model: AcousticModel, state: PyTree, total: Total) -> Result:
        gradient, counts, outcome = self._gradient(model, total)
        ready, before = jax.device_get(prepared(model)), counts.ml.emission.parameters
        offset = jax.device_get(_stepped(ready.encoder, gradient, self.learning_rate))
        after, _ = total(
            lambda each: MovedPass(ready, each, self.criterion, offset), np.zeros_like(before)
        )
        emission = _rescaled(model.emission, before, after, self.variance_floor, self.pooling)
        model = jax.device_get(replace(model, emission=emission, encoder=offset))
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(model)):
            raise NonFiniteModel
        precise = jax.tree.map(lambda x: np.asarray(x, bool if x.dtype == bool else float), outcome)
        metrics = {name: value.item() for name, value in summarise(precise).items()}
        metrics["offset_rms"] = float(np.sqrt(np.mean(offset.biases**2)))
        return Result(model, state, counts, outcome, metrics)


class FmmiSteps(NamedTuple):
    offset: OffsetStep
    gaussians: GaussianStep


def make_fmmi_steps(
    criterion: Criterion,
    rule: Update,
    learning_rate: Scalar = LEARNING_RATE,
    *,
    variance_floor: Floor | None = None,
    pooling: Pooling | None = None,
    devices: int | None = None,
) -> FmmiSteps:
    """The two steps of fMMI, for a model with a `feature_offset`. Each is called as `make_step`'s.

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
    make_step(criterion, rule)  # for its checks
    check_not_negative(learning_rate=learning_rate)
    check_choice("pooling", pooling, POOLINGS)
    offset = OffsetStep(criterion, rule, devices, learning_rate, variance_floor, pooling)
    return FmmiSteps(offset, GaussianStep(criterion, rule, devices))
