"""Recordings with one list of transcripts for them all, which has no header.

A line has a key that names a recording, and its words. A list with further columns is read only if
it is in a known form: LJSpeech's, FLEURS's or wav2letter's. For any other, the user gives
`--columns`, and it is read as a table.
"""

import csv
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from jaxmmi.speech.corpora.columns import find_columns, listed
from jaxmmi.speech.corpora.recordings import (
    AUDIO_FOLDERS,
    RECORDING_ENDING,
    Locator,
    Reading,
    RecordingIndex,
    file_ids,
    folder_speakers,
    possible_listings,
    within,
)
from jaxmmi.speech.corpora.records import DELIMITERS, as_id, json_keys
from jaxmmi.speech.corpora.splits import part_name, split_named
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.problems import Problem, carrying_on, report
from jaxmmi.speech.formats.text import read_head, read_lines, refuse_other_forms
from jaxmmi.speech.formats.transcripts import read_speakers
from jaxmmi.speech.utterances import Part, Place, Utterance

logger = logging.getLogger(__name__)

_SAMPLED = 200  # lines that tell a list's form
_LIKELY = re.compile(r"(?i)trans|text|prompt|metadata|sentence|txt\.done|\.trn$")
_RAW = re.compile(r"(?i)orig|raw|backup")
_SOMETHING_ELSE = re.compile(
    r"(?i)lexicon|utt2|reco2|spk2|^speakers?(.?info)?\b|gender|duration|md5|sha\d|hyp|skipped"
    r"|read.?me|(?<![a-z])phon(es?\b|eme|etic)"
    r"|^(segments|dict)$|\.(dic|dict|arpa|lm|scp|ctm|mlf|log|lab|textgrid|md)(\.\w+)?$"
)
_PROMPT = re.compile(r'\(\s*(\S+)\s+"(.*)"\s*\)')
_TRAILING_ID = re.compile(r"(.*?)\s*\(([^\s()]+)\)")
_FLEURS = re.compile(r"\d+\t(\S+\.wav)\t[^\t]*\t([^\t]*)\t(?:[^\t]*\t)?\d+\t(?:MALE|FEMALE|OTHER)")
_WAV2LETTER = re.compile(r"(\S+)\s+\S+\.(?:wav|flac)\s+[\d.]+\s+(.*)")
_TIMES = re.compile(r"(?:\S+ ){0,2}\d+\.\d+ \d+\.\d+(?: |$)")

_Form = Callable[[str], list[str]]  # splits a line into its key and its other fields


class _Unclear(Problem):
    """A list whose words cannot be told from its other fields. A likelier list may still serve."""


class _Entry(NamedTuple):
    key: str
    audio: Path | None
    words: tuple[str, ...]
    place: Place


