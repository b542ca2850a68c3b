"""The ML and discriminative updates of discrete distributions, and of their codebook exponents."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmmi.models.acoustic import AcousticModel, Scalar, Tensor
from jaxmmi.models.discrete import CODEBOOK_NAMES, DiscreteDistributions
from jaxmmi.updates.counts import CountRows, normalised, ratio
from jaxmmi.updates.ml import ml_transitions
from jaxmmi.updates.probabilities import WEIGHT_RULES, WeightRule, fixed_point, merialdo
from jaxmmi.updates.smoothing import smoothed_distributions, unsmoothed
from jaxmmi.updates.update import (
    Report,
    Statistics,
    Update,
    check_choice,
    check_not_negative,
    emission_of,
)

_FLOOR = 0.003  # of the uniform probability
_LEAST_EXPONENT = 0.01


def above_floor(probabilities: CountRows) -> CountRows:
    """Floor the probabilities, so that a codeword unseen in training cannot rule a state out."""
    return normalised(jnp.maximum(probabilities, _FLOOR / probabilities.shape[-1]))


def exponent_gradient(
    emission: DiscreteDistributions, difference: Sequence[CountRows]
) -> Float[Array, " codebooks"]:
    """∂F/∂λ_k = κα Σ (num - den) log b_k, over states and codewords. This leaves out κα."""
    pairs = zip(difference, emission.probabilities, strict=True)
    return jnp.stack([(counts * jnp.log(old)).sum() for counts, old in pairs])


def with_sum_of(
    old: Float[Tensor, " codebooks"], exponents: Float[Array, " codebooks"]
) -> Float[Array, " codebooks"]:
    """Scale the exponents to the sum of the old ones.

    A factor common to all exponents would only undo the acoustic scale, and narrow every beam.
    """
    return exponents * old.sum() / exponents.sum()


def exponent_report(emission: DiscreteDistributions) -> Report:
    names = CODEBOOK_NAMES[: len(emission.codebooks)]
    return {f"exponent_{name}": jnp.asarray(emission.exponents[k]) for k, name in enumerate(names)}


class DiscreteBaumWelch(Update):
    smoothing: Scalar
    transition_floor: Scalar

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, DiscreteDistributions, "discrete_maximum_likelihood")
        counts = old.by_codebook(statistics.ml.emission)
        seen = counts[0].any(axis=1, keepdims=True)

        def estimate(before: CountRows, counts: CountRows) -> CountRows:
            smoothed = smoothed_distributions(counts, self.smoothing)
            return jnp.where(seen, above_floor(smoothed), before)

        new = replace(old, probabilities=tuple(map(estimate, old.probabilities, counts)))
        transitions = ml_transitions(
            model.transitions, statistics.ml.transitions, self.transition_floor
        )
        report = {"unchanged_states": (~seen).sum()}
        return replace(model, emission=new, transitions=transitions), state, report


def discrete_maximum_likelihood(
    *, smoothing: Scalar = 0.0, transition_floor: Scalar = 0.0
) -> Update:
    """Baum-Welch for a discrete model: each distribution becomes its normalised ML counts.

    Args:
        smoothing: How many frames, drawn from all states, are added to each state's counts.
        transition_floor: The least probability of a transition that the model allows.
    """
    check_not_negative(smoothing=smoothing, transition_floor=transition_floor)
    return DiscreteBaumWelch(smoothing, transition_floor)


class DiscreteEbw(Update):
    e: Scalar
    epsilon: Scalar
    min_occupancy: Scalar
    form: WeightRule = eqx.field(static=True)

    @property
    def needs_transitions(self) -> bool:
        return False

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, DiscreteDistributions, "discrete_ebw")
        numerator, denominator, ml = (
            old.by_codebook(each.emission) for each in statistics.accumulators
        )
        frames = ml[0].sum(axis=1, keepdims=True)
        updated = (frames >= self.min_occupancy) & (frames > 0)
        estimates = map(self._reestimated, old.probabilities, numerator, denominator)
        pairs = zip(estimates, old.probabilities, strict=True)
        new = replace(old, probabilities=tuple(jnp.where(updated, *pair) for pair in pairs))
        report = {"unchanged_states": (~updated).sum()} | exponent_report(new)
        return replace(model, emission=new), state, report

    def _reestimated(
        self, old: CountRows, numerator: CountRows, denominator: CountRows
    ) -> CountRows:
        if self.form == "merialdo":
            return above_floor(merialdo(old, numerator, denominator, self.epsilon))
        # Adding D b to both sides leaves the gradient as it is, and shortens the step.
        added = self.e * denominator.sum(axis=1, keepdims=True) * old
        return above_floor(fixed_point(old, numerator + added, denominator + added))


def discrete_ebw(
    e: Scalar = 1.0,
    *,
    form: WeightRule = "fixed_point",
    epsilon: Scalar = 1.0,
    min_occupancy: Scalar = 3.0,
) -> Update:
    """Extended Baum-Welch for the probabilities of a discrete model.

    Args:
        e: For the fixed-point form, D is E times the state's denominator occupancy.
        form: "fixed_point" is HTK's. "merialdo" is equations 8 and 10 of Valtchev et al. (1997).
        epsilon: ε in Merialdo's form. A larger one gives a shorter step.
        min_occupancy: A state with fewer frames in the ML counts keeps its distributions.

    Example:
        >>> rule = updates.chain(updates.codebook_exponents(), updates.discrete_ebw(e=1.0))
    """
    check_not_negative(e=e, epsilon=epsilon, min_occupancy=min_occupancy)
    check_choice("form", form, WEIGHT_RULES)
    return DiscreteEbw(e, epsilon, min_occupancy, form)


class ExponentAscent(Update):
    rate: Scalar
    train_scale: bool = eqx.field(static=True)

    @property
    def needs_transitions(self) -> bool:
        return False

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        old = emission_of(model, DiscreteDistributions, "codebook_exponents")
        numerator = old.by_codebook(unsmoothed(statistics).emission)
        denominator = old.by_codebook(statistics.denominator.emission)
        difference = list(map(jnp.subtract, numerator, denominator))
        gradient = ratio(exponent_gradient(old, difference), jnp.abs(difference[0]).sum() / 2)
        step = self.rate * (gradient if self.train_scale else gradient - gradient.mean())
        exponents = jnp.maximum(old.exponents + step, _LEAST_EXPONENT)
        if not self.train_scale:
            exponents = with_sum_of(old.exponents, exponents)
        new = replace(old, exponents=exponents)
        return replace(model, emission=new), state, exponent_report(new)


def codebook_exponents(rate: Scalar = 0.1, *, train_scale: bool = False) -> Update:
    """Gradient ascent on a discrete model's codebook exponents: Normandin et al. (1994).

    The gradient is divided by Σ |num - den| / 2, the number of frames on which numerator and
    denominator disagree, so that one rate suits any criterion. Chain this before `discrete_ebw`,
    since the gradient depends on the probabilities that the statistics were counted with.

    Args:
        rate: The step size.
        train_scale: Whether the sum of the exponents may change.
    """
    check_not_negative(rate=rate)
    return ExponentAscent(rate, train_scale)
