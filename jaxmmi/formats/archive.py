"""Our own binary files: named arrays with a JSON header, in safetensors. Loading runs no code."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import write_bytes
from jaxmmi.formats.versioned_json import FORMAT, check_format

# Format 2 adds fields of text to records. A reader of format 1 would pass over them, and so give a
# PLP model MFCCs. Files with no such field stay at format 1.
_TEXT, _TEXT_FORMAT = ":text", 2


def write_archive(
    path: Path, arrays: Mapping[str, Any], header: Mapping[str, Any], checksum: bool = False
) -> None:
    """A `checksum` is for files that travel. Opening one then reads all of it."""
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    version = _TEXT_FORMAT if any(name.endswith(_TEXT) for name in arrays) else FORMAT
    content = {"format": version, **header}
    if checksum:
        content["checksum"] = _checksum(contiguous, content)
    write_bytes(path, save(contiguous, {"jaxmmi": json.dumps(content)}))


def _checksum(arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> int:
    layout = [(name, arrays[name].dtype.str, arrays[name].shape) for name in sorted(arrays)]
    total = zlib.crc32(json.dumps([header, layout]).encode())
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total


class Archive(NamedTuple):
    header: dict[str, Any]
    file: Any

    def __call__(self, name: str) -> np.ndarray:
        return self.file.get_tensor(name)


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Arrays are read only when they are asked for."""
    try:
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {}).get("jaxmmi", "{}"))
            check_format(header, path, _TEXT_FORMAT)
            if (written := header.pop("checksum", None)) is not None:
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                if written != _checksum(arrays, header):
                    raise InputError("is damaged: its checksum does not match", path)
            yield Archive(header, file)
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except (SafetensorError, OSError, json.JSONDecodeError) as error:
        raise InputError(f"is damaged, or was not written by jaxmmi ({error})", path) from error


def is_whole(path: Path) -> bool:
    """Whether the file is as long as its header says."""
    try:
        with safe_open(path, "np"):
            return True
    except SafetensorError:
        return False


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
    """The inverse of `record_arrays`, for a named tuple type. Text may be left at its default."""
    if kind is str:
        return archive(name + _TEXT).tobytes().decode(errors="replace")
    if not _is_record(kind):
        return kind(archive(name)) if kind in (int, float) else archive(name)
    hints = kind.__annotations__
    stored = (
        key
        for key in kind._fields
        if hints[key] is not str or f"{name}.{key}{_TEXT}" in archive.file.keys()  # noqa: SIM118
    )
    return kind(**{key: read_record(archive, hints[key], f"{name}.{key}") for key in stored})


def record_lengths(archive: Archive, kind: Any, name: str) -> list[int]:
    """Of the arrays that `read_record` would read. An older file may hold others too."""
    if not _is_record(kind):
        return archive.file.get_slice(name).get_shape()[:1]
    fields = kind.__annotations__.items()
    return [size for key, hint in fields for size in record_lengths(archive, hint, f"{name}.{key}")]
