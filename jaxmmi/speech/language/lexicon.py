"""Words and their pronunciations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from jaxmmi.speech.language.letters import orthography

SILENCE = 0
"""The index of the silence phone in every lexicon."""

SILENCE_NAME = "SIL"
"""The name of the silence phone, unless a lexicon file spells it otherwise."""

UNKNOWN = "<UNK>"
"""The word that stands for training words outside the lexicon."""

GARBAGE = "SPN"
"""The phone of the unknown word."""

MARKERS = frozenset({"<s>", "</s>", "<sil>", "<eps>"})
"""Tokens that are never words, in lower case."""

HTK_STARTS = ("!enter", "!sent_start", "sent-start", "sent_start", "!sent-start")
HTK_ENDS = ("!exit", "!sent_end", "sent-end", "sent_end", "!sent-end")
HTK_MARKERS = frozenset({*HTK_STARTS, *HTK_ENDS, "!null", "!sil"})
"""Tokens that are not words unless a lexicon gives them phones, in lower case."""


@dataclass(frozen=True, slots=True)
class Pronunciation:
    """`silence_probability` is that of silence after it. With None, silence there is free."""

    word: int
    phones: tuple[int, ...]
    log_probability: float = 0.0
    silence_probability: float | None = None


@dataclass(frozen=True)
class Lexicon:
    """A word's index in `words` is its label in grammars and lattices.

    `silent` holds the headwords that stand for silence, such as !SIL. They are not among `words`,
    and are dropped from transcripts and lattices.
    """

    words: tuple[str, ...]
    phones: tuple[str, ...]
    pronunciations: tuple[Pronunciation, ...]
    silent: tuple[str, ...] = field(default=(), compare=False)


def build_lexicon(
    entries: Mapping[str, Mapping[tuple[str, ...], float]], silence: str = SILENCE_NAME
) -> Lexicon:
    """Number the words and phones of {word: {phones: log probability}}, in sorted order."""
    words = tuple(sorted(entries))
    used = {phone for variants in entries.values() for variant in variants for phone in variant}
    phones = (silence, *sorted(used - {silence}))
    index = {phone: number for number, phone in enumerate(phones)}
    pronunciations = tuple(
        Pronunciation(number, tuple(index[phone] for phone in variant), log_probability)
        for number, word in enumerate(words)
        for variant, log_probability in entries[word].items()
    )
    return Lexicon(words, phones, pronunciations)


def letter_lexicon(words: Iterable[str]) -> Lexicon:
    """Make a lexicon whose phones are the letters of its words, with their modifiers.

    Phones are named in capitals, unless the words are phonetic: `t͡ʃe` is `t͡ʃ e`.
    """
    distinct = set(words)
    sounds = orthography(distinct - {UNKNOWN}).sounds
    phones = {word: () if word == UNKNOWN else sounds(word) for word in distinct}
    return build_lexicon({word: {said or (GARBAGE,): 0.0} for word, said in phones.items()})


def with_unknown(lexicon: Lexicon) -> Lexicon:
    """Add `UNKNOWN` to a lexicon that lacks it. Words and phones keep their indices."""
    if UNKNOWN in lexicon.words:
        return lexicon
    garbage = next((phone for phone in lexicon.phones if phone.upper() == GARBAGE), GARBAGE)
    phones = lexicon.phones if garbage in lexicon.phones else (*lexicon.phones, garbage)
    unknown = Pronunciation(len(lexicon.words), (phones.index(garbage),))
    entries = (*lexicon.pronunciations, unknown)
    return Lexicon((*lexicon.words, UNKNOWN), phones, entries, lexicon.silent)


def shortest_pronunciations(lexicon: Lexicon) -> dict[int, tuple[int, ...]]:
    """Map each word's label to the phones of its shortest pronunciation."""
    longest_first = sorted(lexicon.pronunciations, key=lambda entry: -len(entry.phones))
    return {entry.word: entry.phones for entry in longest_first}


def whole_words(lexicon: Lexicon) -> Lexicon:
    """Give each word units of its own: as many as its shortest pronunciation has phones."""
    units, entries = [lexicon.phones[SILENCE]], []
    for word, phones in sorted(shortest_pronunciations(lexicon).items()):
        length = len(phones)
        entries.append(Pronunciation(word, tuple(range(len(units), len(units) + length))))
        units += [f"{lexicon.words[word]}.{part}" for part in range(1, length + 1)]
    return replace(lexicon, phones=tuple(units), pronunciations=tuple(entries))
