"""Our own files: JSON, and named arrays in safetensors. Each has a format, and holds no code."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.files import write_bytes, write_text

FORMAT = 1


# Format 2 adds fields of text to records. A reader of format 1 would pass over them, and so give a
# PLP model MFCCs. Files with no such field stay at format 1.
_TEXT, _TEXT_FORMAT = ":text", 2

# The files whose checksums this process has verified, each by its status at the time.
_verified: dict[Path, tuple[int, ...]] = {}


class DamagedFile(InputError):
    """A stored file is cut short, or does not hold what was written to it."""


def check_format(header: object, path: Path, newest: int = FORMAT) -> None:
    version = header.get("format") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise DamagedFile("was not written by jaxmmi", path)
    if version > newest:
        raise InputError(f"has format {version}, and needs a newer jaxmmi than this one", path)


def write_json(path: Path, content: Mapping[str, Any], checksum: bool = True) -> None:
    """Write a file atomically. One that people may edit goes without a `checksum`."""
    stored = {"format": FORMAT, **content}
    if checksum:
        stored["checksum"] = _checksum(stored)
    write_text(path, json.dumps(stored, indent=1) + "\n")


def read_json(
    path: Path, remedy: str = "restore it, or remove it", newest: int = FORMAT
) -> dict[str, Any]:
    """The content, verified against the file's checksum if it has one."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from error
    except json.JSONDecodeError as error:
        raise DamagedFile(f"is damaged ({error.msg}); {remedy}", path, error.lineno) from None
    except UnicodeDecodeError:
        raise DamagedFile(f"is damaged (it is not text); {remedy}", path) from None
    check_format(content, path, newest)
    if "checksum" in content and content.pop("checksum") != _checksum(content):
        raise DamagedFile(f"is damaged (its checksum does not match); {remedy}", path)
    return content


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def write_archive(
    path: Path, arrays: Mapping[str, Any], header: Mapping[str, Any], checksum: bool = True
) -> None:
    """Write arrays and a header atomically, with a checksum of both unless that is turned off."""
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    version = _TEXT_FORMAT if any(name.endswith(_TEXT) for name in arrays) else FORMAT
    content = {"format": version, **header}
    if checksum:
        content["checksum"] = array_checksum(contiguous, contiguous.__getitem__, content)
    write_bytes(path, save(contiguous, {"jaxmmi": json.dumps(content)}))
    _verified[path] = _status(path)


def _status(path: Path) -> tuple[int, int, int, int]:
    """Give the parts of a file's status that change whenever the file does."""
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def array_checksum(
    names: Iterable[str], read: Callable[[str], np.ndarray], header: Mapping[str, Any]
) -> int:
    """The CRC-32 of a header, and of the names, types, shapes and values of some arrays."""
    arrays = {name: np.asarray(read(name), order="C") for name in sorted(names)}
    layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    total = zlib.crc32(json.dumps([header, layout]).encode())
    for array in arrays.values():
        total = zlib.crc32(array.reshape(-1).view(np.uint8).data, total)
    return total


class Archive(NamedTuple):
    """An open file. Calling it with a name reads that array."""

    header: dict[str, Any]
    file: Any
    written_checksum: int | None = None  # None if the file has none

    def __call__(self, name: str) -> np.ndarray:
        return self.file.get_tensor(name)

    def checksum(self) -> int:
        """Compute the checksum of what the file holds now, by reading all of it."""
        return array_checksum(self.file.keys(), self.file.get_tensor, self.header)


@contextmanager
def open_archive(path: Path, newest: int = _TEXT_FORMAT) -> Iterator[Archive]:
    """Verify a file, unless this process wrote or verified it, and read its arrays only when asked.

    A file is refused if its format is later than the `newest` that the caller can read.
    """
    try:
        status = _status(path)
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {}).get("jaxmmi", "{}"))
            written = header.pop("checksum", None) if isinstance(header, dict) else None
            archive = Archive(header, file, written)
            if written is not None and _verified.get(path) != status:
                if written != archive.checksum():
                    raise DamagedFile("is damaged: its checksum does not match", path)
                _verified[path] = status
            check_format(header, path, newest)
            yield archive
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except (SafetensorError, json.JSONDecodeError) as error:
        raise DamagedFile(f"is damaged, or was not written by jaxmmi ({error})", path) from error
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from error


def read_array(path: Path, name: str) -> np.ndarray:
    """Read one array. A header can take longer, so that of a verified file is passed over."""
    with suppress(OSError):
        if _verified.get(path) == _status(path):
            with safe_open(path, "np") as file:
                return file.get_tensor(name)
    with open_archive(path) as archive:
        return archive(name)


def is_whole(path: Path) -> bool:
    """Whether a file has its full length, and matches its checksum if it has one."""
    _verified.pop(path, None)
    try:
        with open_archive(path):
            return True
    except DamagedFile:
        return False


def content_checksum(path: Path) -> int:
    """Equal for two files with the same header and arrays, whether or not they store a checksum."""
    with open_archive(path) as archive:
        written = archive.written_checksum
        return archive.checksum() if written is None else written


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def record_arrays(record: Any, name: str) -> dict[str, np.ndarray]:
    """The arrays of nested named tuples, by their dotted names."""
    if isinstance(record, str):
        return {name + _TEXT: np.frombuffer(record.encode(), np.uint8)}
    if not _is_record(record):
        return {name: np.asarray(record)}
    fields = (
        record_arrays(value, f"{name}.{key}")
        for key, value in record._asdict().items()
        if not (isinstance(value, str) and value == record._field_defaults.get(key))
    )
    return {key: array for arrays in fields for key, array in arrays.items()}


def read_record(archive: Archive, kind: Any, name: str) -> Any:
    """The inverse of `record_arrays`, for a named tuple type. An absent field has its default."""
    if kind is str:
        return archive(name + _TEXT).tobytes().decode(errors="replace")
    if not _is_record(kind):
        return kind(archive(name)) if kind in (int, float) else archive(name)
    hints = kind.__annotations__
    optional = [key for key in kind._field_defaults if not _is_record(hints[key])]
    names = set(archive.file.keys()) if optional else set()
    stored = (
        key
        for key in kind._fields
        if key not in optional or names & {f"{name}.{key}", f"{name}.{key}{_TEXT}"}
    )
    return kind(**{key: read_record(archive, hints[key], f"{name}.{key}") for key in stored})


def record_lengths(archive: Archive, kind: Any, name: str) -> list[int]:
    """Give the lengths of the arrays that `read_record` would read, without reading them."""
    if not _is_record(kind):
        return archive.file.get_slice(name).get_shape()[:1]
    fields = kind.__annotations__.items()
    return [size for key, hint in fields for size in record_lengths(archive, hint, f"{name}.{key}")]
