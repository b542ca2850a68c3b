"""Pronunciation lexicons, as CMUdict, Sphinx, Kaldi and HTK write them."""

import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.formats.bulk import in_bulk
from jaxmmi.formats.htk.names import unescape
from jaxmmi.formats.problems import Problem, report
from jaxmmi.formats.text import read_lines
from jaxmmi.language.lexicon import MARKERS, SILENCE_NAME, UNKNOWN, Lexicon, build_lexicon
from jaxmmi.language.spelling import VARIANT_NUMBER

# A hash starts a comment only when it stands alone, because #1 is a word.
_COMMENT = re.compile(r"^;;;.*|(?:^|\s)#+(?:\s.*|$)")
_OUTPUT_SYMBOL = re.compile(r"^\[[^\]]*\]")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_HTK_ESCAPE = re.compile(r"""^\\['"]|\\[\\0-3]""")  # a leading quote, a backslash or a byte
_SHORT_PAUSE = "sp"


class _Entry(NamedTuple):
    line: int
    word: str
    fields: list[str]  # probabilities, if any, then phones


@in_bulk()
def read_lexicon(path: Path, keep_stress: bool = False) -> Lexicon:
    """Read lines of the form `WORD [output] probability PHONE ...`; the middle two are optional."""
    entries = []
    for number, line in read_lines(path):
        if text := _COMMENT.sub("", line) if "#" in line or line[0] == ";" else line:
            try:
                entries.append(_parse_entry(text, path, number))
            except Problem as problem:
                report(problem)
    weighted = _has_probabilities(entries)
    symbols = {field for entry in entries for field in entry.fields}
    silences = sorted(symbol for symbol in symbols if symbol.upper() == SILENCE_NAME)
    silence = silences[0] if silences else SILENCE_NAME
    renamed = ({} if keep_stress else _without_stress(symbols)) | dict.fromkeys(silences, silence)

    words: dict[str, dict[tuple[str, ...], float]] = {}
    for entry in entries:
        if entry.word.lower() in MARKERS:
            continue
        score, spoken = _split_probability(entry, path) if weighted else (0.0, entry.fields)
        if not spoken:
            cause = f"the word {entry.word} has no phones"
            report(Problem(cause, "add them, or remove the line", path, entry.line))
        phones = [renamed.get(phone, phone) for phone in spoken]
        # HTK's dictionaries end each word with a pause, which the search adds by itself.
        while phones and phones[-1] in (silence, _SHORT_PAUSE):
            phones.pop()
        if phones:
            variants = words.setdefault(entry.word, {})
            variants[tuple(phones)] = max(score, variants.get(tuple(phones), -math.inf))
    if not words:
        raise InputError("the lexicon has no words", path)
    return build_lexicon(words, silence)


def _parse_entry(text: str, path: Path, line: int) -> _Entry:
    word, rest = (*text.split(maxsplit=1), "")[:2]
    if rest.startswith("[") and "]" not in rest:
        raise Problem(f"the output symbol of {word} has no closing ]", "add it", path, line)
    word = VARIANT_NUMBER.sub("", word) if word[-1] == ")" else word
    if "\\" in word and _HTK_ESCAPE.search(word):
        word = unescape(word.encode())
    word = UNKNOWN if word.upper() == UNKNOWN else word
    return _Entry(line, word, list(map(sys.intern, _OUTPUT_SYMBOL.sub("", rest).split())))


def _has_probabilities(entries: list[_Entry]) -> bool:
    """SAMPA has phones such as 2 and 9, so a whole number here and there proves nothing."""
    firsts = {entry.fields[0] for entry in entries if entry.fields}
    numbers = {field for field in firsts if _NUMBER.fullmatch(field)}
    return numbers == firsts or not all(map(str.isdigit, numbers))


def _split_probability(entry: _Entry, path: Path) -> tuple[float, list[str]]:
    if not entry.fields or not _NUMBER.fullmatch(entry.fields[0]):
        return 0.0, entry.fields
    first, *phones = entry.fields
    if not 0 < float(first) <= 1:
        cause = f"the probability of {entry.word} is {first}"
        report(Problem(cause, "it must be above 0 and at most 1", path, entry.line))
        return 0.0, phones
    # Kaldi and the Montreal Forced Aligner may add three figures about silence.
    if len(phones) >= 3 and all(map(_NUMBER.fullmatch, phones[:3])):
        phones = phones[3:]
    return math.log(float(first)), phones


def _without_stress(symbols: set[str]) -> dict[str, str]:
    """The plain form of each stressed vowel, unless the digits are tones, as in pinyin's ao1."""
    numbered = [symbol for symbol in symbols if symbol[0].isalpha() and symbol[-1].isdigit()]
    stressed = [symbol for symbol in numbered if _STRESSED_VOWEL.fullmatch(symbol)]
    return {vowel: vowel[:-1] for vowel in stressed} if len(stressed) > 0.75 * len(numbered) else {}
