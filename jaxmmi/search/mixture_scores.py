"""Gaussian mixtures scored on the host, one state and a few frames at a time.

This repeats `NaturalMixtures.__call__`, for speed. A search needs only some of the states, and
learns which only inside compiled code, which cannot call JAX.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.kernels import at, inner_kernel, subroutine
from jaxmmi.models.gaussians import ABSENT
from jaxmmi.search import vectors
from jaxmmi.search.vectors import WIDTH, Vector, exp_below_zero, filled, larger, log_above_one

WINDOW = 2 * WIDTH
"""Frames at once. With fewer, a large model's time goes to reading it from memory."""

_GROUP = 4  # Gaussians at once: as many sums as keep a processor's multipliers busy


class HostMixtures(NamedTuple):
    """Each state's Gaussians, in groups. In a group, row d has θ for x_d and then for x_d², and the
    last row starts with the constants."""

    first_group: Int[np.ndarray, " states+1"]
    groups: Float[np.ndarray, "groups dim+1 2*_GROUP"]
    best_only: bool


NO_MIXTURES = HostMixtures(np.zeros(1, np.int32), np.zeros((0, 0, 0), np.float32), False)


def host_mixtures(
    natural: Float[np.ndarray, "states mix 2*dim+1"], best_only: bool
) -> HostMixtures:
    states, mix, powers = natural.shape
    dim = powers // 2
    padded = np.zeros((states, mix + -mix % _GROUP, 2, dim + 1), np.float32)
    padded[:, :, 0, dim] = ABSENT
    padded[:, :mix, 0, dim] = natural[..., 0]
    padded[:, :mix, :, :dim] = natural[..., 1:].reshape(states, mix, 2, dim)
    groups = padded.reshape(states, -1, _GROUP, 2, dim + 1).transpose(0, 1, 4, 3, 2)
    wanted = groups[:, :, dim, 0].max(axis=-1) > ABSENT / 2
    wanted[:, 0] = True
    first = np.append(0, np.cumsum(wanted.sum(axis=1))).astype(np.int32)
    kept = np.ascontiguousarray(groups[wanted]).reshape(-1, dim + 1, 2 * _GROUP)
    return HostMixtures(first, kept, best_only)


def by_dimension(features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "dim padded"]:
    """Lay out the features as `score_window` reads them, with the last frame repeated."""
    frames, dim = features.shape
    # Rows an odd number of cache lines apart do not evict each other.
    columns = np.empty((dim, (((frames + WINDOW) // WIDTH + 1) | 1) * WIDTH), np.float32)
    columns[:, :frames] = features.T
    columns[:, frames:] = features[-1:].T if frames else 0
    return columns


@subroutine
def _score_vector(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    state: int,
    frame: int,
) -> Vector:
    dim, theta = len(columns), mixtures.groups
    top, total = filled(2 * ABSENT), filled(0.0)
    for number in range(mixtures.first_group[state], mixtures.first_group[state + 1]):
        n = at(number)
        a, b = filled(theta[n, dim, 0]), filled(theta[n, dim, 1])
        c, d = filled(theta[n, dim, 2]), filled(theta[n, dim, 3])
        for row in range(dim):
            x = vectors.load(columns, row, frame)
            a = a + (theta[n, row, 0] + theta[n, row, 4] * x) * x
            b = b + (theta[n, row, 1] + theta[n, row, 5] * x) * x
            c = c + (theta[n, row, 2] + theta[n, row, 6] * x) * x
            d = d + (theta[n, row, 3] + theta[n, row, 7] * x) * x
        best = larger(larger(larger(a, b), larger(c, d)), top)
        first = exp_below_zero(a - best) + exp_below_zero(b - best)
        second = exp_below_zero(c - best) + exp_below_zero(d - best)
        top, total = best, total * exp_below_zero(top - best) + (first + second)
    return top if mixtures.best_only else top + log_above_one(total)


@inner_kernel
def score_window(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    state: int,
    frame: int,
    out: Float[np.ndarray, "states width"],
    place: int,
) -> None:
    """Write a state's log-likelihoods on WINDOW frames, from `frame` on, at `out[state, place]`."""
    for step in range(0, WINDOW, WIDTH):
        vectors.store(
            out, state, place + step, _score_vector(mixtures, columns, state, frame + step)
        )


@inner_kernel
def _score_all(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    out: Float[np.ndarray, "states width"],
) -> None:
    for state in range(len(out)):
        for frame in range(0, out.shape[1], WINDOW):
            score_window(mixtures, columns, state, frame, out, frame)


def score_all(
    mixtures: HostMixtures, features: Float[np.ndarray, "frames dim"]
) -> Float[np.ndarray, "frames states"]:
    frames = len(features)
    out = np.empty((len(mixtures.first_group) - 1, frames + -frames % WINDOW), np.float32)
    _score_all(mixtures, by_dimension(features), out)
    return out[:, :frames].T
