"""Recognising the development and test sets, and tuning the search's weights on the first."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.corpora.splits import shuffle_key
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.datasets.speakers import Transforms
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.hypotheses.lattice_maker import Lattices, Rescorer
from jaxmmi.speech.lattices.lattice import Lattice, Scales, union
from jaxmmi.speech.lattices.paths import best_words_under
from jaxmmi.speech.recognition.adapting import Adapter
from jaxmmi.speech.recognition.confidence import Calibration, calibrate
from jaxmmi.speech.recognition.system import System
from jaxmmi.speech.runtime.hosts import from_all_hosts, meet, on_first_host, own_share
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import Shards, in_parallel
from jaxmmi.speech.runtime.stopping import stop_if_asked
from jaxmmi.speech.scoring import count_errors
from jaxmmi.speech.utterances import Utterance

_LM_WEIGHTS = (8.0, 10.0, 11.0, 12.0, 13.0, 14.0, 15.0, 16.0, 18.0, 20.0, 23.0)
_WORD_PENALTIES = (20.0, 10.0, 5.0, 0.0, -5.0, -10.0, -20.0, -30.0, -45.0)
# What lies beyond each end of those, from the nearest on.
_OUTER_WEIGHTS = (
    (6.5, 5.0, 4.0, 3.0, 2.2, 1.6, 1.0, 0.5),
    (27.0, 32.0, 38.0, 45.0, 55.0, 68.0, 85.0, 110.0, 150.0, 200.0),
)
_OUTER_PENALTIES = (
    (30.0, 45.0, 65.0, 90.0, 120.0, 170.0),
    (-65.0, -90.0, -120.0, -170.0, -240.0, -340.0),
)
_FIRST_WEIGHT = 14.0
_WORD_SURPRISE = 5.0  # minus a usual word's log-probability
_DISCRETE_UNIT = 0.5  # discrete scores lie about half as far apart as those of Gaussians


class Choice(NamedTuple):
    scales: Scales
    wer: float


def decoding_scales(lm_weight: float, word_penalty: float) -> Scales:
    return Scales(lm_weight, word_penalty, pronunciation=lm_weight)


def word_cost_change(one: Scales, other: Scales) -> float:
    """About how far a word's score can move between two choices."""
    weight, penalty = abs(one.language - other.language), abs(one.word_penalty - other.word_penalty)
    return _WORD_SURPRISE * weight + penalty


def _word_cost(scales: Scales) -> float:
    return _WORD_SURPRISE * scales.language - scales.word_penalty


class _Axis(NamedTuple):
    values: tuple[float, ...]
    before: tuple[float, ...] = ()  # untried, from the nearest on
    after: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        given: float | None,
        values: Sequence[float],
        outer: Sequence[Sequence[float]],
        unit: float = 1.0,
    ) -> "_Axis":
        parts = (values, *outer) if given is None else ((given / unit,),)
        return cls(*(tuple(unit * value for value in part) for part in parts))

    def beyond(self, chosen: float) -> "_Axis":
        values, before, after = self
        if chosen == values[0]:
            values, before = (*before[:2][::-1], *values), before[2:]
        if chosen == values[-1]:
            values, after = (*values, *after[:2]), after[2:]
        return _Axis(values, before, after)


class Grid:
    """The pairs to try. A `weight` or `penalty` that is given is the only one on its axis.

    A choice on the edge of the grid brings in further values beyond that edge.
    """

    def __init__(
        self,
        words: Sequence[str],
        weight: float | None = None,
        penalty: float | None = None,
        discrete: bool = False,
    ) -> None:
        self._words, unit = words, _DISCRETE_UNIT if discrete else 1.0
        self._axes = (
            _Axis.of(weight, _LM_WEIGHTS, _OUTER_WEIGHTS, unit),
            _Axis.of(penalty, _WORD_PENALTIES, _OUTER_PENALTIES),
        )
        self.first_guess = decoding_scales(weight or unit * _FIRST_WEIGHT, penalty or 0.0)

    def extra_beam(self, scales: Scales) -> float:
        """How much wider a beam must be at these scales, or the search would prune whole words.

        A beam is taken to suit the first grid. Beyond that, it grows with the cost of a word.
        """
        dearest = decoding_scales(max(_LM_WEIGHTS), min(_WORD_PENALTIES))
        return max(_word_cost(scales) - max(map(_word_cost, (dearest, self.first_guess))), 0.0)

    @property
    def _points(self) -> list[Scales]:
        return [decoding_scales(w, p) for w in self._axes[0].values for p in self._axes[1].values]

    def wider(self, choice: Choice) -> "Grid | None":
        """The grid to try next, if this choice calls for one."""
        wider, (weights, penalties) = copy.copy(self), self._axes
        wider._axes = weights.beyond(choice.scales[0]), penalties.beyond(choice.scales[1])
        return None if wider._axes == self._axes else wider

    def errors(
        self, utterances: Iterable[Utterance], lattices: Iterable[Lattice]
    ) -> Int[np.ndarray, " points"]:
        points = self._points
        total = np.zeros(len(points), int)
        for utterance, lattice in zip(utterances, lattices, strict=True):
            found = list(best_words_under(lattice, points))
            errors = {
                labels: count_errors(utterance.words, [self._words[label] for label in labels])
                for labels in set(found)
            }
            total += [errors[labels] for labels in found]
        return total

    def choose(self, errors: Int[np.ndarray, " points"], words: int) -> Choice:
        """The lowest point once neighbours are averaged in, since a lone dip is mostly luck."""
        table = errors.reshape(len(self._axes[0].values), -1).astype(float)
        smooth = gaussian_filter(table, 1.0, mode="nearest")
        distance = [np.abs(np.subtract(point, self.first_guess)).sum() for point in self._points]
        best = np.lexsort((distance, smooth.round(6).ravel()))[0]
        return Choice(self._points[best], 100 * int(errors[best]) / max(words, 1))


