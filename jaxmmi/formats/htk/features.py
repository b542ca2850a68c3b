"""HTK's feature files, and the script files that list them."""

import os
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from jaxmmi.errors import InputError, unreadable
from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.formats.atomic import write_bytes
from jaxmmi.formats.htk.names import split_names, utterance_name
from jaxmmi.formats.problems import Problem, Unsupported, report
from jaxmmi.formats.text import read_lines

FRAME_PERIOD = 10_000_000 // FRAMES_PER_SECOND
"""In HTK's unit of time, 100 ns."""

_BASE_KINDS = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
_BASE_BITS, _COMPRESSED, _CHECKSUM = 0o77, 0o2000, 0o10000
# In the order in which HTK spells them.
_QUALIFIERS = {
    "E": 0o100,
    "D": 0o400,
    "N": 0o200,
    "A": 0o1000,
    "T": 0o100000,
    "Z": 0o4000,
    "0": 0o20000,
    "V": 0o40000,
}
_HEADER_BYTES = 12
_CHECKSUM_MODULUS = 36897

_SCRIPT_LINE = re.compile(
    r"(?:(?P<name>[^=]+)=)?(?P<file>.+?)(?:\[\s*(\d{1,18})\s*,\s*(\d{1,18})\s*\])?"
)


class ScriptEntry(NamedTuple):
    name: str
    path: Path
    frames: range | None = None  # None for the whole file


def canonical_kind(kind: str) -> str | None:
    """A parameter kind as HTK spells it, less the storage qualifiers; None if it is not one."""
    base, *qualifiers = kind.upper().split("_")
    if base not in _BASE_KINDS or not set(qualifiers) <= {*_QUALIFIERS, "C", "K"}:
        return None
    return "_".join([base, *(letter for letter in _QUALIFIERS if letter in qualifiers)])


def read_script(path: Path) -> list[ScriptEntry]:
    """Read lines of `file` or `name=file[first,last]`. Paths are left as they are written."""
    return list(read_numbered_script(path).values())


def read_numbered_script(path: Path) -> dict[int, ScriptEntry]:
    """The same, by the numbers of their lines."""
    entries = {}
    first_line: dict[str, int] = {}
    for number, line in read_lines(path):
        entry = _script_entry(" ".join(split_names(line)) if line[0] in "\"'" else line)
        if entry is None:
            report(InputError("expected a file, or name=file[first,last] in order", path, number))
        elif entry.name in first_line:
            cause = f"the utterance {entry.name} is already on line {first_line[entry.name]}"
            report(Problem(cause, "remove or rename one of them", path, number))
        else:
            entries[number], first_line[entry.name] = entry, number
    if not entries:
        raise InputError("lists no files", path)
    return entries


def _script_entry(line: str) -> ScriptEntry | None:
    # A folder's name may hold "=". Unlike pathlib, os.path copes with a name that is too long.
    if os.path.isfile(line):  # noqa: PTH113
        return ScriptEntry(utterance_name(line), Path(line))
    if not (fields := _SCRIPT_LINE.fullmatch(line)):
        return None
    name, file, first, last = fields.groups()
    frames = None if first is None else range(int(first), int(last) + 1)
    if frames is not None and not frames:
        return None
    return ScriptEntry(utterance_name(name or file), Path(file), frames)


def read_htk_features(entry: ScriptEntry) -> tuple[Float[np.ndarray, "frames dim"], str]:
    """The frames and their canonical kind."""
    path = entry.path
    try:
        if path.stat().st_size < _HEADER_BYTES:
            raise InputError("too short to be an HTK feature file", path)
        # Mapped, because many entries may each take a little of one long recording.
        data = np.asarray(np.memmap(path, np.uint8, "r"))
    except OSError as error:
        raise unreadable(path, error) from error
    order, rows, row_bytes, code = _header(data, path)
    base = _BASE_KINDS[code & _BASE_BITS]
    kind = "_".join([base, *(letter for letter, bit in _QUALIFIERS.items() if code & bit)])
    if base in ("WAVEFORM", "IREFC", "DISCRETE") or code & _QUALIFIERS["V"]:
        raise Unsupported(f"the parameter kind {kind} is not supported", "convert it", path)
    body = data[_HEADER_BYTES:][: rows * row_bytes].reshape(rows, row_bytes)

    # A compressed file starts with a scale and an offset, which take up four rows.
    stored, item = (body[4:], "i2") if code & _COMPRESSED else (body, "f4")
    if not len(stored) or row_bytes % np.dtype(item).itemsize:
        raise InputError("holds no whole frames", path)
    if entry.frames is not None:
        if entry.frames.stop > len(stored):
            cause = f"{entry.name} ends at frame {entry.frames[-1]}, past the last of {len(stored)}"
            raise InputError(cause, path)
        stored = stored[entry.frames.start : entry.frames.stop]
    elif code & _CHECKSUM and order == ">":  # the sum is defined on HTK's own byte order
        checksum = int.from_bytes(body.tobytes(), "big") % _CHECKSUM_MODULUS
        if checksum != int.from_bytes(data[-2:].tobytes(), "big"):
            raise InputError("damaged: the checksum does not match", path)

    frames = stored.view(order + item).astype(np.float32)
    if code & _COMPRESSED:
        scale, offset = body[:4].reshape(2, -1).view(order + "f4")
        with np.errstate(all="ignore"):
            frames = (frames + offset) / scale
    if not np.isfinite(frames).all():
        raise InputError("holds values that are NaN or infinite", path)
    return frames, kind


def _header(data: UInt8[np.ndarray, " bytes"], path: Path) -> tuple[str, int, int, int]:
    """The byte order, rows, bytes per row and kind. The right order explains the file's size."""
    for order in "><":
        rows, _, row_bytes, code = struct.unpack_from(order + "IIHH", data.data)
        size = _HEADER_BYTES + rows * row_bytes + (2 if code & _CHECKSUM else 0)
        if size == len(data) and row_bytes and code & _BASE_BITS < len(_BASE_KINDS):
            return order, rows, row_bytes, code
    raise InputError("cut short, or not an HTK feature file: its header and size disagree", path)


def write_htk_features(path: Path, frames: Float[np.ndarray, "frames dim"], kind: str) -> None:
    """Big-endian and uncompressed, with no checksum."""
    base, *qualifiers = kind.split("_")
    code = _BASE_KINDS.index(base) + sum(_QUALIFIERS[letter] for letter in qualifiers)
    header = struct.pack(">IIHH", len(frames), FRAME_PERIOD, 4 * frames.shape[1], code)
    write_bytes(path, header + frames.astype(">f4").tobytes())
