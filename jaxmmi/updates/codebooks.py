"""Codebooks, by k-means."""

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans

from jaxmmi.models.discrete import Codebook

_CONVERGED = 2e-3  # the change in the mean distance to a codeword, in deviations


def find_codebook(
    frames: Float[np.ndarray, "frames dim"], projection: Float[np.ndarray, "dim width"], size: int
) -> Codebook:
    """By k-means from evenly spaced distinct vectors. If those are few, so are the codewords."""
    vectors = frames @ projection
    distinct = np.unique(vectors, axis=0)
    size = min(size, len(distinct))
    first = distinct[(2 * np.arange(size) + 1) * len(distinct) // (2 * size)]
    codewords = kmeans(vectors, first, thresh=_CONVERGED)[0] if size > 1 else first
    return Codebook(projection, codewords)
