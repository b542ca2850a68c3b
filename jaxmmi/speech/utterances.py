"""A corpus: transcribed utterances in three splits."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

SPLITS = ("train", "dev", "test")


class Place(NamedTuple):
    path: Path
    line: int | None = None

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}" if self.line else str(self.path)


@dataclass(frozen=True, slots=True)
class Span:
    """A stretch of a recording, in seconds."""

    start: float = 0.0
    end: float = math.inf
    channel: int | None = None  # from 0; None if none was chosen, and -1 if the user chose a mix
    rate: int | None = None  # to resample it to, before anything else
    command: str = ""  # a shell command that prints the recording, in place of the file

    def cut(self, start: float, end: float, channel: int | None = None) -> "Span":
        """Take a part of this span, with times in seconds from the span's own start."""
        channel = channel if self.channel is None else self.channel
        end = min(self.start + end, self.end)
        return replace(self, start=self.start + start, end=end, channel=channel)


@dataclass(frozen=True, slots=True)
class ArchivedSpan(Span):
    """A stretch of a recording that is an entry of one of Kaldi's archives."""

    offset: int = 0  # the byte at which the entry starts


@dataclass(frozen=True, slots=True)
class HtkFrames:
    """Features in one of HTK's files."""

    rows: range | None = None


@dataclass(frozen=True, slots=True)
class KaldiMatrix:
    """Features in one of Kaldi's archives."""

    offset: int = 0
    rows: range | None = None
    columns: range | None = None


@dataclass(frozen=True, slots=True)
class NumpyFrames:
    """Features in a `.npy` file: these rows of it."""

    start: int = 0
    stop: int | None = None


WHOLE = Span()
Within = Span | HtkFrames | KaldiMatrix | NumpyFrames
"""The part of its file that an utterance is."""


@dataclass(frozen=True, slots=True)
class Utterance:
    id: str
    speaker: str
    audio: Path  # or a file of features
    words: tuple[str, ...]
    within: Within = WHOLE
    listed: Place | None = field(default=None, compare=False)  # the line that names it

    @property
    def has_speaker(self) -> bool:
        """Whether its speaker is known. If not, readers give its ID as the speaker."""
        return self.speaker != self.id

    @property
    def place(self) -> Place:
        return self.listed or Place(self.audio)


@dataclass(frozen=True, slots=True)
class Skipped:
    id: str
    reason: str
    utterance: Utterance | None = field(default=None, compare=False)
    split: str = field(default="train", compare=False)

    def __str__(self) -> str:
        return f"{self.id}: {self.reason}" + (
            f", at {self.utterance.audio}" if self.utterance else ""
        )


@dataclass(frozen=True)
class Corpus:
    train: tuple[Utterance, ...]
    dev: tuple[Utterance, ...] = ()
    test: tuple[Utterance, ...] = ()
    lexicon: Path | None = None
    language_model: Path | None = None
    skipped: tuple[Skipped, ...] = ()
    synthetic: bool = False
    layout: str = ""

    @property
    def utterances(self) -> tuple[Utterance, ...]:
        return self.train + self.dev + self.test


@dataclass(frozen=True)
class Part:
    """One list of utterances as a layout has it, before it is checked and given to a split."""

    name: str
    utterances: tuple[Utterance, ...]  # their audio may be missing
    untranscribed: tuple[Utterance, ...] = ()

    @property
    def listed(self) -> tuple[Utterance, ...]:
        return self.utterances + self.untranscribed
