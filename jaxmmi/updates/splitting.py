"""Growing mixtures by splitting their Gaussians."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.models.gaussians import GaussianMixtures

_PERTURBATION = 0.2  # standard deviations


def split(mixtures: GaussianMixtures, chosen: Bool[np.ndarray, "states mix"]) -> GaussianMixtures:
    """Clone the chosen Gaussians, halve their weights, and move each pair's means apart."""
    weights, means, variances = map(
        np.array, (mixtures.weights, mixtures.means, mixtures.variances)
    )
    needed = (weights > 0).sum(axis=1) + chosen.sum(axis=1)
    extra = [(0, 0), (0, max(needed.max() - weights.shape[1], 0))]
    weights, means = np.pad(weights, extra), np.pad(means, [*extra, (0, 0)])
    variances = np.pad(variances, [*extra, (0, 0)], constant_values=1)

    state, parent = np.nonzero(chosen)
    free_first = np.argsort(weights > 0, axis=1, kind="stable")
    child = free_first[state, np.cumsum(chosen, axis=1)[state, parent] - 1]
    shift = _PERTURBATION * np.sqrt(variances[state, parent])
    weights[state, parent] /= 2
    weights[state, child], variances[state, child] = (
        weights[state, parent],
        variances[state, parent],
    )
    means[state, child] = means[state, parent] - shift
    means[state, parent] += shift
    return GaussianMixtures(jnp.asarray(weights), jnp.asarray(means), jnp.asarray(variances))


def grow(mixtures: GaussianMixtures, sizes: Int[np.ndarray, " states"]) -> GaussianMixtures:
    """Split each state's heaviest Gaussians until it has its size."""
    while True:
        weights = np.asarray(mixtures.weights)
        missing = sizes - (weights > 0).sum(axis=1)
        if missing.max() <= 0:
            return mixtures
        rank = np.argsort(np.argsort(-weights, axis=1, kind="stable"), axis=1)
        mixtures = split(mixtures, (rank < missing[:, None]) & (weights > 0))


def affordable_sizes(
    occupancy: Float[np.ndarray, " states"], most: int, frames_per_gaussian: float
) -> Int[np.ndarray, " states"]:
    """`most` Gaussians for each state, or as many as its data can support."""
    return np.clip(occupancy // frames_per_gaussian, 1, most).astype(int)
