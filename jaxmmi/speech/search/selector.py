"""Gaussian selection on the host: distances between Gaussians, exact scoring, and VQ shortlists.

`Selector.statistics` is what frame discrimination runs on a CPU by default. It repeats the formula
of `ZeroMemory`, since it is four times as fast there even when it scores every Gaussian
(`python -m experiments.selection` measures both). Polynomials stand in for the C library's exp and
erfc, which take one number at a time.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import Chebyshev, Polynomial
from scipy.cluster.vq import kmeans2, vq
from scipy.special import erfcx

from jaxmmi.denominators.frame import ZeroMemory
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.speech.kernels import inner_kernel, subroutine

VECTOR = 8  # floats. Rows are padded to a multiple

_KNEE = np.float32(3)
_FARTHEST = np.float32(32)  # exp(-32) is nothing beside the terms that it is added to
_SQUARINGS = 5


_ZERO, _HALF, _ONE, _TINY = np.array([0, 0.5, 1, 1e-12], np.float32)
_SMALLEST = np.finfo(np.float64).tiny

_LINE = 64  # bytes that the cache fetches at once
_CHUNK = 128  # frames whose choices are held at a time

Powers = Float[np.ndarray, "frames powers"]

_BRANCHES = 16  # at each level, which makes 256 codewords


def _coefficients(fit: Chebyshev) -> Float[np.ndarray, " terms"]:
    return fit.convert(kind=Polynomial).coef[::-1].astype(np.float32)


_TAIL = _coefficients(
    Chebyshev.interpolate(lambda t: erfcx(_KNEE * (1 / t - 1) / np.sqrt(2)) / (2 * t), 8, (0, 1))
)
_DECAY = _coefficients(
    Chebyshev.interpolate(lambda x: np.exp(-x / 2**_SQUARINGS), 6, (0, float(_FARTHEST)))
)


@subroutine
def scaled_tail(x: np.float32) -> np.float32:
    """The mass of a standard normal above x ≥ 0, divided by exp(-x²/2)."""
    t, value = _KNEE / (_KNEE + x), np.float32(0)
    for index in range(len(_TAIL)):
        value = value * t + _TAIL[index]
    return value * t


@subroutine
def exp_minus(x: np.float32) -> np.float32:
    """exp(-x), for x ≥ 0."""
    x, value = min(x, _FARTHEST), np.float32(0)
    for index in range(len(_DECAY)):
        value = value * x + _DECAY[index]
    for _ in range(_SQUARINGS):
        value *= value
    return value


class Shapes(NamedTuple):
    """Gaussians laid out for computing distances.

    The dimensions are padded to whole SIMD vectors with standard normals, which add no distance.
    """

    rows: Float[np.ndarray, "gaussians 4 dim"]  # μ, σ, 1/σ and log σ
    by_overlap: bool  # else by divergence


def shapes_of(
    means: Float[np.ndarray, "gaussians dim"],
    variances: Float[np.ndarray, "gaussians dim"],
    by_overlap: bool,
) -> Shapes:
    padding = [(0, 0), (0, -means.shape[1] % VECTOR)]
    deviations = np.sqrt(np.pad(variances, padding, constant_values=1))
    rows = [np.pad(means, padding), deviations, 1 / deviations, np.log(deviations)]
    return Shapes(np.stack(rows, axis=1, dtype=np.float32), by_overlap)


@subroutine
def _overlap(
    ratio: np.float32, log_ratio: np.float32, apart: np.float32
) -> tuple[np.float32, np.float32]:
    """∫ min(g, h) as `factor` exp(-`exponent`), so that distant means do not underflow.

    g's deviation is `ratio` ≤ 1 times h's, and the means are `apart` of h's deviations. The two
    cross where z² - w² = -2 log ratio, with z and w = ratio z - apart in g's and h's own units.
    The lower is h between those two points, and g outside. With equal variances one is at -∞.
    """
    narrowing, excess = max(_ONE - ratio * ratio, _TINY), -(log_ratio + log_ratio)
    root = max(ratio * apart + np.sqrt(apart * apart + narrowing * excess), _TINY)
    z_near, z_far = (apart * apart + excess) / root, root / narrowing
    w_near, w_far = ratio * z_near - apart, ratio * z_far + apart
    exponent, far_exponent = _HALF * w_near * w_near, _HALF * w_far * w_far
    far = exp_minus(far_exponent - exponent) * (ratio * scaled_tail(z_far) - scaled_tail(w_far))
    outside, inside = ratio * scaled_tail(z_near) + far, scaled_tail(abs(w_near))
    if w_near > _ZERO:  # h's mean lies between the crossings
        return _ONE + exp_minus(exponent) * (outside - inside), _ZERO
    return outside + inside, exponent


@subroutine
def _overlap_distance(
    g: Float[np.ndarray, "4 dim"], h: Float[np.ndarray, "4 dim"], factors: Float[np.ndarray, " dim"]
) -> float:
    """δ = Σ_d -log ∫ min(g_d, h_d): Povey and Woodland (1999), section 3.1."""
    exponents, product = _ZERO, 1.0
    for d in range(len(factors)):
        inverse = min(g[2, d], h[2, d])
        ratio, apart = min(g[1, d], h[1, d]) * inverse, abs(g[0, d] - h[0, d]) * inverse
        factors[d], exponent = _overlap(ratio, -abs(g[3, d] - h[3, d]), apart)
        exponents += exponent
    for d in range(len(factors)):
        product *= factors[d]
    return exponents - np.log(max(product, _SMALLEST))


@subroutine
def _divergence(g: Float[np.ndarray, "4 dim"], h: Float[np.ndarray, "4 dim"]) -> float:
    """KL(g‖h) + KL(h‖g)"""
    total = _ZERO
    for d in range(g.shape[1]):
        apart, widths = g[0, d] - h[0, d], g[1, d] * h[2, d] - h[1, d] * g[2, d]
        total += widths * widths + apart * apart * (g[2, d] * g[2, d] + h[2, d] * h[2, d])
    return _HALF * total


@inner_kernel
def distances_from(
    shapes: Shapes,
    one: int,
    others: Int[np.ndarray, " n"],
    scratch: Float[np.ndarray, " dim"],
    out: Float[np.ndarray, " n"],
) -> None:
    for index in range(len(others)):
        g, h = shapes.rows[one], shapes.rows[others[index]]
        out[index] = _overlap_distance(g, h, scratch) if shapes.by_overlap else _divergence(g, h)


def distances(shapes: Shapes, one: int, others: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    out, scratch = np.empty(len(others), np.float32), np.empty_like(shapes.rows[0, 0])
    distances_from(shapes, int(one), others.astype(np.int32), scratch, out)
    return out


class Table(NamedTuple):
    """The Gaussians that are present. A score is θ · [1, x, x²], and includes the state's prior."""

    parameters: Float[np.ndarray, "gaussians powers"]
    # A tuple's length is part of its type, so Numba unrolls the loops over a row's vectors.
    vectors: tuple[int, ...]


