"""Time derivatives of features."""

import numpy as np
from jaxtyping import Float


def add_deltas(features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames 3*dim"]:
    """The features, their slopes, and the slopes of those, as HTK computes them."""
    deltas = _slopes(features)
    return np.concatenate([features, deltas, _slopes(deltas)], axis=1)


def _slopes(features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames dim"]:
    """The least-squares slope over two frames on each side, with the edge frames repeated."""
    first, last = features[:1], features[-1:]
    padded = np.concatenate([first, first, features, last, last])
    return (padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10
