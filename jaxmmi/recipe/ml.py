"""The ML stage: monophones from a flat start, tied triphones, and growing mixtures."""

from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np

from jaxmmi.arrays import NONE, offsets
from jaxmmi.corpus.corpus import Skipped, Utterance
from jaxmmi.criteria.ml import MaximumLikelihood
from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.inference.batch import Batch
from jaxmmi.inference.layout import Graph
from jaxmmi.inference.pack_transcripts import Moves, pack_transcripts, state_path, trellis
from jaxmmi.language.grammar import transcript_grammar
from jaxmmi.lattice.lattice import Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.topology import STATES_PER_PHONE, initial_transitions, monophones, tie
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.defaults import settled
from jaxmmi.recipe.ml_schedule import Phase, schedule
from jaxmmi.recipe.skipping import NO_NUMERATOR, check_skipped
from jaxmmi.search.acoustics import Scorer
from jaxmmi.search.alignment import Alignment, align_states, even_alignment
from jaxmmi.search.network import build_network
from jaxmmi.search.searcher import Searcher
from jaxmmi.search.tokens import Beams
from jaxmmi.training.batches import StoredBatches
from jaxmmi.training.loop import Metrics, State, Work
from jaxmmi.training.objective import Objective
from jaxmmi.training.shards import Shards, in_parallel
from jaxmmi.training.step import Result
from jaxmmi.updates.ml import BaumWelch
from jaxmmi.updates.splitting import affordable_sizes, grow, with_width
from jaxmmi.updates.trees import ContextSums, grow_trees, mean_and_variance, pooled

_SAMPLE_SECONDS = 3600
_FRAMES_PER_STATE = 100
_FRAMES_PER_GAUSSIAN = 20
_LEAST_OCCUPANCY = 3.0
_TRANSITION_FLOOR = 0.01
_BAUM_WELCH_SLACK = 10  # frames by which a phone's boundaries may leave their alignment
_MAX_ACTIVE = 1000
_LEAST_VARIANCE = 1e-4


def _single_gaussians(sums: np.ndarray, floor: np.ndarray) -> GaussianMixtures:
    """A state with next to no frames starts from all of them."""
    sums = np.where(sums[:, :1] > _LEAST_OCCUPANCY, sums, sums.sum(axis=0))
    means, variances = (x[:, None].astype(np.float32) for x in mean_and_variance(sums, floor))
    return GaussianMixtures(np.ones((len(sums), 1), np.float32), means, variances)


def _powers(features: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(features), 1)), features, features**2])


