"""The public interface: what the manual lists, and what importing it loads."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jaxmmi

ROOT = Path(__file__).resolve().parents[1]


def listed(page, heading=""):
    text = (ROOT / "docs" / page).read_text().partition(heading)[2] if heading else None
    text = text or (ROOT / "docs" / page).read_text().split("\n## A sweep")[0]
    cells = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    return sorted(name for cell in cells for name in re.findall(r"`(\w+)[`(]", cell))


def test_the_manual_lists_the_public_names():
    assert listed("python.md") == dir(jaxmmi) == sorted(jaxmmi.__all__)
    assert listed("stages.md", "## The public names") == sorted(jaxmmi.stages.__all__)


def test_importing_the_package_imports_nothing_large():
    code = "import sys, jaxmmi; dir(jaxmmi); print({'jax', 'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_each_equation_has_its_function():
    table = (
        (ROOT / "docs/papers.md").read_text().split("## From the equations")[1].split("\n## ")[0]
    )
    names = re.findall(r"`(\w+\.[\w.]+)`", table)
    assert len(names) > 20 and all(callable(pkgutil.resolve_name(f"jaxmmi.{n}")) for n in names)
