"""What the training step needs to know of a criterion."""

from abc import abstractmethod
from typing import ClassVar, Literal

import equinox as eqx
from jaxtyping import Array, Float

from jaxmmi.inference.totals import Totals


class Criterion(eqx.Module):
    """A value for each utterance, to be maximised. F is their sum."""

    exponent: float = eqx.field(default=1.0, static=True, kw_only=True)
    """α, which multiplies every path's score."""

    boost: float = eqx.field(default=0.0, static=True, kw_only=True)
    """b. A path's score is lowered by b times its accuracy."""

    uses_accuracy: ClassVar[bool] = False
    """Whether it reads `Totals.accuracy`, which takes the expectation semiring."""

    per: ClassVar[Literal["frame", "utterance", "reference"]] = "frame"
    """What F is divided by when it is reported. "reference" is the best possible accuracy."""

    @property
    def sets(self) -> int:
        """How many sets of statistics differ, of the positive, the negative and ML's."""
        return 3

    @abstractmethod
    def __call__(self, totals: Totals) -> Float[Array, " utterances"]: ...
