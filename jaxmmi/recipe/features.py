"""Features on disk: computed once, and read back with their speaker's mean removed."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.corpus.corpus import Span, Utterance
from jaxmmi.errors import InputError
from jaxmmi.features.front_end import FrontEnd
from jaxmmi.features.mfcc import mfcc
from jaxmmi.formats.audio import read_audio
from jaxmmi.formats.problems import Unsupported
from jaxmmi.formats.sources import read_stored
from jaxmmi.training.shards import Shards

_SHARD_UTTERANCES = 32
_ANALYSES = {"mfcc": mfcc}


class Cepstra(NamedTuple):
    values: Float[np.ndarray, "frames cepstra"]


def cepstra(utterance: Utterance, rate: int, kind: str) -> Float[np.ndarray, "frames cepstra"]:
    """Computed from its audio, or as another toolkit stored them."""
    if not isinstance(utterance.within, Span):
        return read_stored(utterance)[0]
    values = _ANALYSES[kind](read_audio(utterance.audio, rate, utterance.within), rate)
    if not len(values):
        raise InputError("the audio is shorter than one frame", utterance.audio)
    return values


class CepstrumStore:
    """It depends on the audio alone, so it outlives changes to transcripts, splits and models."""

    def __init__(
        self, folder: Path, utterances: Sequence[Utterance], rate: int, kind: str = "mfcc"
    ) -> None:
        """Computes whatever the folder lacks."""
        self._shards, self._rate, self._kind = Shards(folder, Cepstra), rate, kind
        starts = range(0, len(utterances), _SHARD_UTTERANCES)
        groups = [utterances[start : start + _SHARD_UTTERANCES] for start in starts]
        self._shards.complete(len(groups), lambda n: self._extract(n, groups[n]), "Features")
        self._place: dict[str, tuple[int, int]] = {}
        self.frames: dict[str, int] = {}
        self.faults: dict[str, str] = {}
        self._sums: dict[str, np.ndarray] = {}
        for shard in range(len(groups)):
            notes = self._shards.notes(shard)
            self.faults |= notes["faults"]
            for index, (name, frames, total) in enumerate(notes["utterances"]):
                self._place[name], self.frames[name] = (shard, index), frames
                self._sums[name] = np.array(total)

    def _extract(self, shard: int, utterances: Sequence[Utterance]) -> None:
        records, listing, faults = [], [], {}
        for utterance in utterances:
            try:
                values = cepstra(utterance, self._rate, self._kind)
            except Unsupported:
                raise
            except InputError as error:
                faults[utterance.id] = error.cause
                continue
            records.append(Cepstra(values))
            listing.append((utterance.id, len(values), values.sum(axis=0, dtype=float).tolist()))
        self._shards.write(shard, records, utterances=listing, faults=faults)

    def read(self, name: str) -> Float[np.ndarray, "frames cepstra"]:
        shard, index = self._place[name]
        return self._shards.read(shard, [index])[0].values

    def total(self, utterances: Sequence[Utterance]) -> tuple[Float[np.ndarray, " cepstra"], int]:
        """The sum of these utterances' cepstra, and their number of frames."""
        names = [utterance.id for utterance in utterances]
        return np.sum([self._sums[name] for name in names], axis=0), sum(
            map(self.frames.__getitem__, names)
        )


class Features:
    """Gives an utterance's features. No split has a say in another's speaker means."""

    def __init__(
        self, store: CepstrumStore, front_end: FrontEnd, splits: Iterable[Sequence[Utterance]]
    ) -> None:
        self._store, self._front_end = store, front_end
        self._means: dict[str, np.ndarray] = {}
        for split in splits:
            speakers = defaultdict(list)
            for utterance in split:
                if utterance.id in store.frames:
                    speakers[utterance.speaker].append(utterance)
            for spoken in speakers.values():
                mean = front_end.speaker_mean(*store.total(spoken))
                self._means |= {utterance.id: mean for utterance in spoken}

    def __call__(self, utterance: Utterance) -> Float[np.ndarray, "frames dim"]:
        return self._front_end(self._store.read(utterance.id), self._means[utterance.id])


class Joined(NamedTuple):
    """Utterances end to end."""

    frames: Float[np.ndarray, "frames dim"]
    ends: Int[np.ndarray, " utterances"]


def write_features(
    folder: Path, groups: Sequence[Sequence[Utterance]], features: Features
) -> Shards[Joined]:
    """Finished features, a file for each group, for the stages that read them again and again."""
    shards = Shards(folder, Joined)

    def make(shard: int) -> None:
        parts = [features(utterance) for utterance in groups[shard]]
        shards.write(shard, [Joined(np.vstack(parts), np.cumsum([len(part) for part in parts]))])

    shards.complete(len(groups), make, "Shards")
    return shards
