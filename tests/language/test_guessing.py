"""Guessed pronunciations, against rules and against entries that are held out."""

from dataclasses import replace

import numpy as np

from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.language.lexicon import build_lexicon, letter_lexicon, whole_words, with_unknown
from jaxmmi.speech.language.new_words import Guesser
from jaxmmi.speech.scoring import count_errors


def guesses(lexicon, *words):
    guess = Guesser(lexicon)
    return [" ".join(lexicon.phones[phone] for phone in guess(word)) for word in words]


def test_letters_are_their_own_phones():
    lexicon = with_unknown(letter_lexicon(["ŋaba", "te-o", "sé"]))
    found = guesses(lexicon, "BOŊŊ-É", "tà", "taxa", "1984", "<UNK>")
    assert found == ["B O Ŋ Ŋ É", "T A", "T A A", "", ""]


def test_phonetic_letters_keep_their_modifiers_if_the_model_has_them_so():
    lexicon = letter_lexicon(["t͡ʃe", "pʰi:ti", "ka"])
    assert guesses(lexicon, "pʰat͡ʃi:", "kʰa:", "2nt") == ["pʰ a t͡ʃ i:", "k a", ""]
    by_code_point = build_lexicon({word: {tuple(word): 0.0} for word in ("T͡ƩE", "PʰI")})
    assert guesses(by_code_point, "PʰET͡ƩI") == ["P ʰ E T ͡ Ʃ I"]


def test_it_learns_rules_that_depend_on_neighbours():
    sounds = {"ca": "k a", "ce": "s e", "sho": "S o", "so": "s o", "xa": "k s a", "te": "t e"}
    random = np.random.default_rng(0)
    parts = [random.choice(list(sounds), 3) for _ in range(100)]
    lexicon = build_lexicon(
        {"".join(word): {tuple(" ".join(map(sounds.get, word)).split()): 0.0} for word in parts}
    )
    assert guesses(lexicon, "SHOCEXACA", "ceca") == ["S o s e k s a k a", "s e k a"]
    assert guesses(whole_words(lexicon), "ceca") == [""]


def test_english_words_that_are_held_out(shared):
    lexicon = read_lexicon(shared / "corpora/libri8h/lexicon.txt")
    entries = lexicon.pronunciations
    guess = Guesser(replace(lexicon, pronunciations=[e for e in entries if e.word % 100 != 7]))
    held = [each for each in entries if each.word % 100 == 7]
    errors = sum(count_errors(each.phones, guess(lexicon.words[each.word])) for each in held)
    assert errors < 0.13 * sum(len(each.phones) for each in held)
