"""Maximum likelihood."""

from typing import ClassVar, final

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.models.acoustic import Scalar


@final
class MaximumLikelihood(Criterion):
    accumulators: ClassVar[int] = 1
    is_linear: ClassVar[bool] = True

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.numerator + totals.offset


def ml(*, acoustic_scale: Scalar | None = None, exponent: Scalar = 1.0) -> Criterion:
    """Maximum likelihood: F = Σ log p(X|W)^κ P(W), the numerator alone.

    Args:
        acoustic_scale: κ. By default it is the batch's.
        exponent: α, to which each path's score is raised.
    """
    return MaximumLikelihood(acoustic_scale=acoustic_scale, exponent=exponent)
