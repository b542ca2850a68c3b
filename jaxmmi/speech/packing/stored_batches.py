"""Packed batches on disk, padded to few shapes and read ahead."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxmmi.denominators.denominator import Batch, Denominator, UtteranceList, listing
from jaxmmi.inference.batch import capacity_for, padded, stack
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.runtime.hosts import (
    Device,
    chosen_devices,
    from_all_hosts,
    host_count,
    host_number,
    on_first_host,
    shards_per_step,
)
from jaxmmi.speech.runtime.shards import Shards, in_parallel
from jaxmmi.speech.utterances import Utterance
from jaxmmi.steps.summing import BatchStream, Group, count_local, placed
from jaxmmi.steps.width import device_memory

Usable = TypeVar("Usable", bound=tuple[Utterance, np.ndarray, Any])
"""An utterance, its features, and the alignment, lattices or graphs that give its paths."""

_HEADROOM = 1.25
_OUTSIZED = 2.5  # times the usual batch
_READ_BY_ONE_THREAD = 4
# A set of batches stays on the devices between passes, if it takes no more than this:
_KEPT_BYTES = 128 << 20  # on a CPU, or half of it if searches will need memory to make them anew
_KEPT_SHARE = 0.1  # of accelerators' memory

FOLDER = "packed-3"
"""Where batches are kept within a folder of work. A new layout takes a new number, so the batches
of an interrupted run are made again from its lattices and checkpoints, and never misread."""


@cache
def _record(packed: type) -> Any:
    return NamedTuple("Stored", [("listing", UtteranceList), ("packed", packed)])  # type: ignore[operator]


class BatchFiles(Shards[Any]):
    """One batch for each shard. A shard with no usable utterance has none."""

    def __init__(self, folder: Path, denominator: Denominator) -> None:
        super().__init__(folder / FOLDER, _record(denominator.packed))
        self.denominator = denominator

    def pack_shards(
        self,
        utterances: Sequence[Sequence[Utterance]],
        read: Callable[[int], Sequence[Usable]],
        pack: Callable[[Sequence[Usable]], Any],
        shards: Iterable[int],
        stride: int = 1,
        description: str = "Packing",
    ) -> None:
        """Write a batch for each of the `shards` that has no file yet, on every core and host.

        Args:
            utterances: Those of every shard. Any that `read` leaves out is noted as failed.
            read: Gives a shard's usable utterances, each with its features and its paths.
            pack: Makes of those the arrays that the denominator sums over.
            shards: Which to pack.
            stride: How many frames of features make one frame of the paths.
            description: For the progress bar.
        """

        def make(shard: int) -> None:
            usable = read(shard)
            ids = [each[0].id for each in usable]
            batch = None
            if usable:
                speakers = [each[0].speaker for each in usable]
                listed = listing(ids, speakers, [len(each[1]) for each in usable], stride)
                batch = Batch(listed, pack(usable), self.denominator)
            found = set(ids)
            failed = [each.id for each in utterances[shard] if each.id not in found]
            self.write_batch(shard, batch, failed)

        self.make_all(self.lacking(shards), make, description)

    def write_batch(self, shard: int, batch: Batch | None, failed: Sequence[str] = ()) -> None:
        """Store a shard's batch, with the IDs of the utterances that had to be left out."""
        record = _record(self.denominator.packed)
        self.write(shard, [record(*batch.arrays)] if batch else [], failed=list(failed))


def _with_headroom(needed: Int[np.ndarray, "batches arrays"], old: Sequence[int]) -> tuple:
    return tuple(np.maximum(capacity_for(np.ceil(needed * _HEADROOM).astype(int)), old).tolist())


def _size_classes(sizes: Mapping[int, Sequence[int]]) -> dict[int, int]:
    """Give each shard a class of size: 0 unless it is far larger than most."""
    lengths = np.array(list(sizes.values())) + 1
    relative = np.median(lengths / np.quantile(lengths, 0.5, axis=0, method="higher"), axis=1)
    classes = np.emath.logn(_OUTSIZED, relative.clip(1)).astype(int)
    return dict(zip(sizes, (classes - classes.min()).tolist(), strict=True))


