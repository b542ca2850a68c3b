"""Files of records with named fields: JSON Lines, a JSON list, Parquet and delimited text."""

import csv
import hashlib
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.cache import cache_folder
from jaxmmi.speech.files import write_bytes
from jaxmmi.speech.formats.problems import Problem, Unsupported, report
from jaxmmi.speech.formats.text import read_text
from jaxmmi.speech.utterances import Place

Record = dict[str, Any]

DELIMITERS = "\t,;|"

_KEY = re.compile(r'"([^"\\]{1,80})"\s*:')
_OBJECT = re.compile(r'^[ \t]*(\[\s*)?\{\s*"', re.MULTILINE)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_RECORDS_SAMPLED = 20
_TITLE_LINES = 20  # that may stand above a header


def json_keys(head: str) -> set[str]:
    """Find the names of fields at any depth in the start of a file; none if it is not JSON."""
    return set(_KEY.findall(head)) if _OBJECT.search(head) else set()


def record_keys(head: str) -> list[str]:
    """Find the names of the first records' fields; or of any, if no record can be read."""
    first: Record = {}
    for count, start in enumerate(islice(_OBJECT.finditer(head), _RECORDS_SAMPLED)):
        if not count or start[0].startswith("{"):
            with suppress(ValueError, RecursionError):
                record = json.JSONDecoder().raw_decode(head, head.index("{", start.start()))[0]
                first |= flattened(record)
    is_one_document = re.match(r"\s*\{\s*\n", head)  # too long to read, such as a report
    return list(first) if first or is_one_document else sorted(json_keys(head))


def flattened(record: Record) -> Record:
    """Add the fields of nested objects, under names such as `audio.path`.

    An object with a `path` stands for that path, as in Hugging Face's datasets.
    """
    nested: Record = {}
    for outer, inner in record.items():
        if isinstance(inner, dict):
            nested |= {f"{outer}.{field}": value for field, value in inner.items()}
            nested[outer] = inner.get("path", inner)
    return record | nested if nested else record


def read_json_records(path: Path) -> Iterator[tuple[Place, Record]]:
    """Read objects that come one after another or in a list, each with its first line."""
    text, decoder = read_text(path), json.JSONDecoder()
    is_list = text.lstrip().startswith("[")
    if is_list and not text.rstrip().endswith("]"):
        raise Problem("the list is cut short", "write the file again", path, text.count("\n") + 1)
    line, counted, position = 1, 0, 0
    while (position := _skip(text, position)) < len(text):
        # After a fault, reading goes on from the next line that opens an object.
        stop = len(text) if is_list else text.find("\n{", position) % (len(text) + 1)
        whole = text[position:stop]
        start = 0
        while (start := _skip(whole, start)) < len(whole):
            line, counted = line + text.count("\n", counted, position + start), position + start
            try:
                record, start = decoder.raw_decode(whole, start)
                if not isinstance(record, dict):
                    raise ValueError("expected an object")
            except (ValueError, RecursionError) as error:
                cause = f"broken JSON ({getattr(error, 'msg', error)})"
                report(Problem(cause, "correct or remove the record", path, line))
                break
            yield Place(path, line), record
        position = stop


