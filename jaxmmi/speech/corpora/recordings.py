"""What every layout's reader shares: the user's options, finding audio files, and naming them."""

import math
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.splits import part_name, split_named
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import find_files
from jaxmmi.speech.formats.audio import SUFFIXES, find_audio
from jaxmmi.speech.formats.sources import NUMPY_SUFFIX
from jaxmmi.speech.formats.text import read_head
from jaxmmi.speech.utterances import WHOLE, NumpyFrames, Span

RECORDING_SUFFIXES = (*SUFFIXES, NUMPY_SUFFIX)
RECORDING_ENDING = re.compile("|".join(re.escape(suffix) + "$" for suffix in RECORDING_SUFFIXES))
AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
"""Where recordings are usually kept, beside their listing."""


_QUALIFIERS = {"clean", "other", "set", "split", "data", "audio", "wav", "wavs"}  # of splits
_LEVELS = 4  # folders above a listing from which its paths may start
_MOST_LISTINGS = 200  # a folder with more files has one for each recording
_NEVER_LISTINGS = (*SUFFIXES, ".npy", ".ark", ".lab", ".textgrid", ".bak", "~")


class Reading(NamedTuple):
    """How to read a corpus. The options that are text are written as on the command line."""

    run_commands: bool = False  # whether a shell may run the commands that a corpus lists
    prefers_features: bool = False  # where a corpus has both stored features and audio
    columns: str = ""  # ROLE=NAME,... for a table
    tiers: str = ""  # NAME,... of the TextGrid tiers that hold speech
    channel: str = ""  # of recordings with several: A, B, each, mix or SPEAKER=A,...
    encoding: str = ""  # of text files that are not Unicode
    frames_per_second: float = FRAMES_PER_SECOND  # of stored features
    needs_words: bool = True  # or else a listing with no transcripts will do


def audio_by_name(folder: Path) -> dict[str, Path]:
    """Find the recordings under a folder, by their relative path without its suffix."""
    worst_first = sorted(find_audio(folder), key=lambda path: -SUFFIXES.index(path.suffix.lower()))
    return {composed(path.relative_to(folder).with_suffix("")): path for path in worst_first}


def recordings_by_name(folder: Path, reading: Reading) -> dict[str, Path]:
    """Find the audio by name; or the `.npy` files, if there is none or features are wanted."""
    audio = audio_by_name(folder)
    arrays = find_files(folder, (NUMPY_SUFFIX,)) if reading.prefers_features or not audio else []
    return {composed(path.relative_to(folder).with_suffix("")): path for path in arrays} or audio


def within(file: Path, reading: Reading, span: Span = WHOLE) -> Span | NumpyFrames:
    """Return the span itself; or its rows, if the file holds features."""
    if not file.name.lower().endswith(NUMPY_SUFFIX):
        return span
    rate = reading.frames_per_second
    stop = round(span.end * rate) if span.end < math.inf else None
    return NumpyFrames(round(span.start * rate), stop)


def composed(path: PurePath) -> str:
    """Spell a path as `read_text` would. File names from macOS have decomposed accents."""
    return unicodedata.normalize("NFC", path.as_posix())


def subfolder_speakers(folders: Sequence[PurePath], ids: Sequence[str]) -> list[str]:
    """Name each file's speaker by its folder, or by its ID at the top of a corpus or a split."""
    named = _speaker_folders(folders)
    names = dict(zip(named, short_ids(list(named.values())), strict=True))
    return [names.get(folder, name) for folder, name in zip(folders, ids, strict=True)]


def folder_speakers(files: Sequence[Path], ids: Sequence[str]) -> list[str]:
    """Name each file's speaker by its folder, or by its ID if one folder holds them all."""
    folders = [file.parent for file in files]
    several = len(set(_speaker_folders(folders).values())) > 1
    return subfolder_speakers(folders, ids) if several else list(ids)


def _speaker_folders(folders: Sequence[PurePath]) -> dict[PurePath, PurePath]:
    """Drop the names of splits from folders, so that train/ann and test/ann are one speaker."""
    distinct = dict.fromkeys(folders)
    unnamed = {part_name(folder) for folder in distinct} & {""}
    splits = true_splits({part for folder in distinct for part in folder.parts} | unnamed)
    return {
        folder: PurePath(*(part for part in folder.parts if part not in splits))
        for folder in distinct
        if folder.name and folder.name not in splits
    }


def true_splits(names: Set[str]) -> set[str]:
    """Find which of a corpus's parts are splits, given their names, with "" for none.

    Beside folders with ordinary names, `train_station` is one more of them. There, a split's name
    has no other word, or the same other words as another split's, as `an4_train` and `an4_test` do.
    """
    splits = {name for name in names if split_named(name)}
    if "" not in names:
        return splits
    words = {
        name: set(re.findall("[a-z]+", name.lower().partition(".")[0])) - _QUALIFIERS
        for name in splits
    }
    others = {name: frozenset(w for w in words[name] if not split_named(w)) for name in splits}
    counts = Counter(others.values())
    return {name for name in splits if not others[name] or counts[others[name]] > 1}


def file_ids(files: Sequence[Path]) -> list[str]:
    """Make IDs from the names of files."""
    here = Path.cwd()
    whole = (here / file for file in files)
    return short_ids([file.with_suffix("") if file.suffix else file for file in whole])


