"""fMMI's encoder: a learned offset to each frame (Povey et al., 2005)."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Encoder, Tensor
from jaxmmi.models.gaussians import PRECISION, GaussianMixtures

CONTEXTS = ((0,), (-1,), (1,), (-2, -3), (2, 3), (-4, -5), (4, 5), (-6, -7, -8), (6, 7, 8))
"""Groups of neighbouring frames, by their distance. Each group has parameters of its own."""

_CLUSTERING_PASSES = 10


class FeatureOffset(Encoder):
    """Adds to each frame an offset that depends on where it and its neighbours lie.

        y_t = x_t + s Σ_c mean_{u in c} Σ_g γ_g(x_{t+u}) (b_gc + a_gc (x_{t+u} - μ_g) / σ_g)

    Here c is one of `CONTEXTS`, and γ_g is the posterior of Gaussian g in a fixed mixture. Products
    are taken dimension by dimension. Only b and a are trained. `feature_offset` makes one.

    Attributes:
        mixture: The fixed Gaussians, as one state.
        deviation: s, the features' standard deviation.
        biases: b.
        slopes: a.
    """

    mixture: GaussianMixtures
    deviation: Float[Tensor, " dim"]
    biases: Float[Tensor, "gaussians contexts dim"]
    slopes: Float[Tensor, "gaussians contexts dim"]

    def __call__(
        self,
        features: Float[Array, "frames dim"],
        length: Int[Array, ""],
        speaker: Int[Array, ""],
        key: PRNGKeyArray | None,
    ) -> Float[Array, "frames dim"]:
        return self.encode_packed(features, (jnp.arange(len(features)) < length).astype(int))

    def encode_packed(
        self, features: Float[Array, "frames dim"], utterance: Int[Array, " frames"]
    ) -> Float[Array, "frames dim"]:
        """Encode several utterances, whose frames are numbered by `utterance`, or 0 in padding."""
        mixture, deviation = jax.lax.stop_gradient((self.mixture, self.deviation))
        posteriors = jax.nn.softmax(mixture.prepared().components(features, jnp.zeros(1, int))[0].T)

        # b + a (x - μ) / σ is linear in x, so two matrix products sum it over the Gaussians.
        gains = self.slopes / jnp.sqrt(mixture.variances[0, :, None])
        constants = self.biases - gains * mixture.means[0, :, None]
        constant, gain = (
            jnp.einsum("tg,gcd->tcd", posteriors, each, precision=PRECISION)
            for each in (constants, gains)
        )
        terms = jnp.unstack(constant + gain * features[:, None], axis=1)

        def neighbour(term: Array, distance: int) -> Array:
            same = (utterance > 0) & (_shifted(utterance, distance) == utterance)
            return jnp.where(same[:, None], _shifted(term, distance), 0)

        parts = (
            neighbour(term, distance) / len(context)
            for term, context in zip(terms, CONTEXTS, strict=True)
            for distance in context
        )
        return features + deviation * reduce(jnp.add, parts)


def _shifted(rows: Array, distance: int) -> Array:
    """Row t becomes row t + distance, or 0 beyond the ends."""
    padding = [(-distance, distance, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    return jax.lax.pad(rows, jnp.zeros((), rows.dtype), padding)


def feature_offset(
    mixtures: GaussianMixtures,
    gaussians: int = 128,
    occupancy: Float[Tensor, " states"] | None = None,
) -> FeatureOffset:
    """Make an offset of zero, whose Gaussians are clusters of a model's own.

    Args:
        mixtures: The emission of the model that is to be trained.
        gaussians: The most clusters to make.
        occupancy: Each state's frames in training. By default all states count equally.

    Example:
        >>> model = dataclasses.replace(model, encoder=jaxmmi.feature_offset(model.emission, 32))
    """
    if not isinstance(mixtures, GaussianMixtures):
        raise InputError(f"fMMI needs GaussianMixtures, not a {type(mixtures).__name__}")
    if gaussians < 1:
        raise InputError(f"fMMI needs at least 1 Gaussian, not {gaussians}")
    counts = np.asarray(mixtures.weights, np.float64)
    if occupancy is not None:
        counts = counts * (np.asarray(occupancy)[:, None] + 1)
    present = counts > 0
    means, variances = (np.asarray(x, float)[present] for x in (mixtures.means, mixtures.variances))
    clusters = _clustered(counts[present], means, variances, gaussians)
    (overall,) = _clustered(counts[present], means, variances, 1)[2]
    zeros = np.zeros((len(clusters[0]), len(CONTEXTS), len(overall)), np.float32)
    mixture = GaussianMixtures(*(part[None].astype(np.float32) for part in clusters))
    return FeatureOffset(mixture, np.sqrt(overall).astype(np.float32), zeros, zeros.copy())


def _clustered(
    counts: Float[np.ndarray, " n"],
    means: Float[np.ndarray, "n dim"],
    variances: Float[np.ndarray, "n dim"],
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the weights, means and variances of at most `size` clusters of Gaussians, by k-means.

    A Gaussian joins the cluster under which its frames are likeliest.
    """
    moments = np.hstack([np.ones((len(counts), 1)), means, means**2 + variances])
    random = np.random.default_rng(0)
    prior = counts / counts.sum()
    seeds = random.choice(len(counts), min(size, len(counts)), replace=False, p=prior)
    centres, spreads = means[seeds], variances[seeds]
    for _ in range(_CLUSTERING_PASSES):
        constant = (np.log(spreads) + centres**2 / spreads).sum(axis=1, keepdims=True)
        costs = moments @ np.hstack([constant, -2 * centres / spreads, 1 / spreads]).T
        sums = np.zeros((len(centres), moments.shape[1]))
        np.add.at(sums, costs.argmin(axis=1), prior[:, None] * moments)
        weights, first, second = np.split(sums[sums[:, 0] > 0], [1, 1 + means.shape[1]], axis=1)
        centres = first / weights
        spreads = second / weights - centres**2
    return weights[:, 0], centres, spreads


def blank_offset() -> FeatureOffset:
    """Make an offset with the right structure and no values, to load arrays into."""
    blank = np.zeros(1)
    return FeatureOffset(GaussianMixtures(blank, blank, blank), blank, blank, blank)