class _Transform(NamedTuple):
    matrix: Float[np.ndarray, "dim dim+1"]


class Tuned(NamedTuple):
    choice: Choice
    lattices: Lattices  # those of all the searches, joined
    searched: list[Scales]


def _joined(searches: Sequence[Lattices], shard: int) -> list[Lattice]:
    each = zip(*(lattices(shard) for lattices in searches), strict=True)
    return [reduce(union, found) for found in each]


def held_out_transforms(
    data: Dataset, split: str, adapter: Callable[[], Adapter], folder: Path
) -> Transforms:
    """The transforms of a split's speakers, found without their transcripts.

    Only those that the folder lacks are estimated. `adapter` is not called if it has them all.
    """
    stored, samples = Shards(folder, _Transform), list(data.samples(split))
    for number in track(own_share(stored.missing(len(samples))), f"Adapting to {split}"):
        ids, shards = samples[number]
        speech = [each for n in shards for each in data.read(split, n) if each[0].id in ids]
        # In the order that `decode` takes them, so that it finds the very same transforms.
        speech.sort(key=lambda each: shuffle_key(each[0].id))
        found = adapter()((utterance.speaker, features) for utterance, features in speech)
        stored.write(number, list(map(_Transform, found.values())), speakers=list(found))
        stop_if_asked()
    meet()
    return {
        speaker: matrix
        for n in range(len(samples))
        for speaker, (matrix,) in zip(stored.notes(n)["speakers"], stored.read(n), strict=True)
    }


