"""The part of a model that sees whole utterances and their speakers."""

import hashlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import cast

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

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
