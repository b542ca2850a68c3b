"""Training on fragments of a few words, cut by forced alignment: Normandin et al. (1994)."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import WORD_END, WORD_START, Tying
from jaxmmi.speech.datasets.alignments import Aligner
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.features.projection import NO_PROJECTION
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.search.alignment import Alignment
from jaxmmi.speech.utterances import Utterance


class Cuts(NamedTuple):
    """The first word and the first frame of each of an utterance's fragments but its first."""

    word: Int[np.ndarray, " cuts"]
    frame: Int[np.ndarray, " cuts"]


def find_cuts(alignment: Alignment | None, words: int, size: int) -> Cuts:
    """Place a cut after every `size` words, in the middle of any pause.

    An utterance whose words cannot all be placed stays whole. If it has no path, the stage that
    finds its competitors reports that.
    """
    whole = Cuts(np.zeros(0, np.int32), np.zeros(0, np.int32))
    if alignment is None:
        return whole
    _, phone, _, position = alignment.context.T
    in_word, times = (phone != NONE) & (phone != SILENCE), offsets(alignment.duration)
    starts = times[:-1][in_word & (position & WORD_START > 0)]
    ends = times[1:][in_word & (position & WORD_END > 0)]
    if not len(starts) == len(ends) == words:  # a pronunciation starts or ends with silence
        return whole
    word = np.arange(size, words, size, dtype=np.int32)
    return Cuts(word, (ends[word - 1] + starts[word]) // 2)


def _pieces(utterance: Utterance, cuts: Cuts) -> list[Utterance]:
    """Cut an utterance into fragments, named by it and their words' numbers, as in `ID_4-6`."""
    if not len(cuts.word):
        return [utterance]
    return [
        replace(utterance, id=f"{utterance.id}_{first + 1}-{end}", words=utterance.words[first:end])
        for first, end in pairwise([0, *cuts.word.tolist(), len(utterance.words)])
    ]


def in_fragments(
    aligner: Aligner, model: AcousticModel, tying: Tying, size: int, folder: Path
) -> Dataset:
    """Cut the aligner's training utterances into fragments, in the same shards.

    Args:
        aligner: What aligns the whole utterances.
        model: Its alignments place the cuts.
        tying: The model's HMMs.
        size: How many words a fragment has.
        folder: For the cuts. Only those that it lacks are found.
    """
    data = aligner.data
    cuts, count = Shards(folder, Cuts), len(data.shards["train"])
    if cuts.missing(count):
        align = aligner.by(model, tying)

        def make(shard: int) -> None:
            speech = data.read("train", shard)
            both = zip(speech, align(speech), strict=True)
            cuts.write(shard, [find_cuts(found, len(u.words), size) for (u, _), found in both])

        cuts.complete(count, make, "Fragments")

    # A fragment's features are a slice of its utterance's, so they are finished before the cut.
    def features(split: str, shard: int) -> list[Float[np.ndarray, "frames dim"]]:
        whole = [frames for _, frames in data.read(split, shard)]
        if split != "train":
            return whole
        both = zip(whole, cuts.read(shard), strict=True)
        return [part for frames, each in both for part in np.split(frames, each.frame)]

    shards = [
        [piece for each in zip(group, cuts.read(n), strict=True) for piece in _pieces(*each)]
        for n, group in enumerate(data.shards["train"])
    ]
    return replace(
        data.projected(NO_PROJECTION),
        corpus=replace(data.corpus, train=tuple(each for group in shards for each in group)),
        shards={**data.shards, "train": shards},
        unprojected=features,
        transforms={},
    )
