"""Polynomial approximations of exp and of the normal distribution's tail.

The C library's functions take one number at a time. The compiler can vectorise a loop over these.
"""

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from jaxmmi.kernels import subroutine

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