class Chosen(NamedTuple):
    """The Gaussians selected on each frame, as rows of the `Table`, and their scores."""

    gaussian: Int[np.ndarray, "frames budget"]  # unsigned, so Numba skips the test for below 0
    score: Float[np.ndarray, "frames budget"]


@subroutine
def gaussian_score(table: Table, gaussian: int, powers: Float[np.ndarray, " powers"]) -> np.float32:
    """Compute θ · [1, x, x²] for one Gaussian and one frame."""
    # A copy of `NaturalMixtures.components`, for speed: each score decides which is needed next.
    # Unlike the loop in `search.acoustics`, this one has a fixed length and is unrolled.
    row, score = table.parameters[gaussian], np.float32(0)
    for index in range(len(table.vectors) * VECTOR):
        score += row[index] * powers[index]
    return score


@inner_kernel
def _scale_by_state(
    state: Int[np.ndarray, " gaussians"],
    chosen: Chosen,
    scale: float,
    best_only: bool,
    of_state: Float[np.ndarray, " states"],
) -> None:
    """Apply the acoustic scale to each state's likelihood, and not to each of its Gaussians.

    The scores change in place, so that a state's chosen Gaussians sum to its likelihood to the
    power `scale`. With `best_only`, its best Gaussian takes all of that. `of_state` is work space.
    """
    for frame in range(len(chosen.score)):
        gaussian, score = chosen.gaussian[frame], chosen.score[frame]
        for one in gaussian:
            of_state[state[one]] = -np.inf
        for slot, one in enumerate(gaussian):
            terms = of_state[state[one]], np.float64(score[slot])
            of_state[state[one]] = max(*terms) if best_only else np.logaddexp(*terms)
        for slot, one in enumerate(gaussian):
            whole = of_state[state[one]]
            if not best_only:
                score[slot] += (scale - 1) * whole
            elif score[slot] == whole:
                score[slot], of_state[state[one]] = scale * whole, np.inf  # a tie has one winner
            else:
                score[slot] = -np.inf


