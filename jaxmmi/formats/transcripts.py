"""Files with a line per utterance: transcripts, hypotheses and Kaldi's utt2spk."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from jaxmmi.corpus.corpus import Place
from jaxmmi.formats.atomic import write_text
from jaxmmi.formats.htk import mlf
from jaxmmi.formats.problems import Problem, report
from jaxmmi.formats.text import read_lines

Value = TypeVar("Value")

# Sphinx decoders put a score after the ID. The space before the bracket tells it from WORD(2).
_TRAILING_ID = re.compile(r"(?:^|\s)\(\s*([^\s()]+)(?:\s+-?\d+)?\s*\)$")


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """Read `ID WORD ...` lines, an MLF, or NIST's `WORD ... (ID)` if every line is so."""
    lines = list(read_lines(path))
    if lines and lines[0][1] == mlf.HEADER:
        return mlf.parse_mlf(iter(lines), path)
    rows = []
    if all(_TRAILING_ID.search(line) for _, line in lines):
        for number, line in lines:
            text, name, _ = _TRAILING_ID.split(line)
            rows.append((number, name, tuple(text.split())))
    else:
        for number, line in lines:
            name, *words = line.split()
            rows.append((number, name, tuple(words)))
    return _by_id(rows, path)


def write_transcripts(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    lines = (" ".join([name, *words]) + "\n" for name, words in transcripts.items())
    write_text(path, "".join(lines))


def read_keyed(path: Path, what: str = "utterance") -> dict[str, tuple[Place, str]]:
    """The place and the rest of each line, by its first field."""
    lines = ((number, line.split(maxsplit=1)) for number, line in read_lines(path))
    rows = ((n, fields[0], (Place(path, n), "".join(fields[1:]))) for n, fields in lines)
    return _by_id(rows, path, what)


def read_speakers(path: Path) -> dict[str, str]:
    """Read `ID SPEAKER` lines."""
    rows = []
    for number, line in read_lines(path):
        if len(fields := line.split()) == 2:
            rows.append((number, fields[0], fields[1]))
        else:
            cause = f"expected two fields, an utterance ID and a speaker, but found {len(fields)}"
            report(Problem(cause, "correct the line", path, number))
    return _by_id(rows, path)


def _by_id(
    rows: Iterable[tuple[int, str, Value]], path: Path, what: str = "utterance"
) -> dict[str, Value]:
    values: dict[str, Value] = {}
    first_line: dict[str, int] = {}
    for number, name, value in rows:
        if name in values:
            cause = f"duplicate: the {what} ID {name!r} is already on line {first_line[name]}"
            report(Problem(cause, "remove or rename one of them", path, number))
        else:
            values[name], first_line[name] = value, number
    return values
