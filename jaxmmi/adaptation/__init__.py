"""Speaker adaptation: fMLLR transforms of the features, and MAP estimates of the Gaussians."""

from jaxmmi.adaptation.fmllr import (
    FmllrStatistics,
    apply_transform,
    estimate_fmllr,
    fmllr_objective,
    fmllr_statistics,
)
from jaxmmi.adaptation.gaussians import gaussian_posteriors, gaussian_statistics, map_estimate

__all__ = [
    "FmllrStatistics",
    "apply_transform",
    "estimate_fmllr",
    "fmllr_objective",
    "fmllr_statistics",
    "gaussian_posteriors",
    "gaussian_statistics",
    "map_estimate",
]
