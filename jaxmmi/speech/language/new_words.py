"""Words that a trained system lacks: guessing their phones, and adding them to it."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.language.grammar import ADDED_MASS, Grammar
from jaxmmi.speech.language.letters import orthography, skeleton
from jaxmmi.speech.language.lexicon import (
    HTK_MARKERS,
    MARKERS,
    SILENCE,
    UNKNOWN,
    Lexicon,
    Pronunciation,
)
from jaxmmi.speech.language.ngram import NgramModel, match

logger = logging.getLogger(__name__)

_SHOWN = 10
_MOST_PHONES = 4  # that one letter gives; a Chinese character is a whole syllable
_MOST_ENTRIES = 40_000  # of a larger lexicon, an even sample is enough
_ROUNDS = 4
_CONTEXT = (1, -1, 2, -2, 3, -3, 4, -4)  # the neighbours that are compared, nearest first
_TRUST = 2.0  # matches for a wider context to count as much as all the narrower ones
_EDGE = " "


@kernel
def _align_letters(
    letters: Int[np.ndarray, " letters"],
    first_letter: Int[np.ndarray, " words+1"],
    phones: Int[np.ndarray, " phones"],
    first_phone: Int[np.ndarray, " words+1"],
    log_count: Float[np.ndarray, "alphabet counts"],
    log_phone: Float[np.ndarray, "alphabet phone_set"],
    counts: Int[np.ndarray, " letters"],
) -> None:
    """Align each word's letters with its phones by Viterbi, and count each letter's phones.

    A letter scores `log_count` for giving so many, and `log_phone` for each of them.
    """
    for word in range(len(first_letter) - 1):
        spelled = letters[first_letter[word] : first_letter[word + 1]]
        spoken = phones[first_phone[word] : first_phone[word + 1]]
        best = np.full((len(spelled) + 1, len(spoken) + 1), -np.inf)
        taken = np.zeros(best.shape, np.int32)
        best[0, 0] = 0.0
        for row, letter in enumerate(spelled):
            for end in range(len(spoken) + 1):
                given = 0.0
                for count in range(min(end, _MOST_PHONES) + 1):
                    if count:
                        given += log_phone[letter, spoken[end - count]]
                    score = best[row, end - count] + given + log_count[letter, count]
                    if score > best[row + 1, end]:
                        best[row + 1, end], taken[row + 1, end] = score, count
        end = len(spoken)
        for row in range(len(spelled), 0, -1):
            counts[first_letter[word] + row - 1] = taken[row, end]
            end -= taken[row, end]


def _log_rows(
    rows: Int[np.ndarray, " n"], columns: Int[np.ndarray, " n"], shape: tuple[int, int]
) -> Float[np.ndarray, "rows columns"]:
    """Estimate log P(column | row) from smoothed counts of pairs."""
    table = np.full(shape, 0.1)
    np.add.at(table, (rows, columns), 1)
    return np.log(table / table.sum(axis=1, keepdims=True))


def _phone_counts(
    letters: Int[np.ndarray, " letters"],
    lengths: Int[np.ndarray, " words"],
    phones: Int[np.ndarray, " phones"],
    sizes: Int[np.ndarray, " words"],
) -> Int[np.ndarray, " letters"]:
    """Count each letter's phones, by Viterbi training from an even split of each word."""
    first_letter, first_phone = offsets(lengths), offsets(sizes)
    word = np.repeat(np.arange(len(sizes)), sizes)
    middle = (np.arange(len(phones)) - first_phone[word] + 0.5) / sizes[word]
    owner = first_letter[word] + (middle * lengths[word]).astype(int)
    counts = np.bincount(owner, minlength=len(letters))
    alphabet = letters.max() + 1
    for _ in range(_ROUNDS):
        log_count = _log_rows(letters, counts, (alphabet, _MOST_PHONES + 1))
        log_phone = _log_rows(np.repeat(letters, counts), phones, (alphabet, phones.max() + 1))
        _align_letters(letters, first_letter, phones, first_phone, log_count, log_phone, counts)
    return counts


