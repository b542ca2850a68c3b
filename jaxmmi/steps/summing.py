"""Summing a function of one batch, such as its statistics, over many batches and devices."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Denominator, Outcome, capacity_of
from jaxmmi.inference.batch import stack
from jaxmmi.models.acoustic import AcousticModel, is_traced

Device = Any  # jax.Device, which mypy cannot use as a type

DEVICE_AXIS = "devices"
CALLS_IN_FLIGHT = 2
"""How far the host may run ahead of the devices. It bounds the memory that batches take."""


class BatchFunction(eqx.Module):
    """A function of one batch whose results add up. `model` is prepared."""

    model: AcousticModel
    criterion: Criterion

    @abstractmethod
    def __call__(self, batch: Batch) -> tuple[PyTree, Outcome]:
        """Give the arrays to add up, and how each of the batch's utterances fared."""

    @abstractmethod
    def zeros(self) -> PyTree:
        """Give NumPy zeros in the shape of the arrays to add up."""


class Group(NamedTuple):
    """The batches that a host's devices take in one call."""

    arrays: tuple  # `Batch.arrays`, stacked as [devices, batches of each]
    outsized: bool = False  # if so, most devices may have an empty batch, which they skip


class BatchStream(ABC):
    """Batches with one denominator that are read as they are needed, perhaps on several hosts."""

    @property
    @abstractmethod
    def denominator(self) -> Denominator: ...

    @abstractmethod
    def deal(
        self, per_host: int | None, has_encoder: bool
    ) -> tuple[tuple[Device, ...], Iterator[Group]]:
        """Choose the devices of all hosts, and give the groups for those of this host."""

    @abstractmethod
    def from_all_hosts(self, outcome: Outcome) -> Outcome:
        """Join the hosts' outcomes along the first axis."""


def sum_over_batches(
    function: BatchFunction, batches: Sequence[Batch] | BatchStream, devices: int | None = None
) -> tuple[PyTree, Outcome]:
    """Add up a function's results over the batches, and collect the utterances' outcomes.

    The batches are divided among `devices` devices of each host, or all of them. Under `jit`,
    `vmap` or `grad`, or if their denominators differ, they take turns on one device.
    """
    if isinstance(batches, BatchStream):
        chosen, groups = batches.deal(devices, function.model.encoder is not None)
        total, outcome = _on_devices(function, batches.denominator, groups, chosen)
        return total, batches.from_all_hosts(outcome)
    denominators = [batch.denominator for batch in batches]
    if len(batches) == 1 or is_traced(function, batches) or not eqx.tree_equal(*denominators):
        parts, outcomes = zip(*(_call(function, batch) for batch in batches), strict=True)
        total = reduce(partial(jax.tree.map, jnp.add), parts)
        return total, jax.tree.map(lambda *each: jnp.concatenate(each), *outcomes)
    chosen = tuple(jax.local_devices()[:devices][: len(batches)])
    return _on_devices(function, denominators[0], _in_groups(batches, len(chosen)), chosen)


@eqx.filter_jit
def _call(function: BatchFunction, batch: Batch) -> tuple[PyTree, Outcome]:
    return function(batch)


def _in_groups(batches: Sequence[Batch], devices: int) -> Iterator[Group]:
    capacity = capacity_of(batches)
    for first in range(0, len(batches), devices):
        stacked = stack([each.arrays for each in batches[first:][:devices]], devices, capacity)
        yield Group(jax.tree.map(lambda array: array[:, None], stacked))


class _RunningSum(NamedTuple):
    """A compensated (Kahan) sum, so that float32 holds any number of batches."""

    total: PyTree
    excess: PyTree

    def plus(self, values: PyTree) -> "_RunningSum":
        term = jax.tree.map(lambda value, excess: value - excess, values, self.excess)
        total = jax.tree.map(lambda old, term: old + term, self.total, term)
        excess = jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, term)
        return _RunningSum(total, excess)