def read_festvox_parts(root: Path, reading: Reading) -> list[Part]:
    """Read a voice's prompts, which must win over the phones in its `.lab` files."""
    prompts = find_files(root, or_compressed("txt.done.data")) if root.is_dir() else []
    return _parts(root, [(path, read_head(path)) for path in prompts], reading)


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read lists. A line's part is named by its list, or else by its recording's folder."""
    if root.is_dir() and not reading.needs_words:
        return []
    heads = (each for each in possible_listings(root) if root.is_file() or _may_be_list(each[0]))
    return _parts(root, list(heads), reading)


def _may_be_list(path: Path) -> bool:
    return not _SOMETHING_ELSE.search(path.name)


def _parts(root: Path, heads: list[tuple[Path, str]], reading: Reading) -> list[Part]:
    if not heads:
        return []
    top = root if root.is_dir() else root.parent
    if root.is_file() and top.absolute().name in ("etc", "filelists", "transcript", "transcripts"):
        top = top.parent if top.name else top / ".."
    recordings = RecordingIndex(top, reading)
    lists: dict[Path, list[_Entry]] = {}
    split_of: dict[Path, str] = {}
    unclear: dict[Path, _Unclear] = {}
    for path, head in heads:
        try:
            entries = _read_list(path, head, recordings, reading.needs_words)
        except _Unclear as problem:
            unclear[path] = problem
            continue
        if any(each.words for each in entries) or (root.is_file() and not reading.needs_words):
            lists[path] = entries
        elif split_named(path.name):  # it says only which recordings are in a split
            split_of |= {each.audio: path.name for each in entries if each.audio}
    for path in sorted(unclear, key=_rank)[:1]:
        if all(_rank(path) <= _rank(other) for other in lists):
            raise unclear[path]
    if not (entries := _chosen(lists)):
        return []

    heard = {each.audio for each in entries if each.audio}
    # A copy in another folder, such as Festvox's `orig/`, is not a recording with no transcript.
    stems, folders = {file.stem for file in heard}, {file.parent for file in heard}
    others = [f for f in recordings.files if f.stem not in stems or f.parent in folders]
    others = [file for file in others if file not in heard] if root.is_dir() else []
    names = _names(sorted(heard), top) | {file: (as_id(file.stem),) * 2 for file in others}
    parts: dict[str, tuple[list[Utterance], list[Utterance]]] = defaultdict(lambda: ([], []))
    for key, audio, words, place in [*entries, *(_Entry("", f, (), Place(f)) for f in others)]:
        file = audio or top / (key if RECORDING_ENDING.search(key.lower()) else f"{key}.wav")
        name, speaker = names[audio] if audio else (as_id(RECORDING_ENDING.sub("", key)),) * 2
        part = split_of.get(file) or (key and _part_of(place.path, top))
        part = part or _part_of(file.parent, top)
        parts[part][not key].append(
            Utterance(name, speaker, file, words, within(file, reading), place)
        )
    return [Part(name, tuple(said), tuple(rest)) for name, (said, rest) in parts.items()]


def _part_of(path: Path, top: Path) -> str:
    return part_name(path.relative_to(top)) if path.is_relative_to(top) else ""


def _names(files: list[Path], top: Path) -> dict[Path, tuple[str, str]]:
    """Name each recording's ID and speaker."""
    ids = file_ids(files)
    speakers = read_speakers(top / "utt2spk") if (top / "utt2spk").is_file() else {}
    guesses = zip(files, ids, folder_speakers(files, ids), strict=True)
    return {file: (name, speakers.get(name, guess)) for file, name, guess in guesses}


