"""HTK's formats under damage, absurd sizes and any names."""

import re
import struct
import tracemalloc
import unicodedata
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from tiny_lattices import check_invariants

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.config import read_htk_config
from jaxmmi.speech.formats.htk.features import ScriptEntry, read_htk_features, write_htk_features
from jaxmmi.speech.formats.htk.mlf import label, read_mlf, write_mlf
from jaxmmi.speech.formats.htk.model import read_htk_model
from jaxmmi.speech.formats.htk.names import escape, file_stem, quote, split_names
from jaxmmi.speech.formats.htk.slf import read_slf
from jaxmmi.speech.formats.htk.trees import read_trees

MODEL = b"""~o <VecSize> 2 <USER>
~v varFloor1 <Variance> 2 0.1 0.2
~s "s" <NumMixes> 3 <Mixture> 1 0.25 <Mean> 2 1 2 <Variance> 2 3 4 <GConst> 1.0
<Mixture> 3 0.75 <Mean> 2 5 6 <Variance> 2 7 8
~h "a" <BeginHMM> <NumStates> 3 <State> 2 ~s "s" <TransP> 3 0 1 0 0 0.5 0.5 0 0 0 <EndHMM>"""
BINARY = b'~o <VECSIZE> 2 <USER> ~h "a" :\0:\4\0\3:\17\0\2:\24\0\2%b:\25\0\2%b:\33\0\3%b:\2' % (
    struct.pack(">2f", 1, 2),
    struct.pack(">2f", 3, 4),
    struct.pack(">9f", 0, 1, 0, 0, 0.5, 0.5, 0, 0, 0),
)
LATTICE = b"""lmscale=2 acscale=1 tscale=1 base=10 start=0 end=3
N=4 L=4
I=0 t=0
I=1 t=0.05 W=<s>
I=2 t=0.25 W="A"
I=3 t=0.30 W=</s>
J=0 S=0 E=1 a=-1 l=-7 d=:sil,0.05:
J=1 S=1 E=2 a=-2 l=-1 r=-0.5 d=:x,0.08,-1.5:y,0.12:sp,0.00:
J=2 S=0 E=2 a=-2 d=:x,0.25:
J=3 S=2 E=3 a=-3 l=-2 d=:sil,0.05:"""
TREES = b"""QS 'L_b' { "b-*","?h-*" }\nQS R_b { *+b }\na[2]\n{\n0 'L_b' -1 "s1"
-1 R_b "s2" "s3"\n}\nb[2]\n"s4"
"""


def model(path):
    (path.parent / "list").write_text("a")
    return read_htk_model([path], path.parent / "list")


def hmm_list(path):
    (path.parent / "mmf").write_bytes(MODEL)
    return read_htk_model([path.parent / "mmf"], path)


def states(path):
    return [tree.state(name) for tree in read_trees(path).values() for name in ("sh-a", "a+b", "a")]


def lattice(path):
    found = read_slf(path).lattice
    check_invariants(found)
    assert np.isfinite(found[6:]).all()


