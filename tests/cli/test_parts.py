"""`--parts`, the one way in which a command imports a user's code."""

import runpy
import sys
from dataclasses import replace

import numpy as np
import pytest
from command_line import jaxmmi as command

import jaxmmi

PARTS = """
import jax, jaxmmi

class Reversed(jaxmmi.Encoder):
    def __call__(self, features, length, speaker, key):
        return features[:, ::-1]

class Linear(jaxmmi.Emission):
    weights: jax.Array
    num_states = 3

    def __call__(self, frames, states):
        return self.weights[states] @ frames.T

def linear(mixtures):
    return Linear(0 * mixtures.means[:, 0])

encoder = Reversed()
both = {"emission": linear, "encoder": encoder}
"""


@pytest.fixture
def decode(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my_parts.py").write_text(PARTS)
    own = runpy.run_path("my_parts.py")
    system = jaxmmi.System.from_lexicon({"A": [[1]], "B": [[2]]})
    emission = own["Linear"](np.eye(3, dtype=np.float32))
    model = replace(system.model, emission=emission, encoder=own["encoder"])
    system.with_model(model).save("own.safetensors")
    np.save("u.npy", 9 * np.eye(3)[[0, 1, 2]])

    def run(*parts):
        flags = [word for part in parts for word in ("--parts", part)]
        status = command("decode", "--model", "own.safetensors", *flags, "u.npy")
        said = capsys.readouterr()
        return said.err if status == 2 else said.out

    yield run
    sys.modules.pop("my_parts", None)


def test_only_the_flag_imports_a_users_parts(decode):
    assert "--parts MODULE:NAME" in decode() and "my_parts" not in sys.modules
    assert decode("my_parts:encoder", "my_parts.py:linear") == "u B A\n" == decode("my_parts:both")


def test_wrong_parts_are_named(decode):
    for name, message in {
        "my_parts": "takes MODULE:NAME",
        "absent_parts:linear": "No module named 'absent_parts'",
        "my_parts:Absent": "has no attribute 'Absent'",
        "my_parts:linear": "no --parts gives an Encoder",
        "my_parts:Reversed": "makes one from the ML model's Gaussians",
    }.items():
        assert message in decode(name)
