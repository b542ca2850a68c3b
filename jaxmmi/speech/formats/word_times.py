"""The times of words and phones, as CTM, Praat's TextGrids, HTK's master label files or SRT."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from praatio.utilities.textgrid_io import getTextgridAsStr

from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk.features import FRAME_PERIOD
from jaxmmi.speech.formats.htk.mlf import label, write_mlf_lines
from jaxmmi.speech.formats.htk.names import file_stem

# A subtitle ends at a pause of this length, or before it grows past these limits.
_CUE_PAUSE, _CUE_FRAMES, _CUE_CHARACTERS = 50, 600, 42


class Interval(NamedTuple):
    start: int  # in frames of 10 ms, whatever the features' own rate
    end: int
    name: str  # empty for silence


class Times(NamedTuple):
    """An aligned utterance. Each tier covers the whole of it."""

    words: list[Interval]
    phones: list[Interval]


def intervals(names: Sequence[str], seconds: Float[np.ndarray, "names 2"]) -> list[Interval]:
    """Name each start and end. Those that take no time are left out."""
    frames = np.rint(seconds * FRAMES_PER_SECOND).astype(int).tolist()
    return [Interval(a, b, name) for name, (a, b) in zip(names, frames, strict=True) if a < b]


def covering_frames(seconds: float) -> int:
    return math.ceil(round(seconds * FRAMES_PER_SECOND, 6))


def with_silences(tier: Sequence[Interval], frames: int) -> list[Interval]:
    """Fill each gap between ordered intervals with silence, from frame 0 up to `frames`."""
    filled, time = [], 0
    for interval in tier:
        filled += [Interval(time, interval.start, ""), interval]
        time = interval.end
    return [each for each in [*filled, Interval(time, frames, "")] if each.start < each.end]


def _seconds(frames: int) -> str:
    return f"{frames / FRAMES_PER_SECOND:.2f}"


def ctm_line(name: str, interval: Interval, channel: int = 1) -> str:
    start, end, word = interval
    return f"{name} {channel} {_seconds(start)} {_seconds(end - start)} {word}"


def write_ctm(path: Path, rows: Iterable[tuple[str, int, Interval]]) -> None:
    """Write rows of a recording, a channel and an interval, sorted by those as sclite needs."""
    lines = (ctm_line(name, each, channel) for name, channel, each in sorted(rows) if each.name)
    write_text(path, "".join(f"{line}\n" for line in lines))


def write_mlfs(folder: Path, utterances: Mapping[str, Times]) -> None:
    """Write `words.mlf` and `phones.mlf`, where a word follows its first phone as in HVite's."""

    def lines(tier: Sequence[Interval], words: Sequence[Interval]) -> Iterator[str]:
        begins = {word.start: f" {label(word.name)}" for word in words if word.name}
        for start, end, name in tier:
            span = f"{start * FRAME_PERIOD} {end * FRAME_PERIOD}"
            yield f"{span} {label(name or 'sil')}{begins.get(start, '')}"

    spoken = {key: [word for word in times.words if word.name] for key, times in utterances.items()}
    write_mlf_lines(folder / "words.mlf", {key: lines(words, []) for key, words in spoken.items()})
    phones = {key: lines(times.phones, times.words) for key, times in utterances.items()}
    write_mlf_lines(folder / "phones.mlf", phones)


def textgrid_path(folder: Path, utterance: str) -> Path:
    return folder / f"{file_stem(utterance)}.TextGrid"


def textgrid(tiers: Mapping[str, Sequence[Interval]], seconds: float) -> str:
    """Return Praat's long form of named tiers, for a recording that lasts so many seconds."""
    seconds = seconds or 1 / FRAMES_PER_SECOND  # Praat refuses an empty span
    span = {"xmin": 0.0, "xmax": seconds}

    def entries(tier: Sequence[Interval]) -> list[tuple[float, float, str]]:
        timed = ((a / FRAMES_PER_SECOND, b / FRAMES_PER_SECOND, name) for a, b, name in tier)
        return [(a, min(b, seconds), name) for a, b, name in timed if name and a < seconds]

    listed = [
        {"class": "IntervalTier", "name": name, **span, "entries": entries(tier)}
        for name, tier in tiers.items()
    ]
    return getTextgridAsStr({**span, "tiers": listed}, "long_textgrid", includeBlankSpaces=True)


def subtitles(words: Sequence[Interval]) -> str:
    """Return SubRip (SRT) subtitles of one line each, for words that are in order."""
    cues: list[Interval] = []
    for word in words:
        last = cues[-1] if cues else None
        if (
            last
            and word.start - last.end < _CUE_PAUSE
            and word.end - last.start <= _CUE_FRAMES
            and len(last.name) + 1 + len(word.name) <= _CUE_CHARACTERS
        ):
            cues[-1] = Interval(last.start, word.end, f"{last.name} {word.name}")
        else:
            cues.append(word)
    return "".join(
        f"{number}\n{_clock(start)} --> {_clock(end)}\n{text}\n\n"
        for number, (start, end, text) in enumerate(cues, 1)
    )


def _clock(frames: int) -> str:
    seconds, milliseconds = divmod(frames * 1000 // FRAMES_PER_SECOND, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02},{milliseconds:03}"
