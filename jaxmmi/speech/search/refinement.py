"""Scoring a lattice again, by what the search cannot afford or cannot know.

A lattice has about a dozen states on a frame, and its phones have their lengths. So here each
Gaussian has a full covariance, each phone pays for its duration, and the features are first shifted
to fit the best path, which takes out what is peculiar to one recording.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.models.acoustic import AcousticModel, safe_log
from jaxmmi.models.feature_offset import FeatureOffset
from jaxmmi.models.gaussians import ABSENT, GaussianMixtures
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import at, inner_kernel
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.lattices.accuracy import PhoneArcs
from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import best_path
from jaxmmi.speech.packing.lattices import merge_arcs
from jaxmmi.speech.search.acoustics import Acoustics
from jaxmmi.speech.search.alignment import best_states
from jaxmmi.speech.search.mixture_scores import (
    WIDTH,
    by_dimension,
    exp_below_zero,
    filled,
    larger,
    load,
    log_above_one,
    store,
)

_SHIFT_FRAMES = 100.0  # the prior that holds an utterance's shift to 0
_RATE_PHONES = 10.0  # the same, for its speaking rate
_DURATION_WEIGHT = 5.0  # frames overlap, so their likelihoods count the same evidence many times
_DURATION_SURPRISE = 2.3  # minus a usual duration's log-probability, so that phones cost nothing


class Refinement(NamedTuple):
    """What a `Refiner` needs besides the model. Training a model's Gaussians leaves it valid.

    Attributes:
        present: Which Gaussians it is for.
        whitening: For each of those, the lower triangle of L⁻¹ by rows, where LLᵀ is the matrix of
            its features' correlations. It is in float16, being ten times the size of the model.
        durations: For each HMM, the mean and the variance of the logarithm of its frames.
    """

    present: Bool[np.ndarray, "states mix"]
    whitening: Float[np.ndarray, "gaussians triangle"]
    durations: Float[np.ndarray, "hmms 2"]


def same_gaussians(model: AcousticModel, present: Bool[np.ndarray, "states mix"]) -> bool:
    """Tell whether a model has only these Gaussians, on features that are at most offset."""
    mixtures = model.emission
    return (
        type(mixtures) is GaussianMixtures
        and isinstance(model.encoder, FeatureOffset | None)
        and mixtures.weights.shape == present.shape
        and not np.asarray(mixtures.weights)[~present].any()
    )


class Gaussians(NamedTuple):
    """The Gaussians that are present, state after state."""

    first: Int[np.ndarray, " states+1"]
    means: Float[np.ndarray, "gaussians dim"]
    scales: Float[np.ndarray, "gaussians dim"]  # 1 / σ
    constants: Float[np.ndarray, " gaussians"]  # the log of the weight times the peak density

    @classmethod
    def of(cls, mixtures: GaussianMixtures, present: Bool[np.ndarray, "states mix"]) -> "Gaussians":
        arrays = mixtures.weights, mixtures.means, mixtures.variances
        weights, means, variances = (np.asarray(x, np.float32)[present] for x in arrays)
        constants = safe_log(weights, ABSENT, np) - np.log(2 * np.pi * variances).sum(axis=1) / 2
        return cls(offsets(present.sum(axis=1)), means, variances**-0.5, np.asarray(constants))

    def residuals(
        self, frames: Float[np.ndarray, "frames dim"], states: Int[np.ndarray, " frames"]
    ) -> tuple[Int[np.ndarray, " frames"], Float[np.ndarray, "frames dim"]]:
        """Find each frame's likeliest Gaussian in its state, and (x - μ) / σ under that one."""
        best = np.empty(len(states), np.int32)
        _likeliest(self, np.ascontiguousarray(frames, np.float32), states, best)
        return best, (frames - self.means[best]) * self.scales[best]


