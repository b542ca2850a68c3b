"""Viterbi training of Gaussians on the host, which a CPU run uses in place of a `Step`.

With one state for each frame there are no paths to sum over. So this repeats
`NaturalMixtures.accumulate`, for speed: it has nothing to pad, and nothing to compile for each
size of model. On AN4 the passes take a third of the CPU time that they do on a CPU device.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import ABSENT
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import at, inner_kernel
from jaxmmi.speech.packing.transcripts import Transitions
from jaxmmi.speech.runtime.hosts import from_all_hosts, own_share
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.search.mixture_scores import (
    WIDTH,
    exp_below_zero,
    filled,
    larger,
    load,
    log_above_one,
    store,
    summed,
)
from jaxmmi.steps.objective import completed
from jaxmmi.steps.step import Result, check_finite, prepared, quick_jit
from jaxmmi.updates.update import Report, Statistics, Update

_ABSENT: Any = np.float32(ABSENT)
_NEGLIGIBLE = 1e-7  # beside the best Gaussian. An absent one gets less from `exp_below_zero`
_KEPT_BYTES = 256 << 20  # of frames, which stay in memory between passes
_FRAMES_PER_STATE = 128  # in a thread's task, whose sums are as large as the model


class StatePath(NamedTuple):
    """Some utterances' frames in order of state, so that a pass reads the model once."""

    frames: Float[np.ndarray, "frames row"]  # ξ = [1, x], and zeros up to a whole vector
    states: Int[np.ndarray, " frames"]
    transitions: Int[np.ndarray, " entries"]  # how often each is taken, in the flattened matrices
    utterances: int


