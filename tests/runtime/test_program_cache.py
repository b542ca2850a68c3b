"""JAX's compiled programs on disk."""

import os
import subprocess
import sys

import numpy as np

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


def test_quick_jit_works_whether_or_not_xla_knows_its_option(monkeypatch):
    for options in (step._QUICK, {"xla_no_such_option": False}):
        monkeypatch.setattr(step, "_QUICK", options)
        monkeypatch.setattr(step, "_quick_options", step._quick_options.__wrapped__)
        assert step.quick_jit(lambda x, power: x**power)(np.array(3), 2) == 9
        monkeypatch.undo()
