"""Which devices to compute on. JAX reserves most of the memory of any GPU that is touched."""

from collections import Counter
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import loky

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