@inner_kernel
def _likeliest(
    gaussians: Gaussians,
    frames: Float[np.ndarray, "frames dim"],
    states: Int[np.ndarray, " frames"],
    out: Int[np.ndarray, " frames"],
) -> None:
    for t in range(len(states)):
        best, out[t] = -np.inf, gaussians.first[states[t]]
        for g in range(gaussians.first[states[t]], gaussians.first[states[t] + 1]):
            x, mean, scale = frames[t], gaussians.means[g], gaussians.scales[g]
            distance = np.float32(0)
            for d in range(len(x)):
                distance += ((x[d] - mean[d]) * scale[d]) ** 2
            if gaussians.constants[g] - distance / 2 > best:
                best, out[t] = gaussians.constants[g] - distance / 2, g


@inner_kernel
def _score_tiles(
    gaussians: Gaussians,
    whitening: Float[np.ndarray, "gaussians triangle"],
    columns: Float[np.ndarray, "dim padded"],
    states: Int[np.ndarray, " tiles"],
    starts: Int[np.ndarray, " tiles"],
    residuals: Float[np.ndarray, "dim WIDTH"],
    out: Float[np.ndarray, "tiles WIDTH"],
) -> None:
    """Compute log Σ exp(constant - ½ |L⁻¹ (x - μ) / σ|²) for each tile's state and frames."""
    for tile in range(len(states)):
        top, total = filled(2 * ABSENT), filled(0.0)
        for g in range(gaussians.first[states[tile]], gaussians.first[states[tile] + 1]):
            mean, scale, triangle = gaussians.means[g], gaussians.scales[g], whitening[g]
            distance, first = filled(0.0), 0
            for row in range(len(columns)):
                z = (load(columns, row, starts[tile]) - mean[at(row)]) * scale[at(row)]
                store(residuals, row, 0, z)
                whitened = triangle[at(first + row)] * z
                for column in range(row):
                    whitened = whitened + triangle[at(first + column)] * load(residuals, column, 0)
                distance, first = distance + whitened * whitened, first + row + 1
            score = gaussians.constants[g] - 0.5 * distance
            best = larger(score, top)
            top, total = best, total * exp_below_zero(top - best) + exp_below_zero(score - best)
        store(out, tile, 0, top + log_above_one(total))


@inner_kernel
def _score_arcs(
    acoustics: Acoustics,
    arcs: PhoneArcs,
    scores: Float[np.ndarray, " cells"],
    first_cell: Int[np.ndarray, "arcs size"],
    best: Float[np.ndarray, "2 size+1"],
    out: Float[np.ndarray, " arcs"],
) -> None:
    """Find the best path's score through each arc's HMM. In `best`, column 0 is the entry."""
    size = len(acoustics.positions)
    for arc in range(len(out)):
        transitions = acoustics.log_transitions[acoustics.transition[arcs.hmm[arc]]]
        old, new = best[0], best[1]
        for state in range(size + 1):
            old[state] = -np.inf if state else 0.0
        for frame in range(arcs.end[arc] - arcs.start[arc]):
            new[0] = -np.inf
            for state in range(1, size + 1):
                top = -np.inf
                for previous in range(size + 1):
                    top = max(top, old[previous] + transitions[previous, state])
                new[state] = top + scores[first_cell[arc, state - 1] + frame]
            old, new = new, old
        out[arc] = -np.inf
        for state in range(size + 1):
            out[arc] = max(out[arc], old[state] + transitions[state, size + 1])


class BestPath(NamedTuple):
    hmm: Int[np.ndarray, " phones"]
    duration: Int[np.ndarray, " phones"]
    states: Int[np.ndarray, " frames"]


def best_state_path(lattice: Lattice, scales: Scales, acoustics: Acoustics) -> BestPath:
    """Find the HMMs and the emission states of a lattice's best path. With none they are empty."""
    arcs = best_path(lattice, scales)
    arcs = arcs[lattice.hmm[arcs] != NONE]
    hmm = lattice.hmm[arcs]
    duration = lattice.time[lattice.target[arcs]] - lattice.time[lattice.source[arcs]]
    positions = best_states(acoustics.between(0, int(duration.sum())), hmm, duration)
    return BestPath(hmm, duration, acoustics.states[np.repeat(hmm, duration), positions])


