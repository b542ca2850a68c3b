"""The features of new recordings, made as a trained model's own were."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import ArrayLike, Float, Int

from jaxmmi.adaptation.speakers import Transforms
from jaxmmi.corpus.corpus import Utterance
from jaxmmi.datasets.features import CepstrumStore, Features, cepstra
from jaxmmi.datasets.survey import survey
from jaxmmi.errors import InputError
from jaxmmi.features.front_end import FrontEnd
from jaxmmi.features.mfcc import mfcc
from jaxmmi.features.pauses import loud_frames, widened
from jaxmmi.features.plp import plp
from jaxmmi.features.projection import apply_transform
from jaxmmi.features.voices import find_voices
from jaxmmi.formats.corpora.to_decode import read_recordings
from jaxmmi.formats.sources import AUDIO, Form

logger = logging.getLogger(__name__)

_ONE_SPEAKER_FRAMES = 6000  # a longer recording may well have several, whatever its listing says
_ORDINARY_PAUSE = 100  # frames beside speech that count in the mean of a model which keeps pauses

Audio = str | os.PathLike[str] | tuple[ArrayLike, int]


def _check_form(front_end: FrontEnd, utterances: Sequence[Utterance]) -> None:
    """Refuse audio for a model of stored features, and features of another kind."""
    form = Form(front_end.kind, front_end.dim) if front_end.takes_features else AUDIO
    survey(utterances, form, max_seconds=np.inf)


class Heard(NamedTuple):
    """A recording's features, and which voice each frame belongs to."""

    features: Float[np.ndarray, "frames dim"]
    voices: Int[np.ndarray, " frames"]

    def named(self, speaker: str, name: str) -> dict[str, Int[np.ndarray, " frames"]]:
        """The frames of each voice, under its transform's name. A lone voice is the speaker's."""
        count = self.voices.max() + 1
        names = [f"{name}\t{voice}" for voice in range(count)] if count > 1 else [speaker]
        return {each: np.flatnonzero(self.voices == voice) for voice, each in enumerate(names)}

    def adapted(
        self, transforms: Transforms, speaker: str, name: str
    ) -> Float[np.ndarray, "frames dim"]:
        """The features after each voice's transform."""
        features = np.empty_like(self.features)
        for voice, frames in self.named(speaker, name).items():
            features[frames] = apply_transform(self.features[frames], transforms.get(voice))
        return features


class Recordings:
    """The features of a set of utterances. Those of a file that cannot be read are None."""

    def __init__(
        self, store: CepstrumStore, front_end: FrontEnd, utterances: Sequence[Utterance]
    ) -> None:
        self._store, self._front_end = store, front_end
        self._means = Features(store, front_end, [utterances]).means
        self._said = Counter(each.speaker for each in utterances)
        self._voices: dict[str, np.ndarray] = {}  # by ID, as they are slow to find
        self.lengths = store.lengths(front_end)

    def heard(self, utterance: Utterance) -> Heard | None:
        """An utterance's features, before any transform, and its voices."""
        if utterance.id not in self._store.frames:
            return None
        values = self._store.read(utterance.id)
        if self._is_one_speaker(utterance):
            voices, mean = np.zeros(len(values), int), self._means[utterance.id]
            return _hear(self._front_end, values, voices, mean)
        found = _hear(self._front_end, values, self._voices.get(utterance.id))
        self._voices[utterance.id] = found.voices.astype(np.int16)
        return found

    def has_several_voices(self, utterance: Utterance) -> bool:
        heard = not self._is_one_speaker(utterance) and self.heard(utterance)
        return bool(heard and heard.voices.any())

    def _is_one_speaker(self, utterance: Utterance) -> bool:
        """Whether to trust the listing: the utterance is short, and others have its speaker."""
        is_short = self.lengths.get(utterance.id, 0) <= _ONE_SPEAKER_FRAMES
        return is_short and self._said[utterance.speaker] > 1

    def __call__(
        self, utterance: Utterance, transforms: Transforms | None = None
    ) -> Float[np.ndarray, "frames dim"] | None:
        """An utterance's features, after any of the `transforms` that are for its voices."""
        if not (found := self.heard(utterance)):
            return None
        return found.adapted(transforms or {}, utterance.speaker, utterance.id)


