"""Kaldi's matrices of features, in archives: text, binary or compressed."""

import math
import mmap
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.utterances import KaldiMatrix

MAX_VALUES = 1 << 27

_LOCATION = re.compile(r"(?P<file>.+?)(?::(?P<offset>\d{1,18}))?(?:\[(?P<ranges>[\d:, ]+)\])?")
_RANGE = re.compile(r"\s*(?:(\d{1,18}):(\d{1,18})|:)\s*")
_KEY = re.compile(rb"\s*(\S{1,4096}) ")
_BINARY = re.compile(rb"\0B(FM|DM|CM|CM2|CM3) ")
_TEXT = re.compile(rb"\s*\[([^\[\]]*)\]")
_BLANK = re.compile(rb"\s*\Z")
_ITEMS = {b"FM": "<f4", b"DM": "<f8", b"CM": "u1", b"CM2": "<u2", b"CM3": "u1"}
_ROWS_OVERSHOOT = 3  # Kaldi allows it, because ranges are worked out from rounded times

Matrix = Float[np.ndarray, "frames dim"]


def parse_location(text: str) -> tuple[str, KaldiMatrix] | None:
    """Read `file:offset[first:last,first:last]`, in which only the file is needed."""
    if not (fields := _LOCATION.fullmatch(text)):
        return None
    ranges: list[range | None] = []
    for part in fields["ranges"].split(",") if fields["ranges"] else ():
        if not (ends := _RANGE.fullmatch(part)) or len(ranges) == 2:
            return None
        ranges.append(range(int(ends[1]), int(ends[2]) + 1) if ends[1] else None)
    return fields["file"], KaldiMatrix(int(fields["offset"] or 0), *ranges)


def read_matrix(path: Path, where: KaldiMatrix) -> Matrix:
    with _mapped(path) as data:
        frames, _ = _matrix(data, where.offset, path)
    rows, columns = where.rows, where.columns
    for wanted, size in ((rows, len(frames) + _ROWS_OVERSHOOT), (columns, frames.shape[1])):
        if wanted is not None and wanted.stop > size:
            raise InputError(f"the range goes past a matrix of shape {frames.shape}", path)
    frames = frames if rows is None else frames[rows.start : rows.stop]
    frames = frames if columns is None else frames[:, columns.start : columns.stop]
    if not frames.size:
        raise InputError("the features are empty", path)
    if not np.isfinite(frames).all():
        raise InputError("holds values that are NaN or infinite", path)
    return np.ascontiguousarray(frames)


def list_archive(path: Path) -> list[tuple[str, KaldiMatrix]]:
    """List each key of an archive, and where its matrix is."""
    entries, position = [], 0
    with _mapped(path) as data:
        while not _BLANK.match(data, position):
            if not (key := _KEY.match(data, position)):
                raise InputError(f"is damaged: expected a key at byte {position}", path)
            entries.append((key[1].decode(errors="replace"), KaldiMatrix(key.end())))
            _, position = _matrix(data, key.end(), path)
    return entries


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    try:
        if not path.stat().st_size:
            raise InputError("the archive is empty", path)
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield data
    except OSError as error:
        raise unreadable(path, error) from error


def _matrix(data: mmap.mmap, start: int, path: Path) -> tuple[Matrix, int]:
    """Read the matrix that starts at a byte, and return the byte after it too."""
    try:
        with np.errstate(all="ignore"):
            if binary := _BINARY.match(data, start):
                return _binary(data, binary.end(), binary[1], path)
            if text := _TEXT.match(data, start):
                rows = [fields for line in text[1].splitlines() if (fields := line.split())]
                return np.array(rows or [[]], np.float32), text.end()
    except (ValueError, struct.error):
        raise InputError(f"the matrix at byte {start} is damaged or cut short", path) from None
    raise InputError(f"is cut short, or has no matrix of features at byte {start}", path)


def _binary(data: mmap.mmap, position: int, token: bytes, path: Path) -> tuple[Matrix, int]:
    def take(item: str, *shape: int) -> np.ndarray:
        nonlocal position
        start, position = position, position + math.prod(shape) * np.dtype(item).itemsize
        if min(shape) < 0 or position > len(data):
            raise ValueError
        if math.prod(shape) > MAX_VALUES:
            cause = f"a matrix of shape {shape} is over the limit of {MAX_VALUES:,} values"
            raise Unsupported(cause, "cut it into utterances", path)
        return np.frombuffer(data[start:position], item).reshape(shape)

    if token in (b"FM", b"DM"):
        rows, columns = struct.unpack("<xixi", take("u1", 10).data)
        return take(_ITEMS[token], rows, columns).astype(np.float32), position
    lowest, width, rows, columns = struct.unpack("<ffii", take("u1", 16).data)

    def spread(codes: np.ndarray) -> np.ndarray:
        return lowest + codes.astype(np.float32) * np.float32(width / np.iinfo(codes.dtype).max)

    if token != b"CM":
        return spread(take(_ITEMS[token], rows, columns)), position
    quartiles = spread(take("<u2", columns, 4))
    return _between_quartiles(take("u1", columns, rows), quartiles), position


def _between_quartiles(
    codes: UInt8[np.ndarray, "dim frames"], quartiles: Float[np.ndarray, "dim 4"]
) -> Matrix:
    """Decompress columns whose bytes 0, 64, 192 and 255 are their extremes and quartiles."""
    knots = np.array([0, 64, 192, 255], np.float32)
    piece = (codes > 64).astype(np.intp) + (codes > 192)
    low, high = (np.take_along_axis(quartiles, piece + step, axis=1) for step in (0, 1))
    return (low + (high - low) * (codes - knots[piece]) / np.diff(knots)[piece]).T
