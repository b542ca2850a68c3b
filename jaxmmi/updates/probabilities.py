"""Discriminative updates of mixture weights and transitions. Each row is a distribution."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxmmi.models.acoustic import Tensor
from jaxmmi.updates.update import normalised, ratio

Rows = Float[Tensor, "*rows n"]
Form = Literal["fixed_point", "merialdo"]

WEIGHT_FLOOR = 2e-5

_FIXED_POINT_STEPS = 100


def floored(probabilities: Rows, present: Bool[Tensor, "*rows n"], floor: float) -> Rows:
    """Raise the entries that are present to `floor`, and scale the others to make room."""
    low = present & (probabilities <= floor)
    room = 1 - floor * low.sum(axis=-1, keepdims=True)
    return jnp.where(low, floor, room * normalised(jnp.where(low, 0, probabilities)))


def merialdo(old: Rows, numerator: Rows, denominator: Rows, epsilon: float) -> Rows:
    """c′ ∝ c (g + C), with g the difference of the two shares and C = max(0, -min g) + ε.

    Valtchev et al. (1997), equations 8 and 10.
    """
    slope = normalised(numerator) - normalised(denominator)
    constant = jnp.maximum(-slope.min(axis=-1, keepdims=True), 0) + epsilon
    return normalised(old * (slope + constant))


def fixed_point(old: Rows, numerator: Rows, denominator: Rows) -> Rows:
    """The maximum of Σ num log c′ - den c′/c, by iterating c′ ∝ c′ (max f - f) + num, f = den/c.

    This is HTK's form.
    """
    pull = ratio(denominator, old)
    slack = pull.max(axis=-1, keepdims=True) - pull

    def step(_: int, current: Rows) -> Rows:
        return normalised(jnp.where(old > 0, current * slack + numerator, 0))

    return jax.lax.fori_loop(0, _FIXED_POINT_STEPS, step, old)


def reestimated(
    old: Rows, numerator: Rows, denominator: Rows, form: Form, epsilon: float, least: float
) -> Rows:
    """By either form, and floored. A row whose numerator has no more than `least` stays."""
    if form == "merialdo":
        new = merialdo(old, numerator, denominator, epsilon)
    else:
        new = fixed_point(old, numerator, denominator)
    enough = numerator.sum(axis=-1, keepdims=True) > least
    return jnp.where(enough, floored(new, old > 0, WEIGHT_FLOOR), old)
