"""Commands run again, and replace neither their inputs nor a user's files."""

import pytest
from command_line import jaxmmi, snapshot

LATTICE = "N=2 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1 W=RED a=-1 l=-1\n"


@pytest.mark.parametrize(
    ("command", "out", "written", "own_input"),
    [
        ("lm estimate in/text --order 2", "m.arpa", "m.arpa", "link/text"),
        ("lattice prune in --beam 9", "o", "o/u.lat", "link"),
        ("lattice draw in/u.lat", "o", "o/u.dot", None),
    ],
)
def test_a_command(tmp_path, monkeypatch, capsys, command, out, written, own_input):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    (tmp_path / "link").symlink_to("in")
    (tmp_path / "in/text").write_text("red hat\nblue hat\n")
    (tmp_path / "in/u.lat").write_text(LATTICE)
    words = *command.split(), "--out"
    assert jaxmmi(*words, out) == jaxmmi(*words, out) == 0
    (tmp_path / written).write_text("corrected")
    before = snapshot(tmp_path)
    assert jaxmmi(*words, out) == 2 and "has changed" in capsys.readouterr().err
    if own_input:
        assert jaxmmi(*words, own_input) == 2 and "is an input" in capsys.readouterr().err
    assert snapshot(tmp_path) == before