class Guesser:
    """Gives phones for words that a lexicon lacks.

    It first aligns the letters of the lexicon's words with their phones. A letter of a new word
    then gets the phones that it most often has among the same neighbours. If the lexicon
    `spells_by_letters`, each letter is simply its own phone.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        entries = [each for each in lexicon.pronunciations if _is_example(each, lexicon)]
        entries = entries[:: len(entries) // _MOST_ENTRIES + 1]
        words = [lexicon.words[each.word] for each in entries]
        spellings = [word.upper() for word in words]
        self._alphabet = {x: n for n, x in enumerate(sorted({_EDGE, *"".join(spellings)}))}
        # Digits are sounds where they mark tones. Elsewhere they do not show what is said.
        self._reads_digits = sum(map(_has_digit, words)) > 0.1 * len(words)
        self._written = orthography(words)
        self._letter_phones = {x: n for n, x in enumerate(lexicon.phones) if n != SILENCE}
        by_letters = sum(
            _bare(word) == _bare("".join(lexicon.phones[phone] for phone in each.phones))
            for word, each in zip(words, entries, strict=True)
        )
        is_single = all(len(self._written.sounds(x)) <= 1 for x in _used_phones(entries, lexicon))
        self.spells_by_letters = is_single and by_letters > 0.95 * len(entries)
        if self.spells_by_letters or not entries:
            return
        letters = self._numbered("".join(spellings))
        lengths = np.array([len(each) for each in spellings])
        phones = np.array([phone for each in entries for phone in each.phones])
        sizes = np.array([len(each.phones) for each in entries])
        first = offsets(_phone_counts(letters, lengths, phones, sizes)).tolist()

        gap = _EDGE * max(_CONTEXT)
        self._text = self._numbered(gap.join(["", *spellings, ""]))
        self._place = np.arange(len(letters)) + len(gap) * np.repeat(
            1 + np.arange(len(sizes)), lengths
        )
        # Each letter's phones as one number, so that they can be counted.
        sounds: dict[tuple[int, ...], int] = {}
        said = (tuple(phones[a:b].tolist()) for a, b in pairwise(first))
        self._sound = np.array([sounds.setdefault(each, len(sounds)) for each in said])
        self._sounds = list(sounds)

    def _numbered(self, text: str) -> Int[np.ndarray, " letters"]:
        return np.array([self._alphabet.get(letter, NONE) for letter in text], np.int32)

    def __call__(self, word: str) -> tuple[int, ...]:
        """Return the word's phones, or none if it has figures or most of its letters are new."""
        spelling = "".join(map(self._known_form, word.upper()))
        known = Counter(letter in self._alphabet for letter in spelling if skeleton(letter))
        is_number = _has_digit(word) and not self._reads_digits
        if known[True] <= known[False] or is_number or word == UNKNOWN:
            return ()
        if self.spells_by_letters:
            return tuple(n for sound in self._written.sounds(word) for n in self._phones_of(sound))
        reach = max(_CONTEXT)
        text = self._numbered(_EDGE * reach + spelling + _EDGE * reach)
        places = (n for n in range(reach, len(text) - reach) if text[n] != NONE)
        return tuple(phone for place in places for phone in self._sound_at(text, place))

    def _phones_of(self, sound: str) -> list[int]:
        """Return the phone of a letter with its modifiers, or else the phones of its parts."""
        for form in (sound, sound.upper(), sound.lower()):
            if form in self._letter_phones:
                return [self._letter_phones[form]]
        parts = sound if len(sound) > 1 else unicodedata.normalize("NFD", sound)
        return [n for part in parts for n in self._phones_of(part)] if len(parts) > 1 else []

    def _known_form(self, letter: str) -> str:
        """Return the letter without its accents, if the lexicon has it only so."""
        return letter if letter in self._alphabet else unicodedata.normalize("NFD", letter)[0]

    def _sound_at(self, text: Int[np.ndarray, " letters"], place: int) -> tuple[int, ...]:
        """Return one letter's likeliest phones. Each context is smoothed with the narrower one."""
        matches = np.flatnonzero(self._text[self._place] == text[place])
        chances = np.zeros(len(self._sounds))
        for step in (0, *_CONTEXT):
            narrower = matches[self._text[self._place[matches] + step] == text[place + step]]
            if len(narrower):
                matches = narrower
                counts = np.bincount(self._sound[matches], minlength=len(chances))
                chances = (counts + _TRUST * chances) / (len(matches) + _TRUST)
        return self._sounds[chances.argmax()] if chances.any() else ()


