"""The trainable parameters, as immutable pytrees: an encoder, an emission and transitions."""

import hashlib
from abc import abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Generic, Self, TypeVar, cast

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Num, PRNGKeyArray, UInt32

from jaxmmi.errors import InputError

_SHORTEST = 64  # encoded frames; lengths are rounded up so that few shapes are compiled


class Encoder(eqx.Module):
    """A map from an utterance's features to the frames that the emission scores.

    It may be a speaker's transform, a learned offset or a network with context. Training, search
    and alignment all apply it before the emission. A subclass implements `__call__`, and may set:

    - `stride`: how many input frames give one output frame.
    - `speakers`: the names of the speakers that it tells apart, as a static field.

    Example:
        >>> class Smoothed(jaxmmi.Encoder):
        ...     weight: jax.Array
        ...
        ...     def __call__(self, features, length, speaker, key):
        ...         earlier = jnp.pad(features, [(1, 0), (0, 0)])[:-1]
        ...         return features + self.weight * earlier
    """

    # Without annotations, so that they are not fields and a subclass may assign or declare them.
    stride = 1
    speakers = cast(tuple[str, ...], ())

    @abstractmethod
    def __call__(
        self,
        features: Float[Array, "frames dim"],
        length: Int[Array, ""],
        speaker: Int[Array, ""],
        key: PRNGKeyArray | None,
    ) -> Float[Array, "outputs width"]:
        """Encode one utterance.

        Args:
            features: The utterance, followed by zeros up to a multiple of `stride`. The outputs
                for the utterance must not depend on how many zeros there are.
            length: How many frames are the utterance's own.
            speaker: The speaker's index in `speakers`, or `len(speakers)` for any other speaker.
            key: A random key in training, as for dropout. It is None in search and alignment.

        Returns:
            One output for every `stride` frames of `features`.
        """

    def encode_packed(
        self, features: Float[Array, "frames dim"], utterance: Int[Array, " frames"]
    ) -> Float[Array, "frames width"] | None:
        """Encode utterances that lie end to end, which saves padding each to the longest.

        `utterance` numbers each frame's, and is 0 in padding. Most encoders cannot, and give None.
        """
        return None


def stride_of(encoder: Encoder | None) -> int:
    return 1 if encoder is None else encoder.stride


def speaker_codes(names: Sequence[str]) -> UInt32[np.ndarray, "names 2"]:
    """Hash each name to 64 bits. Compiled code finds speakers by that, and so needs no table."""
    encoded = (name.encode(errors="surrogatepass") for name in names)
    digests = b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in encoded)
    return np.frombuffer(digests, "<u4").reshape(-1, 2)


