"""Listing the files of a folder, without the strays that operating systems leave."""

import os
from pathlib import Path

from jaxmmi.errors import InputError


def find_files(folder: Path, endings: tuple[str, ...], recursive: bool = True) -> list[Path]:
    """List the files with these endings in any case, sorted, without hidden ones."""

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


def subfolders(folder: Path) -> list[Path]:
    """List the readable folders in a folder, sorted, without hidden ones."""
    _, names, _ = next(os.walk(folder), ("", [], []))
    found = (folder / name for name in sorted(names) if not name.startswith("."))
    return [path for path in found if os.access(path, os.R_OK | os.X_OK)]


def find_near(path: Path, endings: tuple[str, ...]) -> list[Path]:
    """Find files with these endings: `path` itself, or those up to two levels below it."""
    if path.is_file():
        return [path] if path.name.lower().endswith(endings) else []
    children = subfolders(path)
    folders = [path, *children, *(each for child in children for each in subfolders(child))]
    found = (file for folder in folders for file in find_files(folder, endings, False))
    return list({file.resolve(): file for file in reversed(list(found))}.values())[::-1]


def or_compressed(*endings: str) -> tuple[str, ...]:
    return tuple(ending + suffix for ending in endings for suffix in ("", ".gz", ".xz", ".bz2"))
