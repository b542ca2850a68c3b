"""JAX's compiled programs on disk."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxmmi.speech.runtime import process
from jaxmmi.steps import step

# Compiles one program three times over, and damages the cache before the third.
SCRIPT = """
import jax, numpy as np
from jaxmmi.speech.cache import cache_folder
from jaxmmi.speech.runtime.process import start_runtime

start_runtime(1)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
for attempt in range(3):
    if attempt == 2:
        for entry in cache_folder().glob("compiled/*"):
            entry.write_bytes(entry.read_bytes()[:100])
    jax.clear_caches()
    events.clear()
    print(jax.jit(lambda x: x * 2)(np.int32(4)), sum("cache_hits" in each for each in events))
"""


def test_a_program_is_read_back_and_a_cut_one_is_compiled_again(tmp_path):
    environment = os.environ | {"JAXMMI_CACHE": str(tmp_path / "cache[1]")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = sys.executable, "-c", SCRIPT
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["8 0", "8 1", "8 0"]


class Config:
    """Stands in for `jax.config`, so that the tests' own settings stay as they are."""

    def __init__(self, **values):
        self.values = {"jax_compilation_cache_dir": None, "jax_platforms": None} | values
        self.update = self.values.__setitem__


@pytest.mark.parametrize(
    ("platform", "hosts", "cached"), [("gpu", 1, True), ("gpu", 2, False), ("cpu", 2, True)]
)
def test_gpus_of_several_hosts_keep_no_programs(monkeypatch, platform, hosts, cached):
    known = set(jax.config.values)
    stand_in = SimpleNamespace(config=Config(), default_backend=lambda: platform)
    monkeypatch.setattr(process, "jax", stand_in)
    monkeypatch.setattr(process, "host_count", lambda: hosts)
    process._cache_programs()
    values = stand_in.config.values
    assert bool(values["jax_compilation_cache_dir"]) == cached and set(values) <= known
    assert (values.get("jax_persistent_cache_enable_xla_caches") == "none") == cached


@pytest.mark.parametrize(
    ("has_plugin", "platforms", "threads"),
    [(False, None, "1"), (True, None, None), (True, "cpu", "1")],
)
def test_a_gpus_compiler_keeps_its_threads(monkeypatch, has_plugin, platforms, threads):
    monkeypatch.setattr(process, "jax", SimpleNamespace(config=Config(jax_platforms=platforms)))
    monkeypatch.setattr(process, "os", SimpleNamespace(environ={}))
    monkeypatch.setattr(process, "find_spec", lambda _: has_plugin)
    process._keep_to_own_threads()
    assert process.os.environ.get("PJRT_NPROC") == threads


def test_quick_jit_works_whether_or_not_xla_knows_its_option(monkeypatch):
    for options in (step._QUICK, {"xla_no_such_option": False}):
        monkeypatch.setattr(step, "_QUICK", options)
        monkeypatch.setattr(step, "_quick_options", step._quick_options.__wrapped__)
        assert step.quick_jit(lambda x, power: x**power)(np.array(3), 2) == 9
        monkeypatch.undo()
