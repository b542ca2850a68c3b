"""The times of words and phones, as CTM, Praat's TextGrids or HTK's master label files."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.formats.atomic import write_text
from jaxmmi.formats.htk.features import FRAME_PERIOD
from jaxmmi.formats.htk.mlf import label, write_mlf
from jaxmmi.formats.htk.names import file_stem


class Interval(NamedTuple):
    start: int  # in frames
    end: int
    name: str  # empty for silence


class Times(NamedTuple):
    """Each tier covers the whole utterance."""

    words: list[Interval]
    phones: list[Interval]


def _seconds(frames: int) -> str:
    return f"{frames / FRAMES_PER_SECOND:.2f}"


def write_ctm(folder: Path, utterances: Mapping[str, Times]) -> None:
    for tier in Times._fields:
        lines = (
            f"{utterance} 1 {_seconds(start)} {_seconds(end - start)} {name}\n"
            for utterance, times in utterances.items()
            for start, end, name in getattr(times, tier)
            if name
        )
        write_text(folder / f"{tier}.ctm", "".join(lines))


def write_mlfs(folder: Path, utterances: Mapping[str, Times]) -> None:
    """As in HVite's output, a word also stands after the first of its phones."""

    def lines(tier: Sequence[Interval], words: Sequence[Interval]) -> Iterator[str]:
        begins = {word.start: f" {label(word.name)}" for word in words if word.name}
        for start, end, name in tier:
            span = f"{start * FRAME_PERIOD} {end * FRAME_PERIOD}"
            yield f"{span} {label(name or 'sil')}{begins.get(start, '')}"

    spoken = {key: [word for word in times.words if word.name] for key, times in utterances.items()}
    write_mlf(folder / "words.mlf", {key: lines(words, []) for key, words in spoken.items()})
    phones = {key: lines(times.phones, times.words) for key, times in utterances.items()}
    write_mlf(folder / "phones.mlf", phones)


def textgrid_path(folder: Path, utterance: str) -> Path:
    return folder / f"{file_stem(utterance)}.TextGrid"


def write_textgrids(folder: Path, utterances: Mapping[str, Times]) -> None:
    for utterance, times in utterances.items():
        write_text(textgrid_path(folder, utterance), "\n".join([*_textgrid(times), ""]))


def _textgrid(times: Times) -> Iterator[str]:
    def span(depth: int, start: int, end: int) -> Iterator[str]:
        yield f"{'    ' * depth}xmin = {_seconds(start)} "
        yield f"{'    ' * depth}xmax = {_seconds(end)} "

    frames = times.words[-1].end
    yield 'File type = "ooTextFile"\nObject class = "TextGrid"\n'
    yield from span(0, 0, frames)
    yield f"tiers? <exists> \nsize = {len(times)} \nitem []: "
    for number, (title, tier) in enumerate(times._asdict().items(), 1):
        yield f'    item [{number}]:\n        class = "IntervalTier" \n        name = "{title}" '
        yield from span(2, 0, frames)
        yield f"        intervals: size = {len(tier)} "
        for index, (start, end, name) in enumerate(tier, 1):
            yield f"        intervals [{index}]:"
            yield from span(3, start, end)
            yield '            text = "' + name.replace('"', '""') + '" '


WRITERS = {"ctm": write_ctm, "textgrid": write_textgrids, "mlf": write_mlfs}
