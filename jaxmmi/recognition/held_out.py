"""Recognising the development and test sets."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.adaptation.speakers import Transforms
from jaxmmi.corpus.splits import shuffle_key
from jaxmmi.datasets.dataset import Dataset
from jaxmmi.denominators.lattices.rescoring import Lattices, Rescorer
from jaxmmi.lattice.lattice import Lattice, Scales, union
from jaxmmi.lattice.paths import best_words
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.tying import Tying
from jaxmmi.recognition.adapting import Adapter
from jaxmmi.recognition.confidence import Calibration, calibrate
from jaxmmi.recognition.system import System
from jaxmmi.recognition.tuning import Choice, Grid, word_cost_change
from jaxmmi.runtime.hosts import from_all_hosts, meet, own_share
from jaxmmi.runtime.progress import track
from jaxmmi.runtime.shards import Shards, in_parallel
from jaxmmi.runtime.stopping import stop_if_asked


class _Transform(NamedTuple):
    matrix: Float[np.ndarray, "dim dim+1"]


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
        """The same, for a model with other HMMs, as `System.with_hmms` takes them."""
        return HeldOut(self._data, self.system.with_hmms(model, tying), self._grid)

    def system_with(self, model: AcousticModel, scales: Scales) -> System:
        return replace(self.system, model=model, scales=scales)

    def decoding(self, split: str, model: AcousticModel, scales: Scales) -> Lattices:
        """Searches a shard each time that it is asked for."""
        system = self.system_with(model, scales)
        return lambda n: [system.lattice(x, each.speaker) for each, x in self._data.read(split, n)]

    def stored(self, folder: Path, split: str, model: AcousticModel, scales: Scales) -> Lattices:
        """Decode whatever the folder lacks."""
        shards, count = Shards(folder, Lattice), len(self._data.shards[split])
        if shards.missing(count):
            decode = self.decoding(split, model, scales)
            shards.complete(count, lambda n: shards.write(n, decode(n)), f"Decoding {split}")
        return shards.read

    def stored_for_tuning(self, folder: Path, model: AcousticModel, scales: Scales) -> Lattices:
        """The development lattices, joined by those of a search at each far choice of weights.

        A lattice lacks the paths that far other weights prefer, which makes those look harmless.
        """
        searches = {scales: self.stored(folder, "dev", model, scales)}

        def joined(shard: int) -> list[Lattice]:
            each = zip(*(lattices(shard) for lattices in searches.values()), strict=True)
            return [reduce(union, found) for found in each]

        while True:
            chosen = self.tune(joined).scales
            change = min(word_cost_change(chosen, searched) for searched in searches)
            if change <= self.system.beams.lattice_beam / 2:
                return joined
            searches[chosen] = self.stored(folder / f"again{len(searches)}", "dev", model, chosen)

    def tune(self, lattices: Lattices) -> Choice:
        """On the development set. The words of an utterance with no audio are deletions."""
        groups = self._data.shards["dev"]
        words = sum(len(utterance.words) for utterance in self._data.corpus.dev)
        unheard = words - sum(len(utterance.words) for group in groups for utterance in group)
        mine = own_share(range(len(groups)))

        def choose(grid: Grid) -> Choice:
            each = in_parallel(lambda n: grid.errors(groups[n], lattices(n)), mine)
            errors = from_all_hosts(sum(each, grid.errors([], []))[None]).sum(axis=0)
            choice = grid.choose(errors + unheard, words)
            return choose(wider) if (wider := grid.wider(choice)) else choice

        return choose(self._grid)

    def words(self, split: str, lattices: Lattices, scales: Scales) -> dict[str, list[str]]:
        groups, names = self._data.shards[split], self._data.lexicon.words
        found: dict[str, list[str]] = {each.id: [] for each in getattr(self._data.corpus, split)}
        for group, shard in zip(groups, in_parallel(lattices, range(len(groups))), strict=True):
            for utterance, lattice in zip(group, shard, strict=True):
                found[utterance.id] = [names[label] for label in best_words(lattice, scales)]
        return found

    def calibration(self, lattices: Lattices, scales: Scales) -> Calibration:
        """The curve from word posteriors to confidences that fits the development set."""
        pairs = (
            (utterance.words, lattice)
            for shard, group in enumerate(self._data.shards["dev"])
            for utterance, lattice in zip(group, lattices(shard), strict=True)
        )
        return calibrate(pairs, self._data.lexicon.words, scales)

    def rescoring(self, folder: Path, lattices: Lattices, model: AcousticModel) -> Lattices:
        """Development lattices with another model's acoustic scores, between the same marks."""
        return partial(Rescorer(self._data, "dev", self.system.tying.hmms, lattices, folder), model)
