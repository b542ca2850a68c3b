"""Files with a line per utterance: transcripts, hypotheses and Kaldi's utt2spk."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk import mlf
from jaxmmi.speech.formats.htk.names import file_stem
from jaxmmi.speech.formats.problems import Problem, report
from jaxmmi.speech.formats.text import read_lines, refuse_other_forms
from jaxmmi.speech.utterances import Place

Value = TypeVar("Value")

# Sphinx decoders put a score after the ID. A number that touches a word is that of WORD(2).
_TRAILING_ID = re.compile(r"(?:^|\s|(?=\([^\s()]*[-_]))\(\s*([^\s()]+)(?:\s+-?\d+)?\s*\)$")
_CTM = re.compile(r"(\S+)\s+(\S+)\s+(\d+\.\d+)\s+\d+\.\d+\s+(\S+)(?:\s+(?:-?[\d.]+|NA))?")
_COMMENTS = (";;", "** ")  # sclite's


class TranscriptFile(NamedTuple):
    tokens: dict[str, tuple[str, ...]]  # by utterance ID
    is_trn: bool  # whether its lines are NIST's `WORD ... (ID)`


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """Read each utterance's tokens, from a file in any form that `read_transcript_file` takes."""
    return read_transcript_file(path).tokens


def read_transcript_file(path: Path) -> TranscriptFile:
    """Read `ID WORD ...` lines, an MLF; or CTM or NIST's `WORD ... (ID)`, if every line is so."""
    lines = list(read_lines(path))
    if lines and lines[0][1] == mlf.HEADER:
        return TranscriptFile(mlf.parse_mlf(iter(lines), path), is_trn=False)
    lines = [(number, line) for number, line in lines if not line.startswith(_COMMENTS)]
    if lines and all(_CTM.fullmatch(line) for _, line in lines):
        return TranscriptFile(_from_ctm(lines, path), is_trn=False)
    start = "".join(f"{line}\n" for _, line in lines[:50])
    refuse_other_forms(start, path, "write a line of `ID WORD ...` for each utterance")
    rows = []
    if is_trn := _is_trn(lines, path):
        for number, line in lines:
            text, name, _ = _TRAILING_ID.split(line)
            rows.append((number, name, tuple(text.split())))
    else:
        for number, line in lines:
            name, *words = line.split()
            rows.append((number, name, tuple(words)))
    return TranscriptFile(_by_id(rows, path), is_trn)


def _from_ctm(lines: Sequence[tuple[int, str]], path: Path) -> dict[str, tuple[str, ...]]:
    """Gather each ID's words in the order of their start times."""
    words: dict[str, list[tuple[float, str]]] = {}
    channels: dict[str, str] = {}
    for number, line in lines:
        name, channel, start, _, word, *_ = line.split()
        if channels.setdefault(name, channel) != channel:
            cause = f"{name} has words on two channels of this CTM"
            raise Problem(cause, "give each channel an ID of its own", path, number)
        words.setdefault(name, []).append((float(start), word))
    ordered = {name: sorted(timed, key=lambda each: each[0]) for name, timed in words.items()}
    return {name: tuple(word for _, word in timed) for name, timed in ordered.items()}


def _is_trn(lines: Sequence[tuple[int, str]], path: Path) -> bool:
    """Whether every line ends with an ID. If most do, the others are faults."""
    ends = {number: _TRAILING_ID.search(line) for number, line in lines}
    if all(ends.values()):
        return True
    ids = {end[1] for end in ends.values() if end and re.search(r"[-_\d]", end[1])}
    if 2 * len(ids) > len(lines):
        line = next(number for number, end in ends.items() if not end)
        raise Problem("no (ID) ends the line, as it does the others", "add it", path, line)
    return False


def with_ids_of(others: Iterable[str], values: Mapping[str, Value]) -> dict[str, Value]:
    """Restore the IDs that an MLF holds as file names, such as a%3Ab for a:b, from `others`."""
    known = set(others)
    ids = {file_stem(name): name for name in known.difference(values)}
    return {name if name in known else ids.get(name, name): each for name, each in values.items()}


def write_transcripts(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    lines = (" ".join([name, *words]) + "\n" for name, words in transcripts.items())
    write_text(path, "".join(lines))


def read_keyed(path: Path, what: str = "utterance") -> dict[str, tuple[Place, str]]:
    """Read the place and the rest of each line, by its first field."""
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
