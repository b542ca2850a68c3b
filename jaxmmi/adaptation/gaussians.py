"""The Gaussians of aligned frames: their posteriors, their statistics and their MAP estimate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmmi.models.gaussians import PRECISION, GaussianMixtures, NaturalMixtures, powers


def gaussian_posteriors(
    mixtures: GaussianMixtures | NaturalMixtures,
    features: Float[ArrayLike, "frames dim"],
    states: Int[ArrayLike, " frames"],
) -> Float[Array, "frames mix"]:
    """Compute on each frame the posteriors of the Gaussians of its aligned state.

    For many frames, `mixtures.prepared()` is quicker.
    """
    own = jax.tree.map(lambda array: jnp.asarray(array)[states], mixtures).prepared()
    terms = powers(jnp.asarray(features))
    return jax.nn.softmax(jnp.einsum("tmk,tk->tm", own.parameters, terms, precision=PRECISION))


def gaussian_statistics(
    mixtures: GaussianMixtures,
    features: Float[ArrayLike, "frames dim"],
    states: Int[ArrayLike, " frames"],
    posteriors: Float[ArrayLike, "frames mix"],
) -> Float[Array, "states mix 2*dim+1"]:
    """Accumulate each Gaussian's Σγ, Σγx and Σγx², side by side. Those of several calls add up."""
    terms = jnp.asarray(posteriors)[..., None] * powers(jnp.asarray(features))[:, None]
    return jax.ops.segment_sum(terms, jnp.asarray(states), mixtures.num_states)


def map_estimate(
    mixtures: GaussianMixtures,
    statistics: Float[ArrayLike, "states mix 2*dim+1"],
    tau: float,
    variance_floor: Float[ArrayLike, " dim"] | None = None,
) -> GaussianMixtures:
    """Move each Gaussian towards its data: μ′ = (Σγx + τμ) / (Σγ + τ) (Gauvain and Lee, 1994).

    Args:
        mixtures: The prior. Their weights stay as they are.
        statistics: From `gaussian_statistics`.
        tau: How many frames the prior counts for. It must be above 0.
        variance_floor: If it is given, the variances are estimated too, and kept above it.

    Example:
        >>> posteriors = adaptation.gaussian_posteriors(mixtures, features, states)
        >>> sums = adaptation.gaussian_statistics(mixtures, features, states, posteriors)
        >>> adapted = adaptation.map_estimate(mixtures, sums, tau=20.0)
    """
    dim = mixtures.means.shape[-1]
    count, first, second = jnp.split(jnp.asarray(statistics), [1, dim + 1], axis=-1)
    means = (first + tau * mixtures.means) / (count + tau)
    if variance_floor is None:
        return replace(mixtures, means=means)
    squares = (second + tau * (mixtures.variances + mixtures.means**2)) / (count + tau)
    return replace(mixtures, means=means, variances=jnp.maximum(squares - means**2, variance_floor))
