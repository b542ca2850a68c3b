"""The times of words and phones, as other programs read them."""

import pytest
from praatio import textgrid

from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats import word_times
from jaxmmi.speech.formats.htk.mlf import read_mlf
from jaxmmi.speech.formats.htk.names import file_stem
from jaxmmi.speech.formats.word_times import Interval, Times, subtitles, textgrid_path

AWKWARD = ["<script>", "=1+1", 'a"b', "../x", "'EM", ".", "///", "7", "*/x", "a\\101", "é", "$(x);"]
TIMES = Times(
    [Interval(0, 12, ""), Interval(12, 105, "ON")],
    [Interval(0, 12, ""), Interval(12, 40, "AA"), Interval(40, 105, "N")],
)


def write(folder, utterances):
    word_times.write_mlfs(folder, utterances)
    for tier in Times._fields:
        rows = [(name, 1, x) for name, times in utterances.items() for x in getattr(times, tier)]
        word_times.write_ctm(folder / f"{tier}.ctm", reversed(rows))
    for name, times in utterances.items():
        write_text(textgrid_path(folder, name), word_times.textgrid(times._asdict(), 0.3125))


def test_ctm_and_mlf_to_the_letter(tmp_path):
    write(tmp_path, {"u": TIMES})
    assert (tmp_path / "words.ctm").read_text() == "u 1 0.12 0.93 ON\n"
    assert (tmp_path / "phones.ctm").read_text() == "u 1 0.12 0.28 AA\nu 1 0.40 0.65 N\n"
    assert (tmp_path / "words.mlf").read_text() == '#!MLF!#\n"*/u.lab"\n1200000 10500000 ON\n.\n'
    phones = ["0 1200000 sil", "1200000 4000000 AA ON", "4000000 10500000 N"]
    assert (tmp_path / "phones.mlf").read_text().splitlines()[2:-1] == phones


@pytest.mark.parametrize("name", [*AWKWARD, "/x", "..", "x" * 300])
def test_any_word_or_id_stays_text(tmp_path, name):
    tier, out = [Interval(0, 5, ""), Interval(5, 30, name)], tmp_path / "a" / "b"
    write(out, {name: Times(tier, tier), name + "2": TIMES})
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.parent for path in files] == [out] * 6

    grid = textgrid.openTextgrid(str(textgrid_path(out, name)), True, reportingMode="error")
    assert grid.tierNames == ("words", "phones")
    expected = [(0, 0.05, ""), (0.05, 0.3, name), (0.3, 0.3125, "")]
    assert list(map(tuple, grid.getTier("words").entries)) == expected
    assert read_mlf(out / "words.mlf")[file_stem(name)] == (name,)
    assert (out / "words.ctm").read_text().split()[:5] == [name, "1", "0.05", "0.25", name]


def test_subtitles_break_at_pauses_and_at_long_lines():
    words = [(0, 30, "A"), (40, 70, "B"), (366_150, 366_200, "C" * 40), (366_200, 366_201, "DD")]
    assert subtitles([Interval(*word) for word in words]).split("\n\n") == [
        "1\n00:00:00,000 --> 00:00:00,700\nA B",
        "2\n01:01:01,500 --> 01:01:02,000\n" + "C" * 40,
        "3\n01:01:02,000 --> 01:01:02,010\nDD",
        "",
    ]
