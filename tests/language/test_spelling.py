import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmmi.speech.language.lexicon import UNKNOWN, letter_lexicon, with_unknown
from jaxmmi.speech.language.ngram import match
from jaxmmi.speech.language.spelling import Spelling, spell, spell_all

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


def read(words, transcript, silent=()):
    (found,) = spell_all([transcript.split()], words.split(), silent)
    return " ".join(found)


@pytest.mark.parametrize("words", ["ONE TWO SIX", ""])
@pytest.mark.parametrize(
    "transcript",
    [
        "One-two\u2011six.",
        "one...two,six",
        "one–two…six",
        "one/two.Six",
        "“one”;(two)six",
        "one，two。six",
        "\u200eo\u00adne t\u200bwo si\u200dx\u2060\ufe0f",
        "one <door shuts> two {deep breath} six 【a b】",
        "one[door shuts]two,<a b>six",
        "<s>one <b>two</b> six</s>",
        "!ENTER one !SIL two six SENT-END",
        "one (laughs) (two six) (audience laughter)",
        "one(2), { two / too } { six / @ }",
    ],
)
def test_ways_of_writing_three_words(words, transcript):
    assert read(words, transcript) == "ONE TWO SIX"


@pytest.mark.parametrize(
    ("words", "transcript", "expected"),
    [
        ("WELL WELL-KNOWN KNOWN MAN", "well\u2010known well-known-man", "WELL-KNOWN " * 2 + "MAN"),
        ("ONE ONE- -TWO TWO", "one-two", "ONE TWO"),
        ("ONE", "one-odd-thing odd,thing", "ONE ODD-THING ODD THING"),
        ("l' l homme qu' est ce", "L’homme qu'est-ce", "l' homme qu' est ce"),
        ("l homme", "l'homme l'eau", "l homme l'eau"),
        ("JOHN 'S S CAN T", "John's can't", "JOHN 'S CAN'T"),
        ("DON'T O ER L' EAU", "o'er l'eau don´t", "O'ER L' EAU DON'T"),
        ("U. S. U S", "U.S.", "U. S."),
        ("3 5 AT T", "3.5 3,5 AT&T", "3.5 3,5 AT&T"),
        ("", "U.S.A. 10:30 l'eau", "U.S.A 10:30 L'EAU"),
        ("ONE TWO", "one\u200btwo one_two one (door shuts)", "ONE TWO ONE TWO ONE"),
        ("", "ไป\u200bมา", "ไป มา"),
        ("می\u200cروم", "میروم", "می\u200cروم"),
        ("NEW NEW_YORK [DOOR_SLAM]", "new York, new [door slam]", "NEW_YORK NEW [DOOR_SLAM]"),
        ("NEW YORK NEW_YORK", "new york", "NEW YORK"),
        ("<lY byt >n", "<lY byt >n", "<lY byt >n"),
        ("", "a < b and c > d < door shuts >", "A B AND C D"),
        ("ONE", "one\u2212one (<unk>)", "ONE ONE <UNK>"),
        ("ENTER", "!ENTER Enter!", "ENTER"),
    ],
)
def test_the_vocabulary_decides_where_a_token_is_cut(words, transcript, expected):
    assert read(words, transcript) == expected


@pytest.mark.parametrize(
    ("words", "transcript", "expected"),
    [
        ("ilk ılık ilik", "İlk Ilık ILIK İLİK i\u0307lk", "ilk ılık ılık ilik ilk"),
        ("İLK ILIK İLİK", "ilk ılık ilik", "İLK ILIK İLİK"),
        ("ILK ILIK", "İlk ılık", "ILK ILIK"),
        ("kir ılık ilk", "KIR kır İlk", "kır kır ilk"),
        ("KIR İLK", "kir", "KİR"),
        ("it in izmir", "It IN İzmir", "it in izmir"),
        ("maße masse straße", "Maße Masse MASSE STRASSE", "maße masse masse straße"),
        ("masse", "Maße", "maße"),
        ("STRASSE", "Straße", "STRASSE"),
        ("οδός", "ΟΔΌΣ", "οδός"),
        ("", "kır kir Kır KIR KİR", "KIR KİR KIR KIR KİR"),
        ("", "Maße Masse MASSE maße Straße STRASSE", "MAẞE MASSE MASSE MAẞE STRASSE STRASSE"),
        ("", "MAẞE MASSE", "MAẞE MASSE"),
        ("", "I i İzmir izmir", "I I IZMIR IZMIR"),
    ],
)
def test_case_never_merges_two_words(words, transcript, expected):
    assert read(words, transcript) == expected


