"""Which devices to compute on, and hosts that run the same program over one shared folder.

JAX reserves most of the memory of any GPU that is touched. Every host must make the same calls that
involve the others, in the same order, from its main thread. A lone host pays nothing for them.
"""

import atexit
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import loky
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxmmi.errors import InputError

Device = Any  # jax.Device, which mypy cannot use as a type

_per_host: int | None = None  # as `use_devices` last chose
_shards_per_step: int | None = None

WIDE_STEP, _WITH_ENCODER = 32, 4


@cache
def cores() -> int:
    """Count the cores that this process may run on, within the CPU quota of its container."""
    return loky.cpu_count()


def use_devices(wanted: int | None) -> int:
    """Choose how many devices each host uses: by default every accelerator, or one for each core.

    The CPU can be split only before JAX first computes.
    """
    global _per_host
    with suppress(RuntimeError):  # JAX has started, so the check below decides
        jax.config.update("jax_num_cpu_devices", wanted or cores())
    available = min(Counter(device.process_index for device in jax.devices()).values())
    if wanted and wanted > available:
        raise InputError(f"train.devices is {wanted}, but JAX has {available}")
    _per_host = wanted or available
    return _per_host


def use_shards_per_step(wanted: int | None) -> None:
    global _shards_per_step
    _shards_per_step = wanted


def shards_per_step(has_encoder: bool) -> int:
    """Choose how many batches each device takes side by side.

    A scan's steps cost an accelerator the same whether they are narrow or wide. A CPU wants one
    batch in its cache, and an encoder's activations want memory.
    """
    if jax.default_backend() == "cpu":
        return _shards_per_step or 1
    return _shards_per_step or (_WITH_ENCODER if has_encoder else WIDE_STEP)


def chosen_devices(per_host: int | None = None, all_hosts: bool = False) -> tuple[Device, ...]:
    """List the first `per_host` devices of this host, or of each host in turn.

    `per_host` defaults to what `use_devices` chose, or before that to every device. Give `pmap`
    those of `all_hosts`: left to itself, it takes the first devices of the first hosts.
    """
    hosts = range(jax.process_count()) if all_hosts else [jax.process_index()]
    return tuple(
        each for host in hosts for each in jax.local_devices(host)[: per_host or _per_host]
    )


Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_BY_HAND = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
_LOST = "jaxmmi: lost contact with another host. Finished work is kept; the same commands resume"
# What the CPUs' sums, JAX's coordinator and NCCL say when a host has gone. NCCL has other errors.
_SIGNS_OF_LOSS = ("Gloo", "UNAVAILABLE", "remote process exited")


def join_hosts() -> None:
    """Connect to the other hosts.

    JAX finds the others under SLURM and Open MPI and on a TPU pod, unless they are named.
    """
    if jax.distributed.is_initialized():
        return
    address, count, number = map(os.environ.get, _BY_HAND)
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    try:
        if address and count and number:
            by_hand = address, int(count), int(number)
            jax.distributed.initialize(*by_hand, cluster_detection_method="deactivate")
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        remedy = f"start it with srun or mpirun, or set {', '.join(_BY_HAND)}"
        raise InputError(f"train.distributed found no hosts to join ({error}); {remedy}") from None


def host_count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def host_number() -> int:
    return jax.process_index() if host_count() > 1 else 0


def own_share(items: Sequence[Value]) -> Sequence[Value]:
    return items[host_number() :: host_count()]


def from_all_hosts(arrays: PyTree) -> PyTree:
    """Gather each array from every host, joined along the first axis."""
    if host_count() == 1:
        return arrays
    spread, gather = _gathering()
    parts = jax.tree.map(lambda x: jax.make_array_from_process_local_data(spread, x), arrays)
    return jax.tree.map(lambda whole: np.asarray(whole.addressable_data(0)), gather(parts))


def from_first_host(tree: PyTree) -> PyTree:
    """Give every host the first host's arrays. Their shapes must be the same on all.

    Two GPUs need not round alike, and a choice that hangs on the rounding would part the hosts.
    """
    if host_count() == 1:
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    gathered = from_all_hosts(jax.tree.map(lambda array: np.asarray(array)[None], arrays))
    return eqx.combine(jax.tree.map(lambda each: each[0, ...].copy(), gathered), rest)


@cache
def _gathering() -> tuple[NamedSharding, Callable]:
    """Make a gather over one device of each host. JAX's own would touch every device."""
    mesh = Mesh(np.array(chosen_devices(1, all_hosts=True)), ("hosts",))
    gather = jax.jit(lambda parts: parts, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("hosts")), gather


def connect_devices(per_host: int) -> None:
    """Run an empty sum over the devices that will train, while the hosts are still in step.

    A group of CPU devices connects at its first sum, and waits there for only about 30 seconds.
    Once it is connected, a sum waits far longer for a late host.
    """
    if host_count() > 1:
        meet()
        devices = chosen_devices(per_host, all_hosts=True)
        total = jax.pmap(lambda x: jax.lax.psum(x, "devices"), "devices", devices=devices)
        jax.block_until_ready(total(np.zeros(per_host, np.float32)))


def on_any_host(flag: bool) -> bool:
    return bool(from_all_hosts(np.array([flag])).any())


def meet() -> None:
    on_any_host(False)


def seen_by_all(found: Value) -> Value:
    """Give back what was just read from the folder, once no host can still be reading it."""
    meet()
    return found


def on_first_host(
    change: Callable[Arguments, object], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> None:
    """Change the folder once, while the others wait."""
    meet()
    if host_number() == 0:
        change(*args, **kwargs)
    meet()


@contextmanager
def leaving_on_failure() -> Iterator[None]:
    """Make a host that fails exit at once.

    JAX waits for all hosts at exit, and those would be waiting for this one in a sum.
    """
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if host_count() == 1:
            raise
        known = (InputError, 2), (KeyboardInterrupt, 130)
        status = next((status for kind, status in known if isinstance(error, kind)), 1)
        atexit.register(lambda: (sys.stdout.flush(), sys.stderr.flush(), os._exit(status)))
        if any(sign in str(error) for sign in _SIGNS_OF_LOSS):
            raise SystemExit(f"{_LOST}\nThe cause: {error}") from error
        raise
