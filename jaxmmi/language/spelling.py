"""From the tokens of a transcript to words as the lexicon spells them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from jaxmmi.language.lexicon import MARKERS, UNKNOWN

_APOSTROPHES = str.maketrans("’‘ʼ", "'''")
_DASH = re.compile(r"—|--+")
# A tag in square brackets is one token, even with spaces inside.
_TOKEN = re.compile(r"(?:\[[^\[\]]*\]|\S)+")
_NOISE_TAG = re.compile(r"<.*>|\[.*\]|\{.*\}|\+.*\+")
VARIANT_NUMBER = re.compile(r"(?<=.)\(\d+\)$")
_MOST_TRIMMED = 4


class Spelling:
    """A vocabulary, indexed so that other spellings of its words can be looked up."""

    def __init__(self, words: Iterable[str]) -> None:
        self._words = frozenset(words)
        # Of words that differ only in case, the one with fewest capitals comes last and wins.
        self._folded = {_fold(word): word for word in sorted(self._words)}
        self._folded.setdefault(_fold(UNKNOWN), UNKNOWN)
        cased = self._words - {UNKNOWN}
        self._lower = sum(map(str.islower, cased)) > sum(map(str.isupper, cased))
        self.word = cache(self._word)

    def _word(self, token: str) -> str | None:
        """The word that a token stands for, or None if it stands for no word."""
        if token in self._words and token.lower() not in MARKERS:
            return token
        token = VARIANT_NUMBER.sub("", token).translate(_APOSTROPHES)
        start, end = _core(token)
        for candidate in _trimmings(token, start, end):
            if candidate.lower() in MARKERS:
                return None
            if candidate in self._words:
                return candidate
            if known := self._folded.get(_fold(candidate)):
                return known
            if _NOISE_TAG.fullmatch(candidate):
                return None
        core = token[start:end]
        return unicodedata.normalize("NFC", core.lower() if self._lower else core.upper()) or None


def spell(tokens: Sequence[str], vocabulary: Spelling) -> tuple[str, ...]:
    """The words of a transcript. Those outside the vocabulary are cleaned and kept."""
    words = map(vocabulary.word, _TOKEN.findall(_DASH.sub(" ", " ".join(tokens))))
    return tuple(word for word in words if word)


def _fold(word: str) -> str:
    return word.translate(_APOSTROPHES).casefold()


def _core(token: str) -> tuple[int, int]:
    """The span of a token inside its surrounding punctuation and symbols."""
    kept = [at for at, letter in enumerate(token) if unicodedata.category(letter)[0] in "LMN"]
    return (kept[0], kept[-1] + 1) if kept else (0, 0)


def _trimmings(token: str, start: int, end: int) -> Iterator[str]:
    """The token with ever less punctuation, since some belongs to words such as 'EM and A."""
    if start == end:
        return
    for left in range(max(0, start - _MOST_TRIMMED), start + 1):
        for right in range(min(len(token), end + _MOST_TRIMMED), end - 1, -1):
            yield token[left:right]
