"""A criterion on a batch: its value, its statistics and its posteriors."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmmi.criteria.criterion import Criterion, WeightedSum, accuracy_name, terms_of
from jaxmmi.criteria.mutual_information import MMI, mmi
from jaxmmi.denominators.denominator import Batch, Outcome, values_of
from jaxmmi.errors import InputError
from jaxmmi.inference.semirings import varying_like
from jaxmmi.models.acoustic import AcousticModel, Emission, Scalar, Tensor, check_frame_wise
from jaxmmi.updates.update import Statistics


def objective(
    model: AcousticModel, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None = None
) -> Float[Array, ""]:
    """Compute F, the criterion summed over the batch's utterances. Training maximises it.

    It can be differentiated to any order, in the model and in the criterion's numbers. An utterance
    with no path through its numerator counts 0.

    Args:
        model: The parameters.
        batch: From `jaxmmi.pack`.
        criterion: Such as `criteria.mmi()`.
        key: A random key for the model's encoder, if that uses one.

    Example:
        >>> value, gradient = jax.value_and_grad(jaxmmi.objective)(model, batch, criteria.mmi())
    """
    check_arguments(model, batch, criterion)
    return _objective(model, batch, criterion, key)


def accumulate(
    model: AcousticModel, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None = None
) -> Statistics:
    """Accumulate the statistics for an update: Valtchev et al. (1997), equations 6 and 7.

    They are the criterion's gradient, with the parts that raise it and those that lower it kept
    apart. The arguments are those of `objective`. Add the results of several batches with `+`.

    Example:
        >>> statistics = sum(jaxmmi.accumulate(model, batch, criteria.mmi()) for batch in batches)
    """
    check_arguments(model, batch, criterion)
    return _accumulate(model, batch, criterion, key)


def check_arguments(model: object, batch: object, criterion: object) -> None:
    for value, kind in ((model, AcousticModel), (batch, Batch), (criterion, Criterion)):
        if not isinstance(value, kind):
            raise InputError(f"expected a jaxmmi.{kind.__name__}, not a {type(value).__name__}")


@eqx.filter_jit
def _objective(
    model: AcousticModel, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None
) -> Float[Array, ""]:
    if isinstance(criterion, WeightedSum):
        values = [w * _objective(model, batch, term, key) for w, term in terms_of(criterion)]
        return jnp.stack(values).sum()
    model = in_full_precision(model).prepared()
    model, batch = ready(model, batch.encoded(model.encoder, key), criterion)
    if criterion.frame_weights:
        weights = _frame_weights(model, batch, criterion)
        model = replace(model, emission=WeightedByFrame(model.emission, weights))
        batch = batch.with_features(with_numbers(batch.packed.features))
    return values_of(criterion, *batch.denominator.totals(model, batch.packed, criterion)).sum()


@eqx.filter_jit
def _accumulate(
    model: AcousticModel, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None
) -> Statistics:
    # Under `shard_map`, a gradient in an array that all devices share is summed over them at once.
    model = varying_like(in_full_precision(model).prepared(), batch.packed.frames)
    return completed(batch_statistics(model, batch, criterion, True, key)[0])


def in_full_precision(model: AcousticModel) -> AcousticModel:
    """Promote a model to float64 if `jax_enable_x64` is set, as for a check of gradients."""

    def promoted(leaf: Any) -> Any:
        return leaf.astype(float) if eqx.is_array(leaf) and leaf.dtype == jnp.float32 else leaf

    return jax.tree.map(promoted, model)


def ready(model: AcousticModel, batch: Batch, criterion: Criterion) -> tuple[AcousticModel, Batch]:
    """Drop a prepared model's encoder, and give an encoded batch the criterion's κ."""
    check_frame_wise(model.emission, batch.packed.features.shape[-1])
    denominator = batch.denominator
    if criterion.acoustic_scale is not None:
        denominator = replace(denominator, acoustic_scale=criterion.acoustic_scale)
    if isinstance(criterion.boost, jax.core.Tracer) and not denominator.accuracies:
        cause = "a boost needs the accuracy of each path, which this batch lacks"
        transitions = eqx.error_if(model.transitions, criterion.boost != 0, cause)
        model = replace(model, transitions=transitions)
    batch = Batch(batch.listing, jax.tree.map(jnp.asarray, batch.packed), denominator)
    return replace(model, encoder=None), batch


def batch_statistics(
    model: AcousticModel,
    batch: Batch,
    criterion: Criterion,
    transitions: bool,
    key: PRNGKeyArray | None = None,
    trains_encoder: bool = True,
) -> tuple[Statistics, Outcome]:
    """Accumulate a prepared model's statistics. Those that `completed` fills in are left as None.

    Without `transitions` their counts may be 0, and without `trains_encoder` so is its gradient.
    """
    if isinstance(criterion, WeightedSum):
        options, terms = (transitions, key, trains_encoder), terms_of(criterion)
        return _added([(w, *batch_statistics(model, batch, term, *options)) for w, term in terms])
    encoder = model.encoder
    features, vjp = eqx.filter_vjp(lambda each: batch.encoded(each, key).packed.features, encoder)
    model, batch = ready(model, batch.with_features(features), criterion)
    trainable = eqx.filter(encoder, eqx.is_inexact_array)
    is_trained = trains_encoder and bool(jax.tree.leaves(trainable))
    by_frame = is_trained or criterion.frame_weights is not None
    if by_frame:
        weights = _frame_weights(model, batch, criterion) if criterion.frame_weights else None
        like = features.reshape(-1, features.shape[-1]) if is_trained else None
        model = replace(model, emission=WeightedByFrame(model.emission, weights, like))
        batch = batch.with_features(with_numbers(features))
    counts, outcome = batch.denominator.accumulate(model, batch.packed, criterion, transitions)
    if is_trained:
        (trainable,) = vjp(counts.emission.gradient[0].reshape(features.shape))
        # A device with no work has a batch of zeros, on which an encoder may give NaN.
        trainable = jax.tree.map(lambda x: jnp.where(outcome.found.any(), x, 0), trainable)
    else:
        trainable = jax.tree.map(jnp.zeros_like, trainable)
    if by_frame:
        counts = replace(counts, emission=counts.emission.emission)

    def accumulator(index: int) -> AcousticModel:
        return jax.tree.map(lambda x: x[index], counts if index < criterion.accumulators else None)

    frames = jnp.sum(outcome.frames * outcome.found).astype(jnp.float32)
    numerator = replace(accumulator(0), encoder=trainable)
    return Statistics(numerator, accumulator(1), accumulator(2), frames), outcome


def _added(terms: list[tuple[Scalar, Statistics, Outcome]]) -> tuple[Statistics, Outcome]:
    """Add up the weighted terms of a criterion. The speech is still counted only once."""
    _, first, outcome = terms[0]
    total, *others = (completed(counts) * weight for weight, counts, _ in terms)
    total = sum(others, total)
    denominator, ml = (replace(x, encoder=None) for x in (total.denominator, completed(first).ml))
    value = jnp.stack([weight * each.value for weight, _, each in terms]).sum(axis=0)
    return Statistics(total.numerator, denominator, ml, first.frames), outcome._replace(value=value)


def completed(counts: Statistics) -> Statistics:
    """Fill in missing counts: zeros for the denominator, and the numerator's for ML."""
    zeros = jax.tree.map(lambda array: 0 * array, counts.numerator)
    denominator = replace(counts.denominator or zeros, encoder=zeros.encoder)
    ml = replace(counts.ml or counts.numerator, encoder=zeros.encoder)
    return Statistics(counts.numerator, denominator, ml, counts.frames)


