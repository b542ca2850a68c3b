"""Files of records with named fields: JSON Lines, a JSON list, and delimited text with a header."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.corpus.corpus import Place
from jaxmmi.formats.problems import Problem, report
from jaxmmi.formats.text import read_text

Record = dict[str, Any]

_KEY = re.compile(r'"([^"\\]{1,80})"\s*:')
_OBJECT = re.compile(r'^[ \t]*(\[\s*)?\{\s*"', re.MULTILINE)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_DELIMITERS = "\t,;|"
_RECORDS_SAMPLED = 20
_TITLE_LINES = 20  # that may stand above a header


def json_keys(head: str) -> set[str]:
    """The names of fields at any depth, in the start of a file; none if it is not JSON."""
    return set(_KEY.findall(head)) if _OBJECT.search(head) else set()


def record_keys(head: str) -> set[str]:
    """The names of the first records' own fields; or of any, if no record can be read."""
    keys: set[str] = set()
    for count, start in enumerate(islice(_OBJECT.finditer(head), _RECORDS_SAMPLED)):
        if not count or start[0].startswith("{"):
            with suppress(ValueError, RecursionError):
                keys.update(json.JSONDecoder().raw_decode(head, head.index("{", start.start()))[0])
    is_one_document = re.match(r"\s*\{\s*\n", head)  # too long to read, such as a report
    return keys if keys or is_one_document else json_keys(head)


def read_json_records(path: Path) -> Iterator[tuple[Place, Record]]:
    """Objects one after another, or in a list, each with the line that it starts on."""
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


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def field_name(text: str) -> str:
    """`Speaker ID`, `speaker_id` and `speakerId` are one name."""
    return re.sub(r"[\W_]", "", text.lower())


def find_header(head: str, is_wanted: Callable[[list[str]], bool]) -> Header | None:
    for number, line in enumerate(head.split("\n")[:_TITLE_LINES], 1):
        for delimiter in _DELIMITERS:
            if is_wanted(names := [field_name(cell) for cell in line.split(delimiter)]):
                return Header(number, delimiter, names)
    return None


def read_rows(path: Path, header: Header) -> Iterator[tuple[Place, Record]]:
    """The rows under a header. One that ends early lacks the last fields."""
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
    return field_name(cells[0]) == names[0] and list(map(field_name, cells)) == names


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
        elif delimiter == "\t" or len(spanned) == 1:
            # Common Voice quotes nothing, so its quotation marks are the sentences' own.
            rows += [(at, line.split(delimiter)) for at, line in enumerate(spanned, number)]
        else:
            report(Problem("a quote is not closed", 'close it, or write it as ""', path, number))
        number = last + 1
    return rows


def _swallows_rows(lines: list[str], header: Header) -> bool:
    """Whether lines that were read as one record are each a whole row."""
    full = all(line.count(header.delimiter) >= len(header.names) - 1 for line in lines if line)
    return full and header.delimiter == "\t"


def as_text(value: object) -> str:
    """A field as `read_text` would give it. JSON's escapes can spell what no text file can."""
    text = "" if value is None else str(value).strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode())


def as_id(value: object) -> str:
    """A space would end the ID in a line of `ID WORD WORD ...`."""
    return re.sub(r"[\s\0]", "_", as_text(value))


def as_seconds(value: object, place: Place) -> float:
    try:
        if math.isfinite(seconds := float(str(value).replace(",", "."))):
            return seconds
    except ValueError:
        pass
    raise Problem(f"{str(value)[:40]!r} is not a time", "give it in seconds", *place)