def _has_digit(word: str) -> bool:
    return any(map(str.isdecimal, word))


def _bare(text: str) -> str:
    """Keep the letters that a lexicon of letters has both in a word and in its phones."""
    return skeleton(text).replace("ˈ", "").replace("ˌ", "")


def _used_phones(entries: Sequence[Pronunciation], lexicon: Lexicon) -> list[str]:
    return [lexicon.phones[n] for n in {phone for each in entries for phone in each.phones}]


def _is_example(entry: Pronunciation, lexicon: Lexicon) -> bool:
    """Say whether an entry shows how words are spelled. Noises and whole-word units do not."""
    word = lexicon.words[entry.word]
    return (
        word != UNKNOWN
        and word[0] not in "<[{+"
        and SILENCE not in entry.phones
        and len(entry.phones) <= _MOST_PHONES * len(word)
        and lexicon.phones[entry.phones[0]] != f"{word}.1"
    )


def with_entries(lexicon: Lexicon, entries: Mapping[str, tuple[int, ...]]) -> Lexicon:
    """Return the lexicon with new words after its own, each with one pronunciation."""
    first = len(lexicon.words)
    added = (Pronunciation(first + n, phones) for n, phones in enumerate(entries.values()))
    pronunciations = (*lexicon.pronunciations, *added)
    return replace(lexicon, words=(*lexicon.words, *entries), pronunciations=pronunciations)


def with_unigrams(grammar: Grammar, labels: Int[np.ndarray, " words"]) -> Grammar:
    """Let any of these words that an n-gram model's grammar lacks follow a back-off.

    Each gets the probability of an average word, or less if together they would pass `ADDED_MASS`.
    The other words keep their weights.
    """
    own = grammar.first_arc[1]  # state 0 is the empty history
    added = np.setdiff1d(labels, grammar.word[:own])
    if not len(added):
        return grammar
    weight = np.log(min(1 / max(own, 1), ADDED_MASS / len(added)))
    places = np.searchsorted(grammar.word[:own], added)
    return grammar._replace(
        first_arc=np.append(0, grammar.first_arc[1:] + len(added)).astype(np.int32),
        word=np.insert(grammar.word, places, added),
        weight=np.insert(grammar.weight, places, weight),
        target=np.insert(grammar.target, places, 0),
    )


def unpronounced(model: NgramModel, lexicon: Lexicon) -> list[str]:
    """Return a language model's words that the lexicon lacks, the most probable first."""
    lacking = np.ones(len(model.words), bool)
    found = match([*lexicon.words, *lexicon.silent], model.words)
    lacking[found[found != NONE]] = False
    ranked = np.argsort(-model.ngrams[0].log_probability, kind="stable")
    tokens = {*MARKERS, *HTK_MARKERS, UNKNOWN.lower()}
    words = (model.words[index] for index in ranked[lacking[ranked]])
    return [word for word in words if word.lower() not in tokens]


def warn_of_unpronounced(model: NgramModel, lexicon: Lexicon, path: Path) -> None:
    if words := unpronounced(model, lexicon):
        cause = "these words have no pronunciation, and cannot be recognised"
        logger.warning("%s: %s: %s", path, cause, some_of(words))


def some_of(words: Sequence[str]) -> str:
    """Return the first few words for a message, and how many more there are."""
    rest = f" and {len(words) - _SHOWN:,} more" if len(words) > _SHOWN else ""
    return " ".join(words[:_SHOWN]) + rest
