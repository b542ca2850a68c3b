"""Minimum phone error, and state-level minimum Bayes risk."""

from typing import ClassVar, Literal, final

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import AccuracyKind, Criterion, Totals
from jaxmmi.models.acoustic import Scalar


@final
class ExpectedAccuracy(Criterion):
    uses_accuracy: ClassVar[bool] = True
    per: ClassVar[Literal["frame", "utterance", "reference"]] = "reference"
    is_linear: ClassVar[bool] = True

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.accuracy


def mpe(*, acoustic_scale: Scalar | None = None, exponent: Scalar = 1.0) -> Criterion:
    """Minimum phone error: F = Σ Σ_V P(V|X) A(V, W), where A counts the right phones of V.

    A is Povey's approximation from the phones' overlaps in time, as HTK has it.

    Args:
        acoustic_scale: κ, within P(V|X). By default it is the batch's.
        exponent: α, a power on every path's weight.
    """
    return smbr("phones", acoustic_scale=acoustic_scale, exponent=exponent)


def smbr(
    accuracy: AccuracyKind = "state_frames",
    *,
    acoustic_scale: Scalar | None = None,
    exponent: Scalar = 1.0,
) -> Criterion:
    """State-level minimum Bayes risk: F = Σ Σ_V P(V|X) A(V, W), where A counts right frames.

    Args:
        accuracy: Whether a frame must have the reference's state, or only its phone.
        acoustic_scale: κ, within P(V|X). By default it is the batch's.
        exponent: α, a power on every path's weight.
    """
    return ExpectedAccuracy(
        acoustic_scale=acoustic_scale, exponent=exponent, accuracy_kind=accuracy
    )
