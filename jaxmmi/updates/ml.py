"""The maximum-likelihood update."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxmmi.models.acoustic import AcousticModel, Tensor
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.probabilities import Rows, floored
from jaxmmi.updates.update import (
    Pooling,
    Report,
    Statistics,
    Update,
    moments,
    new_variances,
    normalised,
    ratio,
)

_MIN_WEIGHT = 1e-5


def ml_transitions(old: Rows, counts: Rows, floor: float) -> Rows:
    """Each row becomes its share of the counts. A row with none stays."""
    seen = counts.any(axis=-1, keepdims=True)
    return jnp.where(seen, floored(normalised(counts), old > 0, floor), old)


class BaumWelch(Update):
    """Each parameter becomes its weighted average over the data. A state with no data stays."""

    variance_floor: Float[Tensor, " dim"]
    min_occupancy: float = 0.0  # a Gaussian with no more than this keeps its mean and variance
    transition_floor: float = 0.0
    pooling: Pooling = "gaussian"

    @property
    def needs_transitions(self) -> bool:
        return True

    def update(
        self, model: AcousticModel[GaussianMixtures], statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old, counts = model.emission, statistics.ml
        count, first, second = moments(counts.emission.parameters, old)
        weights = normalised(count[..., 0])
        weights = normalised(jnp.where(weights > _MIN_WEIGHT, weights, 0))
        moved = (count > self.min_occupancy) & (weights[..., None] > 0)
        shift = ratio(first, count)
        variances, low = new_variances(
            old, ratio(second, count) - shift**2, moved * count, self.pooling, self.variance_floor
        )
        new = replace(
            old,
            weights=jnp.where(weights.any(axis=1, keepdims=True), weights, old.weights),
            means=jnp.where(moved, old.means + shift, old.means),
            variances=variances,
        )
        transitions = ml_transitions(model.transitions, counts.transitions, self.transition_floor)
        report = {
            "floored_variances": low,
            "unchanged_gaussians": ((new.weights > 0) & ~moved[..., 0]).sum(),
        }
        return AcousticModel(new, transitions), state, report
