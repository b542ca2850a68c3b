"""Words and their pronunciations."""

from dataclasses import dataclass

SILENCE = 0
"""The index of the silence phone in every lexicon."""

UNKNOWN = "<UNK>"
"""The word that stands for training words outside the lexicon."""


@dataclass(frozen=True, slots=True)
class Pronunciation:
    word: int
    phones: tuple[int, ...]
    log_probability: float = 0.0


@dataclass(frozen=True)
class Lexicon:
    """A word's index in `words` is its label in grammars and lattices."""

    words: tuple[str, ...]
    phones: tuple[str, ...]
    pronunciations: tuple[Pronunciation, ...]
