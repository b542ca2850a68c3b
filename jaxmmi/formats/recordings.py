"""Names for audio files: how a transcript finds its recording, and IDs where there are none."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePath

from jaxmmi.formats.audio import SUFFIXES, find_audio


def audio_by_name(folder: Path) -> dict[str, Path]:
    """The recordings under a folder, by their relative path without its suffix."""
    worst_first = sorted(find_audio(folder), key=lambda path: -SUFFIXES.index(path.suffix.lower()))
    return {composed(path.relative_to(folder).with_suffix("")): path for path in worst_first}


def composed(path: PurePath) -> str:
    """A path as `read_text` would spell it. File names from macOS have decomposed accents."""
    return unicodedata.normalize("NFC", path.as_posix())


def folder_speakers(files: Sequence[Path], ids: Sequence[str]) -> list[str]:
    """For a listing that names no speakers: a folder is a speaker, unless it holds them all."""
    folders = [file.parent for file in files]
    return short_ids(folders) if len(set(folders)) > 1 else list(ids)


def short_ids(names: Sequence[PurePath]) -> list[str]:
    """The last part of each name, with as many folders in front as tell it from its namesakes."""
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
