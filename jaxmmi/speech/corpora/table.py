"""Corpora that are tables with a column of audio and one of text: Common Voice, NeMo and others."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.channels import listed_channels
from jaxmmi.speech.corpora.columns import (
    Column,
    Columns,
    check_columns,
    find_columns,
    listed,
    parse_columns,
    read_times,
)
from jaxmmi.speech.corpora.recordings import (
    AUDIO_FOLDERS,
    RECORDING_SUFFIXES,
    Locator,
    Reading,
    RecordingIndex,
    file_ids,
    folder_speakers,
    possible_listings,
    unlisted,
    within,
)
from jaxmmi.speech.corpora.records import (
    Header,
    Record,
    as_id,
    as_text,
    field_name,
    flattened,
    possible_headers,
    read_json_records,
    read_parquet_records,
    read_rows,
    record_keys,
    unpacked_folder,
)
from jaxmmi.speech.corpora.splits import part_name, split_named
from jaxmmi.speech.files import find_near, or_compressed
from jaxmmi.speech.formats.audio_files import open_recording
from jaxmmi.speech.formats.problems import Problem, carrying_on, listing_problems
from jaxmmi.speech.formats.text import read_head
from jaxmmi.speech.utterances import Part, Place, Span, Utterance

logger = logging.getLogger(__name__)

_PARQUET = ".parquet"
SUFFIXES = (*or_compressed(".csv", ".tsv", ".jsonl", ".ndjson", ".json"), _PARQUET)

_FILE_ROLES = ("audio", "features", "recording", "id")  # any of which may name a row's file
_ROWS_SAMPLED = 20
_UNCHECKED = ("invalidated", "other", "reported")  # Common Voice's, beside its `validated`


class _Row(NamedTuple):
    part: str
    id: str
    speaker: str
    audio: Path
    text: str | None
    span: Span
    place: Place
    channel: str


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """Read tables. A row's split column names its part, or else its table or folder does."""
    heads = ((path, read_head(path)) for path in find_near(root, SUFFIXES))
    return _parts(root, _find_tables(root, heads, reading, _FILE_ROLES[:2]), reading)


def read_other_parts(root: Path, reading: Reading) -> list[Part]:
    """Read tables under any name, or with IDs in place of files, if their files are there."""
    heads = (each for each in possible_listings(root) if not each[0].name.endswith(".md"))
    tables = _find_tables(root, heads, reading, _FILE_ROLES)
    found = {p: h for p, h in tables.items() if _names_files(p, h, _finder(p, reading))}
    return _parts(root, found, reading)


def lacking_columns(root: Path, reading: Reading) -> Problem | None:
    """Say what columns a file has, if it looks like a table and was not read as one."""
    named = ((path, read_head(path)) for path in find_near(root, SUFFIXES))
    for path, head in (*named, *possible_listings(root)):
        fields = _own_fields(path, head)
        if not fields and (path.name.lower().endswith(SUFFIXES) or re.search("[\t|]", head[:400])):
            fields = max((each.names for each in possible_headers(head)), key=len)
        if len(fields) > 1:
            columns = find_columns(fields, reading.columns)
            lacks = "text" if columns["audio"] else "audio" if columns["text"] else "audio and text"
            cause = f"as a table, it lacks a column of {lacks}; it has {listed(fields)}"
            remedy = "say which is which, by name or number, as in --columns audio=1,text=2"
            return Problem(cause, remedy, path, 1)
    return None


def _own_fields(path: Path, head: str) -> list[str]:
    """List the fields of JSON or Parquet, which need no header."""
    if path.name.lower().endswith(_PARQUET):
        return [field for _, record in islice(_records(path, None), 1) for field in record]
    return record_keys(head)


def _records(path: Path, header: Header | None) -> Iterator[tuple[Place, Record]]:
    if header:
        return read_rows(path, header)
    read = read_parquet_records if path.name.lower().endswith(_PARQUET) else read_json_records
    return ((place, flattened(record)) for place, record in read(path))


def _finder(table: Path, reading: Reading) -> Callable[[str], Path]:
    """Make the function from a cell to its file. With `--columns`, that may be in any subfolder."""
    locate = Locator(table, AUDIO_FOLDERS)
    index = cache(lambda: RecordingIndex(table.parent, reading))

    def find(written: str) -> Path:
        file = locate(written)
        if reading.columns and not locate.exists(file):
            namesakes = index().named(written, table, locate)
            return namesakes[0] if len(namesakes) == 1 else file
        return file

    return find


