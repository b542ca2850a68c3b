"""Statistics across devices. Every pmap and psum of training is here."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmmi.denominators.denominator import Outcome
from jaxmmi.packing.stored_batches import Group
from jaxmmi.runtime.devices import Device, chosen_devices
from jaxmmi.runtime.hosts import from_all_hosts
from jaxmmi.updates.update import Statistics

_AXIS = "devices"
_BATCHES_IN_FLIGHT = 2

Count = Callable[[Any], tuple[Statistics, Outcome]]
"""A pytree that gives the statistics of one batch's arrays."""


class _Sum(NamedTuple):
    """A compensated (Kahan) sum, so that float32 holds any number of batches."""

    total: PyTree
    excess: PyTree

    def plus(self, values: PyTree) -> "_Sum":
        term = jax.tree.map(lambda value, excess: value - excess, values, self.excess)
        total = jax.tree.map(lambda old, term: old + term, self.total, term)
        excess = jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, term)
        return _Sum(total, excess)


def _add_batches(
    so_far: _Sum, arrays: PyTree, batches: PyTree, rest: PyTree, may_be_empty: bool
) -> tuple[_Sum, Outcome]:
    """One device's part of a step. Its batches go through each scan side by side."""
    count = eqx.combine(arrays, rest)

    def add(so_far: _Sum) -> tuple[_Sum, Outcome]:
        if len(jax.tree.leaves(batches)[0]) == 1:  # under vmap a cond takes both its branches
            counts, outcome = count(jax.tree.map(lambda x: x[0], batches))
            return so_far.plus(counts), jax.tree.map(lambda x: x[None], outcome)
        counts, outcome = jax.vmap(count)(batches)
        return so_far.plus(jax.tree.map(lambda x: x.sum(axis=0), counts)), outcome

    if not may_be_empty:
        return add(so_far)
    (listing, _), add_once = batches, jax.jit(add)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(add_once, so_far)[1])
    return jax.lax.cond(listing.lengths.any(), add_once, lambda same: (same, nothing), so_far)


class _Programs(NamedTuple):
    to_each_device: Callable
    add_batches: Callable
    total: Callable
    whole_step: Callable
    update: Callable


@cache
def _programs(devices: tuple[Device, ...]) -> _Programs:
    pmap = partial(jax.pmap, axis_name=_AXIS, devices=devices)
    return _Programs(
        pmap(lambda _, arrays: arrays, in_axes=(0, None)),
        pmap(_add_batches, donate_argnums=0, static_broadcasted_argnums=(3, 4)),
        pmap(lambda so_far: jax.lax.psum(so_far.total, _AXIS), out_axes=None),
        pmap(_whole_step, in_axes=(None, 0, None), out_axes=None, static_broadcasted_argnums=2),
        pmap(_update, donate_argnums=0, static_broadcasted_argnums=3),
    )


def sum_streamed(
    count: Count, zeros: Statistics, groups: Iterable[Group], devices: int
) -> tuple[Statistics, Outcome]:
    """Statistics summed over the groups, and outcomes as [batches, utterances].

    The statistics stay on this host's first device. Only a few groups are in memory at a time.
    Every host must call it, with its own groups.
    """
    programs = _programs(chosen_devices(devices, all_hosts=True))
    arrays, rest = eqx.partition(count, eqx.is_array)
    arrays, so_far = programs.to_each_device(np.zeros(devices), (arrays, _Sum(zeros, zeros)))
    running: deque[Outcome] = deque()
    outcomes = []
    for batches, outsized in groups:
        so_far, outcome = programs.add_batches(so_far, arrays, batches, rest, outsized)
        running.append(outcome)
        if len(running) > _BATCHES_IN_FLIGHT:
            outcomes.append(jax.device_get(running.popleft()))
    outcomes += jax.device_get(list(running))
    counts = jax.tree.map(_on_first_device, programs.total(so_far))
    return counts, from_all_hosts(jax.tree.map(_by_batch, *outcomes))


