"""The ML stage: monophones from a flat start, tied triphones, then mixtures or codebooks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmmi import criteria, updates
from jaxmmi.arrays import offsets
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.batch import PackedLattices
from jaxmmi.models.acoustic import AcousticModel, Emission
from jaxmmi.models.discrete import DiscreteDistributions, blank
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.speech.datasets.alignments import (
    Aligned,
    AlignedShards,
    Aligner,
    joined_path,
    numerator_paths,
)
from jaxmmi.speech.datasets.dataset import Dataset, join_features
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.hypotheses.base import Metrics
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.packing.transcripts import pack_transcripts
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.training.loop import History, OnCommit, State, Trainer, Work, train
from jaxmmi.speech.training.ml import quantising, structure
from jaxmmi.speech.training.ml.structure import MlOptions
from jaxmmi.speech.training.ml.viterbi import AlignedPaths, StatePath, ViterbiStep, by_state
from jaxmmi.steps.step import Result, make_step
from jaxmmi.updates.splitting import affordable_sizes, grow, largest_size, with_width

_MONOPHONE_SIZES = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4)
_FIRST_TREE_SIZES = (1, 2, 4)
_LAST_SIZE_PHASES = 3
_DISCRETE_ALIGNMENTS = 2
_MONOPHONE_HOURS, _EARLY_HOURS = 1.0, 2.0


class Phase(NamedTuple):
    """An alignment, then a change to the model, then passes over that alignment."""

    gaussians: int  # 0 for a discrete model
    passes: int
    new_trees: bool = False
    projection: bool = False
    groups: bool = False
    hours: float = math.inf  # an early model has few parameters, and needs only part of a corpus
    baum_welch: bool = False
    codebooks: bool = False  # from here on the model is discrete
    adapt: bool = False  # the speakers' transforms are estimated before any other change


def _sizes_up_to(gaussians: int) -> list[int]:
    sizes = [1]
    while sizes[-1] < gaussians:
        sizes.append(min(sizes[-1] * 2 if sizes[-1] < 4 else sizes[-1] * 3 // 2, gaussians))
    return sizes


def schedule(options: MlOptions, groups: bool) -> list[Phase]:
    """List the phases from a flat start to the final ML model.

    The trees are grown twice, the second time from the first triphones' better alignments.

    A discrete model takes over the Gaussians' trees, and starts from their alignment. Adaptive
    training grows them a third time, on adapted features, and renews the transforms in every
    other phase after that.
    """
    baum_welch, discrete = options.baum_welch, options.discrete is not None
    monophones = _MONOPHONE_SIZES + (8, 8) * options.by_occupancy
    phases = [Phase(size, min(size, 2), hours=_MONOPHONE_HOURS) for size in monophones]
    early = _EARLY_HOURS if options.quick else math.inf
    if options.has_trees:
        phases += [Phase(size, min(size, 3), size == 1, hours=early) for size in _FIRST_TREE_SIZES]
    projection = options.transform != "deltas"
    trees = Phase(1, 1, new_trees=True, baum_welch=baum_welch)
    if not options.adaptive:
        phases.append(trees._replace(projection=projection))
    else:
        phases.append(trees._replace(projection=projection, hours=early))
        if options.quick:
            phases += [Phase(size, 3, hours=early) for size in (2, 4)]
        else:
            phases.append(Phase(2, 3, adapt=True))
        phases.append(trees._replace(adapt=True))
    sizes = _sizes_up_to(options.gaussians)
    first = len(phases)
    for size in sizes[1:] + sizes[-1:] * (0 if discrete else _LAST_SIZE_PHASES - 1):
        phases.append(Phase(size, options.passes if size > 1 else 1, baum_welch=baum_welch))
    if options.adaptive:
        phases[first + 1 :: 2] = [phase._replace(adapt=True) for phase in phases[first + 1 :: 2]]
    if discrete:
        # One pass over a fixed state path is all that counting needs.
        again = Phase(0, options.passes if baum_welch else 1, baum_welch=baum_welch)
        phases += [Phase(0, 1, codebooks=True), *[again] * _DISCRETE_ALIGNMENTS]
    if groups:
        phases.append(phases[-1]._replace(groups=True))
    return phases


_SAMPLE_HOURS = 1.0
_STATES_BY_DATA = 0.7  # the power by which their number follows the amount of speech
TRANSITION_FLOOR = 0.01
_DISTURBANCE = 0.02  # in standard deviations
_WIDTH_STEP = 4  # spare Gaussians cost less than compiling the step for every size
_SMALL_CORPUS = 3600 * FRAMES_PER_SECOND  # with less, one width for all sizes costs least


def _with_emission(state: State, emission: Emission) -> State:
    return state._replace(model=AcousticModel(emission, state.model.transitions))


def _disturbed(mixtures: GaussianMixtures, seed: int) -> GaussianMixtures:
    noise = np.random.default_rng(seed).standard_normal(mixtures.means.shape, np.float32)
    shift = _DISTURBANCE * np.sqrt(mixtures.variances) * noise
    return replace(mixtures, means=mixtures.means + shift)


def train_ml(
    data: Dataset, options: MlOptions, folder: Path, on_commit: OnCommit | None = None
) -> tuple[State, list[Metrics]]:
    """Train a model from a flat start by maximum likelihood, or go on from the folder's checkpoint.

    It gives the last state and each iteration's metrics. With a transform, the model is for the
    features of `data.projected(state.projection)`. After adaptive training, those must also be
    `adapted` by `state.transforms`, which are in the order of `data.speakers`.

    Args:
        data: The training speech.
        options: What kind of model to train.
        folder: For the checkpoints. The caller must give another when anything else changes.
        on_commit: Is given the metrics so far after each checkpoint.
    """
    plan, history = MlPlan(data, options, folder / "work"), History(folder)
    train(plan, plan.like(len(history.lines)), history, on_commit)
    history.keep_last_checkpoint()
    on_first_host(remove_folder, folder / "work")
    return history.state(plan.iterations, plan.like(plan.iterations)), history.lines


class MlPlan:
    name = "ml"

    def __init__(self, data: Dataset, options: MlOptions, work: Path) -> None:
        self._data, self._options, self._work = data, options, work
        self._aligner = Aligner(data, options.beam, options.short_pause)
        phases = schedule(options, bool(data.groups))
        starts = offsets(np.array([phase.passes for phase in phases])) + 1
        self._phases = dict(zip(starts.tolist(), phases, strict=False))
        self.iterations = int(starts[-1] - 1)
        self._all = len(data.shards["train"])
        self._sample = self._shards_for(_SAMPLE_HOURS)
        self._flat_start = structure.flat_start(
            data, self._sample, options.variance_floor, options.best_only
        )
        if options.discrete:
            self._streams = quantising.streams(data.front_end, options.discrete)

    def _shards_for(self, hours: float) -> int:
        fraction = min(hours * 3600 * FRAMES_PER_SECOND / self._data.frames, 1)
        return max(int(fraction * self._all), 1)

    def like(self, done: int) -> State:
        """Give the flat start, with the structure that the checkpoint of iteration `done` has."""
        if self._options.adaptive and done == self.iterations:
            return self._flat_start._replace(unadapted=self._flat_start.model.emission)
        if not any(phase.codebooks for start, phase in self._phases.items() if start <= done):
            return self._flat_start
        return _with_emission(self._flat_start, blank(len(self._streams)))

    def prepare(self, iteration: int, state: State) -> Work:
        if phase := self._phases.get(iteration):
            on_first_host(self._remove_work_before, iteration)
            if iteration == 1:
                align = self._aligner.evenly()
            else:
                transforms = structure.transforms_of(state, self._data)
                model = state.model
                if self._options.by_occupancy and phase.hours < math.inf:
                    model = structure.favouring_silence(state)
                align = self._aligner.by(model, state.tying, state.projection, transforms)
            folder, count = self._work / str(iteration), self._shards_for(phase.hours)
            self._aligned = AlignedShards(self._data, folder / "alignments", count, align)
            state = self._restructured(state, phase)
            self._step, self._batches = self._passes(folder, state, phase)
        return Work(state, self._step, self._batches)

    def finish(self, iteration: int, state: State, result: Result) -> State:
        emission, sums = state.model.emission, result.statistics.ml.emission
        if isinstance(emission, DiscreteDistributions):
            counts = sums.table[:, : len(emission.codebooks[0].codewords)]
            discrete = self._options.discrete
            if iteration == self.iterations and discrete and discrete.exponents:
                exponents = np.array(discrete.exponents, np.float32)
                state = _with_emission(state, replace(emission, exponents=exponents))
        else:
            counts = sums.parameters[..., 0]
            if iteration == 1 and self._options.seed:
                emission = _disturbed(emission, self._options.seed)
                state = _with_emission(state, emission)
            if self.resumes_after(iteration):
                state = _with_emission(state, with_width(emission, 1))
            if self._options.adaptive and iteration == self.iterations:
                state = structure.with_unadapted(state, self._data, self._aligned)
        return state._replace(occupancy=counts.sum(axis=1))

    def evaluate(self, iteration: int, state: State) -> Metrics:
        return {
            "states": state.model.emission.num_states,
            "gaussians": count_gaussians(state.model.emission),
            "unaligned": self._aligned.failed,
        }

    def resumes_after(self, iteration: int) -> bool:
        return iteration == self.iterations or iteration + 1 in self._phases

    def _remove_work_before(self, iteration: int) -> None:
        for earlier in self._work.glob("[0-9]*"):
            if int(earlier.name) < iteration:
                remove_folder(earlier)

    def _rule(self, state: State) -> updates.Update:
        options = self._options
        if options.discrete and isinstance(state.model.emission, DiscreteDistributions):
            return updates.discrete_maximum_likelihood(
                smoothing=options.discrete.smoothing, transition_floor=TRANSITION_FLOOR
            )
        return updates.maximum_likelihood(
            variance_floor=state.variance_floor,
            min_occupancy=structure.LEAST_OCCUPANCY,
            transition_floor=TRANSITION_FLOOR,
            pooling=options.variances,
        )

    def _restructured(self, state: State, phase: Phase) -> State:
        if phase.adapt:
            state = structure.with_transforms(state, self._data, self._aligned)
        if phase.projection:
            state = structure.with_projection(state, self._aligned, self._options)
        if phase.new_trees:
            transforms = structure.transforms_of(state, self._data)
            fraction = (self._aligned.count / self._all) ** _STATES_BY_DATA
            options = self._options._replace(states=round(fraction * self._options.states))
            state = structure.with_new_trees(state, self._aligned, options, transforms)
        if phase.codebooks:
            first = quantising.first_distributions(state, self._streams, self._data, self._sample)
            state = _with_emission(state, first)
        if phase.gaussians:
            state = _with_emission(state, self._grown(state, phase))
        groups = len(set(self._data.groups.values()))
        return structure.with_groups(state, groups) if phase.groups else state

    def _grown(self, state: State, phase: Phase) -> GaussianMixtures:
        by_occupancy, widest = self._options.by_occupancy, self._options.gaussians
        sizes = affordable_sizes(state.occupancy, phase.gaussians, by_occupancy)
        most, widest = (largest_size(each, by_occupancy) for each in (phase.gaussians, widest))
        widest = max(widest, _WIDTH_STEP)
        step = widest if self._data.frames < _SMALL_CORPUS else _WIDTH_STEP
        width = min(-(-most // step) * step, widest)
        return with_width(grow(state.model.emission, sizes), width)

    def _passes(self, folder: Path, state: State, phase: Phase) -> tuple[Trainer, Any]:
        """Give the step and the batches for a phase's passes over its alignment."""
        data, aligned, model, tying = self._data, self._aligned, state.model, state.tying
        groups, rule = data.groups if phase.groups else {}, self._rule(state)
        transforms, shards = structure.transforms_of(state, data), range(aligned.count)

        def features(usable: Sequence[Aligned]) -> np.ndarray:
            return join_features([each[:2] for each in usable], state.projection, transforms)

        def path(shard: int) -> StatePath | None:
            if not (usable := aligned.read(shard)):
                return None
            taken = joined_path(usable, tying, groups)
            return by_state(features(usable), taken, tying.hmms, len(usable))

        def pack(usable: Sequence[Aligned]) -> PackedLattices:
            ends = np.cumsum([len(each.features) for each in usable])
            paths = [numerator_paths(x, model, tying, groups, phase.baum_welch) for x in usable]
            return pack_transcripts(np.split(features(usable), ends[:-1]), paths, tying.hmms)

        if jax.default_backend() == "cpu" and phase.gaussians and not phase.baum_welch:
            return ViterbiStep(rule), AlignedPaths(path, aligned.count, data.frames / self._all)
        files = BatchFiles(folder, LatticeDenominator())
        files.pack_shards(data.shards["train"], aligned.read, pack, shards)
        return make_step(criteria.ml(), rule), StoredBatches(files, shards)