def _read_list(
    path: Path, head: str, recordings: RecordingIndex, needs_words: bool
) -> list[_Entry]:
    """Read a file that names half of the recordings, or half of whose lines name one."""
    if json_keys(head):
        return []
    locate = Locator(path, AUDIO_FOLDERS)

    def names_audio(key: str) -> bool:
        return bool(key and recordings.named(key, path, locate))

    def without_comments(lines: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
        filled = ((n, line) for n, line in lines if line.strip(DELIMITERS + '" '))
        return [(n, line) for n, line in filled if not line.startswith(("# ", ";;"))]

    sample = without_comments(enumerate(map(str.strip, head.split("\n")[:_SAMPLED])))
    form = _find_form([line for _, line in sample], names_audio)
    if not form and not (_LIKELY.search(path.name) and len(sample) > _SAMPLED // 2):
        return []
    lines = without_comments(read_lines(path))
    if not (form := form or _find_form([line for _, line in lines], names_audio)):
        return []
    rows = [form(line) for _, line in lines]
    above = takewhile(lambda row: not names_audio(row[0]), rows[:_SAMPLED])
    for count, row in enumerate(above, 1):
        is_header = any(find_columns(row[:1]).values()) or find_columns(row[1:])["text"]
        if is_header and row[1:]:
            if row[2:] or not find_columns(row)["text"]:
                return []  # it is a table, and its columns go by their names
            del rows[:count], lines[:count]  # `id,text`, with no column of files
            break
    found = [recordings.named(key, path, locate) if key else [] for key, *_ in rows]
    if 2 * sum(map(bool, found)) < min(len(rows), len(recordings.files) or len(rows)):
        return []
    texts = _texts(rows, head, Place(path, lines[0][0])) if needs_words else [""] * len(rows)
    entries = []
    for (number, _), (key, *_), files, text in zip(lines, rows, found, texts, strict=True):
        with carrying_on():
            if len(files) > 1 and any(texts):
                cause = f"{key} may be {files[0]} or {files[1]}"
                raise Problem(cause, "put its folder in front of it", path, number)
            if not key:
                raise Problem("names no audio file", "add one, or remove the line", path, number)
            words = tuple(text.split())
            entries.append(_Entry(key, files[0] if files else None, words, Place(path, number)))
    return entries


def _find_form(lines: Sequence[str], names_audio: Callable[[str], bool]) -> _Form | None:
    """Find the form in which the most keys name recordings; None if no key does in any."""
    forms: list[_Form] = [
        partial(_matched, pattern)
        for pattern in (_FLEURS, _WAV2LETTER, _PROMPT, _TRAILING_ID)
        if 2 * sum(bool(pattern.fullmatch(line)) for line in lines) > len(lines)
    ]
    forms += [
        partial(_delimited, delimiter)
        for delimiter in DELIMITERS
        if 2 * sum(delimiter in line for line in lines) > len(lines)
    ]
    found = {form: sum(map(names_audio, {form(n)[0] for n in lines})) for form in (*forms, _spaced)}
    return best if found[best := max(found, key=found.__getitem__)] else None


def _spaced(line: str) -> list[str]:
    key, *rest = line.split(maxsplit=1)
    return [key.removesuffix(":"), *rest]


def _matched(pattern: re.Pattern[str], line: str) -> list[str]:
    if not (found := pattern.fullmatch(line)):
        return _spaced(line)
    if pattern is _TRAILING_ID:
        return [found[2], found[1]]
    return [found[1], re.sub(r"\\(.)", r"\1", found[2]) if pattern is _PROMPT else found[2]]


def _delimited(delimiter: str, line: str) -> list[str]:
    if delimiter not in line:
        return _spaced(line)
    key, *cells = line.split(delimiter)
    # With tabs and bars, quotation marks are the sentences' own unless the key has them too.
    if delimiter in ",;" or line.startswith('"'):
        with suppress(csv.Error):
            key, *cells = next(csv.reader([line], delimiter=delimiter, strict=True))
        if delimiter in ",;" and all(cell.startswith(" ") for cell in cells[1:]):  # punctuation
            cells = [delimiter.join(cells)]
    while cells and not cells[-1].strip():
        cells.pop()
    return [key.strip().strip('"'), *cells]


def _texts(rows: Sequence[list[str]], head: str, place: Place) -> list[str]:
    """Take each row's transcript, or refuse rows that hold something more."""
    if any(row[2:] for row in rows) and not _is_ljspeech(rows):
        cause = f"has no header to say which column is the text ({listed(max(rows, key=len))})"
        raise _Unclear(cause, "number them, as in --columns audio=1,text=2,speaker=3", *place)
    texts = [row[-1].strip() if row[1:] else "" for row in rows]
    spoken = [" ".join(text.split()) for text in texts if text]
    if spoken and all(_TIMES.match(text) for text in spoken):
        remedy = "make it a table, with a header that names the columns file, start, end and text"
        refuse_other_forms(head, place.path, remedy)
        raise _Unclear("seems to give times as well as words", remedy, *place)
    are_not_words = all(re.fullmatch(r"\d+\.\d+", t) or RECORDING_ENDING.search(t) for t in spoken)
    return [""] * len(rows) if are_not_words else texts


def _is_ljspeech(rows: Sequence[list[str]]) -> bool:
    """Whether rows have a key, a text, and the same text with its numbers spelled out."""
    raw, normalised = (
        Counter(re.findall(r"[^\W\d]+", " ".join(row[at] for row in rows if row[2:]).lower()))
        for at in (1, 2)
    )
    most = max(raw.total(), normalised.total())
    return all(len(row) <= 3 for row in rows) and 2 * (raw & normalised).total() > most


def _rank(path: Path) -> tuple[bool, int, bool, bool]:
    """Order lists by how likely their names are, and then by how near they are to the top."""
    is_split = bool(split_named(path.name))
    is_likely, is_raw = is_split or _LIKELY.search(path.name), _RAW.search(path.name)
    return not is_likely, len(path.parts), not is_split, bool(is_raw)


def _chosen(lists: dict[Path, list[_Entry]]) -> list[_Entry]:
    """Keep the first in rank of any lists for the same recordings. Equals must agree."""
    taken: dict[Path | None, _Entry] = {}
    chosen = []
    for path in sorted(lists, key=_rank):
        entries = lists[path]
        pairs = [(each, taken[each.audio]) for each in entries if each.audio in taken]
        rivals = [(new, old) for new, old in pairs if _rank(old.place.path) == _rank(path)]
        if 2 * len(pairs) > sum(bool(each.audio) for each in entries):
            if differing := next(((n, o) for n, o in rivals if n.words != o.words), None):
                cause = f"gives {differing[0].key} other words than {differing[1].place} does"
                report(Problem(cause, "give one of them as the corpus", *differing[0].place))
            else:
                other = pairs[0][1].place.path
                logger.info("%s: ignored, because %s lists the same recordings", path, other)
            continue
        chosen += entries if rivals else [each for each in entries if each.audio not in taken]
        taken |= {each.audio: each for each in entries if each.audio}
    return chosen
