"""Growing mixtures by splitting their Gaussians."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians

_PERTURBATION = 0.2  # standard deviations
_FRAMES_PER_GAUSSIAN = 20
_OCCUPANCY_POWER = 0.25


def with_width(mixtures: GaussianMixtures, width: int) -> GaussianMixtures:
    """Store the same mixtures in arrays of at least this width, and no wider than they need."""
    arrays = [np.asarray(array) for array in (mixtures.weights, mixtures.means, mixtures.variances)]
    used = np.flatnonzero(arrays[0].any(axis=0))[-1] + 1
    extra = [(0, 0), (0, max(width - used, 0)), (0, 0)]
    padded = (
        np.pad(array[:, :used], extra[: array.ndim], constant_values=absent)
        for array, absent in zip(arrays, (0, 0, 1), strict=True)
    )
    return GaussianMixtures(*padded, best_only=mixtures.best_only)


def split(mixtures: GaussianMixtures, chosen: Bool[np.ndarray, "states mix"]) -> GaussianMixtures:
    """Clone the chosen Gaussians, halve their weights, and move each pair's means apart."""
    needed = (np.asarray(mixtures.weights) > 0).sum(axis=1) + chosen.sum(axis=1)
    wider = with_width(mixtures, max(needed.max(), chosen.shape[1]))
    weights, means, variances = map(np.array, (wider.weights, wider.means, wider.variances))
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
    return GaussianMixtures(weights, means, variances, best_only=mixtures.best_only)


def grow(mixtures: GaussianMixtures, sizes: Int[np.ndarray, " states"]) -> GaussianMixtures:
    """Split each state's heaviest Gaussians until it has its size."""
    while True:
        weights = np.asarray(mixtures.weights)
        missing = sizes - (weights > 0).sum(axis=1)
        if missing.max() <= 0:
            return mixtures
        rank = np.argsort(np.argsort(-weights, axis=1, kind="stable"), axis=1)
        mixtures = split(mixtures, (rank < missing[:, None]) & (weights > 0))


def most_confused(
    mixtures: GaussianMixtures, surplus: Float[np.ndarray, "states mix"], fraction: float
) -> Bool[np.ndarray, "states mix"]:
    """Choose the Gaussians whose numerator occupancy most exceeds the denominator's.

    Valtchev et al. (1997), section 2.3.
    """
    rank = np.argsort(np.argsort(-surplus, axis=None, kind="stable")).reshape(surplus.shape)
    return (rank < round(fraction * count_gaussians(mixtures))) & (surplus > 0)


def largest_size(size: int, by_occupancy: bool) -> int:
    """Give the most Gaussians that a state may get. All are padded to it, so it bounds the cost."""
    return size * 3 // 2 if by_occupancy else size


def affordable_sizes(
    occupancy: Float[np.ndarray, " states"], size: int, by_occupancy: bool = False
) -> Int[np.ndarray, " states"]:
    """Give each state `size` Gaussians, or about so many on average, as far as its data allows."""
    fraction = np.maximum(occupancy, 1) ** (_OCCUPANCY_POWER * by_occupancy)
    wanted = np.minimum(
        np.round(size * fraction / fraction.mean()), largest_size(size, by_occupancy)
    )
    return np.minimum(occupancy // _FRAMES_PER_GAUSSIAN, wanted).clip(1).astype(int)
