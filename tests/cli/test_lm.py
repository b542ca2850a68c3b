import json

import pytest

from jaxmmi.cli.main import main
from jaxmmi.speech.formats.arpa import read_arpa


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text").write_text("The cat sat.\n\n<s> the dog--the cat! </s> [loud noise]\n")
    (tmp_path / "empty").write_text("...\n")
    return tmp_path


def estimate(*options):
    return main(["lm", "estimate", "text", "--order", "2", "--out", "lm.gz", *options])


def test_estimate_then_measure(folder, capsys):
    assert estimate("--size", "2") == 0
    assert read_arpa(folder / "lm.gz").words == ("<s>", "</s>", "CAT", "THE", "<UNK>")
    (folder / "dev").write_text("one The cat,\ntwo the bird\n")
    assert main(["lm", "perplexity", "lm.gz", "dev", "--ids", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 1 < result.pop("perplexity") < 4
    assert result == {"words": 4, "unknown": 1, "unknown_rate": 25}


@pytest.mark.parametrize(
    "vocabulary",
    [
        "the\ncow\n",
        "the 12\ncow 1\n",
        ";;; words\nthe DH AH\nthe(2) DH IY\ncow K AW\n",
        "\\data\\\nngram 1=2\n\\1-grams:\n-1 the\n-1 cow\n\\end\\\n",
    ],
)
def test_vocabulary_from_any_file(folder, vocabulary):
    (folder / "words").write_text(vocabulary)
    assert estimate("--vocabulary", "words") == 0
    assert set(read_arpa(folder / "lm.gz").words) == {"<s>", "</s>", "<UNK>", "the", "cow"}


@pytest.mark.parametrize(
    "options", [("--size", "0"), ("--order", "5"), ("--cutoffs", "1", "1"), ("--vocabulary", "no")]
)
def test_bad_usage_writes_nothing(folder, options):
    assert estimate(*options) == 2
    assert not (folder / "lm.gz").exists()


def test_text_without_words_is_refused(capsys):
    assert main(["lm", "estimate", "empty", "--order", "1", "--out", "lm"]) == 2
    assert "empty: holds no words" in capsys.readouterr().err


def test_text_is_read_as_transcripts_are(folder):
    (folder / "text").write_text("Maße-Masse <door shuts> sil\n")
    assert estimate() == 0
    assert set(read_arpa(folder / "lm.gz").words) >= {"MAẞE", "MASSE", "SIL"}
    (folder / "words").write_text("maße a\nmasse b\nsil sil\n")
    assert estimate("--vocabulary", "words") == 0
    assert read_arpa(folder / "lm.gz").words == ("<s>", "</s>", "masse", "maße")
