"""Codebooks by k-means, and the smoothing of counts over neighbouring codewords."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.cluster.vq import kmeans

from jaxmmi.models.acoustic import Tensor
from jaxmmi.models.discrete import Codebook
from jaxmmi.models.gaussians import PRECISION

_CONVERGED = 2e-3  # the change in the mean distance to a codeword, in deviations
_WIDTH = 1.0
_LEAST_SPACING = 1e-6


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


def neighbourhoods(
    codebook: Codebook, width: float = _WIDTH
) -> Float[Array, "codewords codewords"]:
    """K(u, v) ∝ exp(-|c_u - c_v|² / s_u²), where s_u is the distance from c_u to its nearest."""
    codewords = jnp.asarray(codebook.codewords)
    squares = ((codewords[:, None] - codewords) ** 2).sum(axis=-1)
    others = ~jnp.eye(len(codewords), dtype=bool)
    spacing = squares.min(axis=1, keepdims=True, where=others, initial=jnp.inf)
    return jax.nn.softmax(-squares / jnp.maximum(width * spacing, _LEAST_SPACING))


def smoothed(
    counts: Float[Tensor, "states codewords"],
    codebook: Codebook,
    share: Float[Tensor, "states 1"],
    width: float = _WIDTH,
) -> Float[Array, "states codewords"]:
    """(1 - share) n + share · nK: that share of each count is spread over its neighbourhood."""
    spread = jnp.matmul(counts, neighbourhoods(codebook, width), precision=PRECISION)
    return spread * share + counts * (1 - share)
