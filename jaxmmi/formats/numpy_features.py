"""Features in NumPy's `.npy` files, a row for each frame."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.corpus.corpus import NumpyFrames
from jaxmmi.errors import InputError, unreadable
from jaxmmi.formats.problems import Unsupported

SUFFIX = ".npy"

_ROWS_OVERSHOOT = 50  # as with audio, a segment may pass the end by half a second


def read_array(path: Path, where: NumpyFrames) -> Float[np.ndarray, "frames dim"]:
    """Read some rows of a file as float32. An array of Python objects is never unpickled."""
    try:
        stored = np.lib.format.open_memmap(path, "r")
    except FileNotFoundError as error:
        raise InputError("the file of features is missing", path) from error
    except OSError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # a damaged header can fail anywhere in Python's own parser
        raise InputError(f"is truncated, or not an array of numbers ({error})", path) from error
    if stored.ndim == 3 and len(stored) == 1:  # a batch of one
        stored = stored[0]
    if stored.ndim != 2 or stored.dtype.kind not in "fiu":
        cause = f"holds an array of {stored.dtype} with shape {stored.shape}"
        raise Unsupported(cause, "save real numbers, with a row for each frame", path)
    if (where.stop or 0) > len(stored) + _ROWS_OVERSHOOT or where.start < 0:
        raise InputError(f"the segment is outside the file's {len(stored):,} frames", path)
    with np.errstate(over="ignore"):
        frames = np.array(stored[where.start : where.stop], np.float32, order="C")
    if not frames.size:
        raise InputError("the features are empty", path)
    if not np.isfinite(frames).all():
        raise InputError("holds values that are NaN or infinite", path)
    return frames
