"""How far, and which way, training has moved a model: Wegmann (2010), section 2 and appendix."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures


def distance(first: AcousticModel, second: AcousticModel) -> float | None:
    """Euclidean, over all parameters. Models of different sizes have none."""
    ours, theirs = (jax.tree.leaves(eqx.filter(m, eqx.is_inexact_array)) for m in (first, second))
    if [array.shape for array in ours] != [array.shape for array in theirs]:
        return None
    squares = (
        np.square(np.subtract(a, b), dtype=float).sum() for a, b in zip(ours, theirs, strict=True)
    )
    return float(np.sqrt(sum(squares)))


def scatter_shape(mixtures: GaussianMixtures) -> tuple[float, float] | None:
    """log √det T and √(λmax / λmin), of the means' scatter T. A flat one has neither."""
    means = np.asarray(mixtures.means, float)[np.asarray(mixtures.weights) > 0]
    spreads = np.linalg.svd(means - means.mean(axis=0), compute_uv=False) / np.sqrt(len(means))
    if len(means) <= means.shape[1] or spreads[-1] <= 1e-12 * spreads[0]:
        return None
    return float(np.log(spreads).sum()), float(spreads[0] / spreads[-1])


def variance_volumes(mixtures: GaussianMixtures) -> Float[np.ndarray, " states"]:
    """log Π σ of each state, averaged over its Gaussians by weight."""
    volumes = np.log(np.asarray(mixtures.variances, float)).sum(axis=-1) / 2
    return (np.asarray(mixtures.weights) * volumes).sum(axis=1)


def movement(
    ml: AcousticModel, previous: AcousticModel, model: AcousticModel, each_state: bool
) -> dict[str, Any]:
    """Whichever of the measures apply to this kind of model."""
    found: dict[str, Any] = {
        "distance_from_ml": distance(model, ml),
        "distance_from_previous": distance(model, previous),
    }
    if isinstance(model.emission, GaussianMixtures):
        before, after = scatter_shape(ml.emission), scatter_shape(model.emission)
        if before and after:
            found |= {"scatter_log_volume": after[0] - before[0], "scatter_elongation": after[1]}
        change = variance_volumes(model.emission) - variance_volumes(ml.emission)
        found["variance_volume_quartiles"] = np.percentile(change, [25, 50, 75]).round(4).tolist()
        found["variance_volumes"] = change.round(3).tolist() if each_state else None
    return {name: value for name, value in found.items() if value is not None}
