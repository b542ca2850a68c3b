"""HTK's feature files, their parameter kinds such as MFCC_0_D_A_Z, and script files."""

import os
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND, TICKS_PER_SECOND
from jaxmmi.speech.features.projection import deltas
from jaxmmi.speech.files import write_bytes
from jaxmmi.speech.formats.htk.names import split_names, utterance_name
from jaxmmi.speech.formats.problems import Problem, Unsupported, report
from jaxmmi.speech.formats.text import read_lines

BASE_KINDS = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
"""In the order of their codes in a file's header."""

QUALIFIERS = {
    "E": 0o100,  # log energy
    "D": 0o400,  # deltas
    "N": 0o200,  # no static energy
    "A": 0o1000,  # accelerations
    "T": 0o100000,  # third differences
    "Z": 0o4000,  # zero mean
    "0": 0o20000,  # C0
    "V": 0o40000,  # VQ indices
}
"""Their bits in a file's header, in the order in which HTK spells them."""

WINDOWS = ("DELTAWINDOW", "ACCWINDOW", "THIRDWINDOW")

"""HTK's unit of time is 100 ns."""

USUAL_PERIOD = TICKS_PER_SECOND // 100


FRAME_PERIOD = TICKS_PER_SECOND // FRAMES_PER_SECOND
"""In HTK's unit of time, 100 ns."""

_REAL_PERIODS = range(20_000, 1_000_001)  # 2 ms to 100 ms

_BASE_BITS, _COMPRESSED, _CHECKSUM = 0o77, 0o2000, 0o10000
_HEADER_BYTES = 12
_CHECKSUM_MODULUS = 36897

_SCRIPT_LINE = re.compile(
    r"(?:(?P<name>[^=]+)=)?(?P<file>.+?)(?:\[\s*(\d{1,18})\s*,\s*(\d{1,18})\s*\])?"
)


class TargetKind(NamedTuple):
    """HTK's TARGETKIND, with the frame period and the settings for computing differences.

    As text it is the kind and then any of those settings that is not at its default, as in
    `MFCC_D_A_0 DELTAWINDOW=3 SIMPLEDIFFS=T`. A model's file records its features in that form.
    """

    kind: str = ""  # empty for the kind that is stored
    windows: tuple[int, ...] = (2, 2, 2)
    simple_differences: bool = False
    period: int = USUAL_PERIOD  # TARGETRATE

    def __str__(self) -> str:
        pairs = zip(WINDOWS, self.windows, strict=True)
        settings = [f"{key}={window}" for key, window in pairs if window != 2]
        settings += ["SIMPLEDIFFS=T"] * self.simple_differences
        settings += [f"TARGETRATE={self.period}"] * (self.period != USUAL_PERIOD)
        return " ".join([self.kind, *settings]) if self.kind else ""

    @classmethod
    def parse(cls, text: str) -> "TargetKind":
        """The inverse of `str`. Raises ValueError for anything else."""
        if not text:
            return cls()
        name, *fields = text.upper().split()
        settings = dict(field.partition("=")[::2] for field in fields)
        windows = tuple(int(settings.pop(key, 2)) for key in WINDOWS)
        simple = settings.pop("SIMPLEDIFFS", "F") in ("T", "TRUE")
        period = int(settings.pop("TARGETRATE", USUAL_PERIOD))
        if not (kind := canonical_kind(name)) or settings or min(*windows, period) < 1:
            raise ValueError(f"{text!r} is not a parameter kind, such as MFCC_0_D_A")
        return cls(kind, windows, simple, period)


def canonical_kind(kind: str) -> str | None:
    """A parameter kind as HTK spells it, less the storage qualifiers; None if it is not one."""
    base, *qualifiers = kind.upper().split("_")
    if base not in BASE_KINDS or not set(qualifiers) <= {*QUALIFIERS, "C", "K"}:
        return None
    return "_".join([base, *(letter for letter in QUALIFIERS if letter in qualifiers)])


def _parts(kind: str) -> tuple[str, set[str]]:
    base, *qualifiers = kind.split("_")
    return base, set(qualifiers)


