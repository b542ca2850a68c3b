"""Discriminative updates of mixture weights and transitions. Each row is a distribution."""

from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, PyTree

from jaxmmi.models.acoustic import AcousticModel, Scalar, Tensor
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.counts import CountRows, normalised, ratio
from jaxmmi.updates.smoothing import unsmoothed
from jaxmmi.updates.update import (
    Report,
    Statistics,
    Update,
    check_choice,
    check_not_negative,
    emission_of,
)

WeightRule = Literal["fixed_point", "merialdo"]

WEIGHT_RULES = ("fixed_point", "merialdo")
WEIGHT_FLOOR = 2e-5
WEIGHTS_TAU = 10.0

_FIXED_POINT_STEPS = 100


def floored(probabilities: CountRows, present: Bool[Tensor, "*rows n"], floor: Scalar) -> CountRows:
    """Raise the entries that are present to `floor`, and scale the others so that rows sum to 1."""
    low = present & (probabilities <= floor)
    remainder = 1 - floor * low.sum(axis=-1, keepdims=True)
    return jnp.where(low, floor, remainder * normalised(jnp.where(low, 0, probabilities)))


def merialdo(
    old: CountRows, numerator: CountRows, denominator: CountRows, epsilon: Scalar
) -> CountRows:
    """c′ ∝ c (g + C), with g = num / Σ num - den / Σ den and C = max(0, -min g) + ε.

    Valtchev et al. (1997), equations 8 and 10.
    """
    gradient = normalised(numerator) - normalised(denominator)
    constant = jnp.maximum(-gradient.min(axis=-1, keepdims=True), 0) + epsilon
    return normalised(old * (gradient + constant))


def fixed_point(old: CountRows, numerator: CountRows, denominator: CountRows) -> CountRows:
    """The c′ that maximises Σ num log c′ - den c′/c, which is HTK's form.

    It is found by iterating c′ ∝ c′ (max f - f) + num, where f = den / c.
    """
    f = ratio(denominator, old)
    slack = f.max(axis=-1, keepdims=True) - f

    def step(_: int, current: CountRows) -> CountRows:
        return normalised(jnp.where(old > 0, current * slack + numerator, 0))

    return jax.lax.fori_loop(0, _FIXED_POINT_STEPS, step, old)


class _RowUpdate(Update):
    """What the updates of weights and transitions share. `ebw_weights` describes the fields."""

    tau: Scalar
    epsilon: Scalar
    min_occupancy: Scalar
    min_ml_occupancy: Scalar | None
    form: WeightRule = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_not_negative(tau=self.tau, epsilon=self.epsilon, min_occupancy=self.min_occupancy)
        check_choice("form", self.form, WEIGHT_RULES)

    def reestimated(
        self, old: CountRows, numerator: CountRows, denominator: CountRows, ml: CountRows
    ) -> CountRows:
        # τ is added whole. By default it equals the threshold, so its parts' rounding would decide.
        frames = numerator.sum(axis=-1, keepdims=True) + self.tau * ml.any(axis=-1, keepdims=True)
        numerator = numerator + self.tau * normalised(ml)
        if self.form == "merialdo":
            new = merialdo(old, numerator, denominator, self.epsilon)
        else:
            new = fixed_point(old, numerator, denominator)
        enough = frames > self.min_occupancy
        if self.min_ml_occupancy is not None:
            enough &= ml.sum(axis=-1, keepdims=True) > self.min_ml_occupancy
        return jnp.where(enough, floored(new, old > 0, WEIGHT_FLOOR), old)


class WeightUpdate(_RowUpdate):
    @property
    def needs_transitions(self) -> bool:
        return False

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, GaussianMixtures, "ebw_weights")
        accumulators = unsmoothed(statistics), statistics.denominator, statistics.ml
        occupancies = (each.emission.parameters[..., 0] for each in accumulators)
        weights = jnp.asarray(self.reestimated(old.weights, *occupancies))
        report = {"floored_weights": (weights == WEIGHT_FLOOR).sum()}
        return replace(model, emission=replace(old, weights=weights)), state, report


class TransitionUpdate(_RowUpdate):
    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        counts = (each.transitions for each in statistics.accumulators)
        return replace(model, transitions=self.reestimated(model.transitions, *counts)), state, {}


def ebw_weights(
    form: WeightRule = "fixed_point",
    *,
    tau: Scalar = WEIGHTS_TAU,
    epsilon: Scalar = 1.0,
    min_occupancy: Scalar = 10.0,
    min_ml_occupancy: Scalar | None = None,
) -> Update:
    """Extended Baum-Welch for mixture weights. They are floored at 2e-5.

    Args:
        form: "fixed_point" is HTK's. "merialdo" is equations 8 and 10 of Valtchev et al. (1997).
        tau: How many frames, divided as the ML counts are, are added to each state's numerator.
            `i_smoothing` does not reach the weights.
        epsilon: ε in Merialdo's form. A larger one gives a shorter step.
        min_occupancy: A state keeps its weights unless its numerator, with τ, has more frames.
        min_ml_occupancy: The same for its ML counts, by which HTK's MPE judges.

    Example:
        >>> rule = updates.chain(updates.ebw(parts="mv"), updates.ebw_weights("merialdo"))
    """
    return WeightUpdate(tau, epsilon, min_occupancy, min_ml_occupancy, form)


def ebw_transitions(
    form: WeightRule = "fixed_point",
    *,
    tau: Scalar = 0.0,
    epsilon: Scalar = 1.0,
    min_occupancy: Scalar = 10.0,
    min_ml_occupancy: Scalar | None = None,
) -> Update:
    """Extended Baum-Welch for the transitions of any model, with the arguments of `ebw_weights`."""
    return TransitionUpdate(tau, epsilon, min_occupancy, min_ml_occupancy, form)