def _add_group(
    so_far: _RunningSum, arrays: PyTree, batches: tuple, static: PyTree, may_be_empty: bool
) -> tuple[_RunningSum, Outcome]:
    """Add one device's batches to its sum. They go through each scan side by side."""
    function, denominator = eqx.combine(arrays, static)

    def of_batch(batch: tuple) -> tuple[PyTree, Outcome]:
        return function(Batch(batch[0], batch[1], denominator))

    def add(so_far: _RunningSum) -> tuple[_RunningSum, Outcome]:
        if len(jax.tree.leaves(batches)[0]) == 1:  # under vmap a cond takes both its branches
            values, outcome = of_batch(jax.tree.map(lambda x: x[0], batches))
            return so_far.plus(values), jax.tree.map(lambda x: x[None], outcome)
        values, outcome = jax.vmap(of_batch)(batches)
        return so_far.plus(jax.tree.map(lambda x: x.sum(axis=0), values)), outcome

    if not may_be_empty:
        return add(so_far)
    add_once = jax.jit(add)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(add_once, so_far)[1])
    return jax.lax.cond(batches[0].lengths.any(), add_once, lambda same: (same, nothing), so_far)


class _Programs(NamedTuple):
    replicate: Callable
    add_group: Callable
    total: Callable


@cache
def _programs(devices: tuple[Device, ...]) -> _Programs:
    pmap = partial(jax.pmap, axis_name=DEVICE_AXIS, devices=devices)
    return _Programs(
        pmap(lambda _, arrays: arrays, in_axes=(0, None)),
        pmap(_add_group, donate_argnums=0, static_broadcasted_argnums=(3, 4)),
        pmap(lambda so_far: jax.lax.psum(so_far.total, DEVICE_AXIS), out_axes=None),
    )


def count_local(devices: Sequence[Device]) -> int:
    """Count those of the devices that belong to this host."""
    return sum(device.process_index == jax.process_index() for device in devices)


def replicate(arrays: PyTree, devices: tuple[Device, ...]) -> PyTree:
    """Copy arrays to each of this host's devices, along a new first axis, as `pmap` takes them."""
    return _programs(devices).replicate(np.zeros(count_local(devices)), arrays)


def _on_devices(
    function: BatchFunction,
    denominator: Denominator,
    groups: Iterator[Group],
    devices: tuple[Device, ...],
) -> tuple[PyTree, Outcome]:
    """Keep a sum on each device, and add those up at the end. Every host must call it.

    The total stays on this host's first device. The outcomes are [batches, utterances].
    """
    if count_local(devices) < len(devices):  # an array on one device cannot go to other hosts
        function = replace(function, model=jax.device_get(function.model))
    programs, zeros = _programs(devices), function.zeros()
    arrays, static = eqx.partition((function, denominator), eqx.is_array)
    arrays, so_far = replicate((arrays, _RunningSum(zeros, zeros)), devices)
    running: deque[Outcome] = deque()
    outcomes = []
    for batches, outsized in groups:
        so_far, outcome = programs.add_group(so_far, arrays, batches, static, outsized)
        running.append(outcome)
        if len(running) > CALLS_IN_FLIGHT:
            outcomes.append(jax.device_get(running.popleft()))
    outcomes += jax.device_get(list(running))
    total = jax.tree.map(lambda each: each.addressable_data(0), programs.total(so_far))
    return jax.device_put(total, jax.local_devices()[0]), jax.tree.map(_by_batch, *outcomes)


def _by_batch(*groups: np.ndarray) -> np.ndarray:
    most = max(group.shape[-1] for group in groups)
    rows = (group.reshape(-1, group.shape[-1]) for group in groups)
    return np.vstack([np.pad(each, [(0, 0), (0, most - each.shape[1])]) for each in rows])


def trace_sum(function: BatchFunction, batches: BatchStream, devices: int | None) -> Any:
    """Trace the program that `sum_over_batches` runs for a group, as a `jax.stages.Traced`."""
    chosen, groups = batches.deal(devices, function.model.encoder is not None)
    add, group, zeros = _programs(chosen).add_group, next(groups), function.zeros()
    arrays, static = eqx.partition((function, batches.denominator), eqx.is_array)
    copies = jax.tree.map(
        lambda x: np.stack([x] * len(chosen)), (_RunningSum(zeros, zeros), arrays)
    )
    return jax.jit(lambda *given: add(*given, static, group.outsized)).trace(*copies, group.arrays)
