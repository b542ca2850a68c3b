"""Rules for the constant D of Extended Baum-Welch. A larger D gives a shorter step."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Scalar, Tensor
from jaxmmi.updates.counts import Moments, PerDimension, ratio
from jaxmmi.updates.update import check_not_negative

PerGaussian = Float[Tensor, "states mix"]

_LEAST_VARIANCE = 1e-5  # as a share of the model's smallest


class Occupancies(NamedTuple):
    """What a rule for D is given. The first four are `[states, mix]`.

    Attributes:
        d_min: The least D that keeps all of the Gaussian's variances positive.
        numerator: Its numerator occupancy, with any I-smoothing.
        denominator: Its denominator occupancy.
        weights: Its mixture weight, which is 0 if it is absent.
        moments: n, x and s about its mean, numerator less denominator.
        variances: Its variances.
        shared: `[states, mix]`, a number that is the same for the Gaussians that share a variance.
    """

    d_min: PerGaussian
    numerator: PerGaussian
    denominator: PerGaussian
    weights: PerGaussian
    moments: Moments
    variances: PerDimension
    shared: Int[Tensor, "states mix"]


RuleForD = Callable[[Occupancies], PerGaussian]


def d_min(difference: Moments, variances: PerDimension) -> Float[Array, "states mix"]:
    """Find the D above which all new variances are positive: Valtchev et al. (1997), (12).

    With moments about the mean it reads σ²D² + (s + nσ²)D + (sn - x²) > 0. The discriminant is
    then a sum of squares, and cannot round to below 0.
    """
    occupancy, first, second = difference
    discriminant = (second - occupancy * variances) ** 2 + 4 * variances * first**2
    # The square root has no finite derivative at 0, where a Gaussian with no data is.
    spread = jnp.where(discriminant > 0, jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)), 0)
    root = (spread - second - occupancy * variances) / (2 * variances)
    return jnp.maximum(root.max(axis=-1), 0)


class DPerGaussian(eqx.Module):
    e: Scalar
    factor: Scalar

    def __call__(self, given: Occupancies) -> PerGaussian:
        d = jnp.maximum(self.factor * given.d_min, self.e * given.denominator)
        return jnp.where(given.denominator > 0, d, 0)


def d_per_gaussian(e: Scalar = 2.0, factor: Scalar = 2.0) -> RuleForD:
    """D = max(factor · d_min, E · denominator occupancy), as in HTK and Wegmann.

    A Gaussian that the denominator never visits has D = 0, and so takes its ML estimate.
    """
    check_not_negative(e=e, factor=factor)
    return DPerGaussian(e, factor)


class DPerPhone(eqx.Module):
    state_phones: Int[Tensor, " states"] | None
    factor: Scalar
    floored: bool = eqx.field(static=True)

    def __call__(self, given: Occupancies) -> PerGaussian:
        states = len(given.d_min)
        if self.state_phones is None or len(self.state_phones) != states:
            raise InputError(f"updates.d_per_phone needs state_phones for all {states} states")
        d = self.factor * given.d_min
        if self.floored:
            d = jnp.maximum(d, jnp.maximum(given.numerator, given.denominator))
        # There are no more phones than states.
        largest = jax.ops.segment_max(d.max(axis=1), self.state_phones, states)
        return jnp.broadcast_to(largest[self.state_phones, None], d.shape)


def d_per_phone(
    state_phones: Int[Tensor, " states"] | None = None,
    factor: Scalar = 2.0,
    *,
    floored: bool = False,
) -> RuleForD:
    """D = factor · the largest d_min in the Gaussian's phone: Valtchev et al. (1997), section 2.2.

    Args:
        state_phones: Each state's centre phone. `jaxmmi.train` supplies it if it is None.
        factor: The multiple of d_min.
        floored: Whether D is also at least the largest numerator or denominator occupancy in the
            phone, as in Povey and Woodland (1999).
    """
    check_not_negative(factor=factor)
    return DPerPhone(state_phones, factor, floored)


class DPerState(eqx.Module):
    h: Scalar
    least_count: Scalar

    def __call__(self, given: Occupancies) -> PerGaussian:
        def over_sharers(reduce: Callable[..., Array], values: Tensor) -> Array:
            flat = values.reshape(given.shared.size, *values.shape[2:])
            return reduce(flat, given.shared.ravel(), len(flat))[given.shared]

        (n, x, s), weights = given.moments, given.weights[..., None]
        least_count = self.least_count * _inverse_beta(given)[..., None]
        floor = _LEAST_VARIANCE * jnp.where(weights > 0, given.variances, jnp.inf).min()
        shortfall = over_sharers(jax.ops.segment_sum, floor * n - s + ratio(x**2, least_count))
        spare = over_sharers(jax.ops.segment_sum, weights * (given.variances - floor))
        for_variances = ratio(shortfall, spare).max(axis=-1)
        for_counts = over_sharers(jax.ops.segment_max, ratio(least_count - n, weights)[..., 0])
        d = self.h * jnp.maximum(jnp.maximum(for_variances, for_counts), 1)
        return jnp.maximum(given.weights * d, 1)


def _inverse_beta(given: Occupancies) -> Float[Array, "states 1"]:
    """1/β = 1 + (|n| - 1) |n| / max(numerator, denominator), of the state's largest |n|."""
    sizes = jnp.abs(given.numerator - given.denominator)
    n, larger = (
        jnp.take_along_axis(each, sizes.argmax(axis=1, keepdims=True), axis=1)
        for each in (sizes, jnp.maximum(given.numerator, given.denominator))
    )
    return 1 + jnp.where(n < larger, ratio((n - 1) * n, larger), 0)


def d_per_state(h: Scalar = 2.0, least_count: Scalar = 1.0) -> RuleForD:
    """D_l = c_l · h · max(D_min, max_k (1/β - n_k) / c_k): Schlüter and Macherey (1998), (2).

    The k are the Gaussians that share l's variance, c is the mixture weight, and n the numerator
    less the denominator occupancy. The paper defines neither β nor D_min, so they follow the
    authors' toolkit, RASR. 1/β, which `least_count` multiplies, is the least that n + D may be.
    D_min = Σ_k (β x_k² - s_k) / Σ_k c_k σ² then keeps their variance positive. No D is below 1.
    """
    check_not_negative(h=h, least_count=least_count)
    return DPerState(h, least_count)


class DGlobal(eqx.Module):
    factor: Scalar

    def __call__(self, given: Occupancies) -> PerGaussian:
        return jnp.full_like(given.d_min, (self.factor * given.d_min).max())


def d_global(factor: Scalar = 2.0) -> RuleForD:
    """D = factor · the largest d_min in the model: Valtchev et al. (1997), section 2.2."""
    check_not_negative(factor=factor)
    return DGlobal(factor)
