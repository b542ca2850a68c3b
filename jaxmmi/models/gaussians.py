"""Mixtures of diagonal Gaussians."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.models.acoustic import Emission, Tensor

# Accelerators multiply in bfloat16 or TF32 unless told otherwise, which loses the variances.
PRECISION = jax.lax.Precision.HIGHEST

# The log-weight of an absent component. It passes through matrix products, where -inf gives NaN.
ABSENT = -1e30


def powers(frames: Float[Array, "frames dim"]) -> Float[Array, "frames 2*dim+1"]:
    """[1, x, x²]. Log-densities are linear in these, and statistics are their weighted sums."""
    return jnp.concatenate([jnp.ones_like(frames[:, :1]), frames, frames**2], axis=1)


class NaturalMixtures(Emission):
    """Mixtures in the form that scores by one matrix product: log(c N(x)) = θ · [1, x, x²]."""

    parameters: Float[Array, "states mix 2*dim+1"]

    @property
    def num_states(self) -> int:
        return self.parameters.shape[0]

    def components(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states mix frames"]:
        return jnp.einsum(
            "smk,tk->smt", self.parameters[states], powers(frames), precision=PRECISION
        )

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        scores = self.components(frames, states)
        top = jax.lax.stop_gradient(scores.max(axis=1))
        return top + jnp.log(jnp.exp(scores - top[:, None]).sum(axis=1))

    def accumulate(
        self,
        total: "NaturalMixtures",
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles sets states frames"],
    ) -> "NaturalMixtures":
        """The gradient in θ is each Gaussian's Σγ, Σγx and Σγx²: Valtchev's (6) and (7)."""

        def tile(frames: Array, states: Array, occupancy: Array) -> Array:
            shares = jax.nn.softmax(self.components(frames, states), axis=1)
            weights = occupancy[:, :, None] * shares
            return jnp.einsum("csmt,tk->csmk", weights, powers(frames), precision=PRECISION)

        sums = jax.vmap(tile)(frames, states, occupancy)
        sets = jnp.arange(len(total.parameters))[:, None]
        return NaturalMixtures(total.parameters.at[sets, states[:, None]].add(sums))


class GaussianMixtures(Emission):
    """One mixture for each state. A component of weight 0 is absent."""

    weights: Float[Tensor, "states mix"]
    means: Float[Tensor, "states mix dim"]
    variances: Float[Tensor, "states mix dim"]

    @property
    def num_states(self) -> int:
        return self.weights.shape[0]

    def prepared(self) -> NaturalMixtures:
        present = self.weights > 0
        log_weights = jnp.where(present, jnp.log(jnp.where(present, self.weights, 1)), ABSENT)
        normaliser = jnp.log(2 * jnp.pi * self.variances) + self.means**2 / self.variances
        constant = log_weights - normaliser.sum(axis=-1) / 2
        terms = [constant[..., None], self.means / self.variances, -0.5 / self.variances]
        return NaturalMixtures(jnp.concatenate(terms, axis=-1))

    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return self.prepared()(frames, states)