class StoredBatches(BatchStream):
    """Some shards' batches, which can be gone through any number of times.

    A loop over them gives all one shape. For training, the few that are far larger than the rest
    have shapes of their own, so that the rest are not padded to match.

    Args:
        files: Where the batches are.
        shards: Which of them to use.
        capacity_file: For batches that will be made anew. It keeps a shape with space to spare
            for as long as that is enough, so that new lattices cause no new compiling.
        at_least: The `capacity` of other batches, whose compiled programs these should reuse.
        tight: Pad no further than the largest batch, if no others are to share the programs.
    """

    def __init__(
        self,
        files: BatchFiles,
        shards: Sequence[int],
        capacity_file: Path | None = None,
        at_least: tuple[int, ...] | None = None,
        tight: bool = False,
    ) -> None:
        sizes = {shard: files.lengths(shard) for shard in shards}
        self.files, self.shards = files, shards
        self._kept: dict[tuple[tuple[Device, ...], int], list[Group]] = {}
        self._kept_bytes = _KEPT_BYTES // 2 if capacity_file else _KEPT_BYTES
        self._minibatch = 0
        self.filled = [shard for shard in sizes if sizes[shard]]
        if not self.filled:
            return
        self._class = _size_classes({shard: sizes[shard] for shard in self.filled})
        classes = {
            number: np.array([sizes[shard] for shard in self._of_class(number, self.filled)])
            for number in sorted(set(self._class.values()))
        }
        needed = classes[0]
        self.capacity = tuple(needed.max(axis=0).tolist()) if tight else capacity_for(needed)
        if at_least:
            fits = (needed <= at_least).all()
            self.capacity = at_least if fits else _with_headroom(needed, at_least)
        if capacity_file:
            kept = read_json(capacity_file)["capacity"] if capacity_file.exists() else ()
            if len(kept) != len(self.capacity):  # an older release's batches had other arrays
                kept = (0,)
            if (needed > kept).any():
                kept = _with_headroom(needed, kept)
                on_first_host(write_json, capacity_file, {"capacity": kept})
            self.capacity = tuple(kept)
        self._capacities = {n: _with_headroom(each, (0,)) for n, each in classes.items() if n}
        self._capacities[0] = self.capacity

    def _of_class(self, number: int, shards: Sequence[int]) -> list[int]:
        return [shard for shard in shards if self._class[shard] == number]

    @property
    def denominator(self) -> Denominator:
        return self.files.denominator

    @property
    def failed(self) -> list[str]:
        """The IDs of the utterances that have no path through their numerator."""
        return [name for shard in self.shards for name in self.files.notes(shard)["failed"]]

    @property
    def by_size(self) -> list[int]:
        """The shards in the order of `groups`."""
        return sorted(self.filled, key=self._class.__getitem__)

    def __len__(self) -> int:
        return len(self.filled)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.read, self.filled)

    def read(self, shard: int, tight: bool = False) -> Batch:
        """Read a shard's batch, padded to hold any shard, or if `tight` any in its size class."""
        shapes = [self._capacities[self._class[shard]]] if tight else self._capacities.values()
        listing, packed = padded(self.files.read(shard)[0], np.max(list(shapes), axis=0))
        return Batch(listing, packed, self.denominator)

    def minibatches(self, size: int, seed: Sequence[int]) -> Iterator["StoredBatches"]:
        """Give all the batches in a random order, `size` at a time and in the same shapes."""
        order = np.random.default_rng(seed).permutation(self.filled).tolist()
        for first in range(0, len(order), size):
            part = copy.copy(self)
            part.filled, part._kept, part._minibatch = order[first : first + size], {}, size
            yield part

    @cached_property
    def usual(self) -> tuple:
        first = self._stack(self.by_size[:1], 1, self._capacities[self._class[self.by_size[0]]])
        return jax.tree.map(lambda array: array[0], first)

    def devices(self, per_host: int | None) -> tuple[Device, ...]:
        return chosen_devices(per_host, all_hosts=True)

    def widest(self, has_encoder: bool) -> int:
        width = shards_per_step(has_encoder)
        # A minibatch is spread over the devices, and not padded out to a whole step.
        return min(width, -(-self._minibatch // jax.device_count())) if self._minibatch else width

    def from_all_hosts(self, arrays: PyTree) -> PyTree:
        return from_all_hosts(arrays)

    def deal(self, devices: tuple[Device, ...], width: int) -> Iterator[Group]:
        if (devices, width) in self._kept:
            yield from self._kept[devices, width]
            return
        memory, local = device_memory(), count_local(devices)
        space = _KEPT_SHARE * memory * local if memory else self._kept_bytes
        kept: list[Group] = []
        self._kept = {}
        for on_host in self.groups(local, width):
            group = placed(on_host, devices)
            space -= sum(array.nbytes for array in jax.tree.leaves(group.arrays))
            kept = [*kept, group] if space >= 0 else []
            yield group
        self._kept = {(devices, width): kept} if kept else {}

    def groups(self, devices: int, width: int = 1) -> Iterator[Group]:
        """Read this host's batches, in groups with `width` for each of its devices.

        Empty batches fill the last groups, so any number of shards runs the same program, and
        every host gets as many groups. An outsized batch has a device to itself.
        """

        def load(turn: tuple[int, int, list[int], int]) -> Group:
            number, each, shards, first = turn
            mine = shards[first : first + devices * each]
            stacked = self._stack(mine or shards[:1], devices * each, self._capacities[number])
            stacked = stacked if mine else jax.tree.map(np.zeros_like, stacked)
            arrays = jax.tree.map(lambda x: x.reshape(devices, each, *x.shape[1:]), stacked)
            return Group(arrays, number > 0)

        turns = []
        for number in sorted({self._class[shard] for shard in self.filled}):
            shards, each = self._of_class(number, self.filled), 1 if number else width
            firsts = range(0, len(shards), host_count() * devices * each)
            turns += [(number, each, shards, n + host_number() * devices * each) for n in firsts]
        return in_parallel(load, turns, threads=1)

    def _stack(self, shards: Sequence[int], count: int, capacity: Sequence[int]) -> tuple:
        apply = in_parallel if len(shards) > _READ_BY_ONE_THREAD else map
        return stack(list(apply(lambda n: tuple(self.files.read(n)[0]), shards)), count, capacity)