def trace_streamed(count: Count, zeros: Statistics, group: Group, devices: int) -> Any:
    """The program that `sum_streamed` runs for each group, as a `jax.stages.Traced`."""
    add = _programs(chosen_devices(devices)).add_batches
    arrays, rest = eqx.partition(count, eqx.is_array)
    copies = jax.tree.map(lambda x: np.stack([x] * devices), (_Sum(zeros, zeros), arrays))
    return jax.jit(lambda *given: add(*given, rest, group.outsized)).trace(*copies, group.arrays)


def _on_first_device(replicated: jax.Array) -> jax.Array:
    return jax.device_put(replicated.addressable_data(0), chosen_devices()[0])


def _by_batch(*groups: np.ndarray) -> np.ndarray:
    most = max(group.shape[-1] for group in groups)
    rows = (group.reshape(-1, group.shape[-1]) for group in groups)
    return np.vstack([np.pad(each, [(0, 0), (0, most - each.shape[1])]) for each in rows])


def sum_and_finish(count: Count, finish: Callable, batches: PyTree, devices: int) -> PyTree:
    """The arrays of `finish(statistics, outcomes)`, from one program over this host's devices.

    `batches` are stacked as [devices, batches of each]. Both functions are pytrees.
    """
    arrays, rest = eqx.partition((count, finish), eqx.is_array)
    return jax.device_get(_programs(chosen_devices(devices)).whole_step(arrays, batches, rest))


def _whole_step(arrays: PyTree, batches: PyTree, rest: PyTree) -> PyTree:
    count, finish = eqx.combine(arrays, rest)

    def add(so_far: _Sum, batch: PyTree) -> tuple[_Sum, Outcome]:
        counts, outcome = count(batch)
        return so_far.plus(counts), outcome

    shapes, _ = jax.eval_shape(lambda all_: count(jax.tree.map(lambda x: x[0], all_)), batches)
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    so_far, outcomes = jax.lax.scan(add, _Sum(zeros, zeros), batches)
    finished = finish(jax.lax.psum(so_far.total, _AXIS), jax.lax.all_gather(outcomes, _AXIS))
    return eqx.filter(finished, eqx.is_array)


class Replicas:
    """A pytree that stays on the devices of every host, while minibatches update it.

    Args:
        value: Such as a model with its optimiser's state.
        count: Gives what one device makes of the value and its share of a minibatch.
        finish: Gives the next value, from the value and the sum of those over all devices.
        devices: How many of each host's to use.

    Both functions are pytrees.
    """

    def __init__(self, value: PyTree, count: Callable, finish: Callable, devices: int) -> None:
        self.devices, self._programs = devices, _programs(chosen_devices(devices, all_hosts=True))
        arrays, rest = eqx.partition((value, (count, finish)), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self._rest = structure, tuple(leaves)  # hashable, as an optimiser's dictionaries are not
        self._value, self._functions = self._programs.to_each_device(np.zeros(devices), arrays)
        self._running: deque[jax.Array] = deque()

    def update(self, shares: PyTree) -> None:
        """Start one update, from a share for each of this host's devices. It seldom waits."""
        self._value, done = self._programs.update(self._value, self._functions, shares, self._rest)
        self._running.append(done)
        if len(self._running) > _BATCHES_IN_FLIGHT:
            self._running.popleft().block_until_ready()

    def read(self) -> PyTree:
        """The value after every update so far, on the host."""
        arrays = jax.tree.map(lambda x: np.array(x.addressable_data(0))[0], self._value)
        return eqx.combine(arrays, jax.tree.unflatten(*self._rest)[0])


def _update(value: PyTree, functions: PyTree, share: PyTree, rest: PyTree) -> PyTree:
    value, (count, finish) = eqx.combine((value, functions), jax.tree.unflatten(*rest))
    value = finish(value, jax.lax.psum(count(value, share), _AXIS))
    return eqx.filter(value, eqx.is_array), jnp.zeros(())
