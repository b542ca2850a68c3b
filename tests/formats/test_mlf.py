import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.mlf import read_mlf


def read(folder, text):
    (folder / "mlf").write_text(text)
    return read_mlf(folder / "mlf")


def test_times_scores_quotes_and_alternatives(tmp_path):
    text = '#!MLF!#\n"*/a.rec"\n0 100 x -3.5 WORD\n7\n\\\'EM\n\'TIS\n"."\n///\ny\n.\n"b c.lab"\n.'
    assert read(tmp_path, text) == {"a": ("x", "7", "'EM", "'TIS", "."), "b c": ()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"*/a.lab"\n.', "line 1: not a master"),
        ('#!MLF!#\n"*/a.lab"\nx', "line 2: the labels of a"),
        ('#!MLF!#\n"*/a.lab"\nx\n"*/b.lab"\n.', "line 2: the labels of a"),
        ('#!MLF!#\n"*/a.lab"\n.\n"*/a.lab"\n.', "line 4: .* twice"),
        ('#!MLF!#\n"*" -> labels', "search paths"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_htk_transcripts(shared):
    words = read_mlf(shared / "reference/htk/words.mlf")
    assert len(words) == 40
    assert words["cen1-fash-b"] == tuple("HINICH")
