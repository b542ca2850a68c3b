"""I-smoothing, which draws a discriminative update towards the maximum-likelihood estimate."""

from dataclasses import fields, replace

import jax.numpy as jnp
from jaxtyping import Float

from jaxmmi.models.acoustic import AcousticModel, Scalar, Tensor
from jaxmmi.models.discrete import DiscreteDistributions
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.updates.counts import CountRows, GaussianSums, normalised, ratio
from jaxmmi.updates.update import Statistics, Transform, check_not_negative, emission_of

_LEAST_OCCUPANCY = 1e-3


def i_smoothed(numerator: GaussianSums, ml: GaussianSums, tau: Scalar) -> GaussianSums:
    """θ_num + τ θ_ml / γ_ml, for each of a Gaussian's sums θ, as in HTK."""
    occupancy = ml[..., :1]
    return numerator + jnp.where(occupancy > _LEAST_OCCUPANCY, tau * ratio(ml, occupancy), 0)


def smoothed_distributions(counts: Float[Tensor, "states codewords"], frames: Scalar) -> CountRows:
    """b(y) = (n(y) + s P(y)) / (Σ n + s): each state gets s more frames, drawn from all states."""
    return normalised(counts + frames * normalised(counts.sum(axis=0)))


class SmoothedStatistics(Statistics):
    """Statistics after I-smoothing, which also hold the numerator as it was counted."""

    counted: AcousticModel


def unsmoothed(statistics: Statistics) -> AcousticModel:
    """Give the numerator without I-smoothing, for mixture weights and codebook exponents.

    τ frames added to every Gaussian say nothing about its weight, and would flatten the mixture.
    """
    if isinstance(statistics, SmoothedStatistics):
        return statistics.counted
    return statistics.numerator


class ISmoothing(Transform):
    tau: Scalar
    smoothing: Scalar

    @property
    def needs_transitions(self) -> bool:
        return False

    def __call__(self, model: AcousticModel, statistics: Statistics) -> Statistics:
        counts, ml = statistics.numerator.emission, statistics.ml.emission
        if isinstance(model.emission, DiscreteDistributions):
            books = model.emission.by_codebook(ml)
            prior = jnp.hstack([smoothed_distributions(book, self.smoothing) for book in books])
            counts = replace(counts, table=counts.table + self.tau * prior)
        else:
            emission_of(model, GaussianMixtures, "i_smoothing")
            sums = i_smoothed(counts.parameters, ml.parameters, self.tau)
            counts = replace(counts, parameters=sums)
        values = {field.name: getattr(statistics, field.name) for field in fields(Statistics)}
        values["numerator"] = replace(statistics.numerator, emission=counts)
        return SmoothedStatistics(**values, counted=unsmoothed(statistics))


def i_smoothing(tau: Scalar, *, smoothing: Scalar = 0.0) -> Transform:
    """Add τ frames of each Gaussian's ML statistics to its numerator, for the rest of a chain.

    A Gaussian with little data then stays near its ML estimate. In a discrete model each
    distribution gets τ frames. Mixture weights and transitions have a `tau` of their own.

    Args:
        tau: The number of frames, τ.
        smoothing: For a discrete model, how many frames drawn from all states are first added to
            each state's ML counts.

    Example:
        >>> rule = updates.chain(updates.i_smoothing(50.0), updates.ebw(e=2.0))
    """
    check_not_negative(tau=tau, smoothing=smoothing)
    return ISmoothing(tau, smoothing)
