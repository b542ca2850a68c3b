"""Gradient descent with the step sizes of Schlüter and Macherey (1998)."""

from jaxtyping import Array, Float

from jaxmmi.updates.ebw import ExtendedBaumWelch, PerDimension
from jaxmmi.updates.update import Moments, ratio


class GradientDescent(ExtendedBaumWelch):
    """A mean's gradient is x / σ² and its step size σ² / (n + D), which gives EBW's mean."""

    def variance_step(
        self, difference: Moments, variances: PerDimension, constant: Array, shift: PerDimension
    ) -> Float[Array, "states mix dim"]:
        """σ′² = σ² + 2σ⁴ / (n + D) · ∂F/∂σ², which is EBW's variance plus (μ′ - μ)²."""
        count, _, second = difference
        # The 2σ⁴ cancels. The step size alone overflows where a Gaussian has next to no data.
        return ratio(second - count * variances, count + constant) + variances
