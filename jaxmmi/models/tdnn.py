"""A factored time-delay neural network (TDNN; Povey et al., 2018), and a network's output layer."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmmi.models.acoustic import AcousticModel, Emission, Encoder, Tensor

OUTPUT_SCALE = 14.0
"""A network's outputs are worth as much as the language model's. Its emission multiplies them by
this, so that the beams, weights and thresholds that suit Gaussians suit it too."""

_STRIDE = 3
_BYPASS = 0.66  # of a layer's input, added to its output
_NARROWING = 4  # the width over that of a layer's bottleneck


class Layer(NamedTuple):
    """An affine map of three neighbouring frames, as a product of two maps of two frames."""

    narrow: Float[Tensor, "2*width bottleneck"]
    widen: Float[Tensor, "2*bottleneck width"]
    bias: Float[Tensor, " width"]


class Convolution(NamedTuple):
    """An affine map of a patch of time and frequency. It halves the number of bands."""

    patch: Float[Tensor, "frames*bands*channels outputs"]
    bias: Float[Tensor, " outputs"]


class Tdnn(Encoder):
    """One output for every three frames. Each layer sees one more output on each side.

    `make_tdnn` makes one. `mean` and `deviation` standardise the features, and are not trained.
    """

    mean: Float[Tensor, " dim"]
    deviation: Float[Tensor, " dim"]
    first: Float[Tensor, "9*dim width"]
    first_bias: Float[Tensor, " width"]
    layers: tuple[Layer, ...]
    last: Float[Tensor, "width outputs"]
    dropout: float = eqx.field(default=0.0, static=True)
    front: tuple[Convolution, ...] = ()

    stride = _STRIDE

    def __call__(
        self,
        features: Float[Array, "frames dim"],
        length: Int[Array, ""],
        speaker: Int[Array, ""],
        key: PRNGKeyArray | None,
    ) -> Float[Array, "outputs width"]:
        mean, deviation = jax.lax.stop_gradient((self.mean, self.deviation))
        within = (jnp.arange(len(features)) < length)[:, None]
        folded = jnp.where(within, (features - mean) / deviation, 0)
        folded, within = folded.reshape(len(features) // _STRIDE, -1), within[::_STRIDE]
        # As in Kaldi, a unit keeps one random gain for the whole utterance.
        shape, spread = (len(self.layers) + 1, len(self.first_bias)), 2 * self.dropout
        gains = jnp.ones(shape)
        if key is not None:
            gains += jax.random.uniform(key, shape, minval=-spread, maxval=spread)

        if self.front:
            spliced = _convolved(self.front, folded.reshape(len(folded), _STRIDE, -1), within)
        else:
            spliced = _spliced(folded)
        hidden = _activated(spliced @ self.first + self.first_bias) * gains[0]
        for layer, gain in zip(self.layers, gains[1:], strict=True):
            # Shifting the product is cheaper than splicing the wide frames.
            earlier, own = jnp.hsplit(hidden @ jnp.hstack(jnp.vsplit(layer.narrow, 2)), 2)
            narrow = jnp.where(within, _shifted(earlier, -1) + own, 0)  # it alone looks ahead
            wide = jnp.hstack([narrow, _shifted(narrow, 1)]) @ layer.widen + layer.bias
            hidden = _BYPASS * hidden + _activated(wide) * gain
        return hidden @ self.last


def _convolved(
    front: tuple[Convolution, ...],
    folded: Float[Array, "outputs 3 bands"],
    within: Bool[Array, "outputs 1"],
) -> Float[Array, "outputs width"]:
    """Apply convolutions, each over three outputs and four bands, with a rectifier after it."""
    image = folded.swapaxes(1, 2)
    for patch, bias in front:
        pairs = jnp.pad(image, [(0, 0), (1, 1), (0, 0)]).reshape(len(image), -1, 2 * image.shape[2])
        patches = _spliced(jnp.concatenate([pairs[:, :-1], pairs[:, 1:]], axis=2))
        image = jnp.where(within[:, None], jax.nn.relu(patches @ patch + bias), 0)
    return image.reshape(len(image), -1)


def _spliced(frames: Float[Array, "frames *rest width"]) -> Float[Array, "frames *rest 3*width"]:
    return jnp.concatenate([_shifted(frames, -1), frames, _shifted(frames, 1)], axis=-1)


def _shifted(frames: Float[Array, "frames *rest"], by: int) -> Float[Array, "frames *rest"]:
    """Row t holds frame t + by, or zeros where there is none."""
    padding = [(-by, by, 0)] + [(0, 0, 0)] * (frames.ndim - 1)
    return jax.lax.pad(frames, jnp.zeros((), frames.dtype), padding)


def _activated(values: Float[Array, "frames width"]) -> Float[Array, "frames width"]:
    """Apply a rectifier, then a normalisation that needs no other frame or utterance."""
    return jax.nn.standardize(jax.nn.relu(values), axis=-1)


def make_tdnn(
    mean: Float[np.ndarray, " dim"],
    deviation: Float[np.ndarray, " dim"],
    width: int = 256,
    layers: int = 6,
    dropout: float = 0.1,
    seed: int = 0,
    channels: Sequence[int] = (),
) -> Tdnn:
    """Make a network with random weights. Its outputs are half as wide as its layers.

    Args:
        mean, deviation: Of the training features.
        width: Of each layer. Its bottleneck is a quarter of this.
        layers: How many factored layers follow the first.
        dropout: In training, each unit's gain is drawn from 1 ± 2 × this.
        seed: Of the weights.
        channels: Of each convolution in front, for features that are a spectrum.
    """
    random, bottleneck = np.random.default_rng(seed), max(width // _NARROWING, 1)

    def matrix(inputs: int, outputs: int) -> Float[np.ndarray, "inputs outputs"]:
        return random.normal(0, inputs**-0.5, (inputs, outputs)).astype(np.float32)

    def layer() -> Layer:
        maps = matrix(2 * width, bottleneck), matrix(2 * bottleneck, width)
        return Layer(*maps, np.zeros(width, np.float32))

    front = tuple(
        Convolution(
            matrix(3 * 4 * inputs, outputs) * np.float32(2**0.5), np.zeros(outputs, np.float32)
        )
        for inputs, outputs in pairwise((_STRIDE, *channels))
    )
    inputs = (len(mean) >> len(front)) * channels[-1] if front else 3 * _STRIDE * len(mean)
    return Tdnn(
        mean=np.asarray(mean, np.float32),
        deviation=np.asarray(deviation, np.float32),
        first=matrix(inputs, width),
        first_bias=np.zeros(width, np.float32),
        layers=tuple(layer() for _ in range(layers)),
        last=matrix(width, max(width // 2, 1)),
        dropout=dropout,
        front=front,
    )


class OutputLayer(Emission):
    """Scores a network's encoded frames by an affine map.

    It has two heads. The first gives the scores. The second is trained by cross-entropy, which
    regularises the layers below, and recognition does not use it.
    """

    weights: Float[Tensor, "2 states width"]
    bias: Float[Tensor, "2 states 1"]

    @staticmethod
    def zeros(states: int, width: int) -> "OutputLayer":
        """Make a layer that gives every state the same score."""
        return OutputLayer(*(np.zeros((2, states, size), np.float32) for size in (width, 1)))

    @property
    def num_states(self) -> int:
        return self.weights.shape[1]

    def head(
        self, number: int, frames: Float[Array, "*shape width"]
    ) -> Float[Array, "*shape states"]:
        """Compute one head's outputs for every state, without `OUTPUT_SCALE`."""
        return frames @ self.weights[number].T + self.bias[number, :, 0]

    def __call__(
        self, frames: Float[Array, "frames width"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        weights, bias = (jnp.asarray(each)[0, states] for each in (self.weights, self.bias))
        return OUTPUT_SCALE * (weights @ frames.T + bias)


def is_network(model: AcousticModel) -> bool:
    """Tell whether a model is an encoder under an `OutputLayer`, with HMMs of its own."""
    return isinstance(model.emission, OutputLayer)
