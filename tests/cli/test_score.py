import json
import re
from pathlib import Path

import pytest

from jaxmmi.cli.main import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ref").write_text("<s> ONE TWO THREE </s> (a)\n<s> GO </s> (b)\n")
    Path("good").write_text("b go\na one two three\n")
    Path("poor").write_text("a one too three\n")
    Path("stray").write_text("a one\nz two\n")
    Path("empty").write_text("")
    Path("utt2spk").write_text("a [/bold]\nb bob\x1b[2J\n")


def test_case_and_sentence_marks_are_not_errors(capsys):
    assert main(["score", "ref", "good", "--json"]) == 0
    output, warnings = capsys.readouterr()
    result = json.loads(output)
    assert (result["errors"], result["words"], result["speakers"], warnings) == (0, 4, {}, "")


def test_two_systems_as_json(capsys):
    assert main(["score", "ref", "poor", "good", "--json"]) == 0
    output, warnings = capsys.readouterr()
    result = json.loads(output)
    assert (result["first"]["substitutions"], result["first"]["deletions"]) == (1, 1)
    assert (result["second"]["wer"], result["comparison"]["difference"]) == (0, -50)
    assert "no hypothesis for 'b'" in warnings


def test_tables_show_speakers_as_text(capsys):
    assert main(["score", "ref", "poor", "good", "--utt2spk", "utt2spk"]) == 0
    output = capsys.readouterr().out
    assert re.search(r"\[/bold\] +3 +1 +33.33 +0 +0.00", output)
    assert r"bob\x1b[2J" in output
    assert "-50.00 points" in output and "not significant" in output


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["ref", "stray"], "stray: has utterance IDs that the reference lacks: 'z'"),
        (["empty", "good"], "empty: has no words"),
        (["ref", "absent"], "absent: "),
    ],
)
def test_refusals(capsys, paths, message):
    assert main(["score", *paths]) == 2
    output, errors = capsys.readouterr()
    assert output == "" and message in errors
