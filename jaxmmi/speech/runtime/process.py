"""Process-wide set-up, done once before any computing."""

import ctypes
import os
import platform

import jax
from threadpoolctl import threadpool_limits

from jaxmmi.speech.cache import cache_folder
from jaxmmi.speech.runtime.hosts import connect_devices, join_hosts, use_devices

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8  # mallopt's parameters


def _keep_freed_memory() -> None:
    """Stop glibc from giving each large block back to the system.

    Faulting the blocks in again for the next batch would take a fifth of the CPU time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_ARENA_MAX, 1)  # the other arenas map every block over 64 MB
        mallopt(_TRIM_THRESHOLD, 512 << 20)
        mallopt(_TOP_PAD, 64 << 20)


def _cache_programs() -> None:
    """Keep compiled programs in the user's cache, unless JAX has been given a folder for them."""
    # With a largest size, JAX would read a file for every entry each time that it adds one.
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def start_runtime(devices: int | None = None, distributed: bool = False) -> int:
    """Set up the process, and give the number of this host's devices to train on."""
    if distributed:
        join_hosts()
    _cache_programs()
    _keep_freed_memory()
    # Our own threads and devices already fill the cores. Pools under them would only spin.
    os.environ.setdefault("PJRT_NPROC", "1")
    threadpool_limits(1, "blas")
    per_host = use_devices(devices)
    if distributed:
        connect_devices(per_host)
    return per_host