def _orders(qualifiers: set[str]) -> int:
    """How many blocks of differences follow the static coefficients."""
    return len(qualifiers & {"D", "A", "T"})


def can_convert(source: str, target: str) -> bool:
    """Whether `convert_kind` can make the second kind from the first."""
    (base, have), (target_base, want) = _parts(source), _parts(target)
    return source == target or (
        base == target_base
        and want - have <= {"D", "A", "T", "Z", "N"}
        and not have & {"N", "V"}
        and ("Z" in want or "Z" not in have)
        and all(set("DAT"[: _orders(each)]) <= each for each in (have, want))
        and ("N" not in want or ("D" in want and len(want & {"E", "0"}) == 1))
    )


def convert_kind(
    frames: Float[np.ndarray, "frames dim"], source: str, target: TargetKind
) -> Float[np.ndarray, "frames new_dim"]:
    """Convert one utterance as HTK does on loading it.

    A frame holds its coefficients, then C0, then the energy, and then each order of differences of
    all those. C0, energy and differences that the target lacks are dropped, and missing differences
    are computed. _Z subtracts the utterance's mean from every static value but the energy, and _N
    drops the last static value.

    Raises:
        ValueError: if there is no such conversion, or the frames cannot be of the `source` kind.
    """
    if source == target.kind:
        return frames
    if not can_convert(source, target.kind):
        raise ValueError(f"holds {source}, from which {target.kind} cannot be made")
    have, want = _parts(source)[1], _parts(target.kind)[1]
    extras = [letter for letter in "0E" if letter in have]
    width, remainder = divmod(frames.shape[1], 1 + _orders(have))
    if remainder or width < len(extras):
        raise ValueError(f"has dimension {frames.shape[1]}, which is impossible for {source}")

    blocks = np.split(frames, 1 + _orders(have), axis=1)[: 1 + _orders(want)]
    kept = np.array([True] * (width - len(extras)) + [letter in want for letter in extras])
    if not kept.all():
        blocks = [blocks[0][:, kept]]
    for window in target.windows[len(blocks) - 1 : _orders(want)]:
        blocks.append(deltas(blocks[-1], window, target.simple_differences))
    if "Z" in want - have:
        mean = blocks[0].mean(axis=0, dtype=np.float64)
        if "E" in want:
            mean[-1] = 0
        blocks[0] = blocks[0] - mean
    if "N" in want:
        blocks[0] = blocks[0][:, :-1]
    return np.concatenate(blocks, axis=1, dtype=np.float32)


class HtkFeatures(NamedTuple):
    """An utterance's frames, and their parameter kind as HTK spells it."""

    frames: Float[np.ndarray, "frames dim"]
    kind: str


class ScriptEntry(NamedTuple):
    """A line of a script file: an utterance's name, its file, and its frames in that file."""

    name: str
    path: Path
    frames: range | None = None  # None for the whole file


def read_script(path: str | Path) -> list[ScriptEntry]:
    """Read lines of `file` or `name=file[first,last]`. Paths are left as they are written."""
    return list(read_numbered_script(Path(path)).values())


def read_numbered_script(path: Path) -> dict[int, ScriptEntry]:
    """Read the entries of a script file, by the numbers of their lines."""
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


def read_htk_features(source: str | Path | ScriptEntry, kind: str = "") -> HtkFeatures:
    """Read a feature file: plain or compressed, and in either byte order.

    Args:
        source: a file, or an entry from `read_script`, which may be part of a file.
        kind: a parameter kind to convert to, as HTK's TARGETKIND does: `MFCC_0_D_A_Z` adds deltas
            and accelerations to `MFCC_0`, and removes the utterance's mean. Other settings of
            HTK's may follow, as in `MFCC_0_D DELTAWINDOW=3`. By default nothing is converted.

    Returns:
        The frames, in float32, and their kind.
    """
    entry = source if isinstance(source, ScriptEntry) else ScriptEntry("", Path(source))
    stored = _read_stored(entry)
    return _converted(stored, kind, entry.path) if kind else stored


