"""From the tokens of a transcript to words as the lexicon spells them.

Every command reads words through this module, so that they all read them alike.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from itertools import chain

from jaxmmi.speech.language.letters import (
    IDEOGRAPHS,
    TAG,
    UNSPACED_ALPHABETS,
    CaseIndex,
    Gap,
    Run,
    as_word,
    in_capitals,
    lower,
    orthography,
    plain,
    runs,
    skeleton,
    trimmings,
    upper,
    without_invisible,
)
from jaxmmi.speech.language.lexicon import HTK_MARKERS, MARKERS, UNKNOWN

logger = logging.getLogger(__name__)

VARIANT_NUMBER = re.compile(r"(?<=.)\(\d+\)$")

_DASH = re.compile(r"—|--+")
_OPENING_BRACKET = re.compile(r"[\[<{(【〔［＜｛⟨（]")
_ASIDE = r"(?<![A-Za-z0-9(])\([^()]*\)|（[^（）]*）"
# What stands in brackets is one token, even with spaces inside.
_TOKEN = re.compile(rf"(?:{TAG}|{_ASIDE}|\S)+")
_BRACKETED = re.compile(rf"({TAG}|{_ASIDE})")
_WHOLE_TAG = re.compile(rf"{TAG}|\+.*\+")
_ALTERNATIVES = re.compile(r"\{([^{}/]*)\s/\s[^{}]*\}")
_NOISE = re.compile(
    r"(?i)(\w+ ){0,2}(laugh|cough|sigh|breath|sneez|nois|applau|music|silen|paus|inaudibl"
    r"|unintelligibl|crosstalk)(e|s|es|ed|ing|ter|ce|se)?"
)
_INNER_VARIANT_NUMBER = re.compile(r"(?<=\w)\(\d+\)")
_ENGLISH_ENDINGS = frozenset({"s", "t", "d", "m", "ll", "re", "ve"})
_MOST_RUNS = 8  # in one word of a vocabulary
_UNSPACED = re.compile(f"[{IDEOGRAPHS}{UNSPACED_ALPHABETS}]")
_LONGER_THAN_A_WORD = re.compile(
    f"[\u3400-\u9fff]{{4}}|[{IDEOGRAPHS}]{{6}}|[{UNSPACED_ALPHABETS}]{{12}}"
)

Words = tuple[str, ...]


class Spelling:
    """A vocabulary, indexed so that other spellings of its words can be looked up.

    Args:
        words: The vocabulary. With none, every word is kept, in capitals unless it is phonetic.
        silent: Words that stand for silence, which are dropped.
        text: All the lines that will be spelled. They show which language's capitals are in use,
            and which words would merge in capitals.
    """

    def __init__(
        self, words: Iterable[str], silent: Iterable[str] = (), text: Iterable[str] = ()
    ) -> None:
        self._words = frozenset(words)
        self._silent = frozenset(silent) - self._words
        self._tokens = Counter(chain.from_iterable(map(str.split, text)))
        # Of words that differ only in case, the one with fewest capitals comes first and wins.
        listed = [*sorted(self._words, reverse=True), *sorted(self._silent), UNKNOWN]
        self._by_plain_form: dict[str, str] = {}
        for word in listed:
            self._by_plain_form.setdefault(plain(word), word)
        cased = self._words - {UNKNOWN}
        self._written = written = orthography(cased or self._tokens)
        turkish = written.phonetic and written.turkish
        self._index = CaseIndex(self._by_plain_form, self._tokens, turkish)
        self._lower = sum(map(str.islower, cased)) > sum(map(str.isupper, cased))
        self._longest_phrase = 1 + max((word.count("_") for word in self._words), default=0)
        self._read = cache(self._read_token)
        self._spell = cache(lambda token: tuple(map(self._cased, self._read(token))))

    def __call__(self, line: str) -> Words:
        """Return the words of a line. Those outside the vocabulary are cleaned and kept."""
        words = tuple(chain.from_iterable(map(self._spell, _tokens(line))))
        if self._longest_phrase > 1 and not self._words.issuperset(words):
            return tuple(self._with_phrases(words))
        return words

    def as_written(self, line: str) -> Words:
        """Return the same words as the line writes them: `Don’t` for DON'T."""
        text = " ".join(token for token in _tokens(line) if self._spell(token))
        places = [at for at, character in enumerate(text) for _ in skeleton(character)]
        letters, done, found = "".join(map(skeleton, text)), 0, []
        for word in self(line):
            if not (own := skeleton(word)) or (first := letters.find(own, done)) < 0:
                found.append(word)
                continue
            done = first + len(own)
            start, end = places[first], places[done - 1] + 1
            # Signs at the word's ends are its own only if it is spelled with them, as 'EM is.
            bare = [at for at, character in enumerate(word) if skeleton(character)]
            before, after = word[: bare[0]], word[bare[-1] + 1 :]
            start -= len(before) * (plain(text[max(start - len(before), 0) : start]) == before)
            end += len(after) * (plain(text[end : end + len(after)]) == after)
            found.append(text[start:end])
        return tuple(found)

    def warn_of_unspaced(self, source: object) -> None:
        """Warn if the text, which `source` names, seems to have no spaces between its words."""
        letters, overlong = 0, Counter[str]()
        for token, count in self._tokens.items():
            for word in filter(_UNSPACED.search, () if token.isascii() else self._read(token)):
                letters += count * len(word)
                if word not in self._words and _LONGER_THAN_A_WORD.search(word):
                    overlong[word] += count * len(word)
        if 2 * overlong.total() > letters:
            logger.warning(
                "%s: the text seems to have no spaces between its words, so %s counts as one "
                "word; segment it first",
                source,
                max(overlong, key=len)[:40],
            )

    def warn_of_round_brackets(self, lines: Iterable[str], source: object) -> None:
        """Say how the first round brackets in a corpus's transcripts are read."""
        asides = (aside for line in lines if "(" in line for aside in re.findall(_ASIDE, line))
        if aside := next(asides, None):
            logger.warning(
                "%s: round brackets may hold speech or a note, and %s is read as %s; "
                "square brackets always hold a note",
                source,
                aside[:40],
                "speech" if self(aside) else "a note",
            )

    def _read_token(self, token: str) -> Words:
        """Return a token's words. Those outside the vocabulary keep the case that they have."""
        if (found := self._look_up(token)) is not None:
            return found
        first, *others = token.split() or [""]
        if others and len(first) > 1 and first in self._words:
            return self._read_each([first, *others])  # < and { are letters in transliterations
        parts = _BRACKETED.split(token)
        if len(parts) == 1:
            return self._cut(_INNER_VARIANT_NUMBER.sub("", without_invisible(token)))
        readers = (self._read, self._read_bracketed)
        return tuple(word for at, part in enumerate(parts) for word in readers[at % 2](part))

    def _read_bracketed(self, text: str) -> Words:
        """Read round brackets as speech or a note, and others as a tag that a lexicon may list."""
        if found := self._find(text):
            return self._spoken(found)
        if text[0] in "(（":
            inside = text[1:-1].strip()
            words = self._read_each(_TOKEN.findall(inside))
            is_note = bool(self._words) and self._words.isdisjoint(words) and UNKNOWN not in words
            return () if is_note or _NOISE.fullmatch(inside) else words
        return ()

    def _read_each(self, tokens: Iterable[str]) -> Words:
        return tuple(chain.from_iterable(map(self._read, tokens)))

    def _look_up(self, token: str) -> Words | None:
        """Return the one word that a token stands for, no words for a marker or a tag, or None."""
        if token in self._words or token in self._silent:
            return self._spoken(token)
        if " " in token or _BRACKETED.fullmatch(token):
            # Trimming would find the word inside the brackets.
            found = self._find(token)
            return self._spoken(found) if found else None
        for candidate in trimmings(plain(VARIANT_NUMBER.sub("", token)), self._written.signs):
            if found := self._find(candidate):
                return self._spoken(found)
            if candidate.lower() in HTK_MARKERS or _WHOLE_TAG.fullmatch(candidate):
                return ()
            if _BRACKETED.fullmatch(candidate):
                return self._read_bracketed(candidate)
        return None

    def _find(self, spelling: str) -> str | None:
        """Find a word or silent word, whatever its case and its invisible characters."""
        if spelling in self._words:
            return spelling
        found = self._index.find(plain(spelling))
        return self._by_plain_form[found] if found else None

    def _spoken(self, word: str) -> Words:
        return () if word in self._silent or word.lower() in MARKERS else (word,)

    def _cut(self, token: str) -> Words:
        """Cut a token at its punctuation: into words of the vocabulary if possible, and few."""
        parts = runs(token, self._written.signs)
        firm = [part.gap is not Gap.POSSIBLE for part in parts] + [True]
        # For each number of runs, the best reading of those: unknown runs, words, and its last
        # word's first run and spelling in the vocabulary.
        best: dict[int, tuple[int, int, int, str | None]] = {0: (0, 0, 0, None)}
        last_firm = 0
        for end in range(1, len(parts) + 1):
            readings: list[tuple[int, int, int, str | None]] = [
                (best[start][0], best[start][1] + 1, start, word)
                for start in range(max(0, end - _MOST_RUNS), end)
                if start in best and (word := self._find_part(token, parts, start, end))
            ]
            if firm[end]:
                unknown, count, _, _ = best[last_firm]
                readings.append((unknown + end - last_firm, count + 1, last_firm, None))
                last_firm = end
            if readings:
                best[end] = min(readings, key=lambda reading: reading[:3])

        words: list[str] = []
        end = len(parts)
        while end:
            _, _, start, word = best[end]
            # Unknown words that a hyphen joins are reported as they were written.
            while self._words and not word and parts[start].gap is Gap.HYPHEN:
                if best[start][3]:
                    break
                start = best[start][2]
            written = token[parts[start].start : parts[end - 1].end]
            words += self._spoken(word) if word else [as_word(written)]
            end = start
        return tuple(reversed(words))

    def _find_part(self, token: str, parts: Sequence[Run], start: int, end: int) -> str | None:
        """Find the word that some runs spell, alone or with a mark beside them, as in L' and 'S."""
        first, last = parts[start].start, parts[end - 1].end
        letters, before, after = token[first:last], token[first - 1 : first], token[last : last + 1]
        if start and before == "'" and self._needs_apostrophe(letters, token[: first - 1]):
            return self._find(before + letters)
        likeliest = letters + after if after in ("'", ".") else letters
        spellings = (likeliest, letters, before + letters, letters + after)
        return next(filter(None, map(self._find, spellings)), None)

    def _needs_apostrophe(self, ending: str, before: str) -> bool:
        """Say whether what follows an apostrophe is another word without it, as in CAN'T."""
        return ending.lower() in _ENGLISH_ENDINGS or (
            self._is_english and not self._find(before + "'")
        )

    @cached_property
    def _is_english(self) -> bool:
        return any(word.lower().endswith("n't") for word in self._by_plain_form)

    def _cased(self, word: str) -> str:
        """Give a word outside the vocabulary the vocabulary's usual case, unless it is IPA."""
        if word in self._words or word == UNKNOWN:
            return word
        if self._lower or self._written.stays_small(word):
            return unicodedata.normalize("NFC", lower(word, self._index.turkish))
        capitals = self._capitals.get(word) or upper(word, self._index.turkish)
        return unicodedata.normalize("NFC", capitals)

    @cached_property
    def _capitals(self) -> dict[str, str]:
        """Map each word of the text that the vocabulary lacks to its capitals."""
        written = (
            set(self._read_each(token.strip("()（）") for token in self._tokens)) - self._words
        )
        return in_capitals(written, self._index.turkish)

    def _with_phrases(self, words: Words) -> Iterator[str]:
        """Join neighbours into a headword such as NEW_YORK, where one of them is no word alone."""
        start = 0
        while start < len(words):
            word, length = words[start], 1
            for end in range(start + 2, min(start + self._longest_phrase, len(words)) + 1):
                if not self._words.issuperset(phrase := words[start:end]):
                    found = self._find("_".join(phrase))
                    word, length = (found, end - start) if found else (word, length)
            yield from self._spoken(word)
            start += length


def spell(tokens: Sequence[str], vocabulary: Spelling) -> Words:
    """Return the words of one transcript."""
    return vocabulary(" ".join(tokens))


def spell_all(
    transcripts: Iterable[Sequence[str]],
    words: Iterable[str],
    silent: Iterable[str] = (),
    source: object = "transcripts",
) -> list[Words]:
    """Return the words of each transcript of a corpus. Warnings name it as `source`."""
    lines = [" ".join(tokens) for tokens in transcripts]
    spelling = Spelling(words, silent, lines)
    spelling.warn_of_unspaced(source)
    spelling.warn_of_round_brackets(lines, source)
    return list(map(spelling, lines))


def _tokens(line: str) -> list[str]:
    line = _DASH.sub(" ", line)
    if _OPENING_BRACKET.search(line):
        return _TOKEN.findall(_first_alternatives(" ".join(line.split())))
    return line.split()


def _first_alternatives(line: str) -> str:
    """Replace sclite's { A / B } by A. The braces would otherwise make a tag of both."""
    count = 1
    while count:
        line, count = _ALTERNATIVES.subn(r" \1 ", line)
    return line
