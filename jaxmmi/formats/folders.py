"""Listing the files of a folder, without the strays that operating systems leave."""

import os
from pathlib import Path

from jaxmmi.errors import InputError


def find_files(folder: Path, endings: tuple[str, ...], recursive: bool = True) -> list[Path]:
    """The files whose names end so in any case, sorted. Hidden files and folders are left out."""

    def refuse(error: OSError) -> None:
        if Path(error.filename).name != "lost+found":
            raise InputError(f"cannot be listed: {error.strerror}", error.filename) from error

    found: list[Path] = []
    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        # Corpora are often put together from links, which may form a loop.
        real = os.path.realpath(parent)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if recursive and not name.startswith("."))
        found += (
            Path(parent, name)
            for name in names
            if name.lower().endswith(endings) and not name.startswith(".")
        )
    return sorted(found)


def or_compressed(*endings: str) -> tuple[str, ...]:
    return tuple(ending + suffix for ending in endings for suffix in ("", ".gz", ".xz"))
