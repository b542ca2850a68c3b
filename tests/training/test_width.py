"""A step's width follows the device's memory, and changes no sum."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import SCALES, random_utterance
from jax.extend.core import jaxprs_in_params
from tiny_models import HMMS, random_model

import jaxmmi
from jaxmmi import criteria
from jaxmmi.denominators.denominator import Batch, listing
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.speech.packing import stored_batches
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.runtime import hosts
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.steps import summing
from jaxmmi.steps.summing import BatchFunction, sum_over_batches

HERE = str(Path(__file__).parent)
SHARDS, SIDE = 9, 512
NEEDED = 4 * SIDE**2  # bytes for each batch


class Numbers(NamedTuple):
    values: np.ndarray


class OfNumbers(LatticeDenominator):
    packed: ClassVar[type] = Numbers


def too_large(values):
    least = jnp.sort(jnp.arange(2.0**44) * values[0])[0]
    return least, [least[None]] * 10


class Hungry(BatchFunction):
    """Adds up the numbers, by way of a large matrix. It notes each width that it is traced at."""

    widths: ClassVar[list] = []
    holds: int  # at a greater width, the last host asks for more memory than there is

    def __call__(self, batch):
        @jax.custom_batching.custom_vmap
        def checked(value):
            return value

        @checked.def_vmap
        def _(width, is_mapped, values):
            self.widths.append(width)
            if width > self.holds:
                values += too_large(values)[0]
            return values, True

        value = checked(batch.packed.values.sum())
        return jnp.sort(value * jnp.tri(SIDE))[-1, -1], [value[None]] * 10

    def zeros(self):
        return np.float32(0)


def stored(folder, shards=range(SHARDS)):
    files = BatchFiles(folder, OfNumbers())
    for shard in range(SHARDS):
        batch = Batch(listing(["a"], ["b"], [1]), Numbers(np.float32([2**shard])), OfNumbers())
        hosts.on_first_host(files.write_batch, shard, batch)
    return StoredBatches(files, shards)


def summed(batches, holds=8):
    total, outcome = sum_over_batches(Hungry(random_model(0), criteria.ml(), holds), batches, 1)
    assert sorted(outcome.value[outcome.found]) == [2**shard for shard in batches.shards]
    return float(total)


@pytest.fixture(autouse=True)
def eight_wide(monkeypatch):
    monkeypatch.setattr(hosts, "_shards_per_step", 8)
    monkeypatch.setattr(summing, "_widths", {})
    Hungry.widths.clear()


def test_the_width_fits_the_memory_and_a_subset_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(summing, "device_memory", lambda: 4 * NEEDED)
    assert summed(stored(tmp_path)) == 2**SHARDS - 1
    assert Hungry.widths == [8, 2]
    stopwatch = Stopwatch()
    assert summed(stored(tmp_path, [3])) == 8 and stopwatch.compilations == 0


def test_the_width_is_halved_when_memory_runs_out(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(stored_batches, "_size_classes", lambda sizes: {n: n == 2 for n in sizes})
    for _ in range(2):
        assert summed(stored(tmp_path), holds=2) == 2**SHARDS - 1
    assert Hungry.widths == [8, 4, 2] and caplog.text.count("ran out of memory") == 2


def test_a_batch_that_cannot_fit_alone_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(hosts, "_shards_per_step", 2)
    monkeypatch.setattr(Hungry, "__call__", lambda _, batch: too_large(batch.packed.values))
    with pytest.raises(jaxmmi.InputError, match="cannot hold one batch"):
        summed(stored(tmp_path), holds=0)


HOST = """
import sys
from pathlib import Path
from test_width import Hungry, hosts, stored, summed
from jaxmmi.speech.runtime.process import start_runtime

start_runtime(1, distributed=True)
hosts.use_shards_per_step(4)
print(summed(stored(Path(sys.argv[1])), holds=2 if hosts.host_number() else 4), Hungry.widths)
"""


def test_all_hosts_halve_the_width_when_one_runs_out(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = dict.fromkeys(("JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"), address)
    shared |= {"JAX_NUM_PROCESSES": "2", "PYTHONPATH": os.pathsep.join([HERE, *sys.path])}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, tmp_path],
            env=os.environ | shared | {"JAX_PROCESS_ID": str(number)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for number in range(2)
    ]
    try:
        said = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [text.splitlines()[-1] for text in said] == ["511.0 [4, 2]"] * 2


def control_flow(jaxpr):
    """List each `cond`, and the shape of each loop's condition."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "cond":
            yield "cond"
        if equation.primitive.name == "while":
            yield equation.params["cond_jaxpr"].out_avals[0].shape
        for inner in jaxprs_in_params(equation.params):
            yield from control_flow(inner)


def test_shards_side_by_side_share_each_branch_and_each_loops_length():
    """Otherwise both branches would run, and each turn would copy all that a loop carries."""
    frames, pair = random_utterance(3)
    batch = jaxmmi.pack([jaxmmi.Example(frames, *pair, HMMS, SCALES)])

    def statistics(arrays):
        return jaxmmi.accumulate(random_model(3), Batch(*arrays, batch.denominator), criteria.mmi())

    stacked = jax.tree.map(lambda array: np.stack([array] * 2), batch.arrays)
    alone, wide = (
        list(control_flow(jax.make_jaxpr(function)(arrays).jaxpr))
        for function, arrays in ((statistics, batch.arrays), (jax.vmap(statistics), stacked))
    )
    assert wide == alone and () in wide
