"""Semirings: what it means to follow one arc after another, and to have a choice of arcs."""

from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jaxmmi.models.acoustic import Scalar, Tensor


def finite(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Put 0 in place of -inf, in a term that is about to be subtracted: -inf - -inf is NaN."""
    return jnp.where(values == -jnp.inf, 0, values)


def varying_like(tree: Any, array: Tensor) -> Any:
    """Under `shard_map`, mark arrays as differing between the devices wherever `array` does.

    A loop's first carry, or a constant branch, needs that to match what is computed from a batch.
    """
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    marked = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(array, leaf.dtype, ()), arrays)
    return eqx.combine(marked, rest)


@jax.custom_batching.custom_vmap
def largest_in_vmap(value: Array) -> Array:
    """Give a loop's length or a condition as it is, or under `vmap` the largest of them all.

    If those differed, the loop would copy its whole carry on every turn, and a `cond` would run
    both branches. The extra turns, and the true branch, must do no harm where they are not needed.
    """
    return value


@largest_in_vmap.def_vmap
def _largest(size: int, is_mapped: list[bool], values: Array) -> tuple[Array, bool]:
    return largest_in_vmap(values.max(axis=0) if is_mapped[0] else values), False


def scaled(scale: Scalar, logs: Float[Tensor, "*shape"]) -> Float[Array, "*shape"]:
    """Compute scale · logs, with a gradient in the scale that is not NaN where a log is -inf."""
    if isinstance(scale, float | int):
        return scale * jnp.asarray(logs)
    return jnp.where(logs == -jnp.inf, -jnp.inf, scale * finite(jnp.asarray(logs)))


def _log(values: Array) -> Array:
    """Take a logarithm whose derivatives at 0 are 0, so that an empty sum gives no NaN."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def _shift(top: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Choose what to take out of terms before exp, given the largest.

    It cancels, so has no gradient.
    """
    return jax.lax.stop_gradient(finite(top))


def _posterior(
    part: Float[Array, "*shape"], total: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    return jnp.exp(part - finite(total))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_sum(terms: Array, axis: int = 0) -> Array:
    """Compute log Σ exp. Its gradient is 0, not NaN, where every term is -inf."""
    top = _shift(terms.max(axis, keepdims=True))
    return top.squeeze(axis) + _log(jnp.exp(terms - top).sum(axis))


@log_sum.defjvp
def _log_sum_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    total = log_sum(primals[0], axis)
    return total, (_posterior(primals[0], jnp.expand_dims(total, axis)) * tangents[0]).sum(axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def maximum(terms: Array, axis: int = 0) -> Array:
    """Take the tropical sum. Its gradient goes to one term, so that a tie still gives one path."""
    return terms.max(axis)


@maximum.defjvp
def _maximum_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (terms,), (changes,) = primals, tangents
    chosen = jax.nn.one_hot(terms.argmax(axis), terms.shape[axis], axis=axis, dtype=terms.dtype)
    return terms.max(axis), (chosen * changes).sum(axis)


@runtime_checkable
class Semiring(Protocol):
    """Operations on elements, which are pytrees of arrays of one shape."""

    def lift(self, log_weight: Tensor, value: Tensor) -> Any: ...
    def log_weight(self, element: Any) -> Array: ...
    def value(self, element: Any) -> Array: ...
    def times(self, first: Any, second: Any) -> Any: ...
    def plus(self, first: Any, second: Any) -> Any: ...
    def group_sum(self, elements: Any, groups: Integer[Tensor, " n"], count: int) -> Any: ...


class Log:
    """Elements are log-weights."""

    def lift(self, log_weight: Tensor, value: Tensor) -> Array:
        return jnp.asarray(log_weight)

    def log_weight(self, element: Array) -> Array:
        return element

    def value(self, element: Array) -> Array:
        return jnp.zeros_like(element)

    def times(self, first: Array, second: Array) -> Array:
        return first + second

    def plus(self, first: Array, second: Array) -> Array:
        # `log_sum` of a stack is the same, but a reduction in the scan's body is a loop of its own.
        top = _shift(jnp.maximum(first, second))
        return top + _log(jnp.exp(first - top) + jnp.exp(second - top))

    def group_sum(self, elements: Array, groups: Integer[Tensor, " n"], count: int) -> Array:
        top = _shift(jax.ops.segment_max(jax.lax.stop_gradient(elements), groups, count))
        return top + _log(jax.ops.segment_sum(jnp.exp(elements - top[groups]), groups, count))


class Weighted(NamedTuple):
    log_weight: Array
    mean: Array


class Expectation:
    """Elements are a set of paths' total log-weight, and the mean of a value that adds along them.

    Keeping the mean, and not weight times value, keeps it in range and lets it be negative.
    """

    def lift(self, log_weight: Tensor, value: Tensor) -> Weighted:
        return Weighted(jnp.asarray(log_weight), jnp.asarray(value))

    def log_weight(self, element: Weighted) -> Array:
        return element.log_weight

    def value(self, element: Weighted) -> Array:
        return element.mean

    def times(self, first: Weighted, second: Weighted) -> Weighted:
        return Weighted(first.log_weight + second.log_weight, first.mean + second.mean)

    def plus(self, first: Weighted, second: Weighted) -> Weighted:
        total = LOG.plus(first.log_weight, second.log_weight)
        posterior = _posterior(second.log_weight, total)
        return Weighted(total, first.mean + posterior * (second.mean - first.mean))

    def group_sum(self, elements: Weighted, groups: Integer[Tensor, " n"], count: int) -> Weighted:
        top = _shift(jax.ops.segment_max(jax.lax.stop_gradient(elements.log_weight), groups, count))
        weights = jnp.exp(elements.log_weight - top[groups])
        terms = jnp.stack([weights, weights * elements.mean], axis=1)
        total, value = jax.ops.segment_sum(terms, groups, count).T
        return Weighted(top + _log(total), value / jnp.where(total > 0, total, 1))


LOG, EXPECTATION = Log(), Expectation()
