"""Maximum mutual information."""

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.inference.totals import Totals


class MMI(Criterion):
    """log P(W|X), which is never above 0: Valtchev et al. (1997), equation 1.

    With a `boost` it is boosted MMI.
    """

    @property
    def sets(self) -> int:
        return 2

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.numerator - totals.denominator
