"""The trainable parameters, as immutable pytrees."""

from abc import abstractmethod
from types import ModuleType
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from jaxmmi.models.encoder import Encoder

Tensor = Array | np.ndarray
"""An array on a device or on the host, where models rest between iterations."""


class Emission(eqx.Module):
    """A map from frames to the log-likelihoods of HMM states."""

    @property
    @abstractmethod
    def num_states(self) -> int: ...

    @abstractmethod
    def __call__(
        self, frames: Float[Array, "frames dim"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]: ...

    def prepared(self) -> "Emission":
        """The same map, with any work that does not depend on the frames done once."""
        return self

    def observations(self, frames: Float[Array, "*shape dim"]) -> Num[Array, "*shape width"]:
        """The frames, with any work that does not depend on the states done once.

        Scoring and `accumulate` take these in place of the frames.
        """
        return frames

    def accumulate(
        self,
        total: Self,
        frames: Float[Array, "tiles frames dim"],
        states: Int[Array, "tiles states"],
        occupancy: Float[Array, "tiles accumulators states frames"],
    ) -> Self:
        """Add to `total` the gradient of Σ occupancy · score, for each accumulator's occupancies.

        `total` has this module's trainable arrays, each with a first axis for the accumulators.
        """
        _, vjp = eqx.filter_vjp(lambda emission: jax.vmap(emission)(frames, states), self)
        (gradients,) = jax.vmap(vjp, in_axes=1)(occupancy)
        return eqx.apply_updates(total, gradients)


class GivenScores(Emission):
    """Takes frames that already are the states' scores, and multiplies them by `scale`."""

    scale: Float[Tensor, ""] | np.floating
    states: int = eqx.field(static=True)

    @property
    def num_states(self) -> int:
        return self.states

    def __call__(
        self, frames: Float[Array, "frames all_states"], states: Int[Array, " states"]
    ) -> Float[Array, "states frames"]:
        return frames.T[states] * self.scale


EmissionType = TypeVar("EmissionType", bound=Emission)


class AcousticModel(eqx.Module, Generic[EmissionType]):
    """Emissions, and transition probabilities laid out as HTK's.

    Row 0 of a matrix is the entry and its last column the exit, also for an HMM with fewer
    states than `size`, whose unused rows and columns are 0.
    """

    emission: EmissionType
    transitions: Float[Tensor, "matrices size+2 size+2"]
    encoder: Encoder | None = None

    def prepared(self) -> "AcousticModel":
        """The model as batches use it, with log transitions. Statistics have its shape."""
        log_transitions = safe_log(self.transitions, -jnp.inf)
        return AcousticModel(self.emission.prepared(), log_transitions, self.encoder)


def safe_log(
    probabilities: Float[Tensor, "*shape"], of_zero: float, xp: ModuleType = jnp
) -> Float[Array, "*shape"]:
    """A logarithm whose gradient at 0 is 0, and not NaN. `xp` may also be NumPy."""
    possible = probabilities > 0
    return xp.where(possible, xp.log(xp.where(possible, probabilities, 1)), of_zero)
