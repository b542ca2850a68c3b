"""Extended Baum-Welch for means and variances, and the gradient descent that matches it."""

from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Scalar
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.constant import Occupancies, RuleForD, d_min, d_per_gaussian
from jaxmmi.updates.counts import (
    POOLINGS,
    Floor,
    Moments,
    PerDimension,
    Pooling,
    moments,
    new_variances,
    ratio,
    sharers,
)
from jaxmmi.updates.probabilities import ebw_transitions, ebw_weights
from jaxmmi.updates.update import (
    Report,
    Statistics,
    Update,
    chain,
    check_choice,
    check_letters,
    check_not_negative,
    emission_of,
)

Constant = Float[Array, "states mix 1"]
Counted = Literal["ml", "numerator"]


def mean_shift(difference: Moments, d: Constant) -> Float[Array, "states mix dim"]:
    """μ′ - μ = x / (n + D): Valtchev et al. (1997), equation 4, with moments about μ."""
    return ratio(difference.first, difference.occupancy + d)


def ebw_variances(
    difference: Moments, d: Constant, variances: PerDimension, shift: PerDimension
) -> Float[Array, "states mix dim"]:
    """σ′² = (s + Dσ²) / (n + D) - (μ′ - μ)²: Valtchev et al. (1997), equation 5, about μ."""
    return ratio(difference.second + d * variances, difference.occupancy + d) - shift**2


def gradient_variances(
    difference: Moments, d: Constant, variances: PerDimension
) -> Float[Array, "states mix dim"]:
    """σ′² = σ² + 2σ⁴ / (n + D) · ∂F/∂σ²: Schlüter and Macherey (1998), section 2.1.

    The gradient is (s - nσ²) / 2σ⁴, and the result is EBW's variance plus (μ′ - μ)².
    """
    occupancy, _, second = difference
    # The 2σ⁴ cancels. The step size alone overflows where a Gaussian has next to no data.
    return ratio(second - occupancy * variances, occupancy + d) + variances


class GaussianUpdate(Update):
    """The step for means and variances. `ebw` describes the fields."""

    d: RuleForD
    min_occupancy: Scalar
    variance_floor: Floor | None
    pooling: Pooling | None = eqx.field(static=True)
    occupancy_of: Counted = eqx.field(static=True)
    parts: str = eqx.field(static=True)
    method: Literal["ebw", "gradient_descent"] = eqx.field(static=True)
    damping: Scalar = 0.0

    def __check_init__(self) -> None:
        check_not_negative(min_occupancy=self.min_occupancy, damping=self.damping)
        check_choice("pooling", self.pooling, POOLINGS)
        check_choice("occupancy_of", self.occupancy_of, ("ml", "numerator"))
        check_letters(self.parts, "tmvw")

    @property
    def needs_transitions(self) -> bool:
        return False

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, GaussianMixtures, self.method)
        numerator, denominator, ml = (each.emission.parameters for each in statistics.accumulators)
        frames = (ml if self.occupancy_of == "ml" else numerator)[..., :1]
        updated = (frames >= self.min_occupancy) & (frames > 0)
        difference = moments(jnp.where(updated, numerator - denominator, 0), old.means)

        least = d_min(difference, old.variances)
        counted = least, numerator[..., 0], denominator[..., 0], old.weights
        d = self.d(Occupancies(*counted, difference, old.variances, sharers(old, self.pooling)))
        d = jnp.broadcast_to(d, least.shape)[..., None] + self.damping * ml[..., :1]
        updated &= difference.occupancy + d > 0

        shift = jnp.where(updated & ("m" in self.parts), mean_shift(difference, d), 0)
        if self.method == "ebw":
            estimates = ebw_variances(difference, d, old.variances, shift)
        else:
            estimates = gradient_variances(difference, d, old.variances)
        counts = jnp.where(updated & ("v" in self.parts), difference.occupancy + d, 0)
        variances, low = new_variances(estimates, counts, old, self.pooling, self.variance_floor)

        new = replace(old, means=old.means + shift, variances=variances)
        unchanged = ((old.weights > 0) & ~updated[..., 0]).sum()
        report = {"floored_variances": low, "unchanged_gaussians": unchanged}
        return replace(model, emission=new), state, report


