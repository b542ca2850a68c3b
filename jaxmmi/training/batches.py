"""Packed batches on disk, padded to one shape and prefetched."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.inference.batch import Batch, capacity_for, stack
from jaxmmi.training.shards import Shards, in_parallel

_HEADROOM = 1.25


class StoredBatches:
    """One batch a shard. A shard with no usable utterance has none."""

    def __init__(self, shards: Shards[Batch], count: int, room_file: Path | None = None) -> None:
        """Batches that will be made anew keep their capacity in `room_file`. It has room to
        spare, and stays while it is enough, so that new lattices cause no new compiling."""
        sizes = {shard: shards.lengths(shard) for shard in range(count)}
        self.shards, self.filled = shards, [shard for shard in sizes if sizes[shard]]
        needed = np.array([sizes[shard] for shard in self.filled])
        self.capacity = capacity_for(needed)
        if room_file:
            room = read_json(room_file)["capacity"] if room_file.exists() else (0,)
            if (needed > room).any():
                room = capacity_for(np.ceil(needed * _HEADROOM).astype(int))
                write_json(room_file, {"capacity": room})
            self.capacity = tuple(room)

    def groups(self, devices: int) -> Iterator[Batch]:
        """Stacks of one batch for each device."""

        def load(first: int) -> Batch:
            group = self.filled[first : first + devices]
            return stack([self.shards.read(shard)[0] for shard in group], devices, self.capacity)

        return in_parallel(load, range(0, len(self.filled), devices), threads=1)
