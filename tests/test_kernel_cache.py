"""Compiled kernels follow their sources, and are kept apart from them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jaxmmi

INLINED = """
from jaxmmi.constants import STEP
from jaxmmi.speech.kernels import subroutine

@subroutine
def score(x):
    return {sign}x * STEP
"""
KERNEL = """
from jaxmmi.inlined import score
from jaxmmi.speech.kernels import kernel

@kernel
def search(x):
    return score(x)
"""
CALL = "from jaxmmi.outer import search; print(search(1), sum(search.stats.cache_hits.values()))"


def test_a_kernel_is_compiled_again_only_if_what_it_inlines_has_changed(tmp_path):
    package = tmp_path / "jaxmmi"
    shutil.copytree(Path(jaxmmi.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    (package / "outer.py").write_text(KERNEL)

    def value_and_hits(sign, constants, cache=tmp_path / "cache"):
        (package / "inlined.py").write_text(INLINED.format(sign=sign))
        (package / "constants.py").write_text(constants)
        environment = os.environ | {"JAXMMI_CACHE": str(cache), "PYTHONPATH": str(tmp_path)}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = sys.executable, "-B", "-c", CALL
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_hits("+", "STEP = 1") == ["1", "0"]
    assert value_and_hits("+", "STEP = 1; UNUSED = 5") == ["1", "1"]
    assert value_and_hits("-", "STEP = 1") == ["-1", "0"]
    assert value_and_hits("-", "STEP = 2") == ["-2", "0"]
    assert value_and_hits("-", "STEP = 2", package / "outer.py" / "no folder") == ["-2", "0"]
    assert not list(package.rglob("*.nb?"))
