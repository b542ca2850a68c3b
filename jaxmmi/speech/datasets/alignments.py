"""The training data, force-aligned to its transcripts, and the state paths that this gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import offsets
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import powers
from jaxmmi.models.hmms import STATES_PER_PHONE, Tying
from jaxmmi.speech.corpora.survey import NO_NUMERATOR, check_skipped
from jaxmmi.speech.datasets.dataset import Dataset, Speech, join_features
from jaxmmi.speech.datasets.speakers import Transforms
from jaxmmi.speech.features.projection import NO_PROJECTION
from jaxmmi.speech.language.lexicon import shortest_pronunciations
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.packing.layout import AcyclicGraph
from jaxmmi.speech.packing.transcripts import Transitions, state_path, trellis
from jaxmmi.speech.runtime.shards import Shards, in_parallel
from jaxmmi.speech.search.acoustics import Acoustics, Scorer
from jaxmmi.speech.search.alignment import Alignment, align_states, even_alignment, joined, parted
from jaxmmi.speech.search.network import build_network
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.utterances import Skipped, Utterance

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

        def together(
            acoustics: Acoustics, speech: Speech, times: np.ndarray
        ) -> list[Alignment | None]:
            sentences = [data.labels(utterance.words) for utterance, _ in speech]
            paths = searcher.best_phones(acoustics, times, sentences)
            return align_states(paths, acoustics, times, tying)

        def align(speech: Speech) -> list[Alignment | None]:
            frames = join_features(speech, projection, transforms or {})
            times = offsets(np.array([len(features) for _, features in speech]))
            if model.encoder is None:  # in one call, since small steps keep threads waiting
                return together(scorer(frames), speech, times)
            scored = map(scorer, np.split(frames, times[1:-1]), (u.speaker for u, _ in speech))
            pairs = zip(scored, speech, strict=True)
            return [together(one, [each], np.array([0, one.frames]))[0] for one, each in pairs]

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


_BAUM_WELCH_SLACK = 10  # frames by which a phone's boundaries may leave their alignment


def aligned_hmms(
    aligned: Aligned, tying: Tying, groups: Mapping[str, int]
) -> Int[np.ndarray, " phones"]:
    group = groups[aligned.utterance.speaker] if groups else 0
    return aligned.alignment.hmms(tying) + group * tying.hmms_per_group


def aligned_states(
    aligned: Aligned, tying: Tying, groups: Mapping[str, int]
) -> Int[np.ndarray, " frames"]:
    """Give each frame's emission state."""
    _, duration, position = aligned.alignment
    return tying.hmms.states[np.repeat(aligned_hmms(aligned, tying, groups), duration), position]


def joined_path(aligned: Sequence[Aligned], tying: Tying, groups: Mapping[str, int]) -> Transitions:
    """Give the utterances' state paths, end to end."""
    alignments = [each.alignment for each in aligned]
    whole = joined(alignments)
    group = np.array([groups[each.utterance.speaker] if groups else 0 for each in aligned])
    group = group.repeat([len(each.duration) for each in alignments])
    hmm = whole.hmms(tying) + group * tying.hmms_per_group
    return state_path(hmm, whole.duration, whole.state, STATES_PER_PHONE)[0]


def numerator_paths(
    aligned: Aligned,
    model: AcousticModel,
    tying: Tying,
    groups: Mapping[str, int],
    baum_welch: bool,
) -> tuple[Transitions, AcyclicGraph]:
    """List the alignment's one path, or all that stay near it.

    `groups` has each speaker's group, if there are groups.
    """
    hmm, alignment = aligned_hmms(aligned, tying, groups), aligned.alignment
    if not baum_welch:
        return state_path(hmm, alignment.duration, alignment.state, STATES_PER_PHONE)
    times = offsets(alignment.duration)
    earliest = np.maximum(times[:-1] - _BAUM_WELCH_SLACK, 0)
    latest = np.minimum(times[1:] + _BAUM_WELCH_SLACK, times[-1])
    allowed = np.asarray(model.transitions) > 0
    return trellis(hmm, earliest, latest, allowed[tying.hmms.transition])
