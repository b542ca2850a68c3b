import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.transcripts import read_speakers, read_transcripts, write_transcripts


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a ONE\tTWO\r\n\nb", {"a": ("ONE", "TWO"), "b": ()}),
        ("<s> GO </s> (a-1)\n(b)\n", {"a-1": ("<s>", "GO", "</s>"), "b": ()}),
        ("go on (a -1234)\n", {"a": ("go", "on")}),
        ("a GO (laughs)\nb ON\n", {"a": ("GO", "(laughs)"), "b": ("ON",)}),
        ("a READ(2)\n", {"a": ("READ(2)",)}),
        (";; tape 1\nGO (a)\nON(s-2)", {"a": ("GO",), "s-2": ("ON",)}),
        ("", {}),
    ],
)
def test_forms(tmp_path, text, expected):
    (tmp_path / "text").write_text(text)
    assert read_transcripts(tmp_path / "text") == expected


def test_a_master_label_file_is_read_as_transcripts(tmp_path):
    (tmp_path / "text").write_text('#!MLF!#\n"*/a.lab"\nI\nI\n.\n"*/b.rec"\n0 100 NO -3.5\n.\n')
    assert read_transcripts(tmp_path / "text") == {"a": ("I", "I"), "b": ("NO",)}


def test_writing(tmp_path):
    write_transcripts(tmp_path / "text", {"b": ["ÉTÉ", "X"], "a": []})
    assert (tmp_path / "text").read_bytes() == "b ÉTÉ X\na\n".encode()


def test_speakers(tmp_path):
    (tmp_path / "utt2spk").write_text("a ann\nb\tbob\n")
    assert read_speakers(tmp_path / "utt2spk") == {"a": "ann", "b": "bob"}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_transcripts, "a X\n\na Y\n", "line 3: .*'a' is already on line 1"),
        (read_transcripts, "X (a)\nY (a)\n", "line 2: .*'a' is already on line 1"),
        (read_transcripts, "X (a1)\nY\nZ (a3)\n", "line 2: no .ID. ends"),
        (read_speakers, "a ann\na bob\n", "line 2: .*'a' is already on line 1"),
        (read_speakers, "a ann\nb\n", "line 2: expected two fields"),
    ],
)
def test_refusals(tmp_path, read, text, message):
    (tmp_path / "text").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "text")


def test_ctm_is_read_and_stm_is_named(tmp_path):
    path = tmp_path / "f"
    path.write_text("a 1 0.50 0.20 ON 0.9\na 1 0.10 0.30 GO 1.0\nb 1 0.00 0.40 STOP\n")
    assert read_transcripts(path) == {"a": ("GO", "ON"), "b": ("STOP",)}
    path.write_text(";; tape\na 1 ann 0.00 1.20 <o,f0,female> go on\n")
    with pytest.raises(InputError, match="STM"):
        read_transcripts(path)
