"""The base class of the training criteria, the totals that they are functions of, and sums."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Scalar, is_traced

AccuracyKind = Literal["phones", "phone_frames", "state_frames"]

_SCALES = ("exponent", "acoustic_scale")


class Totals(NamedTuple):
    """Sums over paths of exp(α s), with s = κ log p(X|V) + log P(V), as logarithms less `offset`.

    Extended Baum-Welch keeps the statistics that come through each field apart, so write a
    criterion in the fields that its formula names: MMI is `numerator - denominator`.
    """

    numerator: Float[Array, " utterances"]  # the reference words
    competitors: Float[Array, " utterances"]  # all other word sequences; -inf if there are none
    denominator: Float[Array, " utterances"]  # both
    accuracy: Float[Array, " utterances"]  # the posterior mean over the denominator
    offset: Float[Array, " utterances"]  # has no gradient, and cancels in any difference


class Criterion(eqx.Module):
    """A value for each utterance, to be maximised. The objective F is their sum.

    A path V scores α (κ log p(X|V) + log P(V) - b A(V)), where A is its accuracy. A subclass
    implements `__call__` on sums over such paths. Its numbers are leaves, so `jax.vmap` and
    `jax.grad` work over them. It may also define either of two methods:

    - `frame_weights(numerator, denominator)` takes the states' posteriors, each [frames, states],
      and gives a weight of 0 or more for each frame. That multiplies the frame's gradient, and its
      numerator and denominator counts. The objective's value and the transition counts stay the
      same. The rows are a batch's frames in no fixed order, and padding has posteriors of 0.
    - `arc_accuracy(arcs, reference)` takes a lattice's `Arcs` and those of the numerator's best
      path, and gives each arc's accuracy. A path's is the sum over its arcs. `pack` calls it on the
      host, with NumPy arrays.

    Criteria add, subtract, and multiply or divide by a number, as in `mmi() + 0.1 * ml()`.

    Attributes:
        exponent: α.
        boost: b, which favours the paths with more errors.
        acoustic_scale: κ. None takes the batch's.
        accuracy_kind: What A counts: right "phones" (Povey's approximation), or frames in the right
            phone ("phone_frames") or state ("state_frames"). None takes the batch's first kind.

    Example:
        >>> class Capped(jaxmmi.Criterion):
        ...     cap: float = 5.0
        ...
        ...     def __call__(self, totals):
        ...         return self.cap * jnp.tanh((totals.numerator - totals.denominator) / self.cap)
    """

    exponent: Scalar = eqx.field(default=1.0, kw_only=True)
    boost: Scalar = eqx.field(default=0.0, kw_only=True)
    acoustic_scale: Scalar | None = eqx.field(default=None, kw_only=True)
    accuracy_kind: str | None = eqx.field(default=None, static=True, kw_only=True)

    uses_accuracy: ClassVar[bool] = False
    """Whether it reads `Totals.accuracy`, which takes the expectation semiring."""

    per: ClassVar[Literal["frame", "utterance", "reference"]] = "frame"
    """What F is divided by when it is reported. "reference" is the best possible accuracy."""

    frame_weights: ClassVar[Callable[..., Float[Array, " frames"]] | None] = None
    arc_accuracy: ClassVar[Callable[..., Float[np.ndarray, " arcs"]] | None] = None

    # Short cuts, which hold for some of the built-in criteria.
    accumulators: ClassVar[int] = 3
    """How many of the numerator, denominator and ML statistics differ and are not zero."""

    is_linear: ClassVar[bool] = False
    """Whether it is a fixed weighted sum of the numerator, the denominator and the accuracy."""

    @abstractmethod
    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        """Compute each utterance's value."""

    def __mul__(self, weight: Scalar) -> "Criterion":
        if isinstance(weight, Criterion):
            return NotImplemented
        return _weighted_sum([(weight * each, term) for each, term in terms_of(self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Criterion":
        return self * (1 / divisor)

    def __neg__(self) -> "Criterion":
        return self * -1.0

    def __add__(self, other: "Criterion") -> "Criterion":
        if not isinstance(other, Criterion):
            return NotImplemented
        return _weighted_sum([*terms_of(self), *terms_of(other)])

    def __radd__(self, zero: int) -> "Criterion":
        return self if zero == 0 else NotImplemented

    def __sub__(self, other: "Criterion") -> "Criterion":
        return self + -other


@final
class WeightedSum(Criterion):
    """Its terms may differ in their boosts, so each sums over the paths by itself."""

    terms: tuple[tuple[Scalar, Criterion], ...]

    def __call__(self, totals: Totals) -> Float[Array, " utterances"]:
        first, *others = (weight * term(totals) for weight, term in self.terms)
        return sum(others, first)

    @property
    def uses_accuracy(self) -> bool:  # type: ignore[override]
        return any(needs_accuracy(term) for _, term in self.terms)

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return all(term.is_linear for _, term in self.terms)

    @property
    def per(self) -> str:  # type: ignore[override]
        return self.terms[0][1].per


def terms_of(criterion: Criterion) -> list[tuple[Scalar, Criterion]]:
    """List a sum's weights and terms. Any other criterion is its own only term."""
    return list(criterion.terms) if isinstance(criterion, WeightedSum) else [(1.0, criterion)]


def _weighted_sum(terms: list[tuple[Scalar, Criterion]]) -> Criterion:
    scales = {name: getattr(terms[0][1], name) for name in _SCALES}
    for name in _SCALES:  # statistics are a gradient over κα, so they add up only if those agree
        values = [getattr(term, name) for _, term in terms]
        if not is_traced(values) and any(np.any(value != scales[name]) for value in values):
            raise InputError(f"the terms of a sum need the same {name}, not {values}")
    kinds = {accuracy_name(term) for _, term in terms if needs_accuracy(term)} or {None}
    if len(kinds) > 1 or any(type(term).arc_accuracy for _, term in terms):
        raise InputError(
            "the terms of a sum can count only one accuracy, and a built-in one; "
            'name it in each, as in mpe() + mmi(boost=0.1, accuracy="phones")'
        )
    # The first term's boost is the one for `posteriors`.
    return WeightedSum(tuple(terms), boost=terms[0][1].boost, accuracy_kind=kinds.pop(), **scales)


def accuracy_name(criterion: Criterion) -> str | None:
    """Give the name under which a batch holds the accuracy that the criterion asks for, if any."""
    own = type(criterion).arc_accuracy
    return own.__qualname__ if own else criterion.accuracy_kind


def needed_accuracy(criterion: Criterion, default: str = "phone_frames") -> str | None:
    """Give the kind of accuracy that batches must hold for this criterion, or None."""
    return (accuracy_name(criterion) or default) if needs_accuracy(criterion) else None


def needs_accuracy(criterion: Criterion) -> bool:
    """Tell whether paths' accuracies can affect its value. A traced boost might not be 0."""
    traced = isinstance(criterion.boost, jax.core.Tracer)
    return criterion.uses_accuracy or traced or bool(np.any(criterion.boost))