@inner_kernel
def _accumulate(
    frames: Powers,
    chosen: Chosen,
    best: Float[np.ndarray, " frames"],
    negligible: float,
    log_total: Float[np.ndarray, " frames"],
    counts: Float[np.ndarray, "gaussians powers"],
) -> None:
    """Compute equation 1 of Povey and Woodland (1999), over the chosen Gaussians.

    It writes each frame's `log_total`, and adds posterior · [1, x, x²] to the `counts` of each
    Gaussian whose posterior is above `negligible`. It overwrites `chosen.score`.
    """
    # The log-sum-exp is written out for speed: its exponentials also give the posteriors.
    for frame in range(len(frames)):
        gaussian, likelihood, powers = chosen.gaussian[frame], chosen.score[frame], frames[frame]
        top, total = best[frame], np.float32(0)
        for slot in range(len(likelihood)):
            likelihood[slot] = exp_minus(top - likelihood[slot])
            total += likelihood[slot]
        log_total[frame], least = top + np.log(total), np.float32(negligible * total)
        for slot in range(len(likelihood)):
            if likelihood[slot] > least:
                row, posterior = counts[gaussian[slot]], likelihood[slot] / total
                for power in range(len(row)):
                    row[power] += posterior * powers[power]


def _aligned_zeros(rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    """Make zeros that start on a cache line, so that no SIMD vector straddles two lines."""
    buffer = np.zeros(rows * width + _LINE, np.float32)
    first = -buffer.ctypes.data % _LINE // buffer.itemsize
    return buffer[first : first + rows * width].reshape(rows, width)


class Selector(ABC):
    """Scores `budget` Gaussians on each frame, by default all. Threads may share it."""

    def __init__(self, mixtures: GaussianMixtures, weights: ZeroMemory, budget: int = 0) -> None:
        self._present, self._weights = np.asarray(mixtures.weights) > 0, weights
        self._best_only = mixtures.best_only
        natural = np.asarray(mixtures.prepared().parameters)[self._present]
        state, (self.count, self._width) = np.nonzero(self._present)[0], natural.shape
        vectors = -(-self._width // VECTOR)
        parameters = _aligned_zeros(self.count, vectors * VECTOR)
        parameters[:, : self._width] = natural
        parameters[:, 0] += np.asarray(weights.log_priors)[state] / weights.scale
        self.table, self._state = Table(parameters, (0,) * vectors), state
        self.means = np.asarray(mixtures.means)[self._present]
        self.variances = np.asarray(mixtures.variances)[self._present]
        self.budget = min(budget or self.count, self.count)

    @abstractmethod
    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        """Give each chunk of consecutive frames, with the Gaussians chosen on it."""

    def empty_choices(self, frames: Powers) -> Chosen:
        shape = len(frames), self.budget
        return Chosen(np.empty(shape, np.uint32), np.empty(shape, np.float32))

    def powers(self, features: Float[np.ndarray, "frames dim"]) -> Powers:
        frames = _aligned_zeros(len(features), self.table.parameters.shape[1])
        dim = features.shape[1]
        frames[:, 0], frames[:, 1 : dim + 1] = 1, features
        frames[:, dim + 1 : 2 * dim + 1] = features**2
        return frames

    def statistics(
        self, features: Float[np.ndarray, "frames dim"], negligible: float
    ) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, "states mix 2*dim+1"]]:
        """Compute each frame's denominator log total, and each Gaussian's Σγ, Σγx and Σγx²."""
        log_total, counts = np.empty(len(features)), _aligned_zeros(*self.table.parameters.shape)
        of_state = np.empty(len(self._present))
        starts, scale = range(0, len(features), _CHUNK), float(self._weights.scale)
        chunks = (self.powers(features[start : start + _CHUNK]) for start in starts)
        for start, (frames, chosen) in zip(starts, self.choose(chunks), strict=True):
            if self._best_only or scale != 1:
                _scale_by_state(self._state, chosen, scale, self._best_only, of_state)
            best = chosen.score.max(axis=1)
            _accumulate(frames, chosen, best, negligible, log_total[start:], counts)
        by_state = np.zeros((*self._present.shape, self._width), np.float32)
        by_state[self._present] = counts[:, : self._width]
        return log_total, by_state

    def log_likelihood(self, features: Float[np.ndarray, "frames dim"]) -> float:
        """Compute the denominator's mean log-likelihood per frame, over the chosen Gaussians."""
        return float(self.statistics(features, negligible=1.0)[0].mean())


