"""The base class of the training criteria, and the totals that they are functions of."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmmi.models.acoustic import Scalar

AccuracyKind = Literal["phones", "phone_frames", "state_frames"]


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