def ebw(
    e: Scalar | None = None,
    *,
    d: RuleForD | None = None,
    parts: str = "mvw",
    min_occupancy: Scalar = 3.0,
    occupancy_of: Counted = "ml",
    variance_floor: Floor | None = None,
    pooling: Pooling | None = None,
    damping: Scalar = 0.0,
) -> Update:
    """Extended Baum-Welch for Gaussian mixtures: Valtchev et al. (1997), equations 4 and 5.

    With n, x and s a Gaussian's occupancy, sum and sum of squares, numerator less denominator:

        μ′ = (x + Dμ) / (n + D)        σ′² = (s + D(σ² + μ²)) / (n + D) - μ′²

    Args:
        e: E in D = max(2 d_min, E · denominator occupancy). It is 2 by default.
        d: Another rule for D, in place of `e`: a function from `Occupancies` to `[states, mix]`.
        parts: A letter for each thing to update: transitions, means, variances and weights.
            "w" and "t" chain `ebw_weights()` and `ebw_transitions()` with their defaults.
        min_occupancy: A Gaussian with fewer frames keeps its mean and variance.
        occupancy_of: Whose frames those are. HTK's MMI counts the I-smoothed numerator's.
        variance_floor: `[dim]`, or one number. By default it is 1% of the model's global
            variance, or the model's least variance if that is less.
        pooling: Whether a variance belongs to a "gaussian" or a "state", or is "global". By
            default, variances that are equal throughout the model or every state stay so.
        damping: So many times a Gaussian's ML occupancy is added to D. The rules for D shrink with
            the gradient, and without it their steps overshoot, above all for MPE and sMBR.

    Returns:
        A rule that reports `floored_variances`, `unchanged_gaussians` and `floored_weights`.

    Example:
        >>> rule = updates.ebw(e=2.0)
        >>> model, state, report = rule.update(model, statistics, rule.init(model))
    """
    options = min_occupancy, variance_floor, pooling, occupancy_of, parts
    return _with_probabilities(GaussianUpdate(_rule_for_d(e, d), *options, "ebw", damping))


def gradient_descent(
    e: Scalar | None = None,
    *,
    d: RuleForD | None = None,
    parts: str = "mvw",
    min_occupancy: Scalar = 3.0,
    occupancy_of: Counted = "ml",
    variance_floor: Floor | None = None,
    pooling: Pooling | None = None,
    damping: Scalar = 0.0,
) -> Update:
    """Gradient descent with the step sizes of Schlüter and Macherey (1998), section 2.1.

    A mean's step size is σ² / (n + D), which gives EBW's mean. A variance's is 2σ⁴ / (n + D),
    which gives EBW's variance plus (μ′ - μ)². The arguments are those of `ebw`.

    Example:
        >>> rule = updates.gradient_descent(d=updates.d_per_state(h=1.1))
    """
    options = min_occupancy, variance_floor, pooling, occupancy_of, parts
    gaussians = GaussianUpdate(_rule_for_d(e, d), *options, "gradient_descent", damping)
    return _with_probabilities(gaussians)


def _rule_for_d(e: Scalar | None, d: RuleForD | None) -> RuleForD:
    if d is None:
        return d_per_gaussian() if e is None else d_per_gaussian(e)
    if e is not None:
        raise InputError("e belongs to the default rule for D, so give either e or d")
    if not callable(d):
        raise InputError("d is a rule for D, such as updates.d_global() or lambda given: 100.0")
    # A bare function would be a leaf that `jax.jit` cannot trace.
    return d if isinstance(d, eqx.Module) else jax.tree_util.Partial(d)


def _with_probabilities(gaussians: GaussianUpdate) -> Update:
    others = {"w": ebw_weights(), "t": ebw_transitions()}
    return chain(gaussians, *(part for letter, part in others.items() if letter in gaussians.parts))