class HeldOut:
    """Decodes a dataset's "dev" and "test" splits with any model, and tunes weights on the first.

    Lattices come as a function from a shard's number to its utterances' lattices.

    Args:
        data: With the features that the models are for.
        system: Gives all but the acoustic model and the scales.
        grid: The language-model weights and word penalties to try.
    """

    def __init__(self, data: Dataset, system: System, grid: Grid | None = None) -> None:
        self._data, self.system, self._grid = data, system, grid or Grid(data.lexicon.words)

    def with_hmms(self, model: AcousticModel, tying: Tying) -> "HeldOut":
        """A copy for a model with other HMMs, as `System.with_hmms` takes them."""
        return HeldOut(self._data, self.system.with_hmms(model, tying), self._grid)

    def system_with(self, model: AcousticModel, scales: Scales) -> System:
        beams = self.system.beams
        beams = beams._replace(beam=beams.beam + self._grid.extra_beam(scales))
        return replace(self.system, model=model, scales=scales, beams=beams)

    def decoding(self, split: str, model: AcousticModel, scales: Scales) -> Lattices:
        """Lattices that are not stored: a shard is searched each time that it is asked for."""
        system = self.system_with(model, scales)
        return lambda n: [system.lattice(x, each.speaker) for each, x in self._data.read(split, n)]

    def stored(self, folder: Path, split: str, model: AcousticModel, scales: Scales) -> Lattices:
        """Decode whatever the folder lacks."""
        return self._kept(folder, split, self.decoding(split, model, scales))

    def _kept(self, folder: Path, split: str, lattices: Lattices) -> Lattices:
        shards, count = Shards(folder, Lattice), len(self._data.shards[split])
        if shards.missing(count):
            shards.complete(count, lambda n: shards.write(n, lattices(n)), f"Decoding {split}")
        return shards.read

    def tune_by_search(
        self,
        folder: Path,
        model: AcousticModel,
        searched: Sequence[Scales],
        lattices: Lattices | None = None,
        rescored: Callable[[Lattices], Lattices] = lambda lattices: lattices,
    ) -> Tuned:
        """Choose the weights, and search the development set again whenever they move far.

        A lattice lacks the paths that far other weights prefer, which makes those look harmless.

        Args:
            folder: For the lattices of the searches.
            model: The acoustic model.
            searched: The scales of the searches that gave `lattices`, or else of the first search.
            lattices: Development lattices with this model's scores, if there are any yet.
            rescored: Changes the lattices before they are tuned on, as to another language model.
        """
        searched = list(searched)
        searches = [lattices or self.stored(folder, "dev", model, searched[0])]
        while True:
            choice = self.tune(joined := rescored(partial(_joined, searches)))
            if self.covers(searched, choice.scales):
                return Tuned(choice, joined, searched)
            again = folder / f"again{len(searches)}"
            searches.append(self.stored(again, "dev", model, choice.scales))
            searched.append(choice.scales)

    def covers(self, searched: Sequence[Scales], scales: Scales) -> bool:
        """Whether the lattices of these searches hold the paths that other scales prefer."""
        change = min(word_cost_change(scales, each) for each in searched)
        return change <= self.system.beams.lattice_beam / 2

    def stored_searches(
        self, folder: Path, model: AcousticModel, searched: Sequence[Scales]
    ) -> Lattices:
        """The joined lattices that `tune_by_search` left in a folder. Missing ones are remade."""
        folders = [folder, *(folder / f"again{n}" for n in range(1, len(searched)))]
        pairs = zip(folders, searched, strict=True)
        return partial(_joined, [self.stored(path, "dev", model, scales) for path, scales in pairs])

    def tune(self, lattices: Lattices) -> Choice:
        """Choose the weights on development lattices. Unreadable audio counts as deletions."""
        groups = self._data.shards["dev"]
        words = sum(len(utterance.words) for utterance in self._data.corpus.dev)
        unheard = words - sum(len(utterance.words) for group in groups for utterance in group)
        mine = own_share(range(len(groups)))

        def choose(grid: Grid) -> Choice:
            each = in_parallel(lambda n: grid.errors(groups[n], lattices(n)), mine)
            errors = from_all_hosts(sum(each, grid.errors([], []))[None]).sum(axis=0)
            choice = grid.choose(errors + unheard, words)
            return choose(wider) if (wider := grid.wider(choice)) else choice

        choice = choose(self._grid)
        if not self.system.refines:
            return choice
        # The grid has the best path's errors, and such a system chooses other words.
        heard = self.words("dev", lattices, choice.scales)
        errors = sum(count_errors(each.words, heard[each.id]) for each in self._data.corpus.dev)
        return choice._replace(wer=100 * errors / max(words, 1))

    def words(self, split: str, lattices: Lattices, scales: Scales) -> dict[str, list[str]]:
        groups, names = self._data.shards[split], self._data.lexicon.words
        found: dict[str, list[str]] = {each.id: [] for each in getattr(self._data.corpus, split)}
        for group, shard in zip(groups, in_parallel(lattices, range(len(groups))), strict=True):
            for utterance, lattice in zip(group, shard, strict=True):
                labels, _ = self.system.chosen_words(lattice, scales)
                found[utterance.id] = [names[label] for label in labels]
        return found

    def calibration(self, lattices: Lattices, scales: Scales) -> Calibration:
        """The curve from word posteriors to confidences that fits the development set."""
        pairs = (
            (utterance.words, lattice)
            for shard, group in enumerate(self._data.shards["dev"])
            for utterance, lattice in zip(group, lattices(shard), strict=True)
        )
        return calibrate(pairs, self._data.lexicon.words, scales, self.system.chosen_words)

    def rescoring(self, folder: Path, lattices: Lattices, model: AcousticModel) -> Lattices:
        """Development lattices with another model's acoustic scores, between the same marks."""
        system = replace(self.system, model=model)
        if not system.refines:
            return partial(Rescorer(self._data, "dev", system.tying.hmms, lattices, folder), model)

        def refined(shard: int) -> list[Lattice]:
            pairs = zip(self._data.read("dev", shard), lattices(shard), strict=True)
            return [system.refined(old, system.scorer()(x, u.speaker)) for (u, x), old in pairs]

        on_first_host(remove_folder, folder / "refined")  # those of another model
        return self._kept(folder / "refined", "dev", refined)
