"""Helpers for ragged data that is kept in flat NumPy arrays."""

import numpy as np
from jaxtyping import Int

NONE = -1
"""An absent index: no word, no HMM, no state."""


def offsets(counts: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " groups+1"]:
    """Find where each group starts if groups of these sizes lie end to end, and then the total."""
    starts = np.zeros(len(counts) + 1, np.int32)
    np.cumsum(counts, out=starts[1:])
    return starts


def ranges(
    starts: Int[np.ndarray, " groups"], counts: Int[np.ndarray, " groups"]
) -> Int[np.ndarray, " total"]:
    """Concatenate `arange(start, start + count)` over the groups."""
    first = offsets(counts)
    return np.repeat(starts - first[:-1], counts) + np.arange(first[-1], dtype=np.int32)
