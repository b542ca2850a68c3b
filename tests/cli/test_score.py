import json
import re
from pathlib import Path

import pytest
from command_line import jaxmmi
from scipy import stats

from jaxmmi.cli.main import main
from jaxmmi.speech.formats.htk.mlf import write_mlf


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


def scored(capsys, reference, *hypotheses, options=()):
    names = ["ref", "first", "second"][: 1 + len(hypotheses)]
    for name, text in zip(names, (reference, *hypotheses), strict=True):
        Path(name).write_text(text)
    assert main(["score", *names, "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)


# Words, substitutions, deletions and insertions, as sclite 2.10 counts them with -D.
@pytest.mark.parametrize(
    ("reference", "hypothesis", "counts"),
    [
        ("A (UM) B", "A B", (3, 0, 0, 0)),
        ("A (UM) B", "A UM B", (3, 0, 0, 0)),
        ("A (UM) B", "A ER B", (3, 1, 0, 0)),
        ("A { X Y / Z / @ } B", "A B", (2, 0, 0, 0)),
        ("A { X Y / Z / @ } B", "A X B", (4, 0, 1, 0)),
        ("A { X Y / Z / @ } B", "A W B", (2, 0, 0, 1)),
        ("A { X Y / Z } B", "A B", (3, 0, 1, 0)),
        ("A {X/Z} B", "A Z B", (3, 0, 0, 0)),
        ("A { X / { Y / Z } Q } B", "A Z Q B", (4, 0, 0, 0)),
        ("A B", "A (UM) B", (3, 0, 0, 0)),
        ("A B", "A { B / C }", (2, 0, 0, 0)),
    ],
)
@pytest.mark.parametrize("options", [(), ("--exact",)])
def test_sclite_notation(capsys, reference, hypothesis, counts, options):
    result = scored(capsys, f";; tape\n{reference} (s-1)", f"{hypothesis} (s-1)", options=options)
    keys = ("words", "substitutions", "deletions", "insertions")
    assert tuple(result[key] for key in keys) == counts


def test_each_system_gets_its_own_reading(capsys):
    result = scored(capsys, "{ A / B } {deep breath} C (u)", "u A C", "u B D")
    assert (result["first"]["errors"], result["second"]["errors"]) == (0, 1)
    assert result["comparison"]["difference"] == 50


def test_an_open_brace_is_refused(capsys):
    Path("ref").write_text("{ A / B (a)")
    assert main(["score", "ref", "ref"]) == 2
    assert "'a' has a { with no }" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("reference", "hypothesis", "options", "errors", "words"),
    [
        ("Twenty-seven,one", "TWENTY SEVEN ONE", (), 0, 3),
        ("Maße kır", "Masse kir", (), 2, 2),
        ("İlk Ilık Straße", "ilk ılık STRASSE", (), 0, 3),
        ("<s> ktAb $y' <lY >n", "ktab y' <lY >n", ("--exact",), 2, 4),
        ("l'eau sil x-ray", "L' EAU X-RAY", ("--lexicon", "lexicon"), 0, 3),
    ],
)
def test_how_words_are_compared(capsys, reference, hypothesis, options, errors, words):
    Path("lexicon").write_text("L' l\nEAU o\nX-RAY e k s\nsil sil")
    result = scored(capsys, f"u {reference}", f"u {hypothesis}", options=options)
    assert (result["errors"], result["words"]) == (errors, words)


@pytest.mark.parametrize("name", ["a:1", "x/y.z", "a%3A1", "话" * 90])
def test_our_own_mlf_is_scored_whatever_its_ids(capsys, name):
    write_mlf(Path("mlf"), {name: ["GO"]})
    mlf = Path("mlf").read_text()
    assert scored(capsys, f"{name} GO", mlf)["errors"] == 0
    assert scored(capsys, mlf, f"{name} GO")["errors"] == 0


def test_utterances_that_all_agree_still_give_an_interval(capsys):
    result = scored(capsys, "u A B", "u A B", "u A C")
    assert result["second"]["interval"] == pytest.approx([1.25, 98.75])
    low, high = result["comparison"]["interval"]
    assert low < 0 < 50 < high
    lines = "".join(f"u{n} A\n" for n in range(30))
    exact = stats.binomtest(0, 30).proportion_ci()
    assert scored(capsys, lines, lines)["interval"] == pytest.approx([0, 100 * exact.high])


def test_speakers_beside_the_reference_are_resampled(tmp_path, capsys):
    """The second system mends three of eight speakers and spoils one, which is chance."""
    names = {f"s{speaker}-{n}": speaker for speaker in range(8) for n in range(20)}
    for file, wrong in {"text": (), "first": (0, 1, 2), "second": (3,)}.items():
        lines = (f"{name} {'cat' if s in wrong else 'hat'}\n" for name, s in names.items())
        (tmp_path / file).write_text("".join(lines))
    command = "score", *(tmp_path / file for file in ("text", "first", "second"))
    assert jaxmmi(*command) == 0
    assert "is significant" in (said := capsys.readouterr().out) and "these speakers only" in said
    (tmp_path / "utt2spk").write_text("".join(f"{name} s{s}\n" for name, s in names.items()))
    assert jaxmmi(*command) == 0
    assert "not significant at the 5% level (paired test over 8 speakers" in capsys.readouterr().out
    (tmp_path / "other").write_text("x ann\n")
    assert jaxmmi(*command, "--utt2spk", tmp_path / "other") == 2