def _is_recording(file: Path) -> bool:
    return file.name.lower().endswith(RECORDING_SUFFIXES) and Locator.exists(file)


def _names_files(path: Path, header: Header | None, find: Callable[[str], Path]) -> bool:
    with listing_problems():
        for _, record in islice(_records(path, header), _ROWS_SAMPLED):
            if any(_is_recording(find(as_text(value))) for value in record.values()):
                return True
    return False


def _parts(root: Path, tables: dict[Path, Header | None], reading: Reading) -> list[Part]:
    top = root.parent if root.is_file() else root
    rows = [row for path, header in tables.items() for row in _rows(path, header, top, reading)]
    if tables and not rows:
        raise Problem("has no rows", "add one for each utterance", next(iter(tables)))
    if _are_cut_already(rows):
        message = "%s: the times are not used, because each file is already as long as its segment"
        logger.info(message, rows[0].place.path)
        rows = [row._replace(span=Span()) for row in rows]
    channels = listed_channels([(row.channel, row.audio, row.place) for row in rows])
    rows = [
        row if channel is None else row._replace(span=Span(row.span.start, row.span.end, channel))
        for row, channel in zip(rows, channels, strict=True)
    ]
    ids = _ids(rows)
    guesses = folder_speakers([row.audio for row in rows], ids)
    if rows and rows[0].audio.is_relative_to(unpacked_folder()):  # its folders are not speakers
        guesses = ids
    parts: dict[str, tuple[list[Utterance], list[Utterance]]] = defaultdict(lambda: ([], []))
    for row, name, guess in zip(rows, ids, guesses, strict=True):
        words, stretch = tuple((row.text or "").split()), within(row.audio, reading, row.span)
        utterance = Utterance(name, row.speaker or guess, row.audio, words, stretch, row.place)
        parts[row.part][row.text is None].append(utterance)
    return [Part(name, tuple(said), tuple(others)) for name, (said, others) in parts.items()]


def _stem(path: Path, top: Path) -> str:
    name = path.relative_to(top).as_posix()
    endings = (len(suffix) for suffix in SUFFIXES if name.lower().endswith(suffix))
    return name[: len(name) - max(endings, default=len(path.suffix))]


def _find_tables(
    root: Path, heads: Iterable[tuple[Path, str]], reading: Reading, file_roles: Sequence[str]
) -> dict[Path, Header | None]:
    """Choose the tables among files and their starts, each with its header if it needs one."""
    # A table of durations does not say what to decode, unless it is the one that was asked for.
    needs_text = reading.needs_words or root.is_dir()

    def is_wanted(fields: Sequence[str]) -> bool:
        columns = find_columns(fields, reading.columns)
        return any(columns[role] for role in file_roles) and bool(columns["text"] or not needs_text)

    given = [column.field for column in parse_columns(reading.columns).values()]
    by_number = any(given) and not any(field and not field.isdecimal() for field in given)
    tables: dict[Path, Header | None] = {}
    for path, head in heads:
        if fields := _own_fields(path, head):
            tables |= {path: None} if is_wanted(fields) else {}
            continue
        numbered = by_number and _numbered_header(path, head, reading)
        headers = [numbered] if numbered else _named_headers(head, given)
        if header := next((each for each in headers if is_wanted(each.names)), None):
            tables[path] = header
    if root.is_file():
        return tables
    stems = {path: _stem(path, root) for path in tables}
    names_training = any(split_named(stem) == "train" for stem in stems.values())
    for path, stem in stems.items():
        unchecked = stem in _UNCHECKED and "validated" in stems.values()
        if unchecked or (names_training and not split_named(stem)):
            logger.info("%s: ignored, because it names no split", path)
            del tables[path]
    return tables


def _named_headers(head: str, given: Sequence[str]) -> Iterator[Header]:
    """Yield the lines that could be a header. Any line has a third column, so numbers show none."""
    names = {field_name(field) for field in given if field and not field.isdecimal()}
    for header in possible_headers(head):
        if names & set(map(field_name, header.names)) or any(find_columns(header.names).values()):
            yield header


