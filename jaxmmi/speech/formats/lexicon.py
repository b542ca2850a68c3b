"""Pronunciation lexicons, as CMUdict, Sphinx, Kaldi, HTK and Julius write them."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk.names import escape, unescape
from jaxmmi.speech.formats.problems import Problem, report
from jaxmmi.speech.formats.text import in_bulk, read_lines
from jaxmmi.speech.language.lexicon import (
    HTK_MARKERS,
    MARKERS,
    SILENCE,
    SILENCE_NAME,
    UNKNOWN,
    Lexicon,
    build_lexicon,
)
from jaxmmi.speech.language.spelling import VARIANT_NUMBER

# A hash starts a comment only when it stands alone, because #1 is a word.
_COMMENT = re.compile(r"^;;.*|(?:^|\s)#+(?:\s.*|$)")
# A quote that is never closed belongs to its word, as in 'EM and CMUdict's "QUOTE.
_QUOTED = re.compile(r"""(["'])((?!\s)(?:\\.|(?!\1)[^\\\t])+)(?<!\s)\1(?=\s|$)""")
# Julius also has braces, which with a space after them are SAMPA's phones, and then a :weight.
_OUTPUT_SYMBOL = re.compile(r"(?:\[(\S*)\](?!\S)|\[([^\]]*)\]|\{(\S*)\}(?!\S))(?:\s+:[\d.]+)?")
_JULIUS_CLASS = re.compile(r"@(-\d[\d.e-]*|0\.0+|0(?=\s+\S+\s+[\[{]))\s+(\S+)\s+")
_JULIUS_END = "DICEND"
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_HTK_ESCAPE = re.compile(r"""^\\['"]|\\[\\0-3]""")  # a leading quote, a backslash or a byte
_PAUSES = ("sp", "silB", "silE")  # HTK's short pause, and Julius's silences


class _Entry(NamedTuple):
    line: int
    word: str
    output: str | None
    fields: list[str]  # probabilities, if any, then phones
    log_probability: float = 0.0  # where Julius gives one


@in_bulk()
def read_lexicon(path: str | Path, keep_stress: bool = False, numbered: bool = False) -> Lexicon:
    """Read lines of the form `WORD [output] probability PHONE ...`; the middle two are optional.

    If the phones are `numbered`, no number is taken for a probability.
    """
    path = Path(path)
    entries = _read_entries(path)
    weighted = not numbered and _has_probabilities(entries)
    symbols = {field for entry in entries for field in entry.fields}
    silences = sorted(symbol for symbol in symbols if symbol.upper() == SILENCE_NAME)
    silence = silences[0] if silences else SILENCE_NAME
    renamed = ({} if keep_stress else _without_stress(symbols)) | dict.fromkeys(silences, silence)

    words: dict[str, dict[tuple[str, ...], float]] = {}
    silent = set()
    for entry in entries:
        if entry.word.lower() in MARKERS:
            continue
        score, spoken = _split_probability(entry, path) if weighted else (0.0, entry.fields)
        if not spoken and entry.output != "" and entry.word.lower() not in HTK_MARKERS:
            cause = f"the word {entry.word} has no phones"
            report(Problem(cause, "add them, or remove the line", path, entry.line))
            continue
        phones = [renamed.get(phone, phone) for phone in spoken]
        # HTK's dictionaries end each word with a pause, which the search adds by itself.
        while phones and (phones[-1] == silence or phones[-1] in _PAUSES):
            phones.pop()
        if phones:
            variants = words.setdefault(entry.word, {})
            best = variants.get(tuple(phones), -math.inf)
            variants[tuple(phones)] = max(score + entry.log_probability, best)
        else:
            silent.add(entry.word)
    if not words:
        raise InputError("the lexicon has no words", path)
    silent -= {*words, UNKNOWN}
    return replace(build_lexicon(words, silence), silent=tuple(sorted(silent)))


def without_htk_escapes(word: str) -> str:
    """Undo the backslashes that HTK writes. Any other backslash is part of its word."""
    return unescape(word.encode()) if "\\" in word and _HTK_ESCAPE.search(word) else word


def _read_entries(path: Path) -> list[_Entry]:
    lines = {
        number: text
        for number, line in takewhile(lambda each: each[1] != _JULIUS_END, read_lines(path))
        if (text := _COMMENT.sub("", line).rstrip() if "#" in line or line[0] == ";" else line)
    }
    phrases = _lines_with_phrases(lines)
    all_quoted = all(map(_QUOTED.match, lines.values()))
    entries = []
    for number, text in lines.items():
        quoted = _QUOTED.match(text) if text[0] in "\"'" else None
        # Among bare words, 'N' is a word with two apostrophes.
        if quoted and (all_quoted or quoted[1] == '"' or re.search(r'[\s"]', quoted[2])):
            word, rest = unescape(quoted[2].encode()), text[quoted.end() :]
        else:
            word, rest = (*text.split("\t" if number in phrases else None, 1), "")[:2]
            word = without_htk_escapes(word)
        try:
            entries.append(_parse_entry(word, rest.lstrip(), path, number))
        except Problem as problem:
            report(problem)
    return _without_categories(entries)


def _lines_with_phrases(lines: dict[int, str]) -> set[int]:
    """Find the lines on which a tab ends a headword of several words, such as NEW YORK."""
    heads = {n: text.partition("\t")[0].split() for n, text in lines.items() if "\t" in text}
    longer = {
        number: head[1:]
        for number, head in heads.items()
        if len(head) > 1 and not (_NUMBER.fullmatch(head[1]) and float(head[1]) <= 1)
        if not head[1].startswith(("[", "{", "@"))
    }
    if not longer or 2 * (len(heads) - len(longer)) > len(lines):
        return set(longer)
    # Tabs are not the file's usual way to end a headword, so one may stand between phones.
    phones = {
        field
        for number, text in lines.items()
        for field in text.split()[len(heads[number]) if number in longer else 1 :]
    }
    # If one does, a rare phone before another tab is no sign of a longer headword.
    if any(map(phones.issuperset, longer.values())):
        return set()
    return {number for number in longer if lines[number].count("\t") == 1}


def _parse_entry(word: str, rest: str, path: Path, line: int) -> _Entry:
    """`rest` is what follows the headword."""
    log_probability, output = 0.0, None
    if rest.startswith("@") and (member := _JULIUS_CLASS.match(rest)):
        # A word that is its own class has the log10 probability of this pronunciation.
        if member[2] == word and _NUMBER.fullmatch(member[1]):
            log_probability = float(member[1]) * math.log(10)
        word, rest = member[2], rest[member.end() :]
    if rest.startswith(("[", "{")) and (symbol := _OUTPUT_SYMBOL.match(rest)):
        output, rest = symbol[1] or symbol[2] or symbol[3] or "", rest[symbol.end() :]
    elif rest.startswith("["):
        raise Problem(f"the output symbol of {word} has no closing ]", "add it", path, line)
    word = VARIANT_NUMBER.sub("", word) if word[-1] == ")" else word
    word = "_".join(word.split()) or word  # every list of words that we write is split at spaces
    word = UNKNOWN if word.upper() == UNKNOWN else word
    return _Entry(line, word, output, list(map(sys.intern, rest.split())), log_probability)


def _without_categories(entries: list[_Entry]) -> list[_Entry]:
    """Drop the category numbers of a Julius grammar's dictionary, whose words are bracketed.

    A dictionary of digits may look the same, but none of its numbers is silence.
    """
    if not all(entry.word.isdigit() and entry.output is not None for entry in entries):
        return entries
    pauses = {SILENCE_NAME, *map(str.upper, _PAUSES)}
    if not any(pauses.issuperset(map(str.upper, entry.fields)) for entry in entries):
        return entries
    return [each._replace(word="_".join(each.output.split())) for each in entries if each.output]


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
    """Map each stressed vowel to its plain form, unless the digits are tones, as in pinyin."""
    numbered = [symbol for symbol in symbols if symbol[0].isalpha() and symbol[-1].isdigit()]
    stressed = [symbol for symbol in numbered if _STRESSED_VOWEL.fullmatch(symbol)]
    return {vowel: vowel[:-1] for vowel in stressed} if len(stressed) > 0.75 * len(numbered) else {}


def write_lexicon(path: str | Path, lexicon: Lexicon) -> None:
    """Write a line of `WORD [probability] PHONE ...` for each pronunciation, sorted by word.

    Probabilities are left out if all are 1. A word that stands for silence gets the silence phone.
    """
    lines = pronunciation_lines(lexicon, lambda phones: (lexicon.phones[p] for p in phones))
    silence = "1 " * _is_weighted(lexicon) + lexicon.phones[SILENCE]
    silent = (f"{escape(word)} {silence}" for word in lexicon.silent)
    write_text(Path(path), "\n".join([*silent, *lines, ""]))


def pronunciation_lines(
    lexicon: Lexicon, phone_names: Callable[[tuple[int, ...]], Iterable[str]]
) -> Iterator[str]:
    """Yield a dictionary's lines. `phone_names` names the phones of one pronunciation."""
    weighted = _is_weighted(lexicon)
    for entry in sorted(lexicon.pronunciations, key=lambda entry: lexicon.words[entry.word]):
        probability = [f"{math.exp(entry.log_probability):.9g}"] * weighted
        word = escape(lexicon.words[entry.word])
        yield " ".join([word, *probability, *phone_names(entry.phones)])


def _is_weighted(lexicon: Lexicon) -> bool:
    return any(entry.log_probability for entry in lexicon.pronunciations)
