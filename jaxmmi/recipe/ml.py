"""The ML stage: monophones from a flat start, tied triphones, and growing mixtures."""

from pathlib import Path

import numpy as np

from jaxmmi.arrays import offsets
from jaxmmi.criteria.ml import MaximumLikelihood
from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.features.projection import project
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.batch import Batch
from jaxmmi.inference.layout import Graph
from jaxmmi.inference.pack_transcripts import Moves, pack_transcripts, state_path, trellis
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.models.topology import STATES_PER_PHONE
from jaxmmi.recipe import structure
from jaxmmi.recipe.aligned import Aligned, AlignedShards, Aligner
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.defaults import settled
from jaxmmi.recipe.ml_schedule import Phase, schedule
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.loop import Metrics, State, Work
from jaxmmi.training.objective import Objective
from jaxmmi.training.shards import Shards
from jaxmmi.training.step import Result
from jaxmmi.updates.ml import BaumWelch
from jaxmmi.updates.splitting import affordable_sizes, grow, with_width

_SAMPLE_SECONDS = 3600
_FRAMES_PER_GAUSSIAN = 20
_TRANSITION_FLOOR = 0.01
_BAUM_WELCH_SLACK = 10  # frames by which a phone's boundaries may leave their alignment
_WIDTH_STEP = 4  # room for spare Gaussians costs less than compiling the step for every size


def _with_mixtures(state: State, mixtures: GaussianMixtures) -> State:
    return state._replace(model=AcousticModel(mixtures, state.model.transitions))


class MlPlan:
    name = "ml"

    def __init__(self, data: Data, folder: Path) -> None:
        self._data, self._work, self._aligner = data, folder / "work", Aligner(data)
        phases = schedule(data.settings)
        starts = offsets(np.array([phase.passes for phase in phases])) + 1
        self._phases = dict(zip(starts.tolist(), phases, strict=False))
        self.iterations = int(starts[-1] - 1)
        self._all = len(data.shards["train"])
        sample = _SAMPLE_SECONDS * FRAMES_PER_SECOND * self._all // data.frames
        self._sample = min(max(sample, 1), self._all)
        self.initial = structure.flat_start(data, self._sample)

    def prepare(self, iteration: int, state: State) -> Work:
        if phase := self._phases.get(iteration):
            for earlier in self._work.glob("[0-9]*"):
                if int(earlier.name) < iteration:
                    remove_folder(earlier)
            align = self._aligner.by(state) if iteration > 1 else self._aligner.evenly()
            folder, count = self._work / str(iteration), self._sample if phase.sample else self._all
            self._aligned = AlignedShards(self._data, folder / "alignments", count, align)
            state = self._restructured(state, phase)
            self._batches = self._pack(Shards(folder / "batches", Batch), state, phase)
        pooling = self._data.settings.model.variances
        floors = state.variance_floor, structure.LEAST_OCCUPANCY, _TRANSITION_FLOOR
        return Work(
            state, Objective(MaximumLikelihood()), BaumWelch(*floors, pooling), self._batches
        )

    def finish(self, iteration: int, state: State, result: Result) -> State:
        counts = result.statistics.ml.emission.parameters[..., 0]
        if self.resumes_after(iteration):
            state = _with_mixtures(state, with_width(state.model.emission, 1))
        return state._replace(occupancy=counts.sum(axis=1))

    def evaluate(self, iteration: int, state: State) -> Metrics:
        return {
            "states": state.model.emission.num_states,
            "gaussians": count_gaussians(state.model.emission),
            "unaligned": self._aligned.failed,
        }

    def resumes_after(self, iteration: int) -> bool:
        return iteration == self.iterations or iteration + 1 in self._phases

    def _restructured(self, state: State, phase: Phase) -> State:
        if phase.projection:
            state = structure.with_projection(state, self._aligned, self._data.settings)
        if phase.new_trees:
            state = structure.with_new_trees(state, self._aligned, self._data.settings)
        sizes = affordable_sizes(state.occupancy, phase.gaussians, _FRAMES_PER_GAUSSIAN)
        widest = max(settled(self._data.settings.ml.gaussians), _WIDTH_STEP)
        width = min(-(-phase.gaussians // _WIDTH_STEP) * _WIDTH_STEP, widest)
        state = _with_mixtures(state, with_width(grow(state.model.emission, sizes), width))
        groups = len(set(self._data.groups.values()))
        return structure.with_groups(state, groups) if phase.groups else state

    def _pack(self, batches: Shards[Batch], state: State, phase: Phase) -> StoredBatches:
        tying = state.tying
        allowed = np.asarray(state.model.transitions)[tying.hmms.transition] > 0

        def paths(aligned: Aligned) -> tuple[Moves, Graph]:
            utterance, _, alignment = aligned
            hmm, times = alignment.hmms(tying), offsets(alignment.duration)
            if phase.groups:
                hmm += self._data.groups[utterance.speaker] * tying.hmms_per_group
            if not phase.baum_welch:
                return state_path(hmm, alignment.duration, alignment.state, STATES_PER_PHONE)
            earliest = np.maximum(times[:-1] - _BAUM_WELCH_SLACK, 0)
            latest = np.minimum(times[1:] + _BAUM_WELCH_SLACK, times[-1])
            return trellis(hmm, earliest, latest, allowed)

        def make(shard: int) -> None:
            aligned = self._aligned.read(shard)
            features = [project(each.features, state.projection) for each in aligned]
            parts = features, list(map(paths, aligned)), tying.hmms
            batches.write(shard, [pack_transcripts(*parts)] if aligned else [])

        batches.complete(self._aligned.count, make, "Packing")
        return StoredBatches(batches, self._aligned.count)
