"""Watching training: whether its lattices are stale, and how far the model has moved.

The measures of movement are from Wegmann (2010), section 2 and the appendix.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures

Metrics = Sequence[Mapping[str, Any]]
"""The lines of a run's metrics.jsonl."""

_STALE_GAP = 0.5
_ERROR_RISE = 1.15
_RISEN_MEASUREMENTS = 3


def drift_warning(lines: Metrics, regime: object) -> str:
    """Say if these discriminative iterations trained on stale lattices. Empty if all is well."""
    if regime not in ("never", "marks") or not any(line.get("lattice_age") for line in lines):
        return ""
    sign = _wide_gap(lines) or _rising_errors(lines)
    return sign and (
        f"The lattices have gone stale: {sign}. Training on them further is likely to make the "
        "model worse. hypotheses.refresh=adaptive cures this."
    )


def _wide_gap(lines: Metrics) -> str:
    for line in lines:
        if line.get("relative_gap", 0) > _STALE_GAP:
            return (
                f"at iteration {line['iteration']} they hid {min(line['relative_gap'], 1):.0%} "
                "of the loss that a fresh search finds"
            )
    return ""


def _rising_errors(lines: Metrics) -> str:
    measured = [line for line in lines if "dev_wer" in line]
    earlier, recent = measured[:-_RISEN_MEASUREMENTS], measured[-_RISEN_MEASUREMENTS:]
    if not earlier:
        return ""
    best, last = min(earlier, key=lambda line: line["dev_wer"]), recent[-1]
    risen = all(line["dev_wer"] > _ERROR_RISE * best["dev_wer"] for line in recent)
    if not risen or last["objective"] <= best["objective"]:
        return ""
    return (
        f"since iteration {best['iteration']} the objective has risen, but so has the development "
        f"error, from {best['dev_wer']:.2f}% to {last['dev_wer']:.2f}%"
    )


def distance(first: AcousticModel, second: AcousticModel) -> float | None:
    """Compute the Euclidean distance over all parameters, or None if the sizes differ."""
    ours, theirs = (jax.tree.leaves(eqx.filter(m, eqx.is_inexact_array)) for m in (first, second))
    if [array.shape for array in ours] != [array.shape for array in theirs]:
        return None
    squares = (
        np.square(np.subtract(a, b), dtype=float).sum() for a, b in zip(ours, theirs, strict=True)
    )
    return float(np.sqrt(sum(squares)))


def scatter_shape(mixtures: GaussianMixtures) -> tuple[float, float] | None:
    """Compute log √det T and √(λmax / λmin) of the means' scatter T, or None if T is singular."""
    means = np.asarray(mixtures.means, float)[np.asarray(mixtures.weights) > 0]
    spreads = np.linalg.svd(means - means.mean(axis=0), compute_uv=False) / np.sqrt(len(means))
    if len(means) <= means.shape[1] or spreads[-1] <= 1e-12 * spreads[0]:
        return None
    return float(np.log(spreads).sum()), float(spreads[0] / spreads[-1])


def variance_volumes(mixtures: GaussianMixtures) -> Float[np.ndarray, " states"]:
    """Compute log Π σ of each state, averaged over its Gaussians by weight."""
    volumes = np.log(np.asarray(mixtures.variances, float)).sum(axis=-1) / 2
    return (np.asarray(mixtures.weights) * volumes).sum(axis=1)


def twin_distance(mixtures: GaussianMixtures) -> float | None:
    """Find the median Mahalanobis distance to the nearest other mean of a state, if any has two."""
    nearest = []
    arrays = map(np.asarray, (mixtures.weights > 0, mixtures.means, mixtures.variances))
    for present, means, variances in zip(*arrays, strict=True):
        squares = (means[present, None] - means[present]) ** 2 / variances[present, None]
        nearest += np.sort(squares.sum(axis=-1))[:, 1:2].ravel().tolist()
    return float(np.sqrt(np.median(nearest))) if nearest else None


def movement(
    ml: AcousticModel, previous: AcousticModel, model: AcousticModel, each_state: bool
) -> dict[str, Any]:
    """Take whichever measures of movement apply to this kind of model, by their metrics' names."""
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