def as_mmi(criterion: Criterion) -> Criterion:
    """Make MMI with the criterion's path weights. Its accumulators are the two posteriors."""
    kind = accuracy_name(criterion)
    return MMI(exponent=criterion.exponent, boost=criterion.boost, accuracy_kind=kind)


def frame_posteriors(
    model: AcousticModel, batch: Batch, criterion: Criterion
) -> Float[Array, "2 all_frames states"]:
    """Compute the numerator's and the denominator's state posteriors on each packed frame.

    The model and the batch are from `ready`.
    """
    like = jnp.zeros((batch.packed.utterance.size, model.emission.num_states))
    model = replace(model, emission=OccupancyByFrame(model.emission, like))
    packed = batch.with_features(with_numbers(batch.packed.features)).packed
    denominator = replace(batch.denominator, threshold=jnp.inf)
    return denominator.accumulate(model, packed, as_mmi(criterion), False)[0].emission.occupancy


def _frame_weights(
    model: AcousticModel, batch: Batch, criterion: Criterion
) -> Float[Array, " all_frames"]:
    arrays, rest = eqx.partition((model, batch, criterion), eqx.is_array)
    model, batch, criterion = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    assert criterion.frame_weights is not None
    weights = criterion.frame_weights(*frame_posteriors(model, batch, criterion))
    is_speech = batch.packed.utterance.ravel() > 0
    chex.assert_shape(weights, is_speech.shape, custom_message="give a weight for each frame")
    return jnp.where(is_speech, weights, 0.0)


class ArcPosteriors(NamedTuple):
    """The arcs of every utterance's numerator and then its competitors, in the lattices' order.

    Times are in frames. The fields that `Arcs` also has mean the same here. A word's posterior is
    the sum over the arcs that have its label.

    Attributes:
        utterance: The index in the batch, or -1 for padding.
        numerator: The posterior among the reference's paths. It is 0 for a competitor's arc.
        denominator: The posterior among all the paths.
    """

    utterance: Int[Array, " arcs"]
    start: Int[Array, " arcs"]
    end: Int[Array, " arcs"]
    hmm: Int[Array, " arcs"]
    word: Int[Array, " arcs"]
    word_start: Int[Array, " arcs"]
    word_end: Int[Array, " arcs"]
    numerator: Float[Array, " arcs"]
    denominator: Float[Array, " arcs"]


