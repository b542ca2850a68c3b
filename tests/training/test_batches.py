"""Stored batches."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmmi.speech.formats.archive import write_json
from jaxmmi.speech.packing import stored_batches
from jaxmmi.speech.packing.stored_batches import StoredBatches
from jaxmmi.speech.runtime.shards import Shards


class Now(NamedTuple):
    first: np.ndarray
    last: np.ndarray


class Once(NamedTuple):
    first: np.ndarray
    dropped: np.ndarray
    last: np.ndarray


def test_batches_and_a_capacity_with_an_array_since_dropped_are_read(tmp_path):
    Shards(tmp_path, Once).write(0, [Once(np.arange(3), np.arange(50), np.arange(7))])
    Shards(tmp_path, Now).write(1, [Now(np.arange(6), np.arange(2))])
    write_json(tmp_path / "capacity.json", {"capacity": [4, 64, 10]})
    batches = StoredBatches(Shards(tmp_path, Now), range(2), tmp_path / "capacity.json")
    assert batches.capacity == (8, 10)
    group, _ = batches.groups(1)
    assert group.arrays[1].tolist() == [[[*range(7), 0, 0, 0]]]


def test_a_minibatch_is_not_padded_to_a_whole_step(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_batches, "shards_per_step", lambda _: 32)
    files = Shards(tmp_path, Now)
    for shard in range(3):
        files.write(shard, [Now(np.ones(4), np.ones(4))])
    batches = StoredBatches(files, range(3))
    widths = [part.widest(False) for part in batches.minibatches(2 * jax.device_count(), [0])]
    assert batches.widest(False) == 32 and set(widths) == {2}


def test_an_outsized_shard_has_a_shape_of_its_own(tmp_path):
    files, sizes = Shards(tmp_path, Now), [7, 8, 100, 6, 8, 7]
    for shard, size in enumerate(sizes):
        files.write(shard, [Now(np.full(size, shard + 1), np.ones(size))])
    batches = StoredBatches(files, range(6))
    groups = list(batches.groups(2, width=2))
    found = [(group.arrays[0].shape, group.outsized) for group in groups]
    assert found == [((2, 2, 8), False), ((2, 2, 8), False), ((2, 1, 128), True)]
    firsts = np.concatenate([group.arrays[0][..., 0].ravel() for group in groups])
    assert (firsts[firsts > 0] - 1).tolist() == batches.by_size == [0, 1, 3, 4, 5, 2]
