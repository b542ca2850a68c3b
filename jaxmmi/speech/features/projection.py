"""Features from cepstra in their context: deltas, or a projection found by LDA and MLLT."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmmi.arrays import offsets, ranges

NO_PROJECTION = np.zeros((0, 0), np.float32)

_MLLT_SWEEPS = 20
_RIDGE = 1e-6


def add_deltas(features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames 3*dim"]:
    """The features, their deltas and their accelerations, as HTK computes them by default."""
    first = deltas(features)
    return np.concatenate([features, first, deltas(first)], axis=1)


def deltas(
    features: Float[np.ndarray, "frames dim"], window: int = 2, simple: bool = False
) -> Float[np.ndarray, "frames dim"]:
    """The least-squares slope over `window` frames on each side, with the edge frames repeated.

    That is Σ k (x[t+k] - x[t-k]) / (2 Σ k²) for k from 1 to `window`. With `simple`, it is the
    slope between the two ends of the window.
    """
    padded = np.concatenate([features[:1]] * window + [features] + [features[-1:]] * window)

    def difference(k: int) -> Float[np.ndarray, "frames dim"]:
        return padded[window + k :][: len(features)] - padded[window - k :][: len(features)]

    if simple:
        return difference(window) / (2 * window)
    steps = range(2, window + 1)
    total = sum((k * difference(k) for k in steps), start=difference(1))
    return total / (2 + 2 * sum(k * k for k in steps))


def _statics(features: Float[np.ndarray, "frames dim"]) -> int:
    """The other two thirds of a frame are deltas."""
    return features.shape[1] // 3


def splice(
    features: Float[np.ndarray, "frames dim"], reach: int, lengths: Sequence[int] = ()
) -> Float[np.ndarray, "frames spliced"]:
    """Each frame's cepstra beside those of `reach` frames on each side. The edges repeat.

    With `lengths`, the frames are those of several utterances, end to end.
    """
    cepstra, width = features[:, : _statics(features)], 2 * reach + 1
    counts = np.array(lengths or [len(features)])
    first, padded = offsets(counts), offsets(counts + 2 * reach)
    owner = np.repeat(np.arange(len(counts)), counts + 2 * reach)
    source = (np.arange(padded[-1]) - padded[owner] - reach).clip(0, counts[owner] - 1)
    # With the edges repeated, a frame and its neighbours are one run of numbers.
    runs = sliding_window_view(cepstra[first[owner] + source].ravel(), width * cepstra.shape[1])
    return runs[:: cepstra.shape[1]][ranges(padded[:-1], counts)]


def project(
    features: Float[np.ndarray, "frames dim"],
    projection: Float[np.ndarray, "spliced new"],
    lengths: Sequence[int] = (),
) -> Float[np.ndarray, "frames new"]:
    if not projection.size:
        return features
    return splice(features, len(projection) // _statics(features) // 2, lengths) @ projection


def project_all(
    utterances: Sequence[Float[np.ndarray, "frames dim"]],
    projection: Float[np.ndarray, "spliced new"],
) -> Float[np.ndarray, "all_frames new"]:
    """Several utterances, end to end."""
    return project(np.concatenate(utterances), projection, [*map(len, utterances)])


def lda(
    counts: Float[np.ndarray, " classes"],
    within: Float[np.ndarray, "spliced spliced"],
    means: Float[np.ndarray, "classes spliced"],
    dim: int,
) -> Float[np.ndarray, "spliced dim"]:
    """The directions of most variance between classes, with unit variance within them."""
    between = np.cov(means.T, aweights=counts, bias=True)
    ridge = _RIDGE * within.diagonal().mean() * np.eye(len(within))
    return scipy.linalg.eigh(between, within + ridge)[1][:, ::-1][:, :dim]


def mllt(
    counts: Float[np.ndarray, " classes"], covariances: Float[np.ndarray, "classes dim dim"]
) -> Float[np.ndarray, "dim dim"]:
    """The map A after which diagonal covariances lose least: the maximum of
    N log |A| - ½ Σ n log |diag(Aᵀ Σ A)|, found a column at a time."""
    dim = covariances.shape[1]
    flat, matrix = (covariances + _RIDGE * np.eye(dim)).reshape(len(counts), -1), np.eye(dim)
    for _, index in np.ndindex(_MLLT_SWEEPS, dim):
        variances = flat @ np.outer(matrix[:, index], matrix[:, index]).ravel()
        scatter = ((counts / variances) @ flat).reshape(dim, dim)
        cofactors = np.linalg.inv(matrix)[index]
        column = np.linalg.solve(scatter, cofactors)
        matrix[:, index] = column * np.sqrt(counts.sum() / (cofactors @ column))
    return matrix