@contextmanager
def open_features(front_end: FrontEnd, utterances: Sequence[Utterance]) -> Iterator[Recordings]:
    """Compute the utterances' cepstra, which wait on disk until the block ends.

    A speaker's mean is taken over all of their utterances here.
    """
    _check_form(front_end, utterances)
    with TemporaryDirectory(prefix="jaxmmi-") as folder:
        store = CepstrumStore(Path(folder), utterances, front_end.sample_rate, front_end.kind)
        for utterance in utterances:
            if fault := store.faults.get(utterance.id):
                if not store.frames:
                    raise InputError(fault, utterance.audio)
                logger.warning("%s: %s; it gets no words", utterance.audio, fault)
        yield Recordings(store, front_end, utterances)


def hear(front_end: FrontEnd, audio: Audio) -> Heard:
    """The features of a lone recording, from a path or from (samples, rate)."""
    if isinstance(audio, str | os.PathLike):
        return _hear(front_end, _file_cepstra(front_end, Path(audio).expanduser()))
    if isinstance(audio, tuple | list) and len(audio) == 2:
        return _hear(front_end, _sample_cepstra(front_end, *audio))
    raise InputError(f"expected a path or (samples, rate), not a {type(audio).__name__}")


def _hear(
    front_end: FrontEnd,
    values: Float[np.ndarray, "frames cepstra"],
    voices: Int[np.ndarray, " frames"] | None = None,
    mean: Float[np.ndarray, " cepstra"] | None = None,
) -> Heard:
    """Find the `voices` unless they are known, and remove each one's mean or else `mean`."""
    activity = front_end.activity(values)
    if activity:
        speech = counted = activity.speech
    elif len(values) > _ONE_SPEAKER_FRAMES and not front_end.as_stored:
        speech = loud_frames(values)
        counted = widened(speech, _ORDINARY_PAUSE)
    else:
        speech, counted = np.zeros(len(values), bool), np.ones(len(values), bool)
    if voices is None:
        voices = find_voices(values, speech)
    if mean is None:
        owns = (values[counted & (voices == voice)] for voice in range(voices.max() + 1))
        means = [front_end.speaker_mean(own.sum(axis=0, dtype=float), len(own)) for own in owns]
        mean = np.stack(means)[voices]
    return Heard(front_end(values, mean, activity and activity.pause), voices)


def _file_cepstra(front_end: FrontEnd, path: Path) -> Float[np.ndarray, "frames cepstra"]:
    utterances = read_recordings([path], None, prefers_features=front_end.takes_features)
    if path.is_dir() or len(utterances) != 1:
        raise InputError("is not one recording; jaxmmi.decode takes folders and listings", path)
    _check_form(front_end, utterances)
    return cepstra(utterances[0], front_end.sample_rate, front_end.kind)


def _sample_cepstra(
    front_end: FrontEnd, samples: ArrayLike, rate: int
) -> Float[np.ndarray, "frames cepstra"]:
    if front_end.takes_features:
        raise InputError(f"the model takes {Form(front_end.kind, front_end.dim)}, not samples")
    if not isinstance(rate, Real) or not 0 < float(rate) < np.inf:
        raise InputError("expected (samples, rate), with the rate in hertz")
    signal = _mono(np.asarray(samples))
    if rate != front_end.sample_rate:
        signal = soxr.resample(signal, rate, front_end.sample_rate).clip(-1, 1)
    values = (plp if front_end.kind == "plp" else mfcc)(signal, front_end.sample_rate)
    if not len(values):
        raise InputError("the audio is shorter than one frame")
    return values


def _mono(samples: np.ndarray) -> Float[np.ndarray, " samples"]:
    """One channel of float32 in [-1, 1], as from a file of these samples."""
    is_upright = samples.ndim == 1 or (samples.ndim == 2 and samples.shape[1] < len(samples))
    if not (is_upright and samples.size and samples.dtype.kind in "fi"):
        given = f"{samples.dtype} of shape {samples.shape}"
        raise InputError(f"expected [samples] or [samples, channels] of audio, not {given}")
    if not np.isfinite(samples).all():
        raise InputError("the audio holds NaN or infinite samples")
    signal = samples.astype(np.float32).reshape(len(samples), -1)
    # No audio has 64 bits. Such integers come from a Python list, and are scaled by their peak.
    if samples.dtype.kind == "i" and samples.itemsize < 8:
        signal /= -np.iinfo(samples.dtype).min
    signal /= max(signal.max(), -signal.min(), 1)
    return signal.mean(axis=1)
