"""A corpus: transcribed utterances in three splits."""

from dataclasses import dataclass
from pathlib import Path

SPLITS = ("train", "dev", "test")


@dataclass(frozen=True, slots=True)
class Utterance:
    id: str
    speaker: str
    audio: Path
    words: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Skipped:
    id: str
    reason: str


@dataclass(frozen=True)
class Corpus:
    train: tuple[Utterance, ...]
    dev: tuple[Utterance, ...] = ()
    test: tuple[Utterance, ...] = ()
    lexicon: Path | None = None
    language_model: Path | None = None
    skipped: tuple[Skipped, ...] = ()
    synthetic: bool = False


@dataclass(frozen=True)
class Part:
    """One list of utterances as a layout has it, before it is checked and given to a split."""

    name: str
    utterances: tuple[Utterance, ...]  # their audio may be missing
    untranscribed: tuple[str, ...] = ()  # the IDs of recordings with no transcript
