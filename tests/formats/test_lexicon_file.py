import math

import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.lexicon import read_lexicon

CLEAN = "#1 W AH N\n'EM AH M\nA AH\nA EY\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "lexicon").write_text(text)
        return read_lexicon(tmp_path / "lexicon")

    return from_text


def entries(lexicon):
    return [
        " ".join([lexicon.words[each.word], *(lexicon.phones[phone] for phone in each.phones)])
        for each in lexicon.pronunciations
    ]


def test_a_clean_lexicon(read):
    assert entries(read(CLEAN)) == CLEAN.splitlines()
    assert read(CLEAN).phones == ("SIL", "AH", "EY", "M", "N", "W")


@pytest.mark.parametrize(
    "text",
    [
        ";;; CMU\nA  AH0\nA(2) EY1 # letter\nA(3) AH1\n'EM AH0 M\n#1 W AH1 N\n#1 W AH1 N",
        "<s> SIL\n</s> SIL\n!SIL SIL\n" + CLEAN,
        "A 1 AH\nA 1 EY\n'EM 1 AH M\n#1 1 W AH N",
        "A\t1.0\t0.2\t1.1\t0.9\tAH\nA EY\n'EM 1 AH M\n#1 W AH N",
        "A [a] AH sp\nA [a] AH SIL\nA [] 1.0 EY sp\n\\'EM AH M\n#1 [number one] W AH N\n<s> []",
    ],
)
def test_other_dialects_give_the_same_lexicon(read, text):
    assert read(text) == read(CLEAN)


def test_probabilities(read):
    scores = [each.log_probability for each in read("A 0.25 AH\nA 1 EY").pronunciations]
    assert scores == [math.log(0.25), 0]


def test_silence_keeps_its_name_and_the_unknown_word_gets_ours(read):
    lexicon = read("<sil> sil\n<unk> spn\nno n ow")
    assert (lexicon.words, lexicon.phones) == (("<UNK>", "no"), ("sil", "n", "ow", "spn"))


@pytest.mark.parametrize("text", ["ma m a1\nmao m ao1\nmau m ao3", "eux 2\npeu p 2"])
def test_tones_and_numeric_phones_survive(read, text):
    assert entries(read(text)) == text.splitlines()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A AH\nB", "line 2: the word B has no phones"),
        ("A 0.5", "line 1: the word A has no phones"),
        ("A 0.5 AH\nB -1.5 B", "line 2: the probability of B"),
        ("A [a AH", "line 1: the output symbol"),
        (";;; nothing", "no words"),
    ],
)
def test_broken_lexicons_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "!ENTER []\n!EXIT\nSENT-END [] SIL\n" + CLEAN,
        '"#1" W AH N\n"\'EM" AH M\n"A" AH\n"\\101" EY',
        "'#1' W AH N\n'\\'EM' AH M\n'A' AH\n'A' EY",
        "<s> [] silB\n#1 {one} W AH N\n'EM [[em]] :2.0 AH M\nA @0 A [a] AH\nA EY\nDICEND\nB B",
        "0 [<s>] silB\n1 [</s>] silE\n2 [#1] W AH N\n2 ['EM] AH M\n3 [A] AH\n3 [A] EY",
        ";; Sphinx\n#1 W\tAH\tN\n'EM AH\tM\nA AH\t# a\nA EY",
    ],
)
def test_the_forms_of_htk_and_julius(read, text):
    assert read(text) == read(CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        "NEW\tN UW\nNEW A\tN UW A\nOLD\tA",
        "NEW N UW\nOLD A\n'NEW A' N UW A",
        'NEW N UW\nOLD A\n"NEW A" [x] N UW A',
    ],
)
def test_a_headword_of_two_words(read, text):
    assert entries(read(text)) == ["NEW N UW", "NEW_A N UW A", "OLD A"]


def test_a_lone_headword_of_two_words(read):
    assert entries(read("NEW YORK\tN Y")) == ["NEW_YORK N Y"]


@pytest.mark.parametrize("text", ["\"QUOTE K\n'N' N", "at { t }\nthe @ D", "1 w\n2 t"])
def test_what_only_looks_like_notation(read, text):
    assert entries(read(text)) == text.splitlines()


def test_digits_with_output_symbols_stay_digits(read):
    assert read("1 [one] w\n2 [two] t").words == ("1", "2")


def test_julius_probabilities_are_in_base_ten(read):
    (entry,) = read("A @-0.5 A [a] AH").pronunciations
    assert entry.log_probability == pytest.approx(math.log(10**-0.5))


def test_silent_words_are_noted(read):
    assert read("sil sil\n, [] sp\n!ENTER []\nA sil\nA ah").silent == ("!ENTER", ",", "sil")