def _skip(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    assert between
    return between.end()


def read_parquet_records(path: Path) -> Iterator[tuple[Place, Record]]:
    """Read the rows of a Parquet file, each with its number as its line.

    A recording inside a row is copied to the cache, and the row gets the copy's path.
    """
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        remedy = "install it with `pip install pyarrow`, which is the extra named parquet"
        raise Unsupported("is a Parquet file, which needs pyarrow", remedy, path) from None
    status, taken = path.stat(), set[str]()
    stamp = ascii((path.resolve(), status.st_size, status.st_mtime_ns))
    folder = unpacked_folder() / hashlib.sha256(stamp.encode()).hexdigest()[:16] / path.stem

    def unpacked(cell: Any, row: int) -> Any:
        file = cell if isinstance(cell, dict) else {"bytes": cell}
        if not isinstance(file.get("bytes"), bytes):
            return cell
        name = PurePath(as_id(file.get("path"))).name.lstrip(".") or f"{path.stem}-{row}"
        while name.lower() in taken:
            name = f"{row}-{name}"
        taken.add(name.lower())
        if not (folder / name).exists():
            write_bytes(folder / name, file["bytes"])
        return {"path": str(folder / name)}

    try:
        with parquet.ParquetFile(path) as file:
            rows = (row for batch in file.iter_batches(64) for row in batch.to_pylist())
            for number, row in enumerate(rows, 1):
                yield Place(path, number), {key: unpacked(row[key], number) for key in row}
    except (ArrowException, OSError) as error:
        raise InputError(f"is cut short, damaged or not Parquet ({error})", path) from error


def unpacked_folder() -> Path:
    """Return the folder for recordings that were inside Parquet files."""
    return cache_folder() / "parquet"


class Header(NamedTuple):
    line: int  # the one before the first row
    delimiter: str
    names: list[str]  # as written; or 1, 2, 3, ... if no line names the columns


def field_name(text: str) -> str:
    """Normalise a name, so that `Speaker ID`, `speaker_id` and `speakerId` are one."""
    return re.sub(r"[\W_]", "", text.lower())


def possible_headers(head: str) -> Iterator[Header]:
    """Split each of a file's first lines at each delimiter."""
    for number, line in enumerate(head.split("\n")[:_TITLE_LINES], 1):
        for delimiter in DELIMITERS:
            yield Header(number, delimiter, [cell.strip('" ') for cell in line.split(delimiter)])


def read_rows(path: Path, header: Header) -> Iterator[tuple[Place, Record]]:
    """Read the rows under a header. One that ends early lacks the last fields."""
    body = "".join(read_text(path).split("\n", header.line)[header.line :])
    names = header.names
    for number, cells in _cells(body, header, path):
        if len(cells) > len(names) and any(map(str.strip, cells[len(names) :])):
            cause = f"has {len(cells)} fields, and the header has {len(names)}"
            report(Problem(cause, f"quote any field that holds {header.delimiter!r}", path, number))
        elif any(map(str.strip, cells)) and not _repeats(cells, names):
            yield Place(path, number), dict(zip(names, cells, strict=False))


def _repeats(cells: list[str], names: list[str]) -> bool:
    """Tables joined with `cat` have their header again."""
    return field_name(cells[0]) == field_name(names[0]) and list(map(field_name, cells)) == list(
        map(field_name, names)
    )


def _cells(body: str, header: Header, path: Path) -> list[tuple[int, list[str]]]:
    delimiter, rows, number = header.delimiter, [], header.line + 1
    # Unless it is strict, an unclosed quote swallows the rest of the file.
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    lines = body.split("\n")
    while number - header.line <= len(lines):
        try:
            cells = next(reader, [])
        except csv.Error:
            cells = None
        last = max(header.line + reader.line_num, number)
        spanned = lines[number - header.line - 1 : last - header.line]
        if cells is not None and not (len(spanned) > 1 and _swallows_rows(spanned, header)):
            rows.append((number, cells))
        elif delimiter in "\t|" or len(spanned) == 1:
            # Common Voice and LJSpeech quote nothing, so quotation marks are the sentences' own.
            rows += [(at, line.split(delimiter)) for at, line in enumerate(spanned, number)]
        else:
            report(Problem("a quote is not closed", 'close it, or write it as ""', path, number))
        number = last + 1
    return rows


def _swallows_rows(lines: list[str], header: Header) -> bool:
    """Whether lines that were read as one record are each a whole row."""
    full = all(line.count(header.delimiter) >= len(header.names) - 1 for line in lines if line)
    return full and header.delimiter in "\t|"


def as_text(value: object) -> str:
    """Spell a field as `read_text` would. JSON's escapes can spell what no text file can."""
    text = "" if value is None else str(value).strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode())


def as_id(value: object) -> str:
    """Replace spaces, which would end the ID in a line of `ID WORD WORD ...`."""
    return re.sub(r"[\s\0]", "_", as_text(value))


def as_seconds(value: object, place: Place) -> float:
    try:
        if math.isfinite(seconds := float(str(value).replace(",", "."))):
            return seconds
    except ValueError:
        pass
    raise Problem(f"{str(value)[:40]!r} is not a time", "give it in seconds", *place)