class Posteriors(NamedTuple):
    """γ: each state's posterior on each frame. It sums to 1 over the states, and is 0 in padding.

    Attributes:
        numerator: Given the reference words.
        denominator: Given any of the hypotheses.
        arcs: The lattices' arcs, or None if the batch does not list any.
    """

    numerator: Float[Array, "utterances frames states"]
    denominator: Float[Array, "utterances frames states"]
    arcs: ArcPosteriors | None


def posteriors(
    model: AcousticModel, batch: Batch, criterion: Criterion | None = None
) -> Posteriors:
    """Compute the states' and the arcs' posteriors: Valtchev et al. (1997), equations 14 and 15.

    Args:
        model: The parameters. With an encoder, frames are those of its output.
        batch: From `jaxmmi.pack`.
        criterion: Gives κ, the boost and the exponent. By default the paths weigh as in plain MMI.

    Example:
        >>> gamma = jaxmmi.posteriors(model, batch)
        >>> agreement = (gamma.numerator * gamma.denominator).sum(axis=2)
    """
    criterion = mmi() if criterion is None else criterion
    check_arguments(model, batch, criterion)
    return _posteriors(model, batch, criterion)


@eqx.filter_jit
def _posteriors(model: AcousticModel, batch: Batch, criterion: Criterion) -> Posteriors:
    model = in_full_precision(model).prepared()
    model, batch = ready(model, batch.encoded(model.encoder), criterion)
    batch = replace(batch, denominator=replace(batch.denominator, negligible=0.0))
    numerator, denominator = map(batch.by_utterance, frame_posteriors(model, batch, criterion))
    arcs = batch.denominator.arc_posteriors(model, batch.packed, as_mmi(criterion))
    if arcs is None:
        return Posteriors(numerator, denominator, None)
    utterance, labels, by_side = arcs
    listed = utterance >= 0
    columns = jnp.where(listed[:, None], labels, -1).T
    return Posteriors(numerator, denominator, ArcPosteriors(utterance, *columns, *by_side * listed))


def with_numbers(features: Float[Tensor, "*shape dim"]) -> Float[Array, "*shape dim+1"]:
    """Append to each frame its own number, as a last column.

    Every denominator hands its occupancies to `Emission.accumulate` with the frames that they
    belong to. An emission can therefore weight or keep them by frame, and no denominator needs to
    know. Float32 counts exactly to 16 million.
    """
    shape = (*features.shape[:-1], 1)
    numbers = jnp.arange(features.size // features.shape[-1], dtype=jnp.float32).reshape(shape)
    return jnp.concatenate([features, numbers], axis=-1)


def _apart(
    frames: Float[Array, "*shape columns"],
) -> tuple[Float[Array, "*shape columns-1"], Int[Array, "*shape"]]:
    return frames[..., :-1], frames[..., -1].astype(jnp.int32)


class _OnNumberedFrames(Emission):
    emission: Emission

    @property
    def num_states(self) -> int:
        return self.emission.num_states

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return self.emission(frames[:, :-1], states)


class OccupancyByFrame(_OnNumberedFrames):
    """Accumulates each state's occupancy on each frame, in place of the emission's statistics."""

    occupancy: Float[Array, "all_frames states"]

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles tile_states"],
        occupancy: Float[Array, "tiles accumulators tile_states frames"],
    ) -> Self:
        accumulator = jnp.arange(occupancy.shape[1])[:, None, None]
        cells = accumulator, _apart(frames)[1][:, None, None], states[:, None, :, None]
        return replace(total, occupancy=total.occupancy.at[cells].add(occupancy))


class WeightedByFrame(_OnNumberedFrames):
    """Multiplies each frame's gradient, and its numerator and denominator counts, by a weight.

    With `gradient`, it also accumulates the gradient in the frames, for an encoder.
    """

    weights: Float[Array, " all_frames"] | None
    gradient: Float[Array, "all_frames width"] | None = None

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        scores = super().__call__(frames, states)
        if self.weights is None:
            return scores
        fixed = jax.lax.stop_gradient(scores)
        return fixed + self.weights[_apart(frames)[1]] * jnp.where(
            jnp.isinf(fixed), 0, scores - fixed
        )

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles tile_states"],
        occupancy: Float[Array, "tiles accumulators tile_states frames"],
    ) -> Self:
        frames, number = _apart(frames)
        if self.weights is not None:
            occupancy = occupancy.at[:, :2].multiply(self.weights[number][:, None, None])
        counts = self.emission.accumulate(total.emission, frames, states, occupancy)
        if total.gradient is None:
            return replace(total, emission=counts)
        _, vjp = jax.vjp(lambda frames: jax.vmap(self.emission)(frames, states), frames)
        (gradient,) = vjp(occupancy[:, 0] - occupancy[:, 1:2].sum(axis=1))
        return replace(total, emission=counts, gradient=total.gradient.at[0, number].add(gradient))
