"""Our own binary files: named arrays with a JSON header, in safetensors. Loading runs no code."""

import json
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


def write_archive(path: Path, arrays: Mapping[str, Any], header: Mapping[str, Any]) -> None:
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_bytes(path, save(contiguous, {"jaxmmi": json.dumps({"format": FORMAT, **header})}))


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
            check_format(header, path)
            yield Archive(header, file)
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except (SafetensorError, OSError, json.JSONDecodeError) as error:
        raise InputError(f"is damaged, or was not written by jaxmmi ({error})", path) from error


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def record_arrays(record: Any, name: str) -> dict[str, np.ndarray]:
    """The arrays of nested named tuples, by their dotted names."""
    if not _is_record(record):
        return {name: np.asarray(record)}
    fields = (record_arrays(value, f"{name}.{key}") for key, value in record._asdict().items())
    return {key: array for arrays in fields for key, array in arrays.items()}


def read_record(archive: Archive, kind: Any, name: str) -> Any:
    """The inverse of `record_arrays`, for a named tuple type."""
    if not _is_record(kind):
        return kind(archive(name)) if kind in (int, float) else archive(name)
    hints = kind.__annotations__
    return kind(*(read_record(archive, hints[key], f"{name}.{key}") for key in kind._fields))
