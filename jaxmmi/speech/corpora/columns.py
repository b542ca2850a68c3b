"""The role of each column of a table, known by its name or given by `--columns`."""

import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.records import as_seconds, as_text, field_name
from jaxmmi.speech.formats.problems import Problem
from jaxmmi.speech.utterances import Place

NAMES = {
    "audio": "audio_filepath audio_path audio_file audio_filename wav_filename wav_path wav_file "
    "file_name file_path path audio wav file",
    "features": "feature_filepath feature_path feature_file features_path features_file feat_path "
    "feats_path npy_path npy_file features feature feats feat npy",
    "text": "text sentence transcription transcript normalized_text words wrd txt",
    "id": "utterance_id utt_id id utt key",
    "recording": "recording_id recording audio_id audio_name file_id fname clip name",
    "speaker": "speaker speaker_id client_id spk spk_id speaker_name",
    "split": "split subset set partition",
}
"""The usual names for each role, the likeliest first."""

# Times and channels have too many names to list. These patterns match what `field_name` gives.
_UNITS = {  # how many make a second
    "samples?": 0,  # the recording's rate
    "mins?|minutes?": 1 / 60,
    "us|µs|usecs?|microseconds?": 1_000_000,
    "cs|centiseconds?": 100,
    "ms|msecs?|millis|millisecs?|milliseconds?": 1000,
    "s|secs?|seconds?|hhmmss(?:ms)?|ssmsec": 1,  # ELAN's `Begin Time - ss.msec` is in seconds
}
_UNIT = "|".join(_UNITS)
_OF = "(?:segment|seg|utterance|utt|audio|clip|speech|span)?"
_TIMES = {
    "start": ("start|begin|beg|beginning|onset|[tx]min|t0|stime", "offset"),
    "end": ("end|stop|finish|[tx]max|etime|until",),
    "duration": ("duration|dur", "length|len"),
}
_PATTERNS = {
    **{role: list(map(field_name, names.split())) for role, names in NAMES.items()},
    **{
        role: [
            rf"{_OF}(?:time|t|(?P<before>{_UNIT}))?(?P<stem>{stem})"
            rf"(?:times?|timestamp|ts|offset|pos|position|point|at)?(?:in)?(?P<after>{_UNIT})?"
            for stem in stems
        ]
        for role, stems in _TIMES.items()
    },
    "channel": [
        f"(?:{_OF}|wav)(?:channel|chan|chnl|ch)(?:id|idx|index|no|nr|num|number|selector)?|side"
    ],
}
_MAY_BE = {
    "start": re.compile("start|begin|onset|offset|^(st|bt|t1)$"),
    "end": re.compile("^end|stop|end(time|frame)|duration|^(et|ed|t2)$"),
}
_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):(\d\d?(?:[.,]\d+)?)")
_NUMBER = re.compile(rf"(-?[\d.,]*\d(?:e[-+]?\d+)?) ?({_UNIT})?")


class Column(NamedTuple):
    field: str
    per_second: float = 1  # of a time's unit; 0 for samples


Columns = dict[str, list[Column]]
"""For each role, the columns that have it, the likeliest first. Records of JSON may differ."""


@lru_cache
def parse_columns(option: str) -> dict[str, Column]:
    """Read `--columns`. A time's role may have a unit, and an empty name leaves a role unfilled.

    Example: `text=txt,audio=3,start_ms=t1,channel=`.
    """
    given = {}
    for item in filter(str.strip, option.split(",")):
        name, equals, field = item.partition("=")
        roles = [(role, found) for role, found in _by_name([name]).items() if found]
        if not (equals and roles):
            known = ", ".join(_PATTERNS)
            raise InputError(f"--columns {item}: expected ROLE=NAME, with a role from {known}")
        role, (column,) = roles[0]
        given[role] = column._replace(field=field.strip())
    return given


def find_columns(fields: Sequence[str], option: str = "") -> Columns:
    """Give each role its columns. One that `option` names and the table lacks gets none."""
    given, chosen = parse_columns(option), {}
    for role, column in given.items():
        named = [f for f in fields if column.field and field_name(f) == field_name(column.field)]
        if not named and column.field.isdecimal() and int(column.field):
            named = list(fields[int(column.field) - 1 :])
        chosen[role] = [column._replace(field=field) for field in named[:1]]
    taken = {column.field for columns in chosen.values() for column in columns}
    return _by_name([field for field in fields if field not in taken]) | chosen