def read_for_model(entry: ScriptEntry, kind: str) -> HtkFeatures:
    """Read features, converted to a front end's `kind` if they can be."""
    stored = _read_stored(entry)
    convertible = can_convert(stored.kind, kind.partition(" ")[0])
    return _converted(stored, kind, entry.path) if convertible else stored


def _converted(stored: HtkFeatures, kind: str, path: Path) -> HtkFeatures:
    try:
        target = TargetKind.parse(kind)
        if target.period != FRAME_PERIOD and target.period != (period := _period(path)):
            raise ValueError(f"has a frame period of {period}, where {target} is needed")
        return HtkFeatures(convert_kind(*stored, target), str(target))
    except ValueError as error:
        raise Unsupported(str(error), "convert the features with HCopy", path) from None


def read_frame_rate(path: str | Path) -> float:
    """Read the frames per second of a feature file.

    Converters often leave the period at 0, 1 or 1 ms, so one outside 2 to 100 ms counts as 10 ms.
    """
    return TICKS_PER_SECOND / _period(Path(path))


def with_frame_period(kind: str, path: Path) -> str:
    """Add the frame period of a feature file to a front end's `kind`."""
    return str(TargetKind.parse(kind)._replace(period=_period(path)))


def _period(path: Path) -> int:
    period = _header(_mapped(path), path)[2]
    return period if period in _REAL_PERIODS else FRAME_PERIOD


def _mapped(path: Path) -> UInt8[np.ndarray, " bytes"]:
    """Mapped and not read, because many entries may each take a little of one long recording."""
    try:
        if path.stat().st_size < _HEADER_BYTES:
            raise InputError("too short to be an HTK feature file", path)
        return np.asarray(np.memmap(path, np.uint8, "r"))
    except OSError as error:
        raise unreadable(path, error) from error


def _read_stored(entry: ScriptEntry) -> HtkFeatures:
    path = entry.path
    data = _mapped(path)
    order, rows, _, row_bytes, code = _header(data, path)
    base = BASE_KINDS[code & _BASE_BITS]
    kind = "_".join([base, *(letter for letter, bit in QUALIFIERS.items() if code & bit)])
    if base in ("WAVEFORM", "IREFC", "DISCRETE") or code & QUALIFIERS["V"]:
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
    return HtkFeatures(frames, kind)


def _header(data: UInt8[np.ndarray, " bytes"], path: Path) -> tuple[str, int, int, int, int]:
    """Read the byte order, rows, period, row size and kind. The right order fits the size."""
    for order in "><":
        rows, period, row_bytes, code = struct.unpack_from(order + "IIHH", data.data)
        size = _HEADER_BYTES + rows * row_bytes + (2 if code & _CHECKSUM else 0)
        if size == len(data) and row_bytes and code & _BASE_BITS < len(BASE_KINDS):
            return order, rows, period, row_bytes, code
    raise InputError("cut short, or not an HTK feature file: its header and size disagree", path)


def write_htk_features(
    path: str | Path,
    frames: Float[np.ndarray, "frames dim"],
    kind: str = "USER",
    frame_rate: float = FRAMES_PER_SECOND,
) -> None:
    """Write a feature file of this parameter kind: big-endian, uncompressed and with no checksum.

    HTK drops the static energy only on loading, so a kind with _N is stored without that
    qualifier, and with zeros for the energy. Reading it with `kind` gives the frames back.
    """
    frames = np.asarray(frames)
    base, *qualifiers = TargetKind.parse(kind).kind.split("_")
    if "N" in qualifiers:
        qualifiers.remove("N")
        blocks = 1 + len({"D", "A", "T"} & set(qualifiers))
        frames = np.insert(frames, frames.shape[1] // blocks, 0, axis=1)
    code = BASE_KINDS.index(base) + sum(QUALIFIERS[letter] for letter in qualifiers)
    period = round(TICKS_PER_SECOND / frame_rate)
    header = struct.pack(">IIHH", len(frames), period, 4 * frames.shape[1], code)
    write_bytes(Path(path), header + frames.astype(">f4").tobytes())