def encode_padded(
    encoder: Encoder,
    features: Float[ArrayLike, "utterances frames dim"],
    lengths: Int[ArrayLike, " utterances"],
    speakers: UInt32[ArrayLike, "utterances 2"],
    key: PRNGKeyArray | None = None,
) -> Float[Array, "utterances outputs width"]:
    """Encode utterances that are padded with zeros. `speakers` are from `speaker_codes`.

    `key` is one for all the utterances, or one for each.
    """
    count, frames, _ = jnp.shape(features)
    known = (jnp.asarray(speakers)[:, None] == speaker_codes(encoder.speakers)).all(axis=-1)
    index = jnp.pad(known, [(0, 0), (0, 1)], constant_values=True).argmax(axis=1)
    is_single = key is not None and jax.random.key_data(key).ndim == 1
    keys = jax.random.split(key, count) if key is not None and is_single else key
    encoded = jax.vmap(lambda *each: encoder(*each))(features, lengths, index, keys)
    wanted = f"an encoder must give one output for every {encoder.stride} frames"
    chex.assert_shape(encoded, (count, frames // encoder.stride, None), custom_message=wanted)
    return encoded


_encode_padded = eqx.filter_jit(encode_padded)


def encode(
    encoder: Encoder | None, features: Float[np.ndarray, "frames dim"], speaker: str = ""
) -> Float[np.ndarray, "outputs width"]:
    """Encode one utterance for the search. With no encoder, the features stay as they are."""
    if encoder is None:
        return features
    outputs = -(-len(features) // encoder.stride)
    capacity = max(1 << (outputs - 1).bit_length(), _SHORTEST) * encoder.stride
    padded = np.pad(np.asarray(features, np.float32), [(0, capacity - len(features)), (0, 0)])
    lengths = np.array([len(features)], np.int32)
    encoded = _encode_padded(encoder, padded[None], lengths, speaker_codes([speaker]))
    return np.asarray(encoded, np.float32)[0, :outputs]


Tensor = Array | np.ndarray
"""An array on a device or on the host, where models rest between iterations."""

Scalar = float | Float[Array, ""]
"""A number, which may be traced."""


_FRAMES, _STATES = 32, 16
_REMEDY = "put that part in a jaxmmi.Encoder, which sees whole utterances"

_passed: set[object] = set()


class Emission(eqx.Module):
    """A map from frames to the log-likelihoods of HMM states."""

    @property
    @abstractmethod
    def num_states(self) -> int: ...

    @abstractmethod
    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]: ...

    def prepared(self) -> "Emission":
        """Give the same map, with any work that does not depend on the frames already done."""
        return self

    def observations(self, frames: Float[Array, "*shape dim"]) -> Num[Array, "*shape width"]:
        """Give the frames, with any work that does not depend on the states already done.

        Scoring and `accumulate` take these in place of the frames.
        """
        return frames

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles accumulators states frames"],
    ) -> Self:
        """Add to `total` the gradient of Σ occupancy · score, for each accumulator's occupancies.

        `total` has this module's trainable arrays, each with a first axis for the accumulators.
        """
        _, vjp = eqx.filter_vjp(lambda emission: jax.vmap(emission)(frames, states), self)
        (gradients,) = jax.vmap(vjp, in_axes=1)(occupancy)
        return eqx.apply_updates(total, gradients)


class GivenScores(Emission):
    """Takes frames that already are the states' scores, and multiplies them by `scale`."""

    scale: Float[Tensor, ""] | np.floating
    states: int = eqx.field(static=True)

    @property
    def num_states(self) -> int:
        return self.states

    def __call__(
        self, frames: Float[Array, "frames all_states"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return frames.T[states] * self.scale


EmissionType = TypeVar("EmissionType", bound=Emission)


class AcousticModel(eqx.Module, Generic[EmissionType]):
    """Emissions, and transition probabilities laid out as HTK's.

    Row 0 of a matrix is the entry and its last column the exit, also for an HMM with fewer
    states than `size`, whose unused rows and columns are 0.
    """

    emission: EmissionType
    transitions: Float[Tensor, "matrices size+2 size+2"]
    encoder: Encoder | None = None

    def prepared(self) -> "AcousticModel":
        """Give the model as batches use it, with log transitions. Statistics have its shape."""
        log_transitions = safe_log(self.transitions, -jnp.inf)
        return AcousticModel(self.emission.prepared(), log_transitions, self.encoder)


def safe_log(
    probabilities: Float[Tensor, "*shape"], of_zero: float, xp: ModuleType = jnp
) -> Float[Array, "*shape"]:
    """Take a logarithm whose gradient at 0 is 0, and not NaN. `xp` may also be NumPy."""
    possible = probabilities > 0
    return xp.where(possible, xp.log(xp.where(possible, probabilities, 1)), of_zero)


def is_traced(*values: Any) -> bool:
    """Tell whether `jit`, `vmap` or `grad` is tracing any leaf of these pytrees."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _is_ours(part: object) -> bool:
    return part.__module__.startswith("jaxmmi.")


def check_frame_wise(emission: Emission, dim: int) -> None:
    """Refuse an emission whose score for a frame depends on other frames, or on its position.

    Training scores frames in tiles and gathers them by state, so such an emission would get a
    wrong gradient. The check works on traced emissions too, and runs once for each structure.
    """
    if _is_ours(type(emission)):
        return
    leaves, structure = jax.tree.flatten(emission)
    signature = structure, dim, tuple(np.shape(leaf) for leaf in leaves if eqx.is_array(leaf))
    if signature in _passed:
        return
    name = type(emission).__name__
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        leaves = [
            np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf
            for leaf in leaves
        ]
        prepared = jax.tree.unflatten(structure, leaves).prepared()
        if not _is_ours(type(prepared).observations):
            raise InputError(f"{name} overrides observations(), which is not trained; {_REMEDY}")
        if not _ignores_other_frames(prepared, dim):
            raise InputError(f"{name}'s score for a frame depends on other frames; {_REMEDY}")
    _passed.add(signature)


def _ignores_other_frames(emission: Emission, dim: int) -> bool:
    """Tell whether a frame scores the same among NaNs, which pass even through weights of 0."""
    frames = np.random.default_rng(0).normal(size=(_FRAMES, dim)).astype(np.float32)
    states = jnp.arange(_STATES) % emission.num_states
    before, after = _FRAMES // 2, _FRAMES // 2 - 3
    alone = np.full_like(frames, np.nan)
    alone[after] = frames[before]
    first, second = (np.asarray(emission(jnp.asarray(x), states)) for x in (frames, alone))
    if first.shape != (_STATES, _FRAMES):
        raise InputError(f"an emission must give [states, frames], not the shape {first.shape}")
    return np.allclose(first[:, before], second[:, after], rtol=1e-3, atol=1e-3, equal_nan=True)
