"""HTK's master label files."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk.names import file_stem, quote, split_names, utterance_name
from jaxmmi.speech.formats.text import read_lines

HEADER = "#!MLF!#"
_TIME = re.compile(r"\d+(\.\d*)?(e\+?\d+)?", re.ASCII)


def read_mlf(path: str | Path) -> dict[str, tuple[str, ...]]:
    """Read each utterance's labels, without times or scores, from its first alternative."""
    path = Path(path)
    return parse_mlf(read_lines(path), path)


def parse_mlf(lines: Iterator[tuple[int, str]], path: Path) -> dict[str, tuple[str, ...]]:
    number, line = next(lines, (1, ""))
    if line != HEADER:
        raise InputError(f"not a master label file: it must start with {HEADER}", path, number)
    utterances = {}
    for number, line in lines:
        if line == HEADER:  # files joined with `cat`
            continue
        pattern, *rest = split_names(line)
        if rest:
            cause = "expected one file name; search paths (-> and =>) are not supported"
            raise InputError(cause, path, number)
        name = utterance_name(pattern)
        if name in utterances:
            raise InputError(f"the utterance {name} is listed twice", path, number)
        if (labels := _labels(lines)) is None:
            raise InputError(f"the labels of {name} do not end with a '.' line", path, number)
        utterances[name] = labels
    return utterances


def _labels(lines: Iterator[tuple[int, str]]) -> tuple[str, ...] | None:
    """Read `[start [end]] label ...` lines up to a full stop; None if that is missing."""
    labels: list[str] = []
    first = True
    for _, line in lines:
        if line == ".":
            return tuple(labels)
        if line.startswith('"*/'):
            break
        if not (first := first and line != "///"):
            continue
        fields = split_names(line)
        times = 0
        while times < min(2, len(fields) - 1) and _TIME.fullmatch(fields[times]):
            times += 1
        labels.append(fields[times])
    return None


def label(name: str) -> str:
    """Quote a label if HTK could take it for a time, a score or punctuation of its own."""
    if re.fullmatch(r"(?:[^\W\d]|[<%])[^\s\\]*", name):
        return name
    return quote(name).replace('"*', r'"\052')


def write_mlf(path: str | Path, utterances: Mapping[str, Iterable[str]]) -> None:
    """Write each utterance's labels, without times, and in quotes where HTK needs them."""
    write_mlf_lines(Path(path), {name: map(label, labels) for name, labels in utterances.items()})


def write_mlf_lines(path: Path, utterances: Mapping[str, Iterable[str]]) -> None:
    """Write each utterance's lines as they are. Their names must have been through `label`."""
    blocks = ([f'"*/{file_stem(name)}.lab"', *lines, "."] for name, lines in utterances.items())
    write_text(path, "\n".join([HEADER, *(line for block in blocks for line in block), ""]))
