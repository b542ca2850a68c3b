import math

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats import arpa
from jaxmmi.speech.formats.arpa import read_arpa, write_arpa
from jaxmmi.speech.language.ngram import estimate

CLEAN = """\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99\t<s>\t-0.5
-1\t</s>\t0
-0.5\ta\t-0.25
-0.75\t10\t0

\\2-grams:
-0.1\t<s> a
-0.2\ta 10

\\end\\
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(arpa, "BLOCK_BYTES", 20)

    def read(text):
        (tmp_path / "lm").write_bytes(text.encode())
        return read_arpa(tmp_path / "lm")

    return read


def assert_same(model, other):
    assert model.words == other.words
    for ngrams, others in zip(model.ngrams, other.ngrams, strict=True):
        np.testing.assert_array_equal(ngrams.key, others.key)
        np.testing.assert_allclose(ngrams[1:], others[1:], atol=1e-5)


def test_values_become_natural_logarithms(read):
    model = read(CLEAN)
    assert model.words == ("<s>", "</s>", "a", "10")
    found = model.log_probability(np.array([[0, 2], [2, 3], [2, 1], [3, 2], [2, 0]]))
    np.testing.assert_allclose(found / math.log(10), [-0.1, -0.2, -1.25, -0.5, -np.inf], 1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\\data\\", "It starts at \\data\\\n\\data\\\nngram 1=nr\n\\1-grams:\n\\end\\\n\\data\\"),
        ("\t", "  "),
        ("\n", " \r\n\r\n"),
        ("=", " = "),
        ("\t0\n", "\n"),
        ("-99", "-inf"),
        ("s>", "S>"),
        ("\\end\\\n", "\\end\\"),
        ("ngram 2=2", "ngram 2=2\nngram 3=0"),
        ("a 10", "a 10 -0.3"),
    ],
)
def test_ordinary_variations_change_nothing(read, old, new):
    assert_same(read(CLEAN.replace(old, new)), read(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ngram 2=2", "ngram 2=3", "line 11: 2 2-grams follow, but the header says 3"),
        ("ngram 2=2", "ngram 3=2", "line 1: the header"),
        ("ngram 2=2", "", "line 11: expected .end"),
        ("ngram 2=2", "ngram 2=2\nngram 3=1", "line 16: expected .3-grams"),
        ("-0.2\t", "oops\t", "line 13: 'oops'"),
        ("-0.25", "nan", "line 8: 'nan'"),
        ("a 10", "a", "line 13: expected a log-probability"),
        ("a 10", "<s> a", "line 12: '<s> a' is listed again"),
    ],
)
def test_faults_are_named_with_their_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


def test_a_file_cut_anywhere_is_refused(read):
    for length in range(len(CLEAN) - 1):
        with pytest.raises(InputError, match=r"cut short|not an ARPA|header"):
            read(CLEAN[:length])


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz"])
@pytest.mark.parametrize("cutoffs", [(), (0, 9)])
def test_round_trip(tmp_path, name, cutoffs):
    model = estimate([["é", "b", "\\c"], ["b", "b", "é", "b"]], 3, cutoffs=cutoffs)
    write_arpa(tmp_path / name, model)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    assert_same(read_arpa(tmp_path / name), model)


@pytest.mark.parametrize(("start", "end"), [("!ENTER", "!EXIT"), ("SENT-START", "SENT-END")])
def test_htk_sentence_markers(read, start, end):
    assert_same(read(CLEAN.replace("<s>", start).replace("</s>", end)), read(CLEAN))


@pytest.mark.parametrize(
    ("written", "word"),
    [(w, w) for w in ("\v", "\f", "x\fy", "\x1c", "\xa0", "\x85", "\ufeff")]
    + [("\\'em", "'em"), ("\\303\\251", "é"), ("e\u0301", "é")],
)
def test_odd_words(read, written, word):
    model = read(CLEAN.replace("10", written).replace("\\2-", "\f\n\\2-"))
    assert model.words == ("<s>", "</s>", "a", word)
    np.testing.assert_array_equal(model.ngrams[1], read(CLEAN).ngrams[1])


@pytest.mark.parametrize("twin", ["e\u0301", "\ufeffé"])
def test_two_forms_of_a_word_share_their_probability(read, twin):
    unigrams = f"-2 {twin} -0.9\n-1 é -0.1\n-1 a\n-1 b\n"
    bigrams = f"-1 a é\n-1 a {twin}\n-0.2 {twin} a\n-0.5 é a\n"
    model = read(
        f"\\data\\\nngram 1=4\nngram 2=4\n\\1-grams:\n{unigrams}\\2-grams:\n{bigrams}\\end\\"
    )
    assert model.words == ("é", "a", "b")
    found = np.exp(model.log_probability(np.array([[2, 0], [1, 0], [0, 1], [0, 2]])))
    np.testing.assert_allclose(found, [0.11, 0.2, 10**-0.5, 10**-1.1], 1e-5)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"Trie Language Model\x03", "binary Sphinx"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "binary Sphinx"),
        (b"mmap lm http://kheafield.com/code", "binary KenLM"),
        (b"\x07\0", "binary data"),
    ],
)
def test_binary_models_are_named(tmp_path, start, name):
    (tmp_path / "lm").write_bytes(start + bytes(range(129, 256)))
    with pytest.raises(InputError, match=name):
        read_arpa(tmp_path / "lm")
