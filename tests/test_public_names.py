"""The public interface: what the manual lists, and what importing it loads."""

import pkgutil
import re
import subprocess
import sys

import pytest
from manual import listed_names, section

import jaxmmi


def test_the_manual_lists_the_public_names():
    assert listed_names("The package") == dir(jaxmmi) == sorted(jaxmmi.__all__)
    assert jaxmmi.Lattice is jaxmmi.lattice.Lattice


@pytest.mark.parametrize(
    ("heading", "module"),
    [
        ("Update rules", "updates"),
        ("Adaptation", "adaptation"),
        ("Files", "io"),
        ("Lattices", "lattice"),
        ("Stages", "stages"),
        ("Studies", "studies"),
    ],
)
def test_the_manual_lists_each_modules_names(heading, module):
    assert listed_names(heading) == sorted(getattr(jaxmmi, module).__all__)


def test_importing_the_package_imports_nothing_large():
    code = "import sys, jaxmmi; dir(jaxmmi); print({'jax', 'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_each_equation_has_its_function():
    table = section("papers.md", "From the equations to the code").split("\n### ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", table)
    assert len(names) > 20 and all(callable(pkgutil.resolve_name(f"jaxmmi.{n}")) for n in names)