FORMATS = {
    "text model": (model, MODEL),
    "binary model": (model, BINARY),
    "list": (hmm_list, b'a\nb-a+c a\n"\\303\\251" a'),
    "trees": (states, TREES),
    "lattice": (lattice, LATTICE),
    "labels": (read_mlf, b'#!MLF!#\n"*/a.lab"\n0 100 x -3.5\n"y"\n///\nz\n.\n"*/b.lab"\n.'),
    "config": (read_htk_config, b"HMMIREST: E = 2 # why\nHNETFILTER = 'gunzip -c $.gz'"),
}
_PIECES = [
    b"",
    *b"0 1 3 -1 9 999999999 1e29 nan \" ' \\ . : = ~h < { } \xff \0".split(),
    b" ",
    b"\n",
]
NAMES = st.text(st.characters(exclude_categories=["C"]), min_size=1, max_size=8).map(
    lambda text: unicodedata.normalize("NFC", text)
) | st.text("\"'\\*/.7 -", min_size=1, max_size=4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("htk") / "file"


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_or_damaged_file_is_read_or_refused(path, name):
    (read, sound), random = FORMATS[name], np.random.default_rng(0)
    path.write_bytes(sound)
    read(path)
    damaged = [sound[:length] for length in range(len(sound))]
    for _ in range(500):
        parts = re.findall(rb"[-\d.]+|\w+|.", sound, re.DOTALL)
        for place in random.integers(len(parts), size=random.integers(1, 4)):
            parts[place] = _PIECES[random.integers(len(_PIECES))]
        damaged.append(b"".join(parts))
    for data in damaged:
        path.write_bytes(data)
        with suppress(InputError):
            read(path)


def many_wide_states():
    state = b"<NumMixes> 4096 <Mixture> 4096 1 <Mean> 300 %b <Variance> 300 %b" % (
        2 * (b"1 " * 300,)
    )
    hmm = b"~h %d <BeginHMM> <NumStates> 3 <State> 2 %b ~t t <EndHMM>\n"
    start = b"~o <USER> ~t t <TransP> 3 0 1 0 0 0.5 0.5 0 0 0 "
    return start + b"".join(hmm % (number, state) for number in range(100))


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (model, re.sub(rb"(?<=es> )3(?= <M)|(?<=ure> )3", b"999999999", MODEL)),
        (model, MODEL.replace(b"<NumStates> 3", b"<NumStates> 999999999")),
        (model, MODEL.replace(b"<TransP> 3", b"<TransP> 99999")),
        (model, MODEL.replace(b"> 2 ", b"> 999999999 ")),
        (model, BINARY.replace(b"\33\0\3", b"\33\377\377")),
        (model, many_wide_states()),
        (lattice, LATTICE.replace(b"N=4", b"N=999999999999")),
        (lattice, LATTICE.replace(b"L=4", b"L=1999999")),
        (lattice, LATTICE.replace(b"acscale=1", b"acscale=1e20").replace(b"a=-3", b"a=-1e20")),
        (lattice, LATTICE.replace(b"t=0.30", b"t=1e20")),
    ],
    ids=lambda value: "",
)
def test_absurd_sizes_are_refused_in_little_memory(path, read, data):
    path.write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 40 << 20  # a read's buffer, and little else
    finally:
        tracemalloc.stop()


def test_trees_follow_htks_patterns_and_refuse_other_shapes(path):
    path.write_bytes(TREES)
    assert states(path) == ["s1", "s3", "s2", "s4", "s4", "s4"]
    for old, new, message in [
        (b'"s2"', b"0", "line 7: the nodes do not form a tree"),
        (b"-1 R_b", b"-1 R_c", "line 6: the question R_c"),
        (b"a[2]", b"a", "line 3: .* whole HMMs"),
    ]:
        path.write_bytes(TREES.replace(old, new))
        with pytest.raises(InputError, match=message):
            read_trees(path)


@settings(max_examples=200)
@given(st.lists(NAMES, max_size=4))
def test_names_come_back(names):
    for write in (quote, escape, label):
        assert split_names(" ".join(map(write, names))) == names


@given(st.dictionaries(NAMES, st.lists(NAMES, max_size=4).map(tuple), max_size=3))
def test_labels_come_back(path, utterances):
    write_mlf(path, utterances)
    assert read_mlf(path) == {file_stem(name): words for name, words in utterances.items()}


@given(
    arrays(np.float32, st.tuples(*[st.integers(1, 5)] * 2), elements=st.floats(-99, 99, width=32)),
    st.sampled_from(["USER", "MFCC_D_A_Z_0", "PLP_E_D_A_T"]),
)
def test_features_come_back(path, frames, kind):
    write_htk_features(path, frames, kind)
    found, its_kind = read_htk_features(ScriptEntry("x", path))
    assert (found.tolist(), its_kind) == (frames.tolist(), kind)
