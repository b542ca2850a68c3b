"""A batch of utterances, and the interface by which a criterion sums over their paths."""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8, UInt32

from jaxmmi.criteria.criterion import Criterion, Totals, accuracy_name, needs_accuracy
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import capacity_for, padded
from jaxmmi.inference.forward_backward import PathSums
from jaxmmi.inference.semirings import log_sum
from jaxmmi.inference.tiles import default_width
from jaxmmi.models.acoustic import (
    AcousticModel,
    Encoder,
    Scalar,
    Tensor,
    encode_padded,
    speaker_codes,
    stride_of,
)
from jaxmmi.models.hmms import HmmSet

Found = Bool[Array, " utterances"]
"""Which utterances have a path through their numerator. The dummy and the padding have none."""


class Outcome(NamedTuple):
    """How each of a batch's utterances fared."""

    value: Float[Array, " utterances"]
    totals: Totals
    found: Found
    above_threshold: Bool[Array, " utterances"]
    units: Float[Array, " utterances"]  # what the criterion is reported per
    frames: Int[Tensor, " utterances"]


class Denominator(eqx.Module):
    """One way to sum over the reference's paths and those that compete with it.

    It holds what all of a corpus's batches share. Its methods take a prepared model with no
    encoder, and one batch's arrays: a record of the type `packed`, which has at least `features`,
    each frame's `utterance`, and each utterance's number of `frames`.

    Attributes:
        acoustic_scale: κ, for a criterion that has none of its own.
        threshold: An utterance whose log P(W|X) is above this gives no statistics, as in Normandin
            et al. (1994).
        accuracies: The kinds of accuracy that the batches hold.
        negligible: A state with no larger occupancy on a frame gives no statistics there.
        tile_width: How many tiles are scored at once.
    """

    packed: ClassVar[type]

    acoustic_scale: Scalar = 1.0
    threshold: Scalar = eqx.field(default=math.inf, kw_only=True)
    accuracies: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    negligible: float = eqx.field(default=1e-4, static=True, kw_only=True)
    tile_width: int = eqx.field(default_factory=default_width, static=True, kw_only=True)

    @abstractmethod
    def totals(
        self, model: AcousticModel, packed: Any, criterion: Criterion
    ) -> tuple[Totals, Found]:
        """Compute each utterance's sums over paths. They are differentiable to any order."""

    @abstractmethod
    def accumulate(
        self, model: AcousticModel, packed: Any, criterion: Criterion, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        """Accumulate counts in the model's shape, with a first axis for the accumulators.

        The transitions' counts may be left at 0 unless `transitions` is set.
        """

    def arc_posteriors(
        self, model: AcousticModel, packed: Any, criterion: Criterion
    ) -> tuple[Int[Array, " arcs"], Int[Array, "arcs 6"], Float[Array, "2 arcs"]] | None:
        """Give each arc's utterance, `Arcs` fields and two posteriors, or None if unlisted."""
        return None

    def accuracy_index(self, criterion: Criterion) -> int | None:
        """Find which of `accuracies` the criterion uses, or None if it uses none."""
        if not needs_accuracy(criterion):
            return None
        name = accuracy_name(criterion)
        if self.accuracies and name in (None, *self.accuracies):
            return self.accuracies.index(name) if name else 0
        if (
            not criterion.uses_accuracy
            and isinstance(criterion.boost, jax.core.Tracer)
            and not name
        ):
            return None  # the caller checks at run time that the boost is 0
        raise InputError(
            f"the criterion needs the accuracy {name or 'of each path'}, which this batch lacks; "
            "give the same criterion to jaxmmi.pack or jaxmmi.open_problem"
        )

    def signed_weights(
        self,
        criterion: Criterion,
        totals_of: Callable[[Array], tuple[Totals, Found]],
        scores: Float[Array, "*shape"],
        frames: Int[Tensor, " utterances"],
        best_accuracy: Float[Tensor, " utterances"] | float,
    ) -> tuple[Float[Array, "*shape accumulators"], Outcome]:
        """Find the weight of each score in the numerator, denominator and ML accumulators.

        By the chain rule ∂F/∂s = Σ_k ∂F/∂T_k · ∂T_k/∂s, over the fields T_k of the totals, and the
        derivative of a log total in a score s is that score's posterior γ. Each term goes to the
        numerator where it is positive and to the denominator where it is negative.

        For MMI the terms are +γ_num and -γ_den. For MCE they are those of the reference and the
        competitors, times the sigmoid's derivative: Schlüter and Macherey (1998), section 2. For
        MPE the one term is γ (c - c_avg), whose sign differs from arc to arc. The ML weight is
        always γ_num.
        """
        totals, vjp, found = jax.vjp(totals_of, scores, has_aux=True)
        values, criterion_vjp = jax.vjp(lambda totals: values_of(criterion, totals, found), totals)
        (gradients,) = criterion_vjp(jnp.ones_like(values))
        log_posterior = totals.numerator - totals.denominator
        easy = found & (log_posterior > criterion.exponent * self.threshold)
        zeros = jax.tree.map(jnp.zeros_like, totals)

        def through(field: str, gradient: Array | float) -> Array:
            return vjp(zeros._replace(**{field: jnp.where(found & ~easy, gradient, 0.0)}))[0]

        fields = ("numerator", "competitors", "denominator", "accuracy")
        parts = [through(field, getattr(gradients, field)) for field in fields]
        positive = sum(jnp.maximum(part, 0) for part in parts)
        negative = sum(jnp.maximum(-part, 0) for part in parts)
        weights = [positive, negative, through("numerator", 1.0)]
        # It is the value divided by α that converges as α grows.
        per_frame = criterion.exponent * frames
        units = {"frame": per_frame, "utterance": 1, "reference": best_accuracy}[criterion.per]
        outcome = Outcome(values, totals, found, easy, found * units, frames)
        return jnp.stack(weights[: criterion.accumulators], axis=-1), outcome


def values_of(criterion: Criterion, totals: Totals, found: Found) -> Float[Array, " utterances"]:
    """Give each utterance's value under the criterion, or 0 if it has no path."""
    values = criterion(totals)
    # A sum or a mean would broadcast, and train on the wrong gradient without a word.
    chex.assert_shape(values, found.shape, custom_message="give a value for each utterance")
    return jnp.where(found, values, 0)


def empty_counts(model: AcousticModel, accumulators: int) -> AcousticModel:
    """Make zeros for the model's trainable arrays, with a first axis for the accumulators."""
    arrays = eqx.filter(model, eqx.is_inexact_array)
    return jax.tree.map(lambda array: jnp.zeros((accumulators, *array.shape), array.dtype), arrays)


def state_units(
    accuracy: str | None, hmms: HmmSet, states: int
) -> Int[np.ndarray, " states"] | None:
    """Give each state's unit under an accuracy that counts frames: its phone, or itself."""
    if accuracy is None:
        return None
    if accuracy not in ("phone_frames", "state_frames"):
        raise InputError(
            f"the accuracy {accuracy} is that of phone arcs, and only lattices have phone "
            "boundaries; count frames instead (phone_frames or state_frames), or use lattices"
        )
    return hmms.state_phones(states) if accuracy == "phone_frames" else np.arange(states, dtype="i")


def totals_from(sums: PathSums, offset: Float[Array, " utterances"]) -> Totals:
    """Join the numerator's and the competitors' sums into what a criterion sees.

    An utterance with no numerator path gets harmless values, which the caller must mask.
    """
    numerator, competitors = sums.log_total.T
    found = numerator > -jnp.inf
    numerator, competitors = jnp.where(found, numerator, 0), jnp.where(found, competitors, 0)
    denominator = log_sum(jnp.stack([numerator, competitors]))
    reference, others = sums.accuracy.T
    accuracy = reference + jnp.exp(competitors - denominator) * (others - reference)
    return Totals(numerator, competitors, denominator, accuracy, offset)


class UtteranceList(NamedTuple):
    """A batch's utterances and speakers. Names are arrays, so that new ones compile nothing."""

    names: UInt8[Tensor, " bytes"]  # each utterance's ID and speaker, in JSON
    speakers: UInt32[Tensor, "utterances 2"]  # from `speaker_codes`
    lengths: Int[Tensor, " utterances"]  # in frames of features
    times: Int[Tensor, "longest stride"]  # only its shape counts


def listing(
    ids: Sequence[str], speakers: Sequence[str], lengths: Sequence[int], stride: int = 1
) -> UtteranceList:
    names = np.frombuffer(json.dumps([list(ids), list(speakers)]).encode(), np.uint8)
    times = np.zeros((-(-max(lengths) // stride), stride), np.int8)
    return UtteranceList(names, speaker_codes(speakers), np.array(lengths, np.int32), times)


def folded(
    features: Float[np.ndarray, "frames dim"], stride: int
) -> Float[np.ndarray, "outputs width"]:
    """Put the frames that an encoder makes one output from side by side, in one row."""
    if stride == 1:
        return features
    whole = np.pad(features, [(0, -len(features) % stride), (0, 0)])
    return whole.reshape(-1, stride * features.shape[1])


class Batch(eqx.Module):
    """Some utterances, packed with their reference paths and their competitors.

    `jaxmmi.pack` makes one. It is a pytree that `jax.jit` takes. Only `utterances` and `speakers`
    are public: the layout of the arrays may change.
    """

    listing: UtteranceList
    packed: Any
    denominator: Denominator

    @property
    def utterances(self) -> list[str]:
        """Each utterance's ID, in order. It cannot be read inside `jax.jit`."""
        return self._names[0]

    @property
    def speakers(self) -> list[str]:
        """Each utterance's speaker. It cannot be read inside `jax.jit`."""
        return self._names[1]

    @property
    def _names(self) -> list[list[str]]:
        return json.loads(np.asarray(self.listing.names).tobytes().rstrip(b"\0"))

    @property
    def arrays(self) -> tuple[UtteranceList, Any]:
        """All that differs between the batches of a corpus."""
        return self.listing, self.packed

    def with_features(self, features: Float[Tensor, "*frames width"]) -> "Batch":
        return replace(self, packed=eqx.tree_at(lambda part: part.features, self.packed, features))

    def by_utterance(
        self, values: Float[Tensor, "all_frames width"]
    ) -> Float[jax.Array, "utterances longest width"]:
        """Rearrange a row for each packed frame by utterance and time. The padding is 0."""
        return jnp.asarray(values).at[self._places].get(mode="fill", fill_value=0)

    @property
    def _places(self) -> Int[jax.Array, "utterances longest"]:
        """Where each utterance's frames are among the packed ones. Padding is past their end."""
        owner, frames = jnp.ravel(self.packed.utterance), jnp.asarray(self.packed.frames)
        first = jax.ops.segment_min(jnp.arange(len(owner)), owner, len(frames))
        number = jnp.arange(len(self.listing.lengths))[:, None] + 1
        time = jnp.arange(len(self.listing.times))
        counts = frames.at[number].get(mode="fill", fill_value=0)
        return jnp.where(time < counts, first[number] + time, len(owner))

    def encoded(self, encoder: Encoder | None, key: PRNGKeyArray | None = None) -> "Batch":
        """Run the encoder once, and give the same batch with its outputs as the features."""
        (longest, stride), features = self.listing.times.shape, self.packed.features
        if stride != stride_of(encoder):
            raise InputError(
                f"the batch is for one output in {stride} frames, but the model gives one in "
                f"{stride_of(encoder)}; make the examples with system.with_model(model)"
            )
        if encoder is None:
            return self
        frames = jnp.reshape(features, (-1, features.shape[-1]))
        if (direct := encoder.encode_packed(frames, jnp.ravel(self.packed.utterance))) is not None:
            return self.with_features(direct.reshape(*features.shape[:-1], -1))
        names, speakers, lengths, _ = map(jnp.asarray, self.listing)
        inputs = self.by_utterance(frames).reshape(len(lengths), longest * stride, -1)
        # An empty utterance could give NaN, which a weight of 0 would not hide from the gradient.
        real = jnp.where(lengths > 0, jnp.arange(len(lengths)), 0)
        if key is not None:
            # Each batch gets its own key, whichever device it goes to.
            checksum = names.astype(int) @ jnp.arange(1, len(names) + 1) + lengths.sum()
            key = jax.random.fold_in(key, checksum)
        outputs = encode_padded(encoder, inputs[real], lengths[real], speakers[real], key)
        flat = jnp.zeros((self.packed.utterance.size, outputs.shape[-1]), outputs.dtype)
        flat = flat.at[self._places].set(outputs, mode="drop")
        return self.with_features(flat.reshape(*features.shape[:-1], -1))


def capacity_of(batches: Sequence[Batch]) -> tuple[int, ...]:
    """Choose the length of each of `Batch.arrays` in a shape that holds them all."""
    sizes = [[len(leaf) for leaf in jax.tree.leaves(each.arrays)] for each in batches]
    return capacity_for(np.array(sizes))


def pad_batches(batches: Sequence[Batch]) -> list[Batch]:
    """Pad batches to one shape, so that `jax.jit` compiles once for them all."""
    capacity = capacity_of(batches)
    return [Batch(*padded(each.arrays, capacity), each.denominator) for each in batches]
