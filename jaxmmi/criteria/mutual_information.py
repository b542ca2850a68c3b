"""Maximum mutual information."""

from typing import ClassVar, final

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import AccuracyKind, Criterion, Totals
from jaxmmi.models.acoustic import Scalar


@final
class MMI(Criterion):
    accumulators: ClassVar[int] = 2
    is_linear: ClassVar[bool] = True

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.numerator - totals.denominator


def mmi(
    boost: Scalar = 0.0,
    *,
    acoustic_scale: Scalar | None = None,
    exponent: Scalar = 1.0,
    accuracy: AccuracyKind | None = None,
) -> Criterion:
    """Maximum mutual information: the log posterior of the reference words, never above 0.

    F = Σ log [p(X|W)^κ P(W) / Σ_V p(X|V)^κ P(V)]: Valtchev et al. (1997), equation 1.

    Args:
        boost: b of boosted MMI. Each path's weight is multiplied by exp(-b · its accuracy).
        acoustic_scale: κ. By default it is the batch's.
        exponent: α, a power on every path's weight. A large one gives corrective training.
        accuracy: What the boost counts. By default it is the batch's first kind.
    """
    return MMI(
        boost=boost, acoustic_scale=acoustic_scale, exponent=exponent, accuracy_kind=accuracy
    )
