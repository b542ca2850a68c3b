"""`jaxmmi lattice`, run as a user runs it."""

import pytest

from jaxmmi.cli.main import main

LATTICE = """lmscale=10 wdpenalty=0
N=3 L=4
I=0 t=0
I=1 t=0.2
I=2 t=0.5
J=0 S=0 E=1 W=A a=-10 l=-1
J=1 S=0 E=1 W=B a=-5 l=-2
J=2 S=1 E=2 W=C" a=-10 l=-1
J=3 S=1 E=2 W=!NULL a=-40
"""
ARPA = """\\data\\
ngram 1=4

\\1-grams:
-99 <s>
-1 </s>
-2 a
-1 b

\\end\\
"""


@pytest.fixture
def lattice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/u.lat").write_text(LATTICE)

    def run(command, status=0):
        assert main(["lattice", *command.split()]) == status
        return capsys.readouterr()

    return run


def test_info(lattice):
    assert lattice("info in").out.splitlines()[1].split()[:6] == ["u", "0.50", "3", "4", "3", "3"]


def test_best_takes_its_scales_from_the_header_unless_told(lattice):
    assert lattice("best in/u.lat").out == 'u A C"\n'
    assert lattice("best in --lm-weight 0 --word-penalty -50").out == "u B\n"


def test_nbest(lattice):
    assert lattice("nbest in -n 2 --scores").out == 'u -40.00 A C"\nu -45.00 B C"\n'


def test_prune(lattice):
    assert "kept 3 of 4" in lattice("prune in --beam 6 --out out").err
    assert lattice("nbest out").out == 'u A C"\nu B C"\n'
    assert "overwritten" in lattice("prune in --beam 6 --out in", status=2).err
    assert "--beam" in lattice("prune in --out out", status=2).err


def test_oracle(lattice, tmp_path):
    (tmp_path / "ref").write_text('u <s> b other c" </s>\n')
    assert "33.33% (1 / 3)" in lattice("oracle in --ref ref").out
    assert lattice("oracle in --ref ref --words").out == 'u B C"\n'
    (tmp_path / "ref").write_text("v A\n")
    assert "no line for 'u'" in lattice("oracle in --ref ref", status=2).err


def test_rescore(lattice, tmp_path):
    (tmp_path / "lm").write_text(ARPA)
    printed = lattice("rescore in --lm lm --out out")
    assert printed.out == "u B\n" and 'such as C"' in printed.err
    assert lattice("nbest out --scores").out == "u -91.05 B\nu -119.08 A\n"


def test_draw(lattice, tmp_path):
    dot = lattice("draw in").out
    assert dot.count("bold") == 2 and r'1 -> 2 [label="C\" -20.0", style=bold' in dot
    lattice("draw in --out out")
    assert (tmp_path / "out/u.dot").read_text() == dot


def test_loop(lattice):
    rows = [line.split("\t") for line in lattice("loop in --beam 6").out.splitlines()]
    assert rows == [
        ["id", "first", "second", "loss"],
        ["u", "<s>", "A", "0.00"],
        ["u", "<s>", "B", "5.00"],
        ["u", "A", 'C"', "0.00"],
        ["u", "B", 'C"', "5.00"],
        ["u", 'C"', "</s>", "0.00"],
    ]
    assert "u\tB\t</s>\t25.00" in lattice("loop in").out
    assert "negative" in lattice("loop in --beam -1", status=2).err
    assert "--looped" in lattice("draw in --beam 6", status=2).err


def test_a_looped_drawing_keeps_any_word_inside_its_quotes(lattice, tmp_path):
    hostile = LATTICE.replace("W=A", "W=<script>").replace("W=B", 'W=a"b')
    (tmp_path / "in/u.lat").write_text(hostile.replace('W=C"', r"W=&lt;\\"))
    lines = lattice("draw in --looped").out.splitlines()
    assert lines[4:7] == [
        r'  0 [label="&amp;lt;\\"]',
        '  1 [label="<script>"]',
        r'  2 [label="a\"b"]',
    ]
    assert [line.split(" [")[0] for line in lines if "bold" in line] == [
        "  start -> 1",
        "  0 -> end",
        "  1 -> 0",
    ]


def test_a_lattice_with_no_path_has_no_pairs(lattice, tmp_path):
    (tmp_path / "in/u.lat").write_text("N=2 L=0\nI=0 t=0\nI=1 t=0\n")
    assert len(lattice("loop in").out.splitlines()) == 1
    assert "->" not in lattice("draw in --looped").out


def test_missing_input(lattice):
    assert "absent.lat" in lattice("best absent.lat", status=2).err
    assert "no lattices" in lattice("best .", status=2).err
