"""Corpora that are tables with a column of audio and one of text: Common Voice, NeMo and others."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxmmi.corpus.corpus import Part, Place, Span, Utterance
from jaxmmi.corpus.splits import part_name, split_named
from jaxmmi.errors import InputError
from jaxmmi.formats.audio_files import open_recording
from jaxmmi.formats.corpora.columns import (
    NAMES,
    Channel,
    find_columns,
    is_column,
    read_channel,
    read_times,
    with_nested_times,
)
from jaxmmi.formats.corpora.recordings import (
    AUDIO_FOLDERS,
    RECORDING_SUFFIXES,
    Locator,
    Reading,
    file_ids,
    folder_speakers,
    possible_listings,
    unlisted,
    within,
)
from jaxmmi.formats.folders import find_near, or_compressed
from jaxmmi.formats.problems import Problem, carrying_on, listing_problems
from jaxmmi.formats.records import (
    Header,
    Record,
    as_id,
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
    channel: Channel | None


class _Shape(NamedTuple):
    """Of a recording. One that cannot be opened has no channels, and is reported later."""

    rate: int = 16000
    channels: int = 0
    seconds: float = 0.0


def read_parts(root: Path, reading: Reading) -> list[Part]:
    """A row's part is named by its split column, or else by its table, or else by its folder."""
    heads = ((path, read_head(path)) for path in find_near(root, SUFFIXES))
    return _parts(root, _find_tables(root, heads, reading, ("audio", "features")), reading)


def read_other_parts(root: Path, reading: Reading) -> list[Part]:
    """From tables under any name, or with IDs in place of files, if their files are there."""
    heads = (each for each in possible_listings(root) if not each[0].name.endswith(".md"))
    tables = _find_tables(root, heads, reading, ("audio", "features", "recording", "id"))
    return _parts(root, {p: h for p, h in tables.items() if _names_files(p, h)}, reading)


def _names_files(path: Path, header: Header | None) -> bool:
    locate = Locator(path, AUDIO_FOLDERS)
    with listing_problems():
        for _, record in islice(_records(path, header), _ROWS_SAMPLED):
            files = (
                locate(as_text(v.get("path") if isinstance(v, dict) else v))
                for v in record.values()
            )
            if any(f.name.lower().endswith(RECORDING_SUFFIXES) and locate.exists(f) for f in files):
                return True
    return False


def _records(path: Path, header: Header | None) -> Iterator[tuple[Place, Record]]:
    return read_rows(path, header) if header else read_json_records(path)


def lacking_columns(root: Path) -> Problem | None:
    """Why a corpus that has a table, and is in no layout, was not read as one."""
    for path in find_near(root, SUFFIXES):
        audio, text = (", ".join(NAMES[column].split()) for column in ("audio", "text"))
        remedy = f"name one column from ({audio}) and one from ({text})"
        cause = "is in no known layout, and as a table it lacks a column of audio or of text"
        return Problem(cause, remedy, path, 1)
    return None


def _parts(root: Path, tables: dict[Path, Header | None], reading: Reading) -> list[Part]:
    top = root.parent if root.is_file() else root
    rows = [row for path, header in tables.items() for row in _rows(path, header, top, reading)]
    if tables and not rows:
        raise Problem("has no rows", "add one for each utterance", next(iter(tables)))
    if _are_cut_already(rows):
        message = "%s: the times are not used, because each file is already as long as its segment"
        logger.warning(message, rows[0].place.path)
        rows = [row._replace(span=Span()) for row in rows]
    rows = _with_channels(rows)
    ids = _ids(rows)
    guesses = folder_speakers([row.audio for row in rows], ids)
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
    root: Path, heads: Iterable[tuple[Path, str]], reading: Reading, file_columns: tuple[str, ...]
) -> dict[Path, Header | None]:
    """Of files and their starts, those to read, each with its header unless it is JSON."""
    # A table of durations does not say what to decode, unless it is the one that was asked for.
    needs_text = reading.needs_words or root.is_dir()

    def is_wanted(names: Sequence[str]) -> bool:
        has_files = any(is_column(column, names) for column in file_columns)
        return has_files and (is_column("text", names) or not needs_text)

    tables: dict[Path, Header | None] = {}
    for path, head in heads:
        if keys := record_keys(head):
            tables |= {path: None} if is_wanted(list(map(field_name, keys))) else {}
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


def _rows(path: Path, header: Header | None, top: Path, reading: Reading) -> Iterator[_Row]:
    locate, stem = Locator(path, AUDIO_FOLDERS), _stem(path, top)
    is_named, shape = split_named(stem), cache(_shape)
    records = [(place, with_nested_times(record)) for place, record in _records(path, header)]
    columns = find_columns([record for _, record in records], path)
    if columns["features"] and (reading.prefers_features or not columns["audio"]):
        columns["audio"] = columns["features"]
    columns["audio"] = columns["audio"] or columns["recording"] or columns["id"]
    serving = [(c, field) for c, fields in columns.items() for field in reversed(fields)]
    for place, record in records:
        fields = {column: (field, record[field]) for column, field in serving if field in record}
        cells = {column: value for column, (_, value) in fields.items()}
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
            span = Span(*read_times(fields, partial(lambda at: shape(at).rate, file), place))
            speaker = as_id(cells.get("speaker"))
            channel = read_channel(cells["channel"], place) if "channel" in cells else None
            yield _Row(part or stem, name, speaker, file, text, span, place, channel)


@lru_cache(maxsize=1024)
def _part_of(folder: Path, top: Path) -> str:
    folder, top = folder.absolute(), top.absolute()
    return part_name(folder.relative_to(top) if folder.is_relative_to(top) else PurePath())


def _shape(file: Path) -> _Shape:
    try:
        with open_recording(file) as (sound, samples):
            return _Shape(sound.samplerate, sound.channels, samples / sound.samplerate)
    except InputError:
        return _Shape()


def _are_cut_already(rows: list[_Row]) -> bool:
    """Whether the times are those of longer recordings, from which the files were cut."""
    late = [row for row in rows if row.span.start > 0.5]
    if len({row.audio for row in rows}) < len(rows):
        return False
    lengths = [(_shape(row.audio).seconds, row.span) for row in late[:_ROWS_SAMPLED]]
    fits = [abs(span.end - span.start - seconds) < 0.1 for seconds, span in lengths if seconds]
    return bool(fits) and all(fits)


def _with_channels(rows: list[_Row]) -> list[_Row]:
    """Numbers count from 0, unless none is 0 and one is its recording's number of channels.

    A recording of one channel is the side that its row names, already taken apart.
    """
    counts = {file: _shape(file).channels for file in {row.audio for row in rows if row.channel}}
    numbered = [
        (row.channel.number, counts[row.audio], row.place)
        for row in rows
        if row.channel and not row.channel.counts_from_zero
    ]
    first = 0
    if all(number for number, _, _ in numbered):
        first = int(any(number == count > 1 for number, count, _ in numbered))
        if not first and (unsure := [place for _, count, place in numbered if count > 1]):
            message = "%s: channels are taken to count from 0; write A for the first, B the second"
            logger.warning(message, unsure[0])

    def settled(row: _Row) -> _Row:
        if not row.channel or counts[row.audio] == 1:
            return row
        channel = row.channel.number - (0 if row.channel.counts_from_zero else first)
        return row._replace(span=Span(row.span.start, row.span.end, channel))

    return list(map(settled, rows))


def _ids(rows: list[_Row]) -> list[str]:
    """Where a file holds several utterances, the start in milliseconds tells them apart.

    Where that is not enough, so does the channel, from 0.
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
