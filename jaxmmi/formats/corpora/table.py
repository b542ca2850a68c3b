"""Corpora that are tables with a column of audio and one of text: Common Voice, NeMo and others."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxmmi.corpus.corpus import Part, Place, Reading, Span, Utterance
from jaxmmi.corpus.splits import part_name, split_named
from jaxmmi.formats.corpora.locating import Locator, unlisted
from jaxmmi.formats.corpora.recordings import file_ids, folder_speakers
from jaxmmi.formats.folders import find_near, or_compressed
from jaxmmi.formats.problems import Problem, carrying_on
from jaxmmi.formats.records import (
    Header,
    Record,
    as_id,
    as_seconds,
    as_text,
    field_name,
    find_header,
    read_json_records,
    read_rows,
    record_keys,
)
from jaxmmi.formats.text import read_head

logger = logging.getLogger(__name__)

SUFFIXES = or_compressed(".csv", ".tsv", ".jsonl", ".ndjson", ".json")

# Each column's names, the likeliest first.
_COLUMNS = {
    "audio": "audio_filepath audio_path audio_file audio_filename wav_filename wav_path wav_file "
    "file_name file_path path audio wav file",
    "text": "text sentence transcription transcript normalized_text words wrd",
    "id": "utterance_id utt_id id utt key",
    "speaker": "speaker speaker_id client_id spk spk_id speaker_name",
    "split": "split subset set partition",
    "start": "offset start start_time begin",
    "end": "end end_time",
    "duration": "duration",
}
_NAMES = {column: list(map(field_name, names.split())) for column, names in _COLUMNS.items()}
_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
_UNCHECKED = ("invalidated", "other", "reported")  # Common Voice's, beside its `validated`


class _Row(NamedTuple):
    part: str
    id: str
    speaker: str
    audio: Path
    text: str | None
    span: Span
    place: Place


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """A row's part is named by its split column, or else by its table, or else by its folder."""
    tables = _find_tables(root, reading)
    top = root.parent if root.is_file() else root
    rows = [row for path, header in tables.items() for row in _rows(path, header, top)]
    if tables and not rows:
        raise Problem("has no rows", "add one for each utterance", next(iter(tables)))
    ids = _ids(rows)
    guesses = folder_speakers([row.audio for row in rows], ids)
    parts: dict[str, tuple[list[Utterance], list[Utterance]]] = defaultdict(lambda: ([], []))
    for row, name, guess in zip(rows, ids, guesses, strict=True):
        words = tuple((row.text or "").split())
        utterance = Utterance(name, row.speaker or guess, row.audio, words, row.span, row.place)
        parts[row.part][row.text is None].append(utterance)
    return [Part(name, tuple(said), tuple(others)) for name, (said, others) in parts.items()]


def lacking_columns(root: Path) -> Problem | None:
    """Why a corpus that has a table, and is in no layout, was not read as one."""
    for path in find_near(root, SUFFIXES):
        audio, text = (", ".join(_COLUMNS[column].split()) for column in ("audio", "text"))
        remedy = f"name one column from ({audio}) and one from ({text})"
        cause = "is in no known layout, and as a table it lacks a column of audio or of text"
        return Problem(cause, remedy, path, 1)
    return None


def _stem(path: Path, top: Path) -> str:
    name = path.relative_to(top).as_posix()
    return name[: -max(len(suffix) for suffix in SUFFIXES if name.lower().endswith(suffix))]


def _find_tables(root: Path, reading: Reading) -> dict[Path, Header | None]:
    """Those to read, each with its header unless it is JSON."""
    # A table of durations does not say what to decode, unless it is the one that was asked for.
    needed = ("audio", "text") if reading.needs_words or root.is_dir() else ("audio",)

    def is_wanted(names: Collection[str]) -> bool:
        return all(any(name in names for name in _NAMES[column]) for column in needed)

    tables: dict[Path, Header | None] = {}
    for path in find_near(root, SUFFIXES):
        head = read_head(path)
        if keys := record_keys(head):
            tables |= {path: None} if is_wanted(set(map(field_name, keys))) else {}
        elif header := find_header(head, is_wanted):
            tables[path] = header
    if root.is_file():
        return tables
    stems = {path: _stem(path, root) for path in tables}
    names_training = any(split_named(stem) == "train" for stem in stems.values())
    for path, stem in stems.items():
        unchecked = stem in _UNCHECKED and "validated" in stems.values()
        if unchecked or (names_training and not split_named(stem)):
            logger.warning("%s: ignored, because it names no split", path)
            del tables[path]
    return tables


@lru_cache(maxsize=64)
def _columns(fields: tuple[str, ...]) -> dict[str, str]:
    """The field that serves as each column."""
    present = {field_name(field): field for field in fields}
    found = {c: [present[name] for name in names if name in present] for c, names in _NAMES.items()}
    return {column: fields[0] for column, fields in found.items() if fields}


def _rows(path: Path, header: Header | None, top: Path) -> Iterator[_Row]:
    locate, stem = Locator(path, _AUDIO_FOLDERS), _stem(path, top)
    is_named = split_named(stem)
    for place, record in read_rows(path, header) if header else read_json_records(path):
        cells = {column: record[field] for column, field in _columns(tuple(record)).items()}
        if isinstance(audio := cells.get("audio"), dict):  # as Hugging Face's datasets write it
            audio = audio.get("path")
        if isinstance(text := cells.get("text"), list) and all(isinstance(w, str) for w in text):
            text = " ".join(text)
        with carrying_on():
            if isinstance(text, list | dict) or isinstance(audio, list):
                raise Problem("the audio or the text is not a string", "make it one", *place)
            written, name = as_text(audio), as_id(cells.get("id"))
            if not (written or name):
                raise Problem("names no audio file", "add one, or remove the row", *place)
            file = locate(written) if written else unlisted(path)
            part = as_text(cells.get("split")) or (stem if is_named else _part_of(file.parent, top))
            text = None if text is None else as_text(text)
            speaker, span = as_id(cells.get("speaker")), _span(cells, place)
            yield _Row(part or stem, name, speaker, file, text, span, place)


@lru_cache(maxsize=1024)
def _part_of(folder: Path, top: Path) -> str:
    folder, top = folder.absolute(), top.absolute()
    return part_name(folder.relative_to(top) if folder.is_relative_to(top) else PurePath())


def _span(cells: Record, place: Place) -> Span:
    """A duration alone is the whole file's, and is often rounded."""
    if not (as_text(cells.get("start")) or as_text(cells.get("end"))):
        return Span()
    start = as_seconds(cells.get("start", 0), place)
    if as_text(cells.get("end")):
        end = as_seconds(cells["end"], place)
        return Span(start, math.inf if end == -1 else end)
    length = as_seconds(cells["duration"], place) if as_text(cells.get("duration")) else math.inf
    return Span(start, start + length)


def _ids(rows: list[_Row]) -> list[str]:
    """Where a file holds several utterances, the start in milliseconds tells them apart."""
    stretches = Counter(audio for audio, _ in {(row.audio, row.span) for row in rows})
    return [
        row.id or (f"{name}-{1000 * row.span.start:08.0f}" if stretches[row.audio] > 1 else name)
        for row, name in zip(rows, file_ids([row.audio for row in rows]), strict=True)
    ]
