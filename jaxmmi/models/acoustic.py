"""The trainable parameters, as immutable pytrees."""

from abc import abstractmethod
from typing import Generic, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, Int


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


EmissionType = TypeVar("EmissionType", bound=Emission)


class AcousticModel(eqx.Module, Generic[EmissionType]):
    """Emissions, and transition probabilities laid out as HTK's.

    Row 0 of a matrix is the entry and its last column the exit, also for an HMM with fewer
    states than `size`, whose unused rows and columns are 0.
    """

    emission: EmissionType
    transitions: Float[Array, "matrices size+2 size+2"]
