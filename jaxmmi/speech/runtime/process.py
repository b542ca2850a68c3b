"""Process-wide set-up, done once before any computing."""

import os
from importlib.util import find_spec

import jax
from threadpoolctl import threadpool_limits

from jaxmmi.speech.cache import cache_folder
from jaxmmi.speech.runtime.hosts import connect_devices, host_count, join_hosts, use_devices
from jaxmmi.speech.runtime.memory import keep_freed_memory


def _cache_programs() -> None:
    """Keep compiled programs in the user's cache, unless JAX has been given a folder for them."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    # Hosts' GPUs tune a program's kernels together. Only the first host writes a cache, so it
    # might find the program there and leave the others waiting for its share.
    if host_count() > 1 and jax.default_backend() == "gpu":
        return
    # With a largest size, JAX would read a file for every entry each time that it adds one.
    jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX only warns if it cannot write a program, but XLA fails if it cannot write its tuning.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def _keep_to_own_threads() -> None:
    """Stop the libraries' thread pools, which would only spin under our own threads and devices."""
    threadpool_limits(1, "blas")
    # The variable also limits a GPU's compiler, and is read before JAX can say what it has found.
    if jax.config.values["jax_platforms"] == "cpu" or not find_spec("jax_plugins"):
        os.environ.setdefault("PJRT_NPROC", "1")


def start_runtime(devices: int | None = None, distributed: bool = False) -> int:
    """Set up the process, and give the number of this host's devices to train on."""
    if distributed:
        join_hosts()
    keep_freed_memory()
    _keep_to_own_threads()
    per_host = use_devices(devices)
    _cache_programs()
    if distributed:
        connect_devices(per_host)
    return per_host
