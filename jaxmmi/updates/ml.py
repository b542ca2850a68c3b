"""The maximum-likelihood update."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmmi.models.acoustic import AcousticModel, Scalar
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.counts import (
    POOLINGS,
    CountRows,
    Floor,
    Pooling,
    moments,
    new_variances,
    normalised,
    ratio,
)
from jaxmmi.updates.probabilities import floored
from jaxmmi.updates.update import (
    Report,
    Statistics,
    Update,
    check_choice,
    check_not_negative,
    emission_of,
)

_MIN_WEIGHT = 1e-5


def ml_transitions(old: CountRows, counts: CountRows, floor: Scalar) -> CountRows:
    """a′_ij = n_ij / Σ_k n_ik, and at least `floor`. A row with no counts stays."""
    seen = counts.any(axis=-1, keepdims=True)
    return jnp.where(seen, floored(normalised(counts), old > 0, floor), old)


class BaumWelch(Update):
    variance_floor: Floor | None
    min_occupancy: Scalar
    transition_floor: Scalar
    pooling: Pooling = eqx.field(static=True)

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, GaussianMixtures, "maximum_likelihood")
        occupancy, first, second = moments(statistics.ml.emission.parameters, old.means)
        weights = normalised(occupancy[..., 0])
        weights = normalised(jnp.where(weights > _MIN_WEIGHT, weights, 0))
        updated = (occupancy > self.min_occupancy) & (weights[..., None] > 0)
        shift = ratio(first, occupancy)
        estimates = ratio(second, occupancy) - shift**2
        variances, low = new_variances(
            estimates, updated * occupancy, old, self.pooling, self.variance_floor
        )
        new = replace(
            old,
            weights=jnp.where(weights.any(axis=1, keepdims=True), weights, old.weights),
            means=jnp.where(updated, old.means + shift, old.means),
            variances=variances,
        )
        counts = statistics.ml.transitions
        transitions = ml_transitions(model.transitions, counts, self.transition_floor)
        report = {
            "floored_variances": low,
            "unchanged_gaussians": ((new.weights > 0) & ~updated[..., 0]).sum(),
        }
        return replace(model, emission=new, transitions=transitions), state, report


def maximum_likelihood(
    *,
    variance_floor: Floor | None = None,
    min_occupancy: Scalar = 0.0,
    transition_floor: Scalar = 0.0,
    pooling: Pooling = "gaussian",
) -> Update:
    """Baum-Welch: each parameter becomes its weighted average under `statistics.ml`.

    A state with no data stays as it is, and a Gaussian whose weight falls to 1e-5 is removed.

    Args:
        variance_floor: As in `ebw`.
        min_occupancy: A Gaussian with no more frames than this keeps its mean and variance.
        transition_floor: The least probability of a transition that the model allows.
        pooling: Whether a variance belongs to a "gaussian" or a "state", or is "global". It is not
            read from the model, since after a flat start or a split unpooled variances are equal.

    Example:
        >>> rule = updates.maximum_likelihood(min_occupancy=3.0)
    """
    check_not_negative(min_occupancy=min_occupancy, transition_floor=transition_floor)
    check_choice("pooling", pooling, POOLINGS)
    return BaumWelch(variance_floor, min_occupancy, transition_floor, pooling)
