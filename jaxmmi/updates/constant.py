"""The constant D, which sets the step size of Extended Baum-Welch."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.models.acoustic import Tensor
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.update import Moments, ratio

PerGaussian = Float[Array, "states mix"]
RuleName = Literal["gaussian", "phone", "phone_floored", "state", "global"]

_LEAST_COUNT = 1.0  # Schlüter's 1/β


def least_constant(difference: Moments, variances: Float[Tensor, "states mix dim"]) -> PerGaussian:
    """Dmin, above which every new variance is positive: Valtchev et al. (1997), inequality 12.

    About the mean it reads σ²D² + (s + nσ²)D + (sn - x²) > 0, whose discriminant is a sum of
    squares and so cannot round to below 0.
    """
    count, first, second = difference
    spread = jnp.sqrt((second - count * variances) ** 2 + 4 * variances * first**2)
    root = (spread - second - count * variances) / (2 * variances)
    return jnp.maximum(root.max(axis=-1), 0)


class ConstantRule(eqx.Module):
    """Chooses D for each Gaussian."""

    name: RuleName = eqx.field(static=True)
    state_phone: Int[Tensor, " states"]
    e: float = 2.0
    factor: float = 2.0  # times Dmin; Schlüter's h

    def __call__(
        self,
        least: PerGaussian,
        numerator: PerGaussian,
        denominator: PerGaussian,
        mixtures: GaussianMixtures,
    ) -> PerGaussian:
        safe = self.factor * least
        match self.name:
            case "gaussian":  # Wegmann, and HTK
                return jnp.where(denominator > 0, jnp.maximum(safe, self.e * denominator), 0)
            case "phone":  # Valtchev
                return self._largest_in_phone(safe)
            case "phone_floored":  # Povey and Woodland
                occupancy = jnp.maximum(numerator, denominator)
                return self._largest_in_phone(jnp.maximum(safe, occupancy))
            case "state":  # Schlüter and Macherey
                needed = jnp.maximum(least, _LEAST_COUNT - (numerator - denominator))
                largest = ratio(needed, mixtures.weights).max(axis=1, keepdims=True)
                return self.factor * largest * mixtures.weights
            case "global":  # Valtchev
                return jnp.full_like(safe, safe.max())

    def _largest_in_phone(self, values: PerGaussian) -> PerGaussian:
        phones = self.state_phone.shape[0]  # there are no more phones than states
        largest = jax.ops.segment_max(values.max(axis=1), self.state_phone, phones)
        return jnp.broadcast_to(largest[self.state_phone, None], values.shape)
