"""Compiling a traced program for an H100 that is not there. It needs the `h100` extra."""

from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc
from jax.extend.backend import get_compile_options
from jaxlib.xla_client import DeviceList

from experiments.speed.hlo import Cost, read_cost
from jaxmmi.errors import InputError

# The SXM5 card, as NVIDIA's data sheet and its table of compute capability 9.0 describe it.
_CARD = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 minor: 0 feature_extension: ACCELERATED_FEATURES }}
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: {80 << 30}
  memory_bandwidth: {3350 * 10**9}
  l2_cache_size: {50 << 20}
  shared_memory_per_core: {228 << 10}
  shared_memory_per_block: {48 << 10}
  shared_memory_per_block_optin: {227 << 10}
  registers_per_core_limit: {64 << 10}
  registers_per_block_limit: {64 << 10}
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
}}
dnn_version_info {{ major: 9 minor: 10 }}
"""


class Compiled(NamedTuple):
    memory: Any  # as `memory_analysis()` gives it
    cost: Cost
    text: str

    @property
    def temporary_bytes(self) -> int:
        return self.memory.temp_size_in_bytes

    @property
    def all_bytes(self) -> int:
        """The temporary memory, the arguments and the results."""
        results = self.memory.output_size_in_bytes - self.memory.alias_size_in_bytes
        return self.temporary_bytes + self.memory.argument_size_in_bytes + results

    def __str__(self) -> str:
        cost, memory = self.cost, (self.temporary_bytes / 1e9, self.all_bytes / 1e9)
        return (
            f"{memory[0]:.2f} GB temporary, {memory[1]:.2f} GB in all; {cost.launches:,} launches, "
            f"{cost.bytes / 1e6:,.0f} MB, {cost.scatters_in_loops} scatters in loops\n"
            + cost.outline("  ")
        )


@cache
def _card() -> Any:
    if not find_spec("jax_cuda12_plugin"):
        raise InputError('compiling for an H100 needs `pip install "jaxmmi[h100]"`')
    return get_topology_desc(platform="cuda", target_config=_CARD, topology="1x1x1").devices[0]


def compile_for_h100(traced: jax.stages.Traced) -> Compiled:
    """Compile what `jax.jit(function).trace(*arguments)` gave. Its arguments may be only shapes."""
    card = _card()
    from nvidia import cuda_nvcc

    # Autotuning would have to run kernels.
    flags = {"xla_gpu_autotune_level": 0, "xla_gpu_cuda_data_dir": cuda_nvcc.__path__[0]}
    options = get_compile_options(1, 1, env_options_overrides=flags)
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    executable = card.client.compile(module, DeviceList((card,)), options)
    text = executable.hlo_modules()[0].to_string()
    return Compiled(executable.get_compiled_memory_stats(), read_cost(text), text)
