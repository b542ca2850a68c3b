"""Writing HTK's feature files."""

import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.formats.atomic import write_bytes
from jaxmmi.formats.htk_features import _BASE_KINDS, _QUALIFIERS

FRAME_PERIOD = 10_000_000 // FRAMES_PER_SECOND
"""In HTK's unit of time, 100 ns."""


def write_htk_features(path: Path, frames: Float[np.ndarray, "frames dim"], kind: str) -> None:
    """Big-endian and uncompressed, with no checksum."""
    base, *qualifiers = kind.split("_")
    code = _BASE_KINDS.index(base) + sum(_QUALIFIERS[letter] for letter in qualifiers)
    header = struct.pack(">IIHH", len(frames), FRAME_PERIOD, 4 * frames.shape[1], code)
    write_bytes(path, header + frames.astype(">f4").tobytes())
