"""Mixtures of diagonal Gaussians."""

from dataclasses import replace
from functools import reduce
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.models.acoustic import Emission, Tensor, safe_log

# Accelerators multiply in bfloat16 or TF32 unless told otherwise, which loses the variances.
PRECISION = jax.lax.Precision.HIGHEST

# The log-weight of an absent component. It passes through matrix products, where -inf gives NaN.
ABSENT = -1e30


def powers(
    frames: Float[Tensor, "*shape dim"], xp: ModuleType = jnp
) -> Float[Array, "*shape 2*dim+1"]:
    """Give [1, x, x²]. Log-densities are linear in these, and statistics are their sums."""
    return xp.concatenate([xp.ones_like(frames[..., :1]), frames, frames**2], axis=-1)


class NaturalMixtures(Emission):
    """Mixtures in the form that scores by one matrix product: log(c N(x)) = θ · [1, x, x²]."""

    parameters: Float[Array, "states mix 2*dim+1"]
    best_only: bool = eqx.field(default=False, static=True)

    @property
    def num_states(self) -> int:
        return self.parameters.shape[0]

    def observations(self, frames: Float[Array, "*shape dim"]) -> Float[Array, "*shape 2*dim+1"]:
        return powers(frames)

    def _powers(self, frames: Float[Array, "frames width"]) -> Float[Array, "frames powers"]:
        """Take frames or their `observations`."""
        return frames if frames.shape[-1] == self.parameters.shape[-1] else powers(frames)

    def components(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states mix frames"]:
        parameters = self.parameters[states]
        return jnp.einsum("smk,tk->smt", parameters, self._powers(frames), precision=PRECISION)

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        scores = self.components(frames, states)
        if self.best_only:
            return scores.max(axis=1)
        # Written out, the whole is one loop over the scores. Reductions would make several.
        parts = jnp.unstack(scores, axis=1)
        top = jax.lax.stop_gradient(reduce(jnp.maximum, parts))
        return top + jnp.log(reduce(jnp.add, (jnp.exp(part - top) for part in parts)))

    def accumulate(
        self,
        total: "NaturalMixtures",
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles accumulators states frames"],
    ) -> "NaturalMixtures":
        """Add each Gaussian's Σγ, Σγx and Σγx²: Valtchev et al. (1997), equations 6 and 7.

        They are the gradient in θ.
        """

        def tile(frames: Array, states: Array, occupancy: Array) -> Array:
            scores = self.components(frames, states)
            relative = jnp.exp(scores - reduce(jnp.maximum, jnp.unstack(scores, axis=1))[:, None])
            posteriors = relative / reduce(jnp.add, jnp.unstack(relative, axis=1))[:, None]
            if self.best_only:
                posteriors = jax.nn.one_hot(scores.argmax(axis=1), scores.shape[1], axis=1)
            weights = occupancy[:, :, None] * posteriors
            return jnp.einsum("csmt,tk->csmk", weights, self._powers(frames), precision=PRECISION)

        sums = jax.vmap(tile)(frames, states, occupancy)
        rows = jnp.arange(len(total.parameters))[:, None], states[:, None]
        return replace(total, parameters=total.parameters.at[rows].add(sums))


class GaussianMixtures(Emission):
    """One mixture for each state. A component of weight 0 is absent."""

    weights: Float[Tensor, "states mix"]
    means: Float[Tensor, "states mix dim"]
    variances: Float[Tensor, "states mix dim"]
    best_only: bool = eqx.field(default=False, static=True, kw_only=True)
    """The maximum approximation: a state scores as its best component."""

    @property
    def num_states(self) -> int:
        return self.weights.shape[0]

    def prepared(self) -> NaturalMixtures:
        return natural_mixtures(self)

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return self.prepared()(powers(frames), states)


def natural_mixtures(mixtures: GaussianMixtures, xp: ModuleType = jnp) -> NaturalMixtures:
    """Find the natural parameters θ. `xp` may also be NumPy, which has nothing to compile."""
    weights, means, variances = mixtures.weights, mixtures.means, mixtures.variances
    normaliser = xp.log(2 * xp.pi * variances) + means**2 / variances
    constant = safe_log(weights, ABSENT, xp) - normaliser.sum(axis=-1) / 2
    terms = [constant[..., None], means / variances, -0.5 / variances]
    return NaturalMixtures(xp.concatenate(terms, axis=-1), mixtures.best_only)


def count_gaussians(emission: Emission) -> int:
    """Count the Gaussians in an emission model, and in any that it holds."""
    parts = jax.tree.leaves(emission, is_leaf=lambda part: isinstance(part, GaussianMixtures))
    return sum(int((p.weights > 0).sum()) for p in parts if isinstance(p, GaussianMixtures))