class MlPlan:
    name = "ml"

    def __init__(self, data: Data, folder: Path) -> None:
        self._data, self._settings, self._folder = data, data.settings, folder
        phases = schedule(data.settings)
        starts = offsets(np.array([phase.passes for phase in phases])) + 1
        self._phases = dict(zip(starts.tolist(), phases, strict=False))
        self.iterations = int(starts[-1] - 1)
        self._all = data.shards["train"]
        sample = _SAMPLE_SECONDS * FRAMES_PER_SECOND * len(self._all) // data.frames
        self._sample = self._all[: max(sample, 1)]
        self._searcher: tuple[object, Searcher] | None = None
        self._skipped: list[str] = []

    def flat_start(self) -> State:
        """Monophones whose states all have the data's mean and variance."""
        data, phones = self._data, len(self._data.lexicon.phones)
        sums = sum(
            _powers(features).sum(axis=0)
            for shard in range(len(self._sample))
            for _, features in data.read("train", shard)
        )
        _, variance = mean_and_variance(np.asarray(sums), np.array(_LEAST_VARIANCE))
        floor = (self._settings.model.variance_floor * variance).astype(np.float32)
        states = phones * STATES_PER_PHONE
        mixtures = _single_gaussians(np.tile(sums, (states, 1)), floor)
        model = AcousticModel(mixtures, initial_transitions(phones))
        return State(model, monophones(phones), floor, np.zeros(states, np.float32))

    def prepare(self, iteration: int, state: State) -> Work:
        if phase := self._phases.get(iteration):
            work = self._folder / "work" / str(iteration)
            for earlier in work.parent.glob("[0-9]*"):
                if int(earlier.name) < iteration:
                    remove_folder(earlier)
            self._groups = self._sample if phase.sample else self._all
            self._alignments = Shards(work / "alignments", Alignment)
            self._align(state, flat=iteration == 1)
            if phase.new_trees:
                state = self._with_new_trees(state)
            sizes = affordable_sizes(state.occupancy, phase.gaussians, _FRAMES_PER_GAUSSIAN)
            # Spare room costs less than compiling the step for every size.
            mixtures = with_width(grow(state.model.emission, sizes), -(-phase.gaussians // 4) * 4)
            state = state._replace(model=AcousticModel(mixtures, state.model.transitions))
            self._batches = self._pack(Shards(work / "batches", Batch), state, phase)
        update = BaumWelch(state.variance_floor, _LEAST_OCCUPANCY, _TRANSITION_FLOOR)
        return Work(state, Objective(MaximumLikelihood()), update, self._batches)

    def finish(self, iteration: int, state: State, result: Result) -> State:
        counts = result.statistics.ml.emission.parameters[..., 0]
        state = state._replace(occupancy=counts.sum(axis=1))
        if self.resumes_after(iteration):
            mixtures = with_width(state.model.emission, 1)
            state = state._replace(model=AcousticModel(mixtures, state.model.transitions))
        return state

    def evaluate(self, iteration: int, state: State) -> Metrics:
        weights = state.model.emission.weights
        return {
            "states": len(weights),
            "gaussians": int((weights > 0).sum()),
            "unaligned": self._skipped,
        }

    def resumes_after(self, iteration: int) -> bool:
        return iteration == self.iterations or iteration + 1 in self._phases

    def _align(self, state: State, flat: bool) -> None:
        data, tying = self._data, state.tying
        if not self._searcher or self._searcher[0] is not tying:
            pause = self._settings.model.short_pause
            network = build_network(data.lexicon, tying, data.training_words, pause)
            beams = Beams(self._settings.ml.beam, _MAX_ACTIVE)
            self._searcher = tying, Searcher(network, len(data.lexicon.words), Scales(), beams)
        searcher, scorer = self._searcher[1], Scorer(state.model, tying.hmms, on_demand=True)
        entries = data.lexicon.pronunciations if flat else ()
        shortest = {e.word: e.phones for e in sorted(entries, key=lambda e: -len(e.phones))}

        def align(utterance: Utterance, features: np.ndarray) -> Alignment | None:
            words = data.labels(utterance.words)
            if flat:
                return even_alignment([shortest[word] for word in words], len(features))
            acoustics = scorer(features)
            phones = searcher.best_phones(acoustics, transcript_grammar(words))
            return phones and align_states(phones, acoustics, tying)

        def make(shard: int) -> None:
            found = {u.id: align(u, features) for u, features in data.read("train", shard)}
            failed = [name for name, alignment in found.items() if alignment is None]
            self._alignments.write(shard, [a for a in found.values() if a], failed=failed)

        self._alignments.complete(len(self._groups), make, "Aligning")
        notes = map(self._alignments.notes, range(len(self._groups)))
        self._skipped = [name for note in notes for name in note["failed"]]
        skipped = [Skipped(name, NO_NUMERATOR) for name in self._skipped]
        check_skipped(skipped, sum(map(len, self._groups)))

    def _aligned(self, shard: int) -> Iterator[tuple[np.ndarray, Alignment]]:
        failed = self._alignments.notes(shard)["failed"]
        features = (each for u, each in self._data.read("train", shard) if u.id not in failed)
        return zip(features, self._alignments.read(shard), strict=True)

    def _with_new_trees(self, state: State) -> State:
        def sums_of(shard: int) -> ContextSums | None:
            if not (aligned := list(self._aligned(shard))):
                return None
            frames = np.vstack([features for features, _ in aligned])
            context = np.vstack(
                [np.column_stack([a.context.repeat(a.duration, 0), a.state]) for _, a in aligned]
            )
            phone = context[:, 0] != NONE
            return pooled(context[phone], _powers(frames[phone]))

        def merge(first: ContextSums, second: ContextSums) -> ContextSums:
            return pooled(*map(np.vstack, zip(first, second, strict=True)))

        sums = reduce(merge, filter(None, in_parallel(sums_of, range(len(self._groups)))))
        phones, floor = len(self._data.lexicon.phones), state.variance_floor
        context_free = self._settings.model.context == "monophone"
        states = 0 if context_free else settled(self._settings.ml.states)
        table, state_sums = grow_trees(sums, phones, states, floor, _FRAMES_PER_STATE)
        model = AcousticModel(_single_gaussians(state_sums, floor), state.model.transitions)
        return State(model, tie(table), floor, state_sums[:, 0].astype(np.float32))

    def _pack(self, batches: Shards[Batch], state: State, phase: Phase) -> StoredBatches:
        hmms = state.tying.hmms
        allowed = np.asarray(state.model.transitions)[hmms.transition] > 0

        def paths(alignment: Alignment) -> tuple[Moves, Graph]:
            hmm, times = alignment.hmms(state.tying), offsets(alignment.duration)
            if not phase.baum_welch:
                return state_path(hmm, alignment.duration, alignment.state, STATES_PER_PHONE)
            earliest = np.maximum(times[:-1] - _BAUM_WELCH_SLACK, 0)
            latest = np.minimum(times[1:] + _BAUM_WELCH_SLACK, times[-1])
            return trellis(hmm, earliest, latest, allowed)

        def make(shard: int) -> None:
            aligned = list(self._aligned(shard))
            features, transcripts = [f for f, _ in aligned], [paths(a) for _, a in aligned]
            batches.write(shard, [pack_transcripts(features, transcripts, hmms)] if aligned else [])

        batches.complete(len(self._groups), make, "Packing")
        return StoredBatches(batches, len(self._groups))
