"""A corpus as training sees it: usable utterances, in splits and shards, with their features."""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.adaptation.fmllr import apply_transform
from jaxmmi.speech.corpora.splits import shuffle_key
from jaxmmi.speech.datasets.features import CepstrumStore, Features, fit_front_end, write_features
from jaxmmi.speech.datasets.speakers import Transforms, speaker_samples
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND, FrontEnd
from jaxmmi.speech.features.projection import project, project_all
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon
from jaxmmi.speech.utterances import SPLITS, Corpus, Utterance

Speech = list[tuple[Utterance, Float[np.ndarray, "frames dim"]]]


@dataclass(frozen=True, eq=False)
class Dataset:
    """`make_dataset` makes one. Only a few shards' features are in memory at a time.

    Attributes:
        corpus: The utterances, by split.
        lexicon: It has every training word, or else the garbage word.
        front_end: What made the features. `read` applies its projection.
        shards: Each split's utterances that have features, in groups of nearly equal length.
        unprojected: Gives the features of a split's shard, before the projection.
        frames: How many frames there are to train on.
        groups: Each training speaker's group, if there is to be a model for each group.
        lengths: Each whole utterance's number of frames outside pauses, by its ID.
        transforms: Each split's speaker transforms. `read` applies them after the projection.
    """

    corpus: Corpus
    lexicon: Lexicon
    front_end: FrontEnd
    shards: Mapping[str, list[list[Utterance]]]
    unprojected: Callable[[str, int], list[Float[np.ndarray, "frames dim"]]]
    frames: int
    groups: Mapping[str, int] = field(default_factory=dict)
    lengths: Mapping[str, int] = field(default_factory=dict)
    transforms: Mapping[str, Transforms] = field(default_factory=dict)

    def read(self, split: str, shard: int) -> Speech:
        """A shard's utterances, with their features."""
        projection, transforms = self.front_end.projection, self.transforms.get(split, {})
        return [
            (each, apply_transform(project(frames, projection), transforms.get(each.speaker)))
            for each, frames in zip(
                self.shards[split][shard], self.unprojected(split, shard), strict=True
            )
        ]

    def samples(self, split: str) -> Iterator[tuple[set[str], list[int]]]:
        """The IDs of each group that `speaker_samples` gives, and the shards that hold them."""
        shards = self.shards[split]
        place = {each.id: shard for shard, group in enumerate(shards) for each in group}
        for sample in speaker_samples(chain(*shards), lambda each: self.lengths[each.id]):
            yield {each.id for each in sample}, sorted({place[each.id] for each in sample})

    def projected(self, projection: Float[np.ndarray, "spliced dim"]) -> "Dataset":
        """The same data, with the features that ML training arrived at."""
        return replace(self, front_end=self.front_end._replace(projection=projection))

    def adapted(self, split: str, transforms: Transforms) -> "Dataset":
        """The same data, with these transforms for a split's speakers."""
        return replace(self, transforms={**self.transforms, split: transforms})

    @cached_property
    def speakers(self) -> list[str]:
        """The training speakers, in the order in which a checkpoint holds their transforms."""
        return sorted({utterance.speaker for utterance in self.corpus.train})

    def labels(self, words: Sequence[str]) -> Int[np.ndarray, " words"]:
        """A training transcript in the lexicon's labels, with the garbage word for any it lacks."""
        index = self._index
        return np.array([index[word if word in index else UNKNOWN] for word in words], np.int32)

    @cached_property
    def training_words(self) -> list[int]:
        """The labels of the words that the training transcripts use."""
        words = {word for utterance in self.corpus.train for word in utterance.words}
        return sorted(set(self.labels(list(words)).tolist()))

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: label for label, word in enumerate(self.lexicon.words)}


def make_dataset(
    corpus: Corpus,
    lexicon: Lexicon,
    cepstra: CepstrumStore,
    folder: Path,
    shard_seconds: float = 60.0,
    prior_frames: float = 100.0,
    level_pauses: bool = True,
) -> Dataset:
    """Deal a corpus into shards, and write whichever shards' features the folder lacks.

    Args:
        corpus: Its training utterances must all have cepstra, and enough frames for their words.
        lexicon: It must have every training word, or else the garbage word.
        cepstra: Those of the corpus's utterances.
        folder: For the features. The caller must give another when anything else changes.
        shard_seconds: How much speech a shard holds.
        prior_frames: The weight of the training data's mean in each speaker's mean.
        level_pauses: Take means over speech alone, and cut each pause to a short, typical silence.
    """
    front_end = fit_front_end(cepstra, corpus.train, prior_frames, level_pauses)
    lengths = cepstra.lengths(front_end)
    splits = {split: getattr(corpus, split) for split in SPLITS}
    shards = {name: _deal(split, lengths, shard_seconds) for name, split in splits.items()}
    features = Features(cepstra, front_end, splits.values())
    stored = {name: write_features(folder / name, shards[name], features) for name in SPLITS}

    def unprojected(split: str, shard: int) -> list[Float[np.ndarray, "frames dim"]]:
        ((joined, ends),) = stored[split].read(shard)
        return np.split(joined, ends[:-1])

    frames = sum(lengths[utterance.id] for utterance in corpus.train)
    return Dataset(corpus, lexicon, front_end, shards, unprojected, frames, lengths=lengths)


def join_features(
    speech: Speech, projection: Float[np.ndarray, "spliced dim"], transforms: Transforms
) -> Float[np.ndarray, "all_frames dim"]:
    """Utterances end to end, after a projection and then any transforms of their speakers."""
    whole = project_all([features for _, features in speech], projection)
    if not transforms:
        return whole
    parts = np.split(whole, np.cumsum([len(features) for _, features in speech])[:-1])
    speakers = (transforms.get(utterance.speaker) for utterance, _ in speech)
    return np.vstack(list(map(apply_transform, parts, speakers)))


def _deal(
    utterances: Sequence[Utterance], frames: Mapping[str, int], seconds: float
) -> list[list[Utterance]]:
    """Shards of nearly equal length, each a fair sample of the speakers."""
    usable = sorted((u for u in utterances if u.id in frames), key=lambda u: shuffle_key(u.id))
    total = sum(frames[utterance.id] for utterance in usable)
    count = min(math.ceil(total / FRAMES_PER_SECOND / seconds), len(usable))
    shards: list[list[Utterance]] = [[] for _ in range(count)]
    loads = [(0, shard) for shard in range(count)]
    for utterance in sorted(usable, key=lambda utterance: -frames[utterance.id]):
        load, shard = loads[0]
        shards[shard].append(utterance)
        heapq.heapreplace(loads, (load + frames[utterance.id], shard))
    return shards