class Refiner:
    """Gives lattices new acoustic scores. Threads may share one.

    A Gaussian keeps the model's mean and variances, and takes its correlations from the
    `refinement`. An arc's score also has its phone's log-normal duration, but for silence.
    """

    def __init__(self, refinement: Refinement, model: AcousticModel, hmms: HmmSet) -> None:
        gaussians = Gaussians.of(model.emission, refinement.present)
        self._whitening = refinement.whitening.astype(np.float32)
        diagonal = np.cumsum(np.arange(gaussians.means.shape[1]) + 1) - 1
        determinants = np.log(self._whitening[:, diagonal]).sum(axis=1)
        self._diagonal = gaussians
        self._full = gaussians._replace(constants=gaussians.constants + determinants)
        self._prior = _SHIFT_FRAMES * np.median(gaussians.scales, axis=0) ** 2
        self._durations, self._is_speech = refinement.durations, hmms.phone != SILENCE

    def __call__(self, lattice: Lattice, scales: Scales, acoustics: Acoustics) -> Lattice:
        """Refine a lattice of these `acoustics`, whose best path is that under `scales`."""
        arcs, which = merge_arcs([lattice])
        if not len(arcs.hmm):
            return lattice
        path = best_state_path(lattice, scales, acoustics)
        frames = acoustics.columns[:, acoustics.first_column :][:, : acoustics.frames].T
        scores = self.log_likelihoods(acoustics, frames + self.shift(frames, path), arcs)
        scores += _DURATION_WEIGHT * self.duration_scores(arcs, path)
        return lattice._replace(acoustic=np.append(scores, 0)[which].astype(np.float32))

    def shift(
        self, frames: Float[np.ndarray, "frames dim"], path: BestPath
    ) -> Float[np.ndarray, " dim"]:
        """Find the vector to add to every frame that fits the path's speech best, under a prior."""
        speech = np.flatnonzero(np.repeat(self._is_speech[path.hmm], path.duration))
        best, residuals = self._diagonal.residuals(frames[speech], path.states[speech])
        scales = self._diagonal.scales[best]
        return -(residuals * scales).sum(axis=0) / ((scales**2).sum(axis=0) + self._prior)

    def log_likelihoods(
        self, acoustics: Acoustics, frames: Float[np.ndarray, "frames dim"], arcs: PhoneArcs
    ) -> Float[np.ndarray, " arcs"]:
        """Score each arc's best state sequence, with full covariances."""
        # A tile is a state on WIDTH frames. In sorted order, an arc's tiles lie side by side.
        blocks = len(frames) // WIDTH + 1
        first = arcs.start // WIDTH
        counts = np.maximum(arcs.end - 1, arcs.start) // WIDTH - first + 1
        state_keys = acoustics.states[arcs.hmm].clip(0).astype(np.int64) * blocks
        tiles = np.unique(state_keys.repeat(counts, axis=0) + ranges(first, counts)[:, None])
        scores = np.empty((len(tiles), WIDTH), np.float32)
        columns, residuals = by_dimension(frames), np.empty((frames.shape[1], WIDTH), np.float32)
        places = tiles // blocks, tiles % blocks * WIDTH
        _score_tiles(self._full, self._whitening, columns, *places, residuals, scores)
        first_tile = np.searchsorted(tiles, state_keys + first[:, None])
        first_cell = first_tile * WIDTH + arcs.start[:, None] % WIDTH
        out, best = np.empty(len(arcs.hmm)), np.empty((2, state_keys.shape[1] + 1))
        _score_arcs(acoustics, arcs, scores.ravel(), first_cell, best, out)
        return out

    def duration_scores(self, arcs: PhoneArcs, path: BestPath) -> Float[np.ndarray, " arcs"]:
        """Score each arc's duration, once the path's speaking rate is taken out."""
        spoken = self._is_speech[path.hmm]
        slower = np.log(path.duration[spoken].clip(1)) - self._durations[path.hmm[spoken], 0]
        rate = slower.sum() / (len(slower) + _RATE_PHONES)
        length = np.log((arcs.end - arcs.start).clip(1)) - rate
        mean, variance = self._durations[arcs.hmm].T
        density = -((length - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2 - length
        return np.where(self._is_speech[arcs.hmm], density + _DURATION_SURPRISE, 0)
