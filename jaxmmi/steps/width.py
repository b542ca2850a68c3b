"""How many batches a device takes side by side: as many as its memory holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from jaxmmi.errors import InputError

CALLS_IN_FLIGHT = 2
"""How far the host may run ahead of the devices. It bounds the memory that batches take."""

_USABLE = 0.8  # of a device's memory; the rest is for other programs' arrays, and for gaps


def device_memory() -> int | None:
    """Give the bytes that JAX may take on a device, or None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def bytes_needed(analysis: Any) -> int:
    """Find what a compiled program's `memory_analysis()` comes to, with calls waiting behind it."""
    return analysis.temp_size_in_bytes + (1 + CALLS_IN_FLIGHT) * analysis.argument_size_in_bytes


def fitting_width(widest: int, memory: float, needed_at: Callable[[int], float]) -> int:
    """Halve a width until its program fits in `memory` bytes, or the width is 1.

    `needed_at` has to compile, so it is not asked about widths that are too large in proportion.
    """
    width, usable = widest, _USABLE * memory
    while width > 1 and (needed := needed_at(width)) > usable:
        most = width * usable / needed
        while width > max(most, 1):
            width //= 2
    return width


class OutOfMemory(InputError):
    """A device's memory ran out, on this host or another."""


@contextmanager
def failing_together(on_any_host: Callable[[bool], object]) -> Iterator[None]:
    """Raise `OutOfMemory` on every host after a block in which any of them ran out.

    The block must not wait for another host's devices, which may have stopped.
    """
    ran_out = False
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # jit's fast path gives the second
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        ran_out = True
    if on_any_host(ran_out):
        raise OutOfMemory(
            "a device's memory cannot hold one batch; use a smaller model, graph or lattice beam, "
            "or shorter utterances"
        )
