import pytest

from jaxmmi.language.lexicon import UNKNOWN, letter_lexicon, with_unknown
from jaxmmi.language.spelling import Spelling, spell

WORDS = ["'EM", "#1", "A", "A.", "DON'T", "EM", "US", "us", "[LAUGH]"]


@pytest.mark.parametrize(
    ("words", "transcript", "expected"),
    [
        (WORDS, "<s> us US <SIL> A(2) </s>", "us US A"),
        (WORDS, "“Don’t,” - ’em, (em) #1! a., a—a", "DON'T 'EM EM #1 A. A A"),
        (WORDS, "[laugh] [door slam] <noise>, ++UM++ <unk>", "[LAUGH] <UNK>"),
        (WORDS, "Well-known, o’er!", "WELL-KNOWN O'ER"),
        (["yes", "no"], "YES Maybe.", "yes maybe"),
        ([], "<s> Été, [noise] it’s ... नहीं।", "ÉTÉ IT'S नहीं"),
    ],
)
def test_spell(words, transcript, expected):
    assert spell(transcript.split(), Spelling(words)) == tuple(expected.split())


def test_letters_serve_as_phones():
    lexicon = letter_lexicon(["it's", "SIT", "SIT"])
    assert (lexicon.words, lexicon.phones) == (("SIT", "it's"), ("SIL", "I", "S", "T"))
    assert [each.phones for each in lexicon.pronunciations] == [(2, 1, 3), (1, 3, 2)]


def test_the_unknown_word_is_added_once_at_the_end():
    lexicon = with_unknown(letter_lexicon(["Z"]))
    assert (lexicon.words, lexicon.phones) == (("Z", UNKNOWN), ("SIL", "Z", "SPN"))
    assert [(each.word, each.phones) for each in lexicon.pronunciations] == [(0, (1,)), (1, (2,))]
    assert with_unknown(lexicon) == lexicon
