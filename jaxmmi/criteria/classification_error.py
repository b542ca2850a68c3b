"""Minimum classification error."""

from typing import ClassVar, Literal, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.models.acoustic import Scalar


@final
class MCE(Criterion):
    slope: Scalar

    per: ClassVar[Literal["frame", "utterance", "reference"]] = "utterance"

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        contested = totals.competitors > -jnp.inf
        z = totals.numerator - jnp.where(contested, totals.competitors, 0)
        return jnp.where(contested, -jax.nn.sigmoid(-2 * self.slope * z), 0)


def mce(
    slope: Scalar = 0.25, *, acoustic_scale: Scalar | None = None, exponent: Scalar = 1.0
) -> Criterion:
    """Minimum classification error: minus a smoothed count of the wrong sentences.

    F = Σ -1 / (1 + exp(2ρz)), where z is the log weight of the reference words less that of all
    other word sequences: Schlüter and Macherey (1998). An utterance with no competitor counts 0.

    Args:
        slope: ρ, the steepness of the sigmoid.
        acoustic_scale: κ. By default it is the batch's.
        exponent: α, a power on every path's weight.
    """
    return MCE(slope, acoustic_scale=acoustic_scale, exponent=exponent)
