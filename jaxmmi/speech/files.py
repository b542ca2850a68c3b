"""Files and folders: listing them, and writing them whole and never over a user's own work."""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import quote

from jaxmmi.errors import InputError

PARTIAL = ".partial"
WRITTEN = ".jaxmmi-written"
"""A hidden file beside a command's outputs. It has the SHA-256 and the name of each."""

_REMOTE = {"gs", "gcs", "s3", "s3a", "az", "abfs", "abfss", "hdfs", "hf", "http", "https", "ftp"}

_guard: ContextVar["_Guard | None"] = ContextVar("guard", default=None)


def check_local(path: Path | str) -> None:
    """Refuse a URL, which would be taken for a folder named `gs:`. A `Path` has lost one slash."""
    url = re.match(r"([a-z][a-z0-9+.-]+):(//?)", str(path), re.IGNORECASE)
    if url and (url[2] == "//" or url[1].lower() in _REMOTE):
        cause = "is a URL, and jaxmmi reads and writes only local paths; use a folder on a disk"
        raise InputError(cause, f"{url[1]}://{str(path)[url.end() :]}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to make a file or a folder. It becomes `path` if the block succeeds.

    A block that leaves nothing there leaves `path` as it was.
    """
    check_local(path)
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _discard(partial)  # left by a process that was killed
        try:
            yield partial
            if partial.is_dir():
                remove_folder(path)
                partial.rename(path)
            elif partial.exists():
                if guard := _guard.get():
                    guard.record(path, partial)
                partial.replace(path)
        finally:
            _discard(partial)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path) from error


def _discard(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def is_full(error: BaseException | None) -> bool:
    """Say whether a lack of space is behind an error. Libraries pass on only its wording."""
    if error is None:
        return False
    said = (os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
    return any(said) or is_full(error.__cause__)


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def remove_file(path: Path) -> None:
    """Remove a file if it is there. Within `guarded`, it must be one that could be replaced."""
    if guard := _guard.get():
        guard.check(path)
    path.unlink(missing_ok=True)


def remove_folder(folder: Path) -> None:
    """Remove a folder if it is there, so that no part of it is ever left under its name."""
    doomed = folder.with_name(f".{folder.name}.removed")
    shutil.rmtree(doomed, ignore_errors=True)
    if folder.exists():
        shutil.rmtree(folder.rename(doomed))


@contextmanager
def guarded(
    outputs: Iterable[Path], inputs: Iterable[Path | None] = (), folders: Iterable[Path] = ()
) -> Iterator[None]:
    """Run a command's work, unless its outputs would replace something of the user's.

    An output may replace only an empty file, or one that a guarded block wrote and nobody has
    changed since, and never an input. Each is checked on entry, so that a refusal comes before the
    work, and again when this thread writes it through `replacing`.

    Args:
        outputs: The files that the block may write or remove.
        inputs: The files that the command reads, by any path or link. None is passed over.
        folders: Folders in which every file is an output, for names that are not known yet.
    """
    outputs, folders = list(outputs), list(folders)
    guard = _Guard(outputs, inputs, folders)
    for folder in {*(path.parent for path in outputs), *folders}:
        _check_writable(folder)
    within = (path for folder in folders for path in folder.rglob("[!.]*") if not path.is_dir())
    for path in (*outputs, *within):
        guard.check(path)
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)


class _Guard:
    def __init__(
        self, outputs: list[Path], inputs: Iterable[Path | None], folders: list[Path]
    ) -> None:
        self._outputs = set(map(_located, outputs))
        self._folders = {Path(os.path.realpath(folder)) for folder in folders}
        self._inputs = {_inode(path) for path in inputs if path and os.access(path, os.F_OK)}
        self._records: dict[Path, set[bytes]] = {}

    def check(self, path: Path) -> None:
        """Raise `InputError` if `path` may not be replaced."""
        real = _located(path)
        try:
            if not (real.is_symlink() or real.exists()):
                return
            if real.is_dir():
                cause = "is a folder, and the output is a file; give the file's name"
            elif real.exists() and _inode(real) in self._inputs:
                cause = "is an input of this command, and would be overwritten; write elsewhere"
            elif real.is_symlink() or not real.is_file() or not self._is_unchanged_output(real):
                cause = (
                    "would be overwritten, and jaxmmi did not write it or it has changed since; "
                    "move or remove it, or write elsewhere"
                )
            else:
                return
        except OSError as error:
            cause = f"cannot be written: {error.strerror or error}"
        raise InputError(cause, path)

    def record(self, path: Path, contents: Path) -> None:
        """Note an output before it is put in place, so that a killed command can be run again."""
        real = _located(path)
        if real not in self._outputs and self._folders.isdisjoint(real.parents):
            return
        self.check(path)
        line, known = _record_line(real.name, contents), self._record(real.parent)
        if line not in known:
            known.add(line)
            with (real.parent / WRITTEN).open("ab") as file:  # commands may share a folder
                file.write(line + b"\n")

    def _is_unchanged_output(self, path: Path) -> bool:
        return not path.stat().st_size or _record_line(path.name, path) in self._record(path.parent)

    def _record(self, folder: Path) -> set[bytes]:
        if folder not in self._records:
            path = folder / WRITTEN
            self._records[folder] = set(path.read_bytes().splitlines() if path.exists() else ())
        return self._records[folder]


def _located(path: Path) -> Path:
    """Resolve a path, except for a link at its end, which is what would be replaced."""
    return Path(os.path.realpath(path.parent), path.name)


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _record_line(name: str, contents: Path) -> bytes:
    with contents.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"{digest}  {quote(os.fsencode(name))}".encode()


def _check_writable(folder: Path) -> None:
    real = Path(os.path.realpath(folder))
    nearest = next(each for each in (real, *real.parents) if os.access(each, os.F_OK))
    if not nearest.is_dir():
        raise InputError(f"cannot be written: {nearest} is not a folder", folder)
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot be written: {os.strerror(errno.EACCES)}", folder)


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
