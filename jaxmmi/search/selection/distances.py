"""Distances between Gaussians, and the polynomials that let compiled loops over them vectorise.

The C library's exp and erfc take one number at a time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from jaxmmi.kernels import inner_kernel, subroutine

VECTOR = 8  # floats. Rows are padded to a multiple

_KNEE = np.float32(3)
_FARTHEST = np.float32(32)  # exp(-32) is nothing beside the terms that it is added to
_SQUARINGS = 5


def _coefficients(fit: Chebyshev) -> Float[np.ndarray, " terms"]:
    return fit.convert(kind=Polynomial).coef[::-1].astype(np.float32)


_TAIL = _coefficients(
    Chebyshev.interpolate(lambda t: erfcx(_KNEE * (1 / t - 1) / np.sqrt(2)) / (2 * t), 8, (0, 1))
)
_DECAY = _coefficients(
    Chebyshev.interpolate(lambda x: np.exp(-x / 2**_SQUARINGS), 6, (0, float(_FARTHEST)))
)


@subroutine
def scaled_tail(x: np.float32) -> np.float32:
    """The mass of a standard normal above x ≥ 0, divided by exp(-x²/2)."""
    t, value = _KNEE / (_KNEE + x), np.float32(0)
    for index in range(len(_TAIL)):
        value = value * t + _TAIL[index]
    return value * t


@subroutine
def exp_minus(x: np.float32) -> np.float32:
    """exp(-x), for x ≥ 0."""
    x, value = min(x, _FARTHEST), np.float32(0)
    for index in range(len(_DECAY)):
        value = value * x + _DECAY[index]
    for _ in range(_SQUARINGS):
        value *= value
    return value


_ZERO, _HALF, _ONE, _TINY = np.array([0, 0.5, 1, 1e-12], np.float32)
_SMALLEST = np.finfo(np.float64).tiny


class Shapes(NamedTuple):
    """Gaussians laid out for computing distances.

    The dimensions are padded to whole SIMD vectors with standard normals, which add no distance.
    """

    rows: Float[np.ndarray, "gaussians 4 dim"]  # μ, σ, 1/σ and log σ
    by_overlap: bool  # else by divergence


def shapes_of(
    means: Float[np.ndarray, "gaussians dim"],
    variances: Float[np.ndarray, "gaussians dim"],
    by_overlap: bool,
) -> Shapes:
    padding = [(0, 0), (0, -means.shape[1] % VECTOR)]
    deviations = np.sqrt(np.pad(variances, padding, constant_values=1))
    rows = [np.pad(means, padding), deviations, 1 / deviations, np.log(deviations)]
    return Shapes(np.stack(rows, axis=1, dtype=np.float32), by_overlap)


@subroutine
def _overlap(
    ratio: np.float32, log_ratio: np.float32, apart: np.float32
) -> tuple[np.float32, np.float32]:
    """∫ min(g, h) as `factor` exp(-`exponent`), so that distant means do not underflow.

    g's deviation is `ratio` ≤ 1 times h's, and the means are `apart` of h's deviations. The two
    cross where z² - w² = -2 log ratio, with z and w = ratio z - apart in g's and h's own units.
    The lower is h between those two points, and g outside. With equal variances one is at -∞.
    """
    narrowing, excess = max(_ONE - ratio * ratio, _TINY), -(log_ratio + log_ratio)
    root = max(ratio * apart + np.sqrt(apart * apart + narrowing * excess), _TINY)
    z_near, z_far = (apart * apart + excess) / root, root / narrowing
    w_near, w_far = ratio * z_near - apart, ratio * z_far + apart
    exponent, far_exponent = _HALF * w_near * w_near, _HALF * w_far * w_far
    far = exp_minus(far_exponent - exponent) * (ratio * scaled_tail(z_far) - scaled_tail(w_far))
    outside, inside = ratio * scaled_tail(z_near) + far, scaled_tail(abs(w_near))
    if w_near > _ZERO:  # h's mean lies between the crossings
        return _ONE + exp_minus(exponent) * (outside - inside), _ZERO
    return outside + inside, exponent


@subroutine
def _overlap_distance(
    g: Float[np.ndarray, "4 dim"], h: Float[np.ndarray, "4 dim"], factors: Float[np.ndarray, " dim"]
) -> float:
    """δ = Σ_d -log ∫ min(g_d, h_d): Povey and Woodland (1999), section 3.1."""
    exponents, product = _ZERO, 1.0
    for d in range(len(factors)):
        inverse = min(g[2, d], h[2, d])
        ratio, apart = min(g[1, d], h[1, d]) * inverse, abs(g[0, d] - h[0, d]) * inverse
        factors[d], exponent = _overlap(ratio, -abs(g[3, d] - h[3, d]), apart)
        exponents += exponent
    for d in range(len(factors)):
        product *= factors[d]
    return exponents - np.log(max(product, _SMALLEST))


@subroutine
def _divergence(g: Float[np.ndarray, "4 dim"], h: Float[np.ndarray, "4 dim"]) -> float:
    """KL(g‖h) + KL(h‖g)"""
    total = _ZERO
    for d in range(g.shape[1]):
        apart, widths = g[0, d] - h[0, d], g[1, d] * h[2, d] - h[1, d] * g[2, d]
        total += widths * widths + apart * apart * (g[2, d] * g[2, d] + h[2, d] * h[2, d])
    return _HALF * total


@inner_kernel
def distances_from(
    shapes: Shapes,
    one: int,
    others: Int[np.ndarray, " n"],
    scratch: Float[np.ndarray, " dim"],
    out: Float[np.ndarray, " n"],
) -> None:
    for index in range(len(others)):
        g, h = shapes.rows[one], shapes.rows[others[index]]
        out[index] = _overlap_distance(g, h, scratch) if shapes.by_overlap else _divergence(g, h)


def distances(shapes: Shapes, one: int, others: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    out, scratch = np.empty(len(others), np.float32), np.empty_like(shapes.rows[0, 0])
    distances_from(shapes, int(one), others.astype(np.int32), scratch, out)
    return out
