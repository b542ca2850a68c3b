"""Estimating a `Refinement` from aligned speech: correlations and durations."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import HmmSet, Tying
from jaxmmi.speech.datasets.alignments import Aligned, AlignedShards, aligned_states
from jaxmmi.speech.kernels import inner_kernel
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.search.alignment import joined
from jaxmmi.speech.search.refinement import Gaussians, Refinement
from jaxmmi.speech.training.ml.trees import frame_sums, group_sums

_UNCORRELATED_FRAMES = 150.0  # added to each Gaussian's, which are too few for a full matrix
_PHONE_TOKENS = 10.0  # of its phone's durations, added to each HMM's
_ROUNDING_VARIANCE = 0.01  # of a log duration, from counting whole frames
_GAUSSIANS_AT_ONCE = 512


def estimate_refinement(
    mixtures: GaussianMixtures, tying: Tying, shards: AlignedShards
) -> Refinement:
    """Estimate it in one pass, in which a frame counts for the likeliest Gaussian of its state."""
    present, hmms = np.asarray(mixtures.weights) > 0, tying.hmms
    gaussians = Gaussians.of(mixtures, present)
    count, dim = gaussians.means.shape

    def summary(aligned: list[Aligned]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states = np.concatenate([aligned_states(each, tying, {}) for each in aligned])
        order = np.argsort(states, kind="stable")  # so that a pass reads the sums once
        frames = np.vstack([each.features for each in aligned])
        whole = joined([each.alignment for each in aligned])
        lengths = frame_sums(np.log(whole.duration)[:, None])
        by_hmm = group_sums(lengths, whole.hmms(tying), len(hmms.phone))
        return *gaussians.residuals(frames[order], states[order]), by_hmm

    products = np.zeros((count, dim * (dim + 1) // 2))  # float32's rounding could outweigh τ
    durations = np.zeros((len(hmms.phone), 3))
    for best, residuals, by_hmm in track(shards.summaries(summary), "Refining", shards.count):
        _add_products(best, residuals, products)
        durations += by_hmm
    parts = np.split(products, range(_GAUSSIANS_AT_ONCE, count, _GAUSSIANS_AT_ONCE))
    whitening = np.vstack([_whitening(part, dim) for part in parts])
    return Refinement(present, whitening, _log_normals(durations, hmms))


@inner_kernel
def _add_products(
    gaussian: Int[np.ndarray, " frames"],
    residuals: Float[np.ndarray, "frames dim"],
    products: Float[np.ndarray, "gaussians triangle"],
) -> None:
    """Add the lower triangle of each frame's zzᵀ to its Gaussian's."""
    for t in range(len(gaussian)):
        z, rest = residuals[t], products[gaussian[t]]
        for row in range(len(z)):
            factor = z[row]
            for column in range(row + 1):
                rest[column] += factor * z[column]
            rest = rest[row + 1 :]


def _whitening(
    products: Float[np.ndarray, "gaussians triangle"], dim: int
) -> Float[np.ndarray, "gaussians triangle"]:
    """Find L⁻¹, where LLᵀ is Σzzᵀ + τI scaled to a unit diagonal."""
    rows, columns = np.tril_indices(dim)
    scatter = np.zeros((len(products), dim, dim))
    scatter[:, rows, columns] = scatter[:, columns, rows] = products
    scatter += _UNCORRELATED_FRAMES * np.eye(dim)
    deviations = np.sqrt(scatter.diagonal(axis1=1, axis2=2))
    factors = np.linalg.cholesky(scatter / deviations[:, None] / deviations[..., None])
    return np.linalg.inv(factors)[:, rows, columns].astype(np.float16)


def _log_normals(sums: Float[np.ndarray, "hmms 3"], hmms: HmmSet) -> Float[np.ndarray, "hmms 2"]:
    """Give each HMM's mean and variance, drawn towards its phone's, and that towards all."""
    by_phone = group_sums(sums, hmms.phone, hmms.phone.max() + 1) + sums.sum(0) / sums[:, 0].sum()
    sums = sums + _PHONE_TOKENS * (by_phone / by_phone[:, :1])[hmms.phone]
    mean, square = (sums[:, 1:] / sums[:, :1]).T
    return np.column_stack([mean, square - mean**2 + _ROUNDING_VARIANCE]).astype(np.float32)