def _by_name(fields: Sequence[str]) -> Columns:
    names = {field: field_name(field) for field in fields}
    found: Columns = {role: [] for role in _PATTERNS}
    for role, patterns in _PATTERNS.items():
        for pattern in patterns:
            for field, name in names.items():
                if match := re.fullmatch(pattern, name):
                    unit = role in _TIMES and (match["after"] or match["before"])
                    found[role].append(Column(field, _per_second(unit or "s")))
    # Two pairs whose names mean something else when they are alone.
    if not found["start"] and {"from", "to"} <= set(names.values()) and not found["end"]:
        for role, name in ("start", "from"), ("end", "to"):
            found[role] = [Column(field) for field in names if names[field] == name]
    starts = [names[column.field] for column in found["start"]]
    if starts[1:] and "onset" in starts[0] and "offset" in starts[-1] and not found["end"]:
        found["end"] = [found["start"].pop()]
    return found


def _per_second(unit: str) -> float:
    return next(count for pattern, count in _UNITS.items() if re.fullmatch(pattern, unit))


def check_columns(fields: Sequence[str], columns: Columns, option: str, path: Path) -> None:
    """Refuse a table that lacks a column that the user named, or whose times may go unused."""
    given = parse_columns(option)
    for role, column in given.items():
        if column.field and not columns[role]:
            cause = f"has no column {column.field!r}, only {listed(fields)}"
            raise Problem(cause, "correct --columns", path)
    used = {column.field for each in columns.values() for column in each}
    role = "end" if columns["start"] else "start"
    if role in given or (role == "end" and (columns["end"] or columns["duration"])):
        return
    for field in fields:
        if field not in used and _MAY_BE[role].search(field_name(field)):
            remedy = (
                f"if it does, give --columns {role}={field} (or {role}_ms, {role}_samples); "
                f"if not, --columns {role}="
            )
            raise Problem(f"the column {field!r} may give each utterance's {role}", remedy, path)


def listed(fields: Sequence[str]) -> str:
    """Number the fields for a message, as `--columns` does."""
    return ", ".join(f"{n}: {field[:30]!r}" for n, field in enumerate(fields[:20], 1))


def read_times(
    cells: dict[str, tuple[Column, object]], rate: Callable[[], int], place: Place
) -> tuple[float, float]:
    """Find a row's start and end in seconds, from the column and the value of each role.

    A duration alone is the whole file's, and is often rounded. `rate` gives the recording's.
    """
    given = {role: cells[role] for role in _TIMES if role in cells and as_text(cells[role][1])}
    if not given.keys() - {"duration"}:
        return 0.0, math.inf
    if "start" in cells:
        given["start"] = cells["start"]  # an empty one beside an end is refused

    def seconds(role: str) -> float:
        column, value = given[role]
        text = as_text(value).lower()
        if clock := _CLOCK.fullmatch(text):
            return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + as_seconds(clock[3], place)
        if not (found := _NUMBER.fullmatch(text)):
            remedy = f"give it in seconds, or leave {column.field!r} unused with --columns {role}="
            raise Problem(f"{text[:40]!r} is not a time", remedy, *place)
        number = as_seconds(found[1], place)
        per_second = _per_second(found[2]) if found[2] else column.per_second
        return math.inf if (role, number) == ("end", -1) else number / (per_second or rate())

    start = seconds("start") if "start" in given else 0.0
    if "end" not in given:
        return start, start + (seconds("duration") if "duration" in given else math.inf)
    end = seconds("end")
    if re.match(r"[\d.]*[1-9]", as_text(given.get("duration", ("", ""))[1])):
        # SpeechBrain's times are in samples, and only its duration in seconds shows that.
        ratio = (end - start) / seconds("duration")
        if ratio > 900 and end < math.inf:
            unit = next((each for each in (1000, rate()) if abs(ratio / each - 1) < 0.05), 1)
            return start / unit, end / unit
    return start, end