def test_a_language_model_is_matched_by_the_same_rules():
    assert match(["ILIK", "İLİK", "Maße"], ["ilik", "ılık", "masse"]).tolist() == [1, 0, -1]


def test_turkish_letters_are_different_phones():
    assert letter_lexicon(["kır", "kir"]).phones == ("SIL", "I", "K", "R", "İ")


@pytest.mark.parametrize(
    ("transcript", "expected"),
    [
        ("t͡ʃe, pʰi:ti ti: ti.", "t͡ʃe=t͡ʃ+e pʰi:ti=pʰ+i:+t+i ti:=t+i: ti=t+i"),
        ("Mɛ̀ː ˈⁿda ma˥˩ ta⁵⁵", "mɛ̀ː=m+ɛ̀ː ˈⁿda=ⁿd+a ma˥˩=m+a˥˩ ta⁵⁵=t+a⁵⁵"),
        ("kʼaʃ ta' ta", "k'aʃ=k'+a+ʃ ta'=t+a+' ta=t+a"),
        ("Ma:ta ka’a kaa ' 'a", "MA:TA=M+A:+T+A KA'A=K+A+'+A KAA=K+A+A 'A='+A"),
        ("so: 'it's up'", "SO=S+O IT'S=I+T+S UP=U+P"),
        ("l'eau to:go,up", "L'EAU=L+E+A+U TO=T+O GO=G+O UP=U+P"),
        ("Ɛna ɛna ọ̀", "ƐNA=Ɛ+N+A ƐNA=Ɛ+N+A Ọ̀=Ọ̀"),
        ("कि", "कि=क+ि"),
    ],
)
def test_with_no_lexicon_a_letter_keeps_what_modifies_it(transcript, expected):
    words = read("", transcript).split()
    lexicon = letter_lexicon(words)
    phones = {
        lexicon.words[each.word]: "+".join(lexicon.phones[n] for n in each.phones)
        for each in lexicon.pronunciations
    }
    assert " ".join(f"{word}={phones[word]}" for word in words) == expected
    assert read(" ".join(words), transcript).split() == words


def test_a_stray_phonetic_word_gets_no_capitals():
    others = [a + b for a in "ABCDE" for b in "FGHIJ"]
    assert read("", " ".join([*others, "ʃe"])).split()[-1] == read("A", "ʃe") == "ʃe"
    assert letter_lexicon([*others, "ʃe"]).phones == ("SIL", *"ABCDEFGHIJ", "ʃ")


def test_a_vocabulary_that_has_phonetic_letters_in_capitals_still_finds_its_words():
    assert read("T͡ƩE PʰI TI", "t͡ʃe pʰi:ti ʃa") == "T͡ƩE PʰI TI ƩA"


@pytest.mark.parametrize(
    ("words", "line", "expected"),
    [
        ("DON'T 'EM NO A.", "“Don’t,” [NO] no - ’em, a.!", "Don’t|no|’em|a."),
        ("L' HOMME NEW_YORK SIX", "L’homme,New York six-Six", "L’|homme|New York|six|Six"),
        ("STRASSE İLK", "Straße ilk 3.5 Été! <unk>", "Straße|ilk|3.5|Été|<unk>"),
        ("", "T͡ʃe pʰi:ti: ...", "T͡ʃe|pʰi:ti:"),
    ],
)
def test_words_as_they_were_written(words, line, expected):
    assert "|".join(Spelling(words.split(), text=[line]).as_written(line)) == expected


def test_silent_words_are_dropped():
    assert read("yes PAU", "Sil, yes-sil pau PAU", silent=["sil", "pau"]) == "yes PAU"


@pytest.mark.parametrize(
    ("transcript", "warning"),
    [
        ("他明天早上坐火车回家。", "segment"),
        ("きょうはいい天気ですね", "segment"),
        ("พรุ่งนี้เขาจะนั่งรถไฟกลับบ้าน", "segment"),
        ("he said (so they say)", "is read as speech"),
        ("他 明天 早上 坐 火车 回家 一路平安", ""),
        ("READ(2) it", ""),
    ],
)
def test_doubts_are_told(caplog, transcript, warning):
    read("", transcript)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@given(
    st.text("aIıİßs1 '-.,/_()[]<>{}（）+\u200b\u200c\u0307他", max_size=20),
    st.sampled_from(["", "a s a_a 's <a"]),
)
def test_any_text_gives_words_without_spaces(transcript, words):
    (found,) = spell_all([transcript.split()], words.split())
    assert all(word.split() == [word] for word in found)
    assert len(Spelling(words.split(), text=[transcript]).as_written(transcript)) == len(found)
