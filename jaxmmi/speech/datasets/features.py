"""Features on disk: computed once, and read back with their speaker's mean removed."""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.survey import NO_FRAME, warn_of_silence
from jaxmmi.speech.features.cepstra import SHIFT_MS
from jaxmmi.speech.features.front_end import NO_SILENCE, FrontEnd
from jaxmmi.speech.features.pauses import ANALYSES, KEPT, Activity, find_activity
from jaxmmi.speech.formats.audio import SILENCE, is_silent, read_blocks
from jaxmmi.speech.formats.htk.features import with_frame_period
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.formats.sources import read_stored
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import Item, Shards, in_parallel
from jaxmmi.speech.utterances import HtkFrames, Span, Utterance

_SHARD_UTTERANCES = 32
_ROUNDING = 0.005  # by which another processor's cepstra may differ
_FAINT = 20.0  # decibels below the rest of their speech, at which a speaker's file holds none


class Cepstra(NamedTuple):
    values: Float[np.ndarray, "frames cepstra"]


def cepstra(utterance: Utterance, rate: int, kind: str) -> Float[np.ndarray, "frames cepstra"]:
    """Computed from its audio, or as another toolkit stored them."""
    if not isinstance(utterance.within, Span):
        return read_stored(utterance, kind)[0]
    parts, samples = [], np.zeros(0, np.float32)
    for block in read_blocks(utterance.audio, rate, utterance.within):
        samples = np.concatenate([samples, block])
        parts.append(ANALYSES[kind](samples, rate))
        samples = samples[len(parts[-1]) * (rate * SHIFT_MS // 1000) :]  # the next frame's start
    if not len(values := np.concatenate(parts)):
        raise InputError(NO_FRAME, utterance.audio)
    return values


def _groups(utterances: Sequence[Item]) -> list[Sequence[Item]]:
    starts = range(0, len(utterances), _SHARD_UTTERANCES)
    return [utterances[start : start + _SHARD_UTTERANCES] for start in starts]


def _extract(
    utterances: Sequence[Utterance], rate: int, kind: str
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The cepstra of those that can be read, and the faults of the others."""
    found, faults = {}, {}
    for utterance in utterances:
        try:
            found[utterance.id] = cepstra(utterance, rate, kind)
        except Unsupported:
            raise
        except InputError as error:
            faults[utterance.id] = error.cause
    return found, faults


def holds_cepstra(
    folder: Path, utterances: Sequence[Utterance], rate: int, kind: str, whole: bool
) -> bool:
    """Whether a store's cepstra are those that these files give now. A `whole` one has them all."""
    shards, groups = Shards(folder, Cepstra), _groups(utterances)
    missing = shards.missing(len(groups) + 1)
    if whole and missing != [len(groups)]:
        return False
    tolerance = _ROUNDING if kind in ANALYSES else 0

    def agrees(shard: int) -> bool:
        found, faults = _extract(groups[shard], rate, kind)
        try:
            notes, stored = shards.notes(shard), shards.read(shard)
        except InputError:
            return False
        names = [name for name, *_ in notes["utterances"]]
        return (names, list(notes["faults"])) == (list(found), list(faults)) and all(
            now.shape == then.shape and np.abs(now - then).max() <= tolerance
            for now, (then,) in zip(found.values(), stored, strict=True)
        )

    present = sorted(set(range(len(groups))) - set(missing))
    return all(track(in_parallel(agrees, present), "Comparing features", len(present)))


class CepstrumStore:
    """Cepstra on disk. They depend on the audio alone, so they outlive changes to all else."""

    def __init__(self, folder: Path, utterances: Sequence[Utterance], rate: int, kind: str) -> None:
        """Compute whatever the folder lacks."""
        self.rate, self.kind = rate, kind
        self.music: dict[str, np.ndarray] = {}  # by ID: frames that `speech` is to leave out
        self._shards, groups = Shards(folder, Cepstra), _groups(utterances)
        self._shards.complete(
            len(groups), lambda n: self._write(n, *_extract(groups[n], rate, kind)), "Features"
        )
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
        if kind in ANALYSES:
            warn_of_silence(self._silent(utterances, rate, kind), len(utterances))

    def _silent(self, utterances: Sequence[Utterance], rate: int, kind: str) -> list[Utterance]:
        """The first cepstrum is a log energy, which spares reading all but the faintest again."""
        noise = np.random.default_rng(0).normal(0, SILENCE / 2, rate // 4).astype(np.float32)
        faint, silent = ANALYSES[kind](noise, rate)[:, 0].mean(), []
        for each in utterances:
            if each.id in self.frames and self._sums[each.id][0] < faint * self.frames[each.id]:
                with suppress(InputError):
                    if isinstance(each.within, Span) and is_silent(each.audio, each.within):
                        silent.append(each)
        return silent

    def _write(self, shard: int, found: dict[str, np.ndarray], faults: dict[str, str]) -> None:
        listing = [
            (name, len(values), values.sum(axis=0, dtype=float).tolist())
            for name, values in found.items()
        ]
        records = list(map(Cepstra, found.values()))
        self._shards.write(shard, records, utterances=listing, faults=faults)

    def fingerprint(self, utterances: Sequence[Utterance]) -> str:
        """Give a hash that changes with these utterances' cepstra, and with no others'."""
        content = hashlib.sha256()
        for name in (each.id for each in utterances if each.id in self.frames):
            content.update(ascii((name, self.frames[name])).encode() + self._sums[name].tobytes())
        return content.hexdigest()[:20]

    def read(self, name: str) -> Float[np.ndarray, "frames cepstra"]:
        return self._shards.read_field(*self._place[name], "values")

    def total(self, utterances: Sequence[Utterance]) -> tuple[Float[np.ndarray, " cepstra"], int]:
        """The sum of these utterances' cepstra, and their number of frames."""
        names = [utterance.id for utterance in utterances]
        frames = sum(self.frames[name] for name in names)
        return np.sum([self._sums[name] for name in names], axis=0), frames

    @cached_property
    def speech(self) -> dict[str, "SpeechSums"]:
        """What `find_activity` makes of each utterance, by its ID."""

        def sums(name: str) -> SpeechSums:
            values, music = self.read(name), self.music.get(name, False)
            return _sums(values, find_activity(values, self.kind, self.rate, music))

        found = in_parallel(lambda names: [*map(sums, names)], _groups(list(self._place)))
        return dict(zip(self._place, chain.from_iterable(found), strict=True))

    def speech_total(
        self, utterances: Sequence[Utterance]
    ) -> tuple[Float[np.ndarray, " cepstra"], int]:
        """Sum and count one speaker's frames of speech. A far fainter file holds only noise."""
        sums = [self.speech[each.id] for each in utterances]
        levels = np.array([each.level for each in sums])
        weights = np.array([each.frames for each in sums]) * 10 ** (levels / 20)
        is_heard = levels * weights.sum() >= (levels - _FAINT) @ weights
        heard = list(compress(sums, is_heard))
        return np.sum([each.total for each in heard], axis=0), sum(each.frames for each in heard)

    def lengths(self, front_end: FrontEnd) -> dict[str, int]:
        """About how many frames of each utterance are searched."""
        if not front_end.silence.size:
            return self.frames
        return {name: each.searched for name, each in self.speech.items()}


class SpeechSums(NamedTuple):
    """Sums of an utterance's cepstra, over its speech and over its quietest sound."""

    total: Float[np.ndarray, " cepstra"]
    frames: int
    level: float  # of the speech, in decibels
    quiet_total: Float[np.ndarray, " cepstra"]
    quiet_frames: int
    searched: int  # about how many frames remain when pauses are cut
    pause: bytes  # `Activity.pause`, compressed to next to nothing, so that it is found only once


def _sums(cepstra: Float[np.ndarray, "frames cepstra"], activity: Activity) -> SpeechSums:
    speech, pause, level = activity
    heard = np.flatnonzero(pause < 1)
    quiet = heard[np.argsort(level[heard])[: len(heard) // 10]]
    return SpeechSums(
        total=cepstra[speech].sum(axis=0, dtype=float),
        frames=int(speech.sum()),
        level=float(level[speech].mean()) if speech.any() else 0.0,
        quiet_total=cepstra[quiet].sum(axis=0, dtype=float),
        quiet_frames=len(quiet),
        searched=min(len(heard) + 2 * KEPT, len(pause)),
        pause=zlib.compress(pause.tobytes(), 1),
    )


def fit_front_end(
    store: CepstrumStore, train: Sequence[Utterance], prior_frames: float, level_pauses: bool
) -> FrontEnd:
    """The front end that has the mean of these utterances, and their typical silence.

    Pauses are levelled only in audio, since what stored features measure is not known.
    """
    total, frames = store.total(train)
    silence, kind = NO_SILENCE, store.kind
    sums = [store.speech[each.id] for each in train] if level_pauses and kind in ANALYSES else []
    if quiet_frames := sum(each.quiet_frames for each in sums):
        total = np.sum([each.total for each in sums], axis=0)
        frames = sum(each.frames for each in sums)
        quiet = sum(each.quiet_total for each in sums) / quiet_frames
        silence = (quiet - total / frames).astype(np.float32)
    if isinstance(train[0].within, HtkFrames):
        kind = with_frame_period(kind, train[0].audio)
    prior = (total / frames).astype(np.float32)
    return FrontEnd(store.rate, prior, prior_frames, kind=kind, silence=silence)


class Features:
    """Gives an utterance's features. No split has a say in another's speaker means."""

    def __init__(
        self, store: CepstrumStore, front_end: FrontEnd, splits: Iterable[Sequence[Utterance]]
    ) -> None:
        self._store, self.front_end = store, front_end
        self.means: dict[str, np.ndarray] = {}
        total = store.speech_total if front_end.silence.size else store.total
        for split in splits:
            speakers = defaultdict(list)
            for utterance in split:
                if utterance.id in store.frames:
                    speakers[utterance.speaker].append(utterance)
            for spoken in speakers.values():
                mean = front_end.speaker_mean(*total(spoken))
                self.means |= {utterance.id: mean for utterance in spoken}

    def __call__(self, utterance: Utterance) -> Float[np.ndarray, "frames dim"]:
        """Give an utterance's features, with its speaker's mean removed and its pauses levelled."""
        name, pause = utterance.id, None
        if self.front_end.silence.size:
            pause = np.frombuffer(zlib.decompress(self._store.speech[name].pause), np.float32)
        return self.front_end(self._store.read(name), self.means[name], pause)


class Joined(NamedTuple):
    """Utterances end to end."""

    frames: Float[np.ndarray, "frames dim"]
    ends: Int[np.ndarray, " utterances"]


def write_features(
    folder: Path, groups: Sequence[Sequence[Utterance]], features: Features
) -> Shards[Joined]:
    """Write finished features, less the middle of each pause, in a file for each group."""
    shards = Shards(folder, Joined)
    notes = {"levelled": True} if features.front_end.silence.size else {}
    for shard in sorted(set(range(len(groups))) - set(shards.missing(len(groups))))[:1]:
        if (was := "levelled" in shards.notes(shard)) != bool(notes):
            cause = f"holds features that were made with level_pauses={was}"
            raise InputError(f"{cause}; give that, or another folder", folder)

    def make(shard: int) -> None:
        parts = [each[features.front_end.searched(each)] for each in map(features, groups[shard])]
        shards.write(
            shard, [Joined(np.vstack(parts), np.cumsum([len(part) for part in parts]))], **notes
        )

    shards.complete(len(groups), make, "Shards")
    return shards