def _zeros(*shape: int) -> Float[np.ndarray, "..."]:
    """Make an array that starts at a cache line, so that no vector lies across two."""
    spare = np.zeros(math.prod(shape) + WIDTH, np.float32)
    return spare[-spare.ctypes.data // 4 % WIDTH :][: math.prod(shape)].reshape(shape)


def by_state(
    features: Float[np.ndarray, "frames dim"], path: Transitions, hmms: HmmSet, utterances: int
) -> StatePath:
    """Arrange so many utterances, end to end, with the `state_path` through them all."""
    count, dim = features.shape
    states = hmms.states[path.hmm[:count], path.after[:count] - 1]
    order = np.argsort(states.astype(np.min_scalar_type(states.max())), kind="stable")  # by radix
    frames = _zeros(count, (dim // WIDTH + 1) * WIDTH)
    frames[:, 0], frames[:, 1 : dim + 1] = 1, features.take(order, axis=0)
    return StatePath(frames, states[order], np.bincount(path.entries(hmms)), utterances)


class AlignedPaths:
    """Each shard's path, made by `make` when it is needed, and kept if there is room.

    There are `count` shards, with about `frames` in each.
    """

    def __init__(self, make: Callable[[int], StatePath | None], count: int, frames: float) -> None:
        self.count, self.frames, self._make = count, frames, make
        self._kept: dict[int, StatePath] = {}

    def __call__(self, shard: int) -> StatePath | None:
        path = self._kept.get(shard) or self._make(shard)
        if path and len(self._kept) * self.frames * path.frames[0].nbytes < _KEPT_BYTES:
            self._kept[shard] = path
        return path


@inner_kernel
def _accumulate(
    theta: Float[np.ndarray, "states 2*mix row"],
    best_only: bool,
    path: StatePath,
    sums: Float[np.ndarray, "states 2*mix row"],
    scores: Float[np.ndarray, "mix+2 WIDTH"],
    vectors: tuple[int, ...],
) -> float:
    """Add each Gaussian's Σγξ and Σγξ² to `sums`, and give the log-likelihood.

    A Gaussian has two rows of θ, for ξ and ξ². `vectors` has an entry for each vector in a row,
    and is a tuple so that the loops over them are unrolled.
    """
    mix, loglik, frames = theta.shape[1] // 2, 0.0, path.frames
    # Each step takes a block of frames, since one frame's would have to wait for the step before.
    for first in range(0, len(frames), WIDTH):
        block = range(first, min(first + WIDTH, len(frames)))
        for t in block:
            own = theta[at(path.states[at(t)])]
            for m in range(mix):
                terms = filled(own[at(2 * m), 0])
                if own[at(2 * m), 0] > _ABSENT / 2:
                    terms = filled(0.0)
                    for n in range(0, len(vectors) * WIDTH, WIDTH):
                        x = load(frames, t, n)
                        terms = terms + (load(own, 2 * m, n) + load(own, 2 * m + 1, n) * x) * x
                scores[at(m), at(t - first)] = summed(terms)
        top, mass = filled(_ABSENT), filled(0.0)
        for m in range(mix):
            top = larger(load(scores, m, 0), top)
        for m in range(mix):
            store(scores, m, 0, exp_below_zero(load(scores, m, 0) - top))
            mass = mass + load(scores, m, 0)
        store(scores, mix, 0, top if best_only else top + log_above_one(mass))
        store(scores, mix + 1, 0, 1.0 / mass)
        for t in block:
            own, lane = sums[at(path.states[at(t)])], at(t - first)
            loglik += scores[mix, lane]
            for m in range(mix):
                weight = scores[at(m), lane]
                if weight >= (1 if best_only else _NEGLIGIBLE):
                    posterior = weight if best_only else weight * scores[mix + 1, lane]
                    for n in range(0, len(vectors) * WIDTH, WIDTH):
                        x = load(frames, t, n)
                        store(own, 2 * m, n, load(own, 2 * m, n) + posterior * x)
                        store(own, 2 * m + 1, n, load(own, 2 * m + 1, n) + posterior * x * x)
                    if best_only:
                        break
    return loglik


def path_statistics(model: AcousticModel, paths: AlignedPaths) -> tuple[Statistics, float, int]:
    """Give the statistics, the log-likelihood and the number of utterances, over all hosts."""
    natural = prepared(model)
    parameters, best_only = natural.emission.parameters, natural.emission.best_only
    states, mix, size = parameters.shape
    vectors = tuple(range(size // 2 // WIDTH + 1))
    theta, end = _zeros(states, 2 * mix, len(vectors) * WIDTH), size // 2 + 1
    theta[:, ::2, :end], theta[:, 1::2, 1:end] = np.split(parameters, [end], axis=2)

    def sums_of(shards: Sequence[int]) -> list[np.ndarray]:
        sums, taken, totals = _zeros(*theta.shape), np.zeros(model.transitions.size), np.zeros(3)
        space = _zeros(mix + 2, WIDTH)
        for path in filter(None, map(paths, shards)):
            emitted = _accumulate(theta, best_only, path, sums, space, vectors)
            taken[: len(path.transitions)] += path.transitions
            totals += emitted, len(path.states), path.utterances
        return [sums, taken, totals]

    # The tasks are the same for any number of hosts, and their sums meet in float64, so that the
    # model is the same too. JAX would round those, and is given their bits.
    step, shards = math.ceil(_FRAMES_PER_STATE * states / paths.frames), range(paths.count)
    own = [np.zeros(theta.shape), np.zeros(model.transitions.size), np.zeros(3)]
    for part in in_parallel(sums_of, own_share([shards[n : n + step] for n in shards[::step]])):
        own = [*map(operator.iadd, own, part)]
    gathered = from_all_hosts([each[None].view(np.uint32) for each in own])
    sums, taken, totals = (each.view(float).sum(axis=0) for each in gathered)
    sums = np.concatenate([sums[:, ::2, :end], sums[:, 1::2, 1:end]], axis=2, dtype=np.float32)
    emission = replace(natural.emission, parameters=sums)
    counts = AcousticModel(emission, taken.reshape(model.transitions.shape).astype(np.float32))
    emitted, frames, utterances = totals.tolist()
    loglik = emitted + taken[taken > 0] @ natural.transitions.ravel()[taken > 0]
    unused: Any = None  # `completed` fills these in
    statistics = Statistics(counts, unused, unused, np.array(frames, np.float32))
    return statistics, float(loglik), round(utterances)


@quick_jit
def _update(
    rule: Update, model: AcousticModel, statistics: Statistics
) -> tuple[AcousticModel, PyTree, Report]:
    return rule.update(model, completed(statistics), ())


class ViterbiStep(NamedTuple):
    """Runs an iteration as a `Step` with the ML criterion does, on `AlignedPaths`."""

    rule: Update

    def iterate(
        self, model: AcousticModel, state: PyTree, batches: AlignedPaths, key: Any, minibatches: Any
    ) -> Result:
        statistics, loglik, utterances = path_statistics(model, batches)
        model, state, report = jax.device_get(_update(self.rule, model, statistics))
        check_finite(model)
        per_frame = loglik / max(float(statistics.frames), 1)
        metrics = dict.fromkeys(("objective", "numerator_loglik", "denominator_loglik"), per_frame)
        metrics |= {"utterances": utterances} | {name: x.item() for name, x in report.items()}
        return Result(model, state, metrics, completed(statistics))
