"""The ML update that lets Gaussians follow a change in the features."""

from dataclasses import replace

import jax.numpy as jnp

from jaxmmi.models.acoustic import Scalar
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.counts import (
    Floor,
    GaussianSums,
    Pooling,
    floor_or_default,
    moments,
    pooled_variances,
    ratio,
)

_AT_FLOOR = 1.01


def rescaled(
    mixtures: GaussianMixtures,
    before: GaussianSums,
    after: GaussianSums,
    floor: Floor | None = None,
    pooling: Pooling | None = None,
    min_occupancy: Scalar = 10.0,
) -> GaussianMixtures:
    """Move each Gaussian as its ML estimate moves between two sets of statistics.

        μ′ = μ + μ_after - μ_before          σ′² = σ² σ²_after / σ²_before

    For an ML model this is ML re-estimation. Any other keeps what discriminative training gave it.
    A variance at the floor stays there, and a Gaussian with too few frames stays as it is.
    """
    floor = floor_or_default(floor, mixtures)
    counts = jnp.where(before[..., :1] > min_occupancy, before[..., :1], 0)

    def estimates(sums: GaussianSums) -> tuple:
        _, first, second = moments(sums, mixtures.means)
        shift = ratio(first, counts)
        variances = pooled_variances(ratio(second, counts) - shift**2, counts, mixtures, pooling)
        return shift, jnp.maximum(variances, floor)

    (old_shift, old_variances), (new_shift, new_variances) = estimates(before), estimates(after)
    variances = jnp.maximum(mixtures.variances * ratio(new_variances, old_variances), floor)
    free = (mixtures.variances > _AT_FLOOR * floor) & (old_variances > 0)
    return replace(
        mixtures,
        means=mixtures.means + (new_shift - old_shift),
        variances=jnp.where(free, variances, mixtures.variances),
    )
