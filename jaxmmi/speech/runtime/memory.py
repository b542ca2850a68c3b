"""When the C library gives freed memory back to the system. Only glibc's can be told."""

import ctypes
import platform
from functools import cache

import jax

from jaxmmi.speech.runtime.timing import COMPILE_EVENT

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8  # mallopt's parameters
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@cache
def keep_freed_memory() -> None:
    """Stop glibc from giving each large block back to the system, except around compiling.

    Faulting the blocks in again for the next batch would take a fifth of the CPU time.
    """

    def around_compiling(event: str, *_: object, **__: object) -> None:
        if event == COMPILE_EVENT:
            release_freed_memory()

    if _GLIBC:
        _GLIBC.mallopt(_MMAP_MAX, 0)
        _GLIBC.mallopt(_ARENA_MAX, 1)  # the other arenas map every block over 64 MB
        _GLIBC.mallopt(_TRIM_THRESHOLD, 512 << 20)
        _GLIBC.mallopt(_TOP_PAD, 64 << 20)
        jax.monitoring.register_scalar_listener(around_compiling)
        jax.monitoring.register_event_duration_secs_listener(around_compiling)


def release_freed_memory() -> None:
    """Give back what is free between two kinds of work, which would touch different parts."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)