class ExactScoring(Selector):
    """Scores every Gaussian on every frame.

    It is for a CPU, where XLA is slow to accumulate only the Gaussians with large posteriors.
    """

    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        gaussian = np.tile(np.arange(self.count, dtype=np.uint32), (_CHUNK, 1))
        for frames in chunks:
            yield frames, Chosen(gaussian, frames @ self.table.parameters.T)


def _centres(points: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "centres dim"]:
    """Find centres by k-means. Each is the nearest to at least one point."""
    centres = np.unique(points, axis=0)
    if len(centres) > _BRANCHES:
        with warnings.catch_warnings(action="ignore"):  # of empty clusters
            centres, _ = kmeans2(points, _BRANCHES, 20, minit="++", seed=0)
    return centres[np.unique(vq(points, centres)[0])]


@inner_kernel
def _score(table: Table, frames: Powers, chosen: Chosen) -> None:
    for frame in range(len(frames)):
        for slot, gaussian in enumerate(chosen.gaussian[frame]):
            chosen.score[frame, slot] = gaussian_score(table, gaussian, frames[frame])


class Shortlists(Selector):
    """The codewords cluster the means, in units of the average deviation. Each lists the Gaussians
    that score best on it. Finding a frame's codeword is not counted in the budget."""

    def __init__(self, mixtures: GaussianMixtures, weights: ZeroMemory, budget: int) -> None:
        super().__init__(mixtures, weights, budget)
        self._deviation = np.sqrt(self.variances.mean(axis=0))
        points = self.means / self._deviation
        self._coarse = _centres(points)
        branch = vq(points, self._coarse)[0]
        self._fine = [_centres(points[branch == each]) for each in range(len(self._coarse))]
        self._ranked = [self._ranking(codewords) for codewords in self._fine]

    def _ranking(self, codewords: Float[np.ndarray, "n dim"]) -> Int[np.ndarray, "n gaussians"]:
        scores = self.powers(codewords * self._deviation) @ self.table.parameters.T
        return np.argsort(-scores, axis=1, kind="stable").astype(np.int32)

    def choose(self, chunks: Iterable[Powers]) -> Iterator[tuple[Powers, Chosen]]:
        for frames in chunks:
            points = frames[:, 1 : len(self._deviation) + 1] / self._deviation
            chosen, branch = self.empty_choices(frames), vq(points, self._coarse)[0]
            for each in np.unique(branch):
                codeword = vq(points[branch == each], self._fine[each])[0]
                chosen.gaussian[branch == each] = self._ranked[each][codeword, : self.budget]
            _score(self.table, frames, chosen)
            yield frames, chosen