def _numbered_header(path: Path, head: str, reading: Reading) -> Header | None:
    """Find where the rows start, in a table whose column of files is given by its number."""
    given, find = parse_columns(reading.columns), _finder(path, reading)
    if not (numbers := [int(given[role].field or 0) for role in _FILE_ROLES if role in given]):
        return None
    lines = [each for each in possible_headers(head) if len(each.names) >= numbers[0] > 0]
    row = next((each for each in lines if _is_recording(find(each.names[numbers[0] - 1]))), None)
    if not row:
        return None
    # Above the first file that exists may be a header, or rows whose files are lost.
    above = [each for each in lines if each.delimiter == row.delimiter and each.line < row.line]
    lost = [each for each in above if re.search(r"[\d.]", each.names[numbers[0] - 1])]
    first = min((each.line for each in lost if len(each.names) == len(row.names)), default=row.line)
    if headers := [each for each in above if each.line < first and any(each.names[1:])]:
        return headers[-1]
    width = max(len(each.names) for each in lines if each.delimiter == row.delimiter)
    return Header(first - 1, row.delimiter, [str(number + 1) for number in range(width)])


def _columns(fields: Sequence[str], path: Path, reading: Reading) -> Columns:
    columns = find_columns(fields, reading.columns)
    check_columns(fields, columns, reading.columns, path)
    if columns["features"] and (reading.prefers_features or not columns["audio"]):
        columns["audio"] = columns["features"]
    columns["audio"] = columns["audio"] or columns["recording"] or columns["id"]
    return columns


def _rows(path: Path, header: Header | None, top: Path, reading: Reading) -> Iterator[_Row]:
    locate, stem = _finder(path, reading), _stem(path, top)
    is_named, rate = split_named(stem), cache(lambda file: _rate_and_seconds(file)[0])
    records = list(_records(path, header))
    names = header.names if header else list(dict.fromkeys(f for _, r in records for f in r))
    columns = _columns(names, path, reading)
    serving = [(role, column) for role, each in columns.items() for column in reversed(each)]
    for place, record in records:
        fields: dict[str, tuple[Column, object]] = {
            role: (column, record[column.field])
            for role, column in serving
            if column.field in record
        }
        cells = {role: value for role, (_, value) in fields.items()}
        audio = cells.get("audio")
        if isinstance(text := cells.get("text"), list) and all(isinstance(w, str) for w in text):
            text = " ".join(text)
        with carrying_on():
            if isinstance(text, list | dict) or isinstance(audio, list | dict):
                raise Problem("the audio or the text is not a string", "make it one", *place)
            written, name = as_text(audio), as_id(cells.get("id"))
            if not (written or name):
                raise Problem("names no audio file", "add one, or remove the row", *place)
            file = locate(written) if written else unlisted(path)
            part = as_text(cells.get("split")) or (stem if is_named else _part_of(file.parent, top))
            text = None if text is None else as_text(text)
            span = Span(*read_times(fields, partial(rate, file), place))
            speaker = as_id(cells.get("speaker"))
            channel = as_text(cells.get("channel"))
            yield _Row(part or stem, name, speaker, file, text, span, place, channel)


@lru_cache(maxsize=1024)
def _part_of(folder: Path, top: Path) -> str:
    folder, top = folder.absolute(), top.absolute()
    return part_name(folder.relative_to(top) if folder.is_relative_to(top) else PurePath())


def _rate_and_seconds(file: Path) -> tuple[int, float]:
    """Measure a recording. One that cannot be opened is reported when it is read."""
    try:
        with open_recording(file) as (sound, samples):
            return sound.samplerate, samples / sound.samplerate
    except InputError:
        return 16000, 0.0


def _are_cut_already(rows: list[_Row]) -> bool:
    """Whether the times are those of longer recordings, from which the files were cut."""
    late = [row for row in rows if row.span.start > 0.5]
    if len({row.audio for row in rows}) < len(rows):
        return False
    lengths = [(_rate_and_seconds(row.audio)[1], row.span) for row in late[:_ROWS_SAMPLED]]
    fits = [abs(span.end - span.start - seconds) < 0.1 for seconds, span in lengths if seconds]
    return bool(fits) and all(fits)


def _ids(rows: list[_Row]) -> list[str]:
    """Name each row by its ID, or else by its file.

    Where a file holds several utterances, the start in milliseconds tells them apart, and where
    that is not enough, the channel from 0.
    """
    stretches = Counter(audio for audio, *_ in {(r.audio, r.span.start, r.span.end) for r in rows})
    names = [
        row.id or (f"{name}-{1000 * row.span.start:08.0f}" if stretches[row.audio] > 1 else name)
        for row, name in zip(rows, file_ids([row.audio for row in rows]), strict=True)
    ]
    sides = Counter(
        name for name, _ in set(zip(names, (r.span.channel for r in rows), strict=True))
    )
    return [
        name if row.id or sides[name] == 1 or not row.channel else f"{name}-{row.span.channel}"
        for row, name in zip(rows, names, strict=True)
    ]
