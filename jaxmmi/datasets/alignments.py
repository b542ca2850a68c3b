"""The training data, force-aligned to its transcripts."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmmi.adaptation.speakers import Transforms
from jaxmmi.arrays import offsets
from jaxmmi.corpus.corpus import Skipped, Utterance
from jaxmmi.datasets.dataset import Dataset, Speech, join_features
from jaxmmi.datasets.skipping import NO_NUMERATOR, check_skipped
from jaxmmi.features.projection import NO_PROJECTION
from jaxmmi.language.lexicon import shortest_pronunciations
from jaxmmi.lattice.lattice import Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import powers
from jaxmmi.models.tying import Tying
from jaxmmi.runtime.shards import Shards, in_parallel
from jaxmmi.search.acoustics import Scorer
from jaxmmi.search.alignment import Alignment, align_states, even_alignment, joined, parted
from jaxmmi.search.network import build_network
from jaxmmi.search.searcher import Searcher
from jaxmmi.search.tokens import Beams

Summary = TypeVar("Summary")
Align = Callable[[Speech], Sequence[Alignment | None]]

_MAX_ACTIVE = 1000
_LEAST_VARIANCE = 1e-8


class Aligned(NamedTuple):
    utterance: Utterance
    features: Float[np.ndarray, "frames dim"]  # before any projection
    alignment: Alignment


class Aligner:
    """Makes functions that align a shard's utterances. They give None for one with no path."""

    def __init__(self, data: Dataset, beam: float = 200.0, short_pause: bool = True) -> None:
        self.data, self._beams, self._short_pause = data, Beams(beam, _MAX_ACTIVE), short_pause
        self._tying: Tying | None = None

    def evenly(self) -> Align:
        """Align for a flat start: each state of the shortest pronunciations gets as many frames."""
        data = self.data
        shortest = shortest_pronunciations(data.lexicon)
        return lambda speech: [
            even_alignment([shortest[word] for word in data.labels(utterance.words)], len(features))
            for utterance, features in speech
        ]

    def by(
        self,
        model: AcousticModel,
        tying: Tying,
        projection: Float[np.ndarray, "spliced dim"] = NO_PROJECTION,
        transforms: Transforms | None = None,
    ) -> Align:
        """Align by a model's best paths, on the features after `projection` and `transforms`."""
        data = self.data
        if tying is not self._tying:  # the network is slow to build
            network = build_network(data.lexicon, tying, data.training_words, self._short_pause)
            self._tying = tying
            self._searcher = Searcher(network, len(data.lexicon.words), Scales(), self._beams)
        scorer, searcher = Scorer(model, tying.hmms), self._searcher

        def align(speech: Speech) -> list[Alignment | None]:
            frames = join_features(speech, projection, transforms or {})
            ends = offsets(np.array([len(features) for _, features in speech])).tolist()
            if model.encoder is None:  # scored together, since small steps keep threads waiting
                whole = scorer(frames)
                acoustics = [whole.between(*span) for span in pairwise(ends)]
            else:
                speakers = (utterance.speaker for utterance, _ in speech)
                acoustics = list(map(scorer, np.split(frames, ends[1:-1]), speakers))
            sentences = [data.labels(utterance.words) for utterance, _ in speech]
            return align_states(searcher.best_phones(acoustics, sentences), acoustics, tying)

        return align


class AlignedShards:
    """The training data with its alignments. It aligns whichever shards the folder lacks.

    Args:
        data: The utterances.
        folder: For the alignments. The caller must give another when anything else changes.
        count: How many training shards to take, from the first.
        align: From `Aligner.by`.
    """

    def __init__(self, data: Dataset, folder: Path, count: int, align: Align) -> None:
        self._data, self._shards, self.count = data, Shards(folder, Alignment), count

        def make(shard: int) -> None:
            speech = data.read("train", shard)
            alignments = align(speech)
            failed = [u.id for (u, _), each in zip(speech, alignments, strict=True) if not each]
            found = list(filter(None, alignments))
            phones = [len(each.duration) for each in found]
            self._shards.write(
                shard, [joined(found)] if found else [], failed=failed, phones=phones
            )

        self._shards.complete(count, make, "Aligning")
        self.failed = [name for n in range(count) for name in self._shards.notes(n)["failed"]]
        total = sum(map(len, data.shards["train"][:count]))
        check_skipped([Skipped(name, NO_NUMERATOR) for name in self.failed], total)

    def read(self, shard: int) -> list[Aligned]:
        failed = set(self.failed)
        usable = (each for each in self._data.read("train", shard) if each[0].id not in failed)
        found = self._shards.read(shard)
        if phones := self._shards.notes(shard).get("phones"):  # older runs have a record for each
            found = parted(found[0], phones)
        return [Aligned(*each, alignment) for each, alignment in zip(usable, found, strict=True)]

    @cached_property
    def moments(self) -> tuple[Float[np.ndarray, " dim"], Float[np.ndarray, " dim"]]:
        """The mean and the standard deviation of the features."""

        def sums_of(found: list[Aligned]) -> np.ndarray:
            features = np.vstack([each.features for each in found])
            return np.asarray(powers(features, np), float).sum(axis=0)

        sums = reduce(np.add, self.summaries(sums_of))
        mean, square = np.split(sums[1:] / sums[0], 2)
        variance = np.maximum(square - mean**2, _LEAST_VARIANCE)
        return mean.astype(np.float32), np.sqrt(variance).astype(np.float32)

    def summaries(self, summarise: Callable[[list[Aligned]], Summary]) -> Iterator[Summary]:
        """Apply `summarise` to each shard that has any aligned utterance."""

        def of(shard: int) -> list[Summary]:
            return [summarise(aligned)] if (aligned := self.read(shard)) else []

        return (each for found in in_parallel(of, range(self.count)) for each in found)
