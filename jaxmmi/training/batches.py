"""Packed batches on disk, padded to one shape and prefetched."""

from collections.abc import Iterator

import numpy as np

from jaxmmi.inference.batch import Batch, capacity_for, stack
from jaxmmi.training.shards import Shards, in_parallel


class StoredBatches:
    """One batch a shard. A shard with no usable utterance has none."""

    def __init__(self, shards: Shards[Batch], count: int, room: tuple[int, ...] = ()) -> None:
        """`room` is an earlier capacity. It is kept if it is enough, so that nothing recompiles."""
        sizes = {shard: shards.lengths(shard) for shard in range(count)}
        self.shards, self.filled = shards, [shard for shard in sizes if sizes[shard]]
        needed = np.array([sizes[shard] for shard in self.filled])
        self.capacity = room if room and (needed <= room).all() else capacity_for(needed)

    def groups(self, devices: int) -> Iterator[Batch]:
        """Stacks of one batch for each device."""

        def load(first: int) -> Batch:
            group = self.filled[first : first + devices]
            return stack([self.shards.read(shard)[0] for shard in group], devices, self.capacity)

        return in_parallel(load, range(0, len(self.filled), devices), threads=1)
