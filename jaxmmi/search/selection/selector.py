"""What every way of selecting has in common: scoring a Gaussian, and the chain's statistics."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import inner_kernel, subroutine
from jaxmmi.inference.chain import Chain
from jaxmmi.models.gaussians import GaussianMixtures

_VECTOR = 8
_LINE = 64  # bytes that the cache fetches at once
_CHUNK = 256  # frames whose choices are held at a time
_UNSEEN = 14.0  # a term this far below the best adds under 1e-6 to a frame's total

Frames = Float[np.ndarray, "frames powers"]


class Table(NamedTuple):
    """The Gaussians that are present. A score is θ · [1, x, x²], and includes the state's prior."""

    parameters: Float[np.ndarray, "gaussians powers"]
    state: Int[np.ndarray, " gaussians"]
    # A tuple's length is part of its type, so Numba unrolls the loops over a row's vectors.
    vectors: tuple[int, ...]


class Chosen(NamedTuple):
    gaussian: Int[np.ndarray, "frames budget"]
    score: Float[np.ndarray, "frames budget"]


@subroutine
def gaussian_score(table: Table, gaussian: int, powers: Float[np.ndarray, " powers"]) -> float:
    row, score = table.parameters[gaussian], np.float32(0)
    for index in range(len(table.vectors) * _VECTOR):
        score += row[index] * powers[index]
    return score


class _Sums(NamedTuple):
    log_total: Float[np.ndarray, " frames"]
    counts: Float[np.ndarray, "gaussians powers"]
    of_state: Float[np.ndarray, " states"]  # all 0 between frames
    near: Int[np.ndarray, " budget"]
    share: Float[np.ndarray, " budget"]


@inner_kernel
def _add_frames(
    table: Table,
    frames: Frames,
    chosen: Chosen,
    scale: float,
    best_only: bool,
    negligible: float,
    sums: _Sums,
) -> None:
    """Equation 1 of Povey and Woodland (1999), over the chosen Gaussians alone."""
    log_total, counts, of_state, near, share = sums
    for frame in range(len(frames)):
        gaussian, score, powers = chosen.gaussian[frame], chosen.score[frame], frames[frame]
        top, count, total = score[0], 0, 0.0
        for slot in range(len(score)):
            top = max(top, score[slot])
        least = top - _UNSEEN / min(scale, 1.0)
        for slot in range(len(score)):
            near[count] = slot
            count += score[slot] > least
        for index in range(count):
            share[index] = np.exp(np.float64(score[near[index]] - top))
            near[index] = gaussian[near[index]]
        if best_only or scale != 1:
            _through_states(table.state, near[:count], share, scale, best_only, of_state)
        for index in range(count):
            total += share[index]
        log_total[frame] = scale * top + np.log(total)
        for index in range(count):
            if share[index] > negligible * total:
                row, posterior = counts[near[index]], np.float32(share[index] / total)
                for power in range(len(row)):
                    row[power] += posterior * powers[power]


@subroutine
def _through_states(
    state: Int[np.ndarray, " gaussians"],
    near: Int[np.ndarray, " n"],
    share: Float[np.ndarray, " budget"],
    scale: float,
    best_only: bool,
    of_state: Float[np.ndarray, " states"],
) -> None:
    """Raise each state's sum, or its best term, to the power `scale`, and share that out."""
    for index in range(len(near)):
        so_far = of_state[state[near[index]]]
        of_state[state[near[index]]] = (
            max(so_far, share[index]) if best_only else so_far + share[index]
        )
    for index in range(len(near)):
        whole = of_state[state[near[index]]]
        if share[index] == 0 or (best_only and share[index] != whole):
            share[index] = 0
            continue
        share[index] = share[index] / whole * whole**scale
        if best_only:  # a tie has one winner
            of_state[state[near[index]]] = 0
    for gaussian in near:
        of_state[state[gaussian]] = 0


def _aligned_zeros(rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    """No vector then straddles two lines of the cache."""
    room = np.zeros(rows * width + _LINE, np.float32)
    first = -room.ctypes.data % _LINE // room.itemsize
    return room[first : first + rows * width].reshape(rows, width)


class Selector(ABC):
    """Scores `budget` Gaussians on each frame. Threads may share it."""

    def __init__(self, mixtures: GaussianMixtures, chain: Chain, budget: int) -> None:
        self._present, self._chain = np.asarray(mixtures.weights) > 0, chain
        self._best_only = mixtures.best_only
        natural = np.asarray(mixtures.prepared().parameters)[self._present]
        state, (self.count, self._width) = np.nonzero(self._present)[0], natural.shape
        vectors = -(-self._width // _VECTOR)
        parameters = _aligned_zeros(self.count, vectors * _VECTOR)
        parameters[:, : self._width] = natural
        parameters[:, 0] += np.asarray(chain.log_priors)[state] / chain.scale
        self.table = Table(parameters, state.astype(np.int32), (0,) * vectors)
        self.means = np.asarray(mixtures.means)[self._present]
        self.variances = np.asarray(mixtures.variances)[self._present]
        self.budget = min(budget, self.count)

    @abstractmethod
    def choose(self, chunks: Iterable[Frames]) -> Iterator[tuple[Frames, Chosen]]:
        """Each chunk of consecutive frames, with its choices."""

    def room_for(self, frames: Frames) -> Chosen:
        shape = len(frames), self.budget
        return Chosen(np.empty(shape, np.int32), np.empty(shape, np.float32))

    def powers(self, features: Float[np.ndarray, "frames dim"]) -> Frames:
        frames = _aligned_zeros(len(features), self.table.parameters.shape[1])
        frames[:, 0], frames[:, 1 : self._width] = 1, np.hstack([features, features**2])
        return frames

    def statistics(
        self, features: Float[np.ndarray, "frames dim"], negligible: float
    ) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, "states mix 2*dim+1"]]:
        """The chain's log total on each frame, and each Gaussian's Σγ, Σγx and Σγx²."""
        log_total, counts = np.empty(len(features)), _aligned_zeros(*self.table.parameters.shape)
        scratch = np.zeros(len(self._present)), np.empty(self.budget, np.int32)
        shares, starts = np.empty(self.budget), range(0, len(features), _CHUNK)
        chunks = (self.powers(features[start : start + _CHUNK]) for start in starts)
        options = float(self._chain.scale), self._best_only, negligible
        for start, (frames, chosen) in zip(starts, self.choose(chunks), strict=True):
            sums = _Sums(log_total[start:], counts, *scratch, shares)
            _add_frames(self.table, frames, chosen, *options, sums)
        by_state = np.zeros((*self._present.shape, self._width), np.float32)
        by_state[self._present] = counts[:, : self._width]
        return log_total, by_state
