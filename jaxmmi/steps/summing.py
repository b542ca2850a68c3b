"""Summing a function of one batch, such as its statistics, over many batches and devices."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Batch, Denominator, Outcome, capacity_of
from jaxmmi.inference.batch import stack
from jaxmmi.models.acoustic import AcousticModel, is_traced
from jaxmmi.steps.width import (
    CALLS_IN_FLIGHT,
    OutOfMemory,
    bytes_needed,
    device_memory,
    failing_together,
    fitting_width,
)

logger = logging.getLogger(__name__)

Device = Any  # jax.Device, which mypy cannot use as a type

DEVICE_AXIS = "devices"

_widths: dict[Hashable, int] = {}  # that fit, by program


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
    def devices(self, per_host: int | None) -> tuple[Device, ...]:
        """Choose the devices of all hosts."""

    @abstractmethod
    def widest(self, has_encoder: bool) -> int:
        """Give the most batches that a device is to take side by side."""

    @abstractmethod
    def deal(self, devices: tuple[Device, ...], width: int) -> Iterator[Group]:
        """Give this host's groups, `placed`. All hosts get the same shapes in turn."""

    @abstractmethod
    def from_all_hosts(self, arrays: PyTree) -> PyTree:
        """Join the hosts' arrays along the first axis."""


def sum_over_batches(
    function: BatchFunction, batches: Sequence[Batch] | BatchStream, devices: int | None = None
) -> tuple[PyTree, Outcome]:
    """Add up a function's results over the batches, and collect the utterances' outcomes.

    The batches are divided among `devices` devices of each host, or all of them. Under `jit`,
    `vmap` or `grad`, or if their denominators differ, they take turns on one device.
    """
    if isinstance(batches, BatchStream):
        return _sum_of_stream(function, batches, batches.devices(devices))
    denominators = [batch.denominator for batch in batches]
    if len(batches) == 1 or is_traced(function, batches) or not eqx.tree_equal(*denominators):
        parts, outcomes = zip(*(_call(function, batch) for batch in batches), strict=True)
        total = reduce(partial(jax.tree.map, jnp.add), parts)
        return total, jax.tree.map(lambda *each: jnp.concatenate(each), *outcomes)
    chosen = tuple(jax.local_devices()[:devices][: len(batches)])
    return _Sum(function, denominators[0], chosen).over(_in_groups(batches, len(chosen)))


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


def placed(group: Group, devices: tuple[Device, ...]) -> Group:
    """Put a group on this host's devices, as `pmap` takes it."""
    mesh = Mesh(np.array(devices), (DEVICE_AXIS,)).local_mesh
    arrays = jax.device_put(group.arrays, NamedSharding(mesh, PartitionSpec(DEVICE_AXIS)))
    return group._replace(arrays=arrays)


def _shapes(arrays: PyTree) -> tuple:
    return tuple(np.shape(array) for array in jax.tree.leaves(arrays))


class _Sum:
    """A function's sum over groups on some devices. Every host must make the same calls."""

    def __init__(
        self,
        function: BatchFunction,
        denominator: Denominator,
        devices: tuple[Device, ...],
        from_all_hosts: Callable[[PyTree], PyTree] = lambda arrays: arrays,
    ) -> None:
        if count_local(devices) < len(devices):  # an array on one device cannot go to other hosts
            function = replace(function, model=jax.device_get(function.model))
        arrays, self._static = eqx.partition((function, denominator), eqx.is_array)
        zeros = function.zeros()
        self._first = _RunningSum(zeros, zeros), arrays
        self._devices, self._programs = devices, _programs(devices)
        self._from_all_hosts = from_all_hosts

    def most_on_any_host(self, value: float) -> float:
        return self._from_all_hosts(np.array([value], np.float32)).max()

    def over(self, groups: Iterable[Group]) -> tuple[PyTree, Outcome]:
        """Keep a sum on each device, and add those up at the end.

        The total stays on this host's first device. The outcomes are [batches, utterances].
        """
        so_far, arrays = replicate(self._first, self._devices)
        running: deque[Outcome] = deque()
        outcomes = []
        # Hosts compile together, so none may go on to another shape if one has run out of memory.
        for _, alike in groupby(groups, _shapes):
            with failing_together(self.most_on_any_host):
                for batches, outsized in alike:
                    arguments = so_far, arrays, batches, self._static, outsized
                    so_far, outcome = self._programs.add_group(*arguments)
                    running.append(outcome)
                    if len(running) > CALLS_IN_FLIGHT:
                        outcomes.append(jax.device_get(running.popleft()))
                outcomes += jax.device_get(list(running))
                running.clear()
        total = jax.tree.map(lambda each: each.addressable_data(0), self._programs.total(so_far))
        outcome = self._from_all_hosts(jax.tree.map(_by_batch, *outcomes))
        return jax.device_put(total, jax.local_devices()[0]), outcome

    def program_for(self, group: Group) -> Hashable:
        """Give a name that is the same for sums that run the same program."""
        return self._devices, self._static, _shapes((self._first, group))

    def needed_at(self, group: Group, width: int) -> float:
        """Compile for batches like the group's at this width, and find the bytes that it needs."""
        wide = jax.tree.map(
            lambda x: np.zeros((len(x), width, *x.shape[2:]), x.dtype), group.arrays
        )
        with failing_together(self.most_on_any_host):
            batches = placed(Group(wide), self._devices).arrays
            arguments = *replicate(self._first, self._devices), batches, self._static, False
            compiled = self._programs.add_group.lower(*arguments).compile()
        return self.most_on_any_host(bytes_needed(compiled.memory_analysis()))

    def traced(self, group: Group) -> Any:
        copies = jax.tree.map(lambda x: np.stack([x] * len(self._devices)), self._first)
        add = jax.jit(lambda *given: self._programs.add_group(*given, self._static, group.outsized))
        return add.trace(*copies, jax.device_get(group.arrays))


def _sum_of_stream(
    function: BatchFunction, batches: BatchStream, devices: tuple[Device, ...]
) -> tuple[PyTree, Outcome]:
    """Sum at the widest width that fits. If memory runs out even so, start again at half of it."""
    summed = _Sum(function, batches.denominator, devices, batches.from_all_hosts)
    widest, memory = batches.widest(function.model.encoder is not None), device_memory()
    if widest == 1:
        return summed.over(batches.deal(devices, 1))
    first = next(batches.deal(devices, 1))
    program = widest, summed.program_for(first)
    width = _widths.get(program, widest)
    while True:
        try:
            if memory and program not in _widths and not first.outsized:
                least = -summed.most_on_any_host(-memory)
                width = fitting_width(width, least, partial(summed.needed_at, first))
            _widths[program] = width
            return summed.over(batches.deal(devices, width))
        except OutOfMemory:
            if width == 1:
                raise
        width //= 2
        logger.warning("A device ran out of memory, so each now takes %d shards a step", width)


def _by_batch(*groups: np.ndarray) -> np.ndarray:
    most = max(group.shape[-1] for group in groups)
    rows = (group.reshape(-1, group.shape[-1]) for group in groups)
    return np.vstack([np.pad(each, [(0, 0), (0, most - each.shape[1])]) for each in rows])


def trace_sum(
    function: BatchFunction, batches: BatchStream, per_host: int | None, width: int | None
) -> Any:
    """Trace the program that `sum_over_batches` runs for a group, as a `jax.stages.Traced`."""
    devices = batches.devices(per_host)
    groups = batches.deal(devices, width or batches.widest(function.model.encoder is not None))
    return _Sum(function, batches.denominator, devices).traced(next(groups))
