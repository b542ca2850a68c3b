"""Minimum phone error, and its relatives."""

from typing import ClassVar, Literal

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.inference.totals import Totals


class ExpectedAccuracy(Criterion):
    """Σ P(V|X) A(V, W). It is MPE where A counts phones, and sMBR where A counts frames."""

    uses_accuracy: ClassVar[bool] = True
    per: ClassVar[Literal["frame", "utterance", "reference"]] = "reference"

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.accuracy
