"""Process-wide set-up, done once before any computing."""

import jax
from threadpoolctl import threadpool_limits

from jaxmmi.recipe.cache import cache_folder
from jaxmmi.training.devices import use_devices


def start_runtime(devices: int | None = None) -> int:
    """Returns the number of devices to train on."""
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # Our own threads already fill the cores, and idle BLAS threads spin.
    threadpool_limits(1, "blas")
    return use_devices(devices)
