"""What an update rule is, the statistics that it is given, and how rules are chained."""

import operator
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, Emission, Scalar, Tensor


class Statistics(eqx.Module):
    """Accumulators that add up over batches, with `+`, `sum` or `jax.tree.map`.

    Each accumulator has the structure of `model.prepared()`, with counts in place of parameters.
    For Gaussians, `emission.parameters[state, component]` is [Σγ, Σγx, Σγx²]. For any model, the
    criterion's gradient in the prepared model is κα (numerator - denominator). Extended Baum-Welch
    needs the two apart. An encoder's whole gradient, divided by κα, is in the numerator.

    They also subtract, and multiply or divide by a number. No count ever becomes negative: to
    negate statistics is to swap the numerator and the denominator, which negates the gradient.

    Attributes:
        numerator: Counts from the paths that raise the criterion.
        denominator: Counts from the paths that lower it.
        ml: Counts from the reference alone, as in maximum-likelihood training.
        frames: How many frames were counted.
    """

    numerator: AcousticModel
    denominator: AcousticModel
    ml: AcousticModel
    frames: Float[Tensor, ""]

    @property
    def accumulators(self) -> tuple[AcousticModel, AcousticModel, AcousticModel]:
        """The numerator's, the denominator's and ML's."""
        return self.numerator, self.denominator, self.ml

    def __add__(self, other: "Statistics") -> "Statistics":
        return jax.tree.map(operator.add, self, other)

    def __radd__(self, zero: int) -> "Statistics":
        return self if zero == 0 else NotImplemented

    def __mul__(self, weight: Scalar) -> "Statistics":
        size: Any = abs(weight)

        def scaled(counts: PyTree, factor: Scalar) -> PyTree:
            return jax.tree.map(lambda array: factor * array, counts)

        def side(kept: AcousticModel, swapped: AcousticModel) -> AcousticModel:
            chosen = jax.tree.map(lambda a, b: jnp.where(weight < 0, b, a), kept, swapped)
            return replace(scaled(chosen, size), encoder=scaled(kept.encoder, weight))

        sides = side(self.numerator, self.denominator), side(self.denominator, self.numerator)
        return Statistics(*sides, *scaled((self.ml, self.frames), size))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Statistics":
        return self * (1 / divisor)

    def __neg__(self) -> "Statistics":
        return self * -1.0

    def __sub__(self, other: "Statistics") -> "Statistics":
        return self + -other


Report = dict[str, Array]


class Update(eqx.Module):
    """A rule that makes a new model from statistics: a pair of pure functions, as in optax.

    A subclass implements `update`, and `init` if it remembers anything between steps. Numbers
    belong in its fields, where `jax.vmap` and `jax.grad` can reach them.

    Example:
        >>> state = rule.init(model)
        >>> model, state, report = rule.update(model, statistics, state)
    """

    @property
    def needs_transitions(self) -> bool:
        """Whether transitions must be counted. A rule that never reads them may save that time."""
        return True

    def init(self, model: AcousticModel) -> PyTree:
        """Give the state before the first step. Checkpoints store its arrays."""
        return ()

    @abstractmethod
    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, Any, Report]:
        """Give the new model, the new state, and named scalars such as how much was floored."""


class Transform(Update):
    """A part of a chain that changes the statistics for the parts after it, and not the model."""

    @abstractmethod
    def __call__(self, model: AcousticModel, statistics: Statistics) -> Statistics: ...

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, PyTree, Report]:
        raise InputError(
            f"{type(self).__name__} only changes the statistics; "
            "chain it before a rule that changes the model, such as updates.ebw()"
        )


class Chain(Update):
    parts: tuple[Update, ...]

    @property
    def needs_transitions(self) -> bool:
        return any(part.needs_transitions for part in self.parts)

    def init(self, model: AcousticModel) -> tuple[PyTree, ...]:
        return tuple(part.init(model) for part in self.parts)

    def update(
        self, model: AcousticModel, statistics: Statistics, state: PyTree
    ) -> tuple[AcousticModel, tuple[PyTree, ...], Report]:
        states = list(state) or [()] * len(self.parts)  # parts with no state need no `init`
        report: Report = {}
        for index, part in enumerate(self.parts):
            # A transform with nothing after it would have no effect, so its `update` refuses.
            if isinstance(part, Transform) and index < len(self.parts) - 1:
                statistics = part(model, statistics)
            else:
                model, states[index], added = part.update(model, statistics, states[index])
                report |= added
        return model, tuple(states), report


def chain(*parts: Update) -> Update:
    """Apply the parts in order, each to the model and the statistics that the last one left.

    A chain among the parts is replaced by its own parts. The state is a tuple of the parts' states.
    The reports are merged, and where two use one name the later is kept.

    Example:
        >>> rule = updates.chain(updates.i_smoothing(50.0), updates.ebw(e=2.0))
    """
    flat: list[Update] = []
    for part in parts:
        check_update(part)
        flat += part.parts if isinstance(part, Chain) else [part]
    return Chain(tuple(flat))


def check_update(rule: object) -> None:
    """Refuse anything but an `Update`, with a hint for the usual mistakes."""
    if isinstance(rule, Update):
        return
    hint = ""
    if isinstance(rule, tuple) and hasattr(rule, "init"):
        hint = "; wrap an optax transformation in updates.from_optax"
    elif callable(rule):
        hint = "; if it makes one, call it first"
    name = getattr(rule, "__name__", type(rule).__name__)
    raise InputError(f"an update must be an instance of updates.Update, and {name} is not{hint}")


Kind = TypeVar("Kind", bound=Emission)


def check_not_negative(**values: object) -> None:
    """Refuse a negative number. Only Python's are checked, since an array may be traced."""
    for name, value in values.items():
        if isinstance(value, str) or (isinstance(value, int | float) and not value >= 0):
            raise InputError(f"{name} must be a number of at least 0, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_letters(parts: str, letters: str) -> None:
    if set(parts) - set(letters):
        raise InputError(f"parts takes letters from {letters}, not {parts!r}")


def emission_of(model: AcousticModel, kind: type[Kind], rule: str) -> Kind:
    """Give the model's emission, which must be of the kind that the named rule re-estimates."""
    if not isinstance(model.emission, kind):
        raise InputError(
            f"updates.{rule} is for {kind.__name__}, not {type(model.emission).__name__}; "
            "updates.from_optax trains any emission"
        )
    return model.emission
