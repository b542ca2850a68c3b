"""Maximum likelihood."""

from jaxtyping import Array, Float

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.inference.totals import Totals


class MaximumLikelihood(Criterion):
    """log p(X|W): the numerator alone."""

    @property
    def sets(self) -> int:
        return 1

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        return totals.numerator + totals.offset