def short_ids(names: Sequence[PurePath]) -> list[str]:
    """Keep the last part of each name, and as many folders as tell it from its namesakes."""
    namesakes = defaultdict(set)
    for name in names:
        namesakes[name.name].add(name.parts)
    depth = {}
    for last, group in namesakes.items():
        depth[last] = 1
        while len({parts[-depth[last] :] for parts in group}) < len(group):
            depth[last] += 1
    # A space would end the ID in a line of `ID WORD WORD ...`.
    tails = (PurePath(*name.parts[-depth[name.name] :]) for name in names)
    return [re.sub(r"\s", "_", composed(tail)) for tail in tails]


def folded(name: str) -> str:
    """Normalise a name as a file system that ignores case and the form of accents does."""
    return unicodedata.normalize("NFC", name).casefold()


def unlisted(listing: Path) -> Path:
    """Make a path that can never exist, for an utterance whose file a listing lacks."""
    return listing / "(not listed)"


def possible_listings(root: Path) -> Iterator[tuple[Path, str]]:
    """Yield a text file, or those under a folder, whatever their names, each with its start."""
    files = find_files(root, ("",)) if root.is_dir() else [root]
    files = [file for file in files if not file.name.lower().endswith(_NEVER_LISTINGS)]
    crowds = Counter(file.parent for file in files)
    for file in files:
        if crowds[file.parent] <= _MOST_LISTINGS and file.is_file():
            head = ""
            with suppress(InputError):
                head = read_head(file)
            if head and "\0" not in head:
                yield file, head


class Locator:
    """A relative path starts from the listing's folder, one above it, or the working directory."""

    # Unlike pathlib, os.path copes with a name that is too long.
    exists = staticmethod(os.path.isfile)

    def __init__(self, listing: Path, subfolders: tuple[str, ...] = ()) -> None:
        folder = listing.parent
        above = [Path(os.path.normpath(folder / ("../" * up))) for up in range(1, _LEVELS + 1)]
        inside = (folder / name for name in subfolders)
        self._starts = [folder, *inside, *above[:1], Path(), *above[1:]]
        self._names: dict[Path, dict[str, str]] = {}

    def __call__(self, written: str) -> Path:
        """Return the file; or, if there is none, where it was expected."""
        written = written.replace("\0", "")
        for find in (self._exactly, self._loosely):
            for start in self._starts:
                if found := find(start, written):
                    # One start serves a whole listing, or a namesake could pass for a lost file.
                    if not written.startswith(("/", "~")):
                        self._starts = [start]
                    return found
        return self._starts[0] / written

    def _exactly(self, start: Path, written: str) -> Path | None:
        return file if self.exists(file := start / written) else None

    def _loosely(self, start: Path, written: str) -> Path | None:
        """Find a file as Windows or macOS would: with backslashes, in any case or accent form."""
        name = PurePath(os.path.expanduser(written.replace("\\", "/")))  # noqa: PTH111
        found = start
        for part in name.parts:
            if part in ("..", name.anchor):
                found /= part
                continue
            names = self._listing(found)
            if not (actual := names.get(part) or names.get(folded(part))):
                return None
            found /= actual
        return found if self.exists(found) else None

    def _listing(self, folder: Path) -> dict[str, str]:
        """List a folder's names, by each spelling that they answer to."""
        if folder not in self._names:
            try:
                names = sorted(path.name for path in folder.iterdir())
            except OSError:
                names = []
            audio = (name for name in names if name.lower().endswith(SUFFIXES))
            arrays = (name for name in names if name.lower().endswith(".npy"))
            self._names[folder] = {
                **{folded(name.rpartition(".")[0]): name for name in (*arrays, *audio)},
                **{folded(name): name for name in names},
                **{name: name for name in names},
            }
        return self._names[folder]


class RecordingIndex:
    """Finds the recording that a key names: an ID, or a path with or without its extension."""

    def __init__(self, top: Path, reading: Reading) -> None:
        self.files = list(recordings_by_name(top, reading).values())
        self._holders = {folder for file in self.files for folder in file.parents}
        self._folder_names = {folded(file.parent.name) for file in self.files}
        self._by_name = defaultdict(list)
        for file in self.files:
            self._by_name[folded(file.stem)].append(file)

    def named(self, key: str, listing: Path, locate: Locator) -> list[Path]:
        """Return the best fits, from the nearest folder above the listing that has recordings."""
        written = folded(key.replace("\\", "/"))
        *folders, name = RECORDING_ENDING.sub("", written).split("/")
        if RECORDING_ENDING.search(written) and locate.exists(file := locate(key)):
            return [file]
        if not (namesakes := self._by_name.get(name)):
            return []
        home = next((each for each in listing.parents if each in self._holders), PurePath())

        def fit(file: Path) -> tuple[int, bool]:
            pairs = zip(reversed(folders), reversed(file.parent.parts), strict=False)
            same = [mine == folded(its) for mine, its in pairs]
            return (same + [False]).index(False), file.parent.name in AUDIO_FOLDERS

        fits = {file: fit(file) for file in namesakes if file.is_relative_to(home)}
        best = max(fits.values(), default=(0, False))
        # Another speaker's file of the same name must not pass for one that is lost.
        is_lost = folders and folders[-1] in self._folder_names and not best[0]
        return [] if is_lost else [file for file in fits if fits[file] == best]
