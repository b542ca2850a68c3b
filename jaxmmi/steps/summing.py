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
from jaxtyping import Array, Float, PyTree

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.denominators.denominator import Batch, Denominator, Outcome, capacity_of
from jaxmmi.inference.batch import stack
from jaxmmi.models.acoustic import AcousticModel, Tensor, is_traced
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

Table = Float[Tensor, "... fields utterances"]
"""The fields of an `Outcome` in one array, which is quicker to fetch than ten."""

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

    @property
    @abstractmethod
    def usual(self) -> tuple:
        """The `Batch.arrays` of one batch, in the shape of all that are not outsized."""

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
    static: PyTree, so_far: _RunningSum, arrays: list, batches: tuple, may_be_empty: bool
) -> tuple[_RunningSum, Table]:
    """Add one device's batches to its sum. They go through each scan side by side."""
    structure, rest = static
    function, denominator = eqx.combine(jax.tree.unflatten(structure, arrays), rest)

    def of_batch(batch: tuple) -> tuple[list, Array]:
        values, outcome = function(Batch(batch[0], batch[1], denominator))
        return jax.tree.leaves(values), jnp.stack(jax.tree.leaves(outcome))

    def add(so_far: _RunningSum) -> tuple[_RunningSum, Table]:
        if len(jax.tree.leaves(batches)[0]) == 1:
            values, table = of_batch(jax.tree.map(lambda x: x[0], batches))
            return so_far.plus(values), table[None]
        values, table = jax.vmap(of_batch)(batches)
        return so_far.plus([x.sum(axis=0) for x in values]), table

    if not may_be_empty:
        return add(so_far)
    add_once = jax.jit(add)
    nothing = jnp.zeros_like(jax.eval_shape(add_once, so_far)[1])
    return jax.lax.cond(batches[0].lengths.any(), add_once, lambda same: (same, nothing), so_far)


@cache
def _adder(static: PyTree, devices: tuple[Device, ...]) -> Any:
    """Give `_add_group` on the devices. It takes no modules, which are slow to flatten and hash."""
    add = partial(_add_group, static)
    return jax.pmap(
        add, DEVICE_AXIS, devices=devices, donate_argnums=0, static_broadcasted_argnums=3
    )


class _Programs(NamedTuple):
    replicate: Callable
    total: Callable


@cache
def _programs(devices: tuple[Device, ...]) -> _Programs:
    pmap = partial(jax.pmap, axis_name=DEVICE_AXIS, devices=devices)
    return _Programs(
        pmap(lambda _, arrays: arrays, in_axes=(0, None)),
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
    return tuple(array.shape for array in jax.tree.leaves(arrays))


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
        arrays, rest = eqx.partition((function, denominator), eqx.is_array)
        arrays, structure = jax.tree.flatten(arrays)
        zeros, self._structure = jax.tree.flatten(function.zeros())
        self._first = _RunningSum(zeros, zeros), arrays
        self._devices, self._add = devices, _adder((structure, rest), devices)
        self._from_all_hosts = from_all_hosts

    def most_on_any_host(self, value: float) -> float:
        return self._from_all_hosts(np.array([value], np.float32)).max()

    def over(self, groups: Iterable[Group]) -> tuple[PyTree, Outcome]:
        """Keep a sum on each device, and add those up at the end.

        The total stays on this host's first device. The outcomes are [batches, utterances].
        """
        so_far, arrays = replicate(self._first, self._devices)
        running: deque[Table] = deque()
        tables = []
        # Hosts compile together, so none may go on to another shape if one has run out of memory.
        for _, alike in groupby(groups, lambda group: _shapes(group.arrays)):
            with failing_together(self.most_on_any_host):
                for batches, outsized in alike:
                    so_far, table = self._add(so_far, arrays, batches, outsized)
                    running.append(table)
                    if len(running) > CALLS_IN_FLIGHT:
                        tables.append(np.asarray(running.popleft()))
                tables += map(np.asarray, running)
                running.clear()
        total = [each.addressable_data(0) for each in _programs(self._devices).total(so_far)]
        total = jax.tree.unflatten(self._structure, jax.device_put(total, jax.local_devices()[0]))
        return total, _as_outcome(self._from_all_hosts(_joined(tables)))

    def program_for(self, batch: tuple) -> Hashable:
        """Give a name that is the same for sums that run the same program."""
        return self._add, _shapes((self._first, batch))

    def needed_at(self, batch: tuple, width: int) -> float:
        """Compile for batches of this one's shape at a width, and find the bytes that it needs."""
        shape = count_local(self._devices), width
        wide = jax.tree.map(lambda x: np.zeros((*shape, *x.shape), x.dtype), batch)
        with failing_together(self.most_on_any_host):
            batches = placed(Group(wide), self._devices).arrays
            arguments = *replicate(self._first, self._devices), batches, False
            compiled = self._add.lower(*arguments).compile()
        return self.most_on_any_host(bytes_needed(compiled.memory_analysis()))

    def traced(self, group: Group) -> Any:
        copies = jax.tree.map(lambda x: np.stack([x] * len(self._devices)), self._first)
        add = jax.jit(lambda *given: self._add(*given, group.outsized))
        return add.trace(*copies, jax.device_get(group.arrays))


def _sum_of_stream(
    function: BatchFunction, batches: BatchStream, devices: tuple[Device, ...]
) -> tuple[PyTree, Outcome]:
    """Sum at the widest width that fits. If memory runs out even so, start again at half of it."""
    summed = _Sum(function, batches.denominator, devices, batches.from_all_hosts)
    widest, memory = batches.widest(function.model.encoder is not None), device_memory()
    if widest == 1:
        return summed.over(batches.deal(devices, 1))
    program = widest, summed.program_for(batches.usual)
    width = _widths.get(program, widest)
    while True:
        try:
            if memory and program not in _widths:
                least = -summed.most_on_any_host(-memory)
                width = fitting_width(width, least, partial(summed.needed_at, batches.usual))
            _widths[program] = width
            return summed.over(batches.deal(devices, width))
        except OutOfMemory:
            if width == 1:
                raise
        width //= 2
        logger.warning("A device ran out of memory, so each now takes %d shards a step", width)


def _joined(tables: Sequence[Table]) -> Table:
    """Join groups' tables along one axis of batches, padded to the most utterances."""
    rows = [row for table in tables for row in table.reshape(-1, *table.shape[-2:])]
    most = max(row.shape[1] for row in rows)
    joined = np.zeros((len(rows), len(rows[0]), most), rows[0].dtype)
    for whole, row in zip(joined, rows, strict=True):
        whole[:, : row.shape[1]] = row
    return joined


def _as_outcome(table: Table) -> Outcome:
    value, *totals, found, above_threshold, units, frames = table.swapaxes(0, 1)
    flags = found > 0, above_threshold > 0
    return Outcome(value, Totals(*totals), *flags, units, frames.astype(np.int32))


def trace_sum(
    function: BatchFunction, batches: BatchStream, per_host: int | None, width: int | None
) -> Any:
    """Trace the program that `sum_over_batches` runs for a group, as a `jax.stages.Traced`."""
    devices = batches.devices(per_host)
    groups = batches.deal(devices, width or batches.widest(function.model.encoder is not None))
    return _Sum(function, batches.denominator, devices).traced(next(groups))
