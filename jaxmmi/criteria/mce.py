"""Minimum classification error."""

from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.inference.totals import Totals


class MCE(Criterion):
    """f(z) = -1 / (1 + exp(2ρz)), a smoothed count of wrong sentences, where z compares the spoken
    words with all others: Schlüter and Macherey (1998). With no competitor it is 0."""

    slope: float = 0.5
    """ρ"""

    per: ClassVar[Literal["frame", "utterance", "reference"]] = "utterance"

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        contested = totals.competitors > -jnp.inf
        z = totals.numerator - jnp.where(contested, totals.competitors, 0)
        return jnp.where(contested, -jax.nn.sigmoid(-2 * self.slope * z), 0)
