"""Reading and writing SLF: the dialects, the faults, and HTK's own files."""

import math
import re

import numpy as np
import pytest
from tiny_lattices import all_paths, check_invariants, path_words, random_lattice, sentence_scores

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.slf import (
    find_lattices,
    lattice_path,
    read_slf,
    relabel,
    with_hmmirest_weights,
    write_slf,
)
from jaxmmi.speech.lattices.lattice import NO_PATH, Scales, graph_scores
from jaxmmi.speech.lattices.words import word_lattice

PLAIN = """VERSION=1.0
lmscale=2 wdpenalty=-1
N=4 L=4
I=0 t=0.00 W=!NULL
I=1 t=0.10 W=A
I=2 t=0.12 W=B
I=3 t=0.30 W=</s>
J=0 S=0 E=1 a=-10 l=-1
J=1 S=0 E=2 a=-20 l=-2
J=2 S=1 E=3 a=-30
J=3 S=2 E=3 a=-10
"""
MARKED = """lmscale=2 wdpenalty=-1 prscale=3
N=5 L=4
I=0 t=0
I=1 t=0.05 W=<s>
I=2 t=0.25 W=A
I=3 t=0.25 W=!NULL
I=4 t=0.30 W=</s>
J=0 S=0 E=1 a=-1 l=-7 d=:sil,0.05:
J=1 S=1 E=2 a=-2 l=-1 r=-0.5 d=:x,0.08,-1.5:y,0.12,-0.5:sp,0.00,0:
J=2 S=2 E=3
J=3 S=3 E=4 a=-3 l=-2 d=:sil,0.05:
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "x.lat").write_text(text)
        slf = read_slf(tmp_path / "x.lat", **options)
        check_invariants(slf.lattice)
        return slf

    return read


def sentences(slf):
    scores = sentence_scores(slf.lattice, slf.scales)
    return {" ".join(slf.words[word] for word in words): scores[words] for words in scores}


def long_names(text):
    for short, long in ("N", "NODES"), ("L", "LINKS"), ("S", "START"), ("E", "END"), ("W", "WORD"):
        text = text.replace(f" {short}=", f" {long}=").replace(f"\n{short}=", f"\n{long}=")
    return text.replace(" t=", " time=").replace(" a=", " acoustic=").replace(" l=", " language=")


DEAD_ENDS = (
    PLAIN.replace("N=4 L=4", "N=7 L=6")
    + "I=4 t=0.2 W=C\nI=5 t=0.1 W=D\nI=6 t=9\nJ=4 S=1 E=4\nJ=5 S=5 E=2\n"
)
DIALECTS = {
    "plain": PLAIN,
    "long names": long_names(PLAIN),
    "comments and tabs": "# from a decoder\n" + PLAIN.replace(" ", "\t"),
    "quotes": PLAIN.replace("W=A", 'W="A"').replace("W=B", r"W=\102"),
    "a path with spaces": "lmname=C:\\my models\\lm\nvocab=my dict\n" + PLAIN,
    "dead ends": DEAD_ENDS,
    "dead ends and no times": DEAD_ENDS.replace(" t=", " x="),
    "named ends": "start=0 end=3\n" + DEAD_ENDS.replace("t=0.2 ", "t=5 "),
    "two ends": PLAIN.replace("N=4", "N=5").replace("S=2 E=3", "S=2 E=4") + "I=4 t=0.3 W=</s>",
    "words on arcs, nodes backwards": """lmscale=2 wdpenalty=-1 acscale=10 N=4 L=4
        I=3 t=0\nI=0 t=0.3\nI=2 t=0.1\nI=1 t=0.12
        J=0 S=2 E=0 W=!EXIT a=-3\nJ=1 S=1 E=0 W=!NULL a=-1
        J=2 S=3 E=2 W=A a=-1 l=-1\nJ=3 S=3 E=1 W=B a=-2 l=-2""",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_same_lattice(read, dialect):
    slf = read(DIALECTS[dialect])
    assert (sentences(slf), slf.words) == ({"A": -43, "B": -35}, ("A", "B"))


@pytest.mark.parametrize(("base", "expected"), [(10, 0.5 * math.log(10)), (0, math.log(0.5))])
def test_base(read, base, expected):
    slf = read(f"base={base}\nN=2 L=1\nI=0\nI=1\nJ=0 S=0 E=1 W=A l=0.5")
    assert sentences(slf) == pytest.approx({"A": expected})


@pytest.mark.parametrize(
    ("written", "word"),
    [("'EM", "'EM"), (r"\'EM", "'EM"), ('"A B"', "A B"), (r"\303\251", "é"), (r"\351", "é")],
)
def test_quoting(read, written, word):
    assert word in read(PLAIN.replace("W=A", f"W={written} v=1")).words


def test_a_word_on_the_start_node_is_kept(read):
    assert sentences(read(PLAIN.replace("!NULL", "C"))) == {"C A": -44, "C B": -36}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not an SLF lattice"),
        ("some words", "line 1: expected name=value"),
        (PLAIN[: PLAIN.index("J=3")], "cut short"),
        (PLAIN + "J=4 S=0 E=3", "line 12: there are more arcs"),
        (PLAIN.replace("L=4", "L=9999999"), "line 3: .* limit"),
        (PLAIN.replace("I=2", "I=1"), "line 6: node 1 is defined twice"),
        (PLAIN.replace("S=2", "S=7"), "line 11: node 7 is not defined"),
        (PLAIN.replace("S=2 ", ""), "line 11: the field S= is missing"),
        (PLAIN.replace("a=-30", "a=nan"), "line 10: a=nan"),
        (PLAIN.replace("S=2 E=3", "S=3 E=1"), "line 1[01]: .* cycle"),
        (PLAIN.replace("S=2 E=3", "S=2 E=2"), "line 11: .* cycle"),
        ("SUBLAT=x\n" + PLAIN, "line 1: sub-lattices"),
        (MARKED.replace("x,0.08", "x"), "line 9: expected d="),
        (MARKED.replace("l=-2 d=:sil,0.05:", ""), "line 11: .* no d="),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=f"x.lat.*{message}"):
        read(text)


def test_phone_marks_become_chains(read):
    slf = read(MARKED)
    assert [[*slf.hmms, None][hmm] for hmm in slf.lattice.hmm] == [
        "sil",
        "x",
        "y",
        "sp",
        None,
        "sil",
    ]
    assert slf.lattice.time.tolist() == [0, 5, 13, 25, 25, 25, 30]
    assert slf.lattice.boundary.tolist() == [True, True, False, False, True, True, True]
    assert sentences(slf) == sentences(read(MARKED, phones=False))


@pytest.mark.parametrize(("x", "y", "times"), [(8, 10, [13, 25]), (30, 10, [20, 25])])
def test_durations_that_do_not_add_up(read, x, y, times):
    text = MARKED.replace("x,0.08", f"x,{x / 100}").replace("y,0.12", f"y,{y / 100}")
    assert read(text).lattice.time[2:4].tolist() == times


def test_hmmirest_charges_markers_but_not_null_or_first_arcs(read):
    slf = with_hmmirest_weights(read(MARKED))
    assert graph_scores(slf.lattice, slf.scales).tolist() == [0, -4.5, 0, 0, 0, -5]


def test_relabel(read):
    lattice = relabel(read(MARKED), {"A": 7}, {"x": 1, "y": 2, "sp": 3, "sil": 4})
    assert (lattice.word.max(), lattice.hmm.tolist()) == (7, [4, 1, 2, 3, NONE, 4])
    with pytest.raises(InputError, match="x.lat: the HMM 'sil' is unknown"):
        relabel(read(MARKED), hmms={})


@pytest.mark.parametrize("suffix", [".lat", ".lat.gz"])
def test_round_trip(tmp_path, suffix):
    words, scales = ["'N'", 'a\\101 "b"', "é=#"], Scales(12.5, -0.25, 2.0)
    path = lattice_path(tmp_path, "x", suffix)
    for lattice in NO_PATH, *(word_lattice(random_lattice(seed), scales) for seed in range(10)):
        write_slf(path, lattice, words, scales, "an id")
        slf = read_slf(path)
        assert (slf.scales, slf.utterance) == (scales, "an id")
        again = relabel(slf, {word: label for label, word in enumerate(words)})
        for got, expected in zip(again, lattice, strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-4)


def test_any_id_names_a_file_inside_the_folder(tmp_path):
    names = ["../x", "/x", "..", ".x", "a/b", "a%2Fb", "a\\b", "é b", "x.lat", "é" * 119]
    for name in names:
        assert lattice_path(tmp_path, name).parent == tmp_path
        lattice_path(tmp_path, name).touch()
    (tmp_path / "._x.lat").touch()
    assert sorted(find_lattices([tmp_path])) == sorted(names)


def test_an_id_too_long_for_a_name_is_kept_in_the_file(tmp_path):
    names = ["语" * 90, "语" * 91, "/" * 100, "a b%20" * 60]
    for name in names:
        write_slf(lattice_path(tmp_path, name, ".lat.gz"), NO_PATH, [], Scales(), name)
    found = find_lattices([tmp_path])
    assert {name: read_slf(path).utterance for name, path in found.items()} == {n: n for n in names}


def test_what_is_written_keeps_to_the_rules_of_htks_reader(tmp_path):
    """HNet.c wants an arc, one start, one end, one word into a node, and values of 131 bytes."""
    scales, path = Scales(3.0, -1.0), tmp_path / "x.lat"
    for lattice in NO_PATH, *map(random_lattice, range(20)):
        write_slf(path, lattice, "ABC", scales, "语" * 90)
        text = re.sub("#.*", "", path.read_text())
        assert max(len(value.encode()) for value in re.findall(r"=(\S*)", text)) <= 131
        arcs = re.findall(r"S=(\d+) E=(\d+) W=(\S+)", text)
        sources, targets, _ = map(set, zip(*arcs, strict=True))
        assert len(sources - targets) == len(targets - sources) == 1
        assert len({(target, word) for _, target, word in arcs}) == len(targets)
        assert len(sources | targets) == int(re.search(r"^N=(\d+)", text, re.M)[1])
        again = relabel(read_slf(path), {"A": 0, "B": 1, "C": 2})
        expected = sentence_scores(lattice, scales)
        assert sentence_scores(again, scales) == pytest.approx(expected, abs=1e-3)


POCKETSPHINX = """# Lattice generated by PocketSphinx
VERSION=1.0\nstart=4\nend=0\nN=5 L=5
I=0 t=0.90 W=!SENT_END v=1\nI=1 t=0.70 W=!NULL v=1\nI=2 t=0.20 W=no v=2
I=3 t=0.20 W=go v=1\nI=4 t=0.00 W=!SENT_START v=1
J=0 S=1 E=0 a=-2 p=1\nJ=1 S=2 E=1 a=-5 p=1\nJ=2 S=3 E=0 a=-9 p=1
J=3 S=4 E=2 a=-1 p=1\nJ=4 S=4 E=3 a=-1 p=1
"""
SPHINX = """# getcwd: /x\n# -logbase 1.010050e+00\n#\nFrames 100\n#
Nodes 5 (NODEID WORD STARTFRAME FIRST-ENDFRAME LAST-ENDFRAME)
0 </s> 90 99 99 ; 0\n1 <sil> 70 89 89 ; 0\n2 no(2) 20 69 69 ; 0\n3 go 20 89 89\n4 <s> 0 19 19 ; 0
#\nInitial 4\nFinal 0\n#\nBestSegAscr 0 (NODEID ENDFRAME ASCORE)\n#
Edges (FROM-NODEID TO-NODEID ASCORE)\n1 0 -200\n2 1 -500\n3 0 -900\n4 2 -100\n4 3 -100\nEnd
"""


def julius_word(number, span, links, name, score):
    average = score / math.log(10) / (span[1] - span[0] + 1)
    names = f'wid=1 name="{name}" lname="x" f=-1.0 f_prev=-1.0 g_head=-1.0 g_prev=-1.0'
    return f"{number}: [{span[0]}..{span[1]}]{links} lscore_tmp=-1.0 {names} AMavg={average:f} x=y"


JULIUS = "\n".join(
    [
        "sentence1: <s> no </s>\n--- begin wordgraph data ---",
        julius_word(0, (0, 19), " right=1,2 right_lscore=-0.434294,0.000000", "<s>", -1),
        julius_word(1, (20, 69), " left=0 right=3 left_lscore=-0.4 right_lscore=0.0", "no", -5),
        julius_word(2, (20, 89), " left=0 right=4 left_lscore=0.0 right_lscore=0.0", "go", -9),
        julius_word(3, (70, 89), " left=1 right=4 left_lscore=0.0 right_lscore=0.0", "", -1),
        julius_word(4, (90, 99), " left=2,3 left_lscore=0.0,0.0", "</s>", 0),
        "--- end wordgraph data ---",
    ]
)


@pytest.mark.parametrize(
    "text",
    [POCKETSPHINX, POCKETSPHINX.split("\n", 1)[1], SPHINX, JULIUS],
    ids=["PocketSphinx", "without its comment", "Sphinx", "Julius"],
)
def test_other_decoders_words_have_their_own_times_and_scores(read, text):
    slf = read(text)
    lattice = slf.lattice
    assert sentences(slf) == pytest.approx({"no": -8, "go": -10}, abs=1e-3)
    for word, expected in ("no", [20, 70, -5]), ("go", [20, 90, -9]):
        (arc,) = np.flatnonzero(lattice.word == slf.words.index(word))
        found = *lattice.time[[lattice.source[arc], lattice.target[arc]]], lattice.acoustic[arc]
        assert found == pytest.approx(expected, abs=1e-3)


def test_pocketsphinx_may_end_on_a_word(read):
    assert sentences(read(POCKETSPHINX.replace("!SENT_END", "up"))) == {"no up": -8, "go up": -10}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPHINX.replace("End", ""), "cut short"),
        (SPHINX.replace("4 3 -100", "4 9 -100"), "line 23: refers to a word"),
        (SPHINX.replace("4 3 -100", "4 3"), "line 23: is not a node or an edge"),
        (JULIUS[: JULIUS.index("--- end")], "cut short"),
        (JULIUS.replace("right=1,2", "right=1"), "line 3: right="),
        (f"{JULIUS}\n{JULIUS}", "line 10: a second word graph"),
    ],
)
def test_other_decoders_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=f"x.lat.*{message}"):
        read(text)


def test_htk_phone_marks_agree_with_its_word_arcs(shared):
    for path in list(find_lattices([shared / "reference/htk/lat/den"]).values())[:5]:
        phones, words = read_slf(path), read_slf(path, phones=False)
        check_invariants(phones.lattice)
        frames = np.diff(
            phones.lattice.time[[phones.lattice.source, phones.lattice.target]], axis=0
        )
        assert frames.min() == 0
        assert {phones.hmms[hmm] for hmm in phones.lattice.hmm[frames[0] == 0]} == {"sp"}
        merged = (
            word_lattice(phones.lattice, phones.scales),
            word_lattice(words.lattice, words.scales),
        )
        assert all(map(np.array_equal, *merged))


def test_htk_numerator_says_the_transcript(shared):
    slf = read_slf(shared / "reference/htk/lat/num/cen1-fash-b.lat.gz", phones=False)
    (words,) = {path_words(slf.lattice, path) for path in all_paths(slf.lattice)}
    assert "".join(slf.words[word] for word in words) == "HINICH"


@pytest.mark.parametrize(
    "data",
    [
        b"u1 \n0 1 GO 3.2,120.5,4_4_6\n1 0,0,\n",
        b"u1 \xd6\xfd\xb2~\6\0\0\0vector\x10\0\0\0compactlattice44",
    ],
)
def test_a_kaldi_lattice_is_named(tmp_path, data):
    (tmp_path / "u1.lat").write_bytes(data)
    with pytest.raises(InputError, match="u1.lat: is a .*Kaldi"):
        read_slf(tmp_path / "u1.lat")
