"""The features of new recordings, made as a trained model's own were."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxmmi.adaptation.fmllr import apply_transform
from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.corpora.survey import NO_FRAME, survey
from jaxmmi.speech.datasets.features import CepstrumStore, Features, cepstra
from jaxmmi.speech.datasets.speakers import Transforms
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.features.music import Samples, find_music
from jaxmmi.speech.features.pauses import ANALYSES, Activity, loud_frames, widened
from jaxmmi.speech.features.voices import find_voices
from jaxmmi.speech.formats.audio import is_narrowband, mono_samples, narrowband_error, read_blocks
from jaxmmi.speech.formats.sources import AUDIO, Form
from jaxmmi.speech.utterances import Span, Utterance

logger = logging.getLogger(__name__)

_ONE_SPEAKER_FRAMES = 6000  # a longer recording may well have several, whatever its listing says
_ORDINARY_PAUSE = 100  # frames beside speech that count in the mean of a model which keeps pauses

Audio = str | os.PathLike[str] | tuple[ArrayLike, int]
Cepstra = Float[np.ndarray, "frames cepstra"]
Mask = Bool[np.ndarray, " frames"] | bool


def _narrowband(front_end: FrontEnd, utterances: Sequence[Utterance]) -> dict[str, str]:
    """Say which utterances are sampled too slowly. Features of the wrong kind are refused."""
    form = Form(front_end.kind, front_end.dim) if front_end.takes_features else AUDIO
    described, rate = (
        survey(utterances, form, max_seconds=np.inf).descriptions,
        front_end.sample_rate,
    )
    return {
        name: str(narrowband_error("the audio", each.rate, rate))
        for name, each in described.items()
        if each.rate and is_narrowband(each.rate, rate)
    }


def _telephone_error(front_end: FrontEnd) -> InputError:
    return narrowband_error("the speech sounds as if it", 8000, front_end.sample_rate)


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
    """The features of a set of utterances. Those of one with an entry in `faults` are None."""

    def __init__(
        self, store: CepstrumStore, front_end: FrontEnd, utterances: Sequence[Utterance]
    ) -> None:
        self._store, self._front_end = store, front_end
        self._by_speaker = Features(store, front_end, [utterances])
        self._said = Counter(each.speaker for each in utterances)
        means = self._by_speaker.means.items()
        narrow = (name for name, mean in means if front_end.lacks_top_band(mean))
        self.faults = store.faults | dict.fromkeys(narrow, str(_telephone_error(front_end)))
        self.lengths = {k: n for k, n in store.lengths(front_end).items() if k not in self.faults}
        # By ID, for long recordings, where they are slow to find.
        self._found: dict[str, tuple[Activity | None, np.ndarray]] = {}

    def heard(self, utterance: Utterance) -> Heard | None:
        """Give an utterance's features, before any transform, and its voices."""
        if utterance.id not in self.lengths:
            return None
        if self._is_one_speaker(utterance):
            features = self._by_speaker(utterance)
            return Heard(features, np.zeros(len(features), int))
        front_end, values = self._front_end, self._store.read(utterance.id)
        music = self._store.music.get(utterance.id, False)
        found = self._found.get(utterance.id) or _listen(front_end, values, music)
        if len(values) > _ONE_SPEAKER_FRAMES:
            self._found[utterance.id] = found
        return _by_voice(front_end, values, *found)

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
def open_features(
    front_end: FrontEnd, utterances: Sequence[Utterance], mute_music: bool = False
) -> Iterator[Recordings]:
    """Compute the utterances' cepstra, which wait on disk until the block ends.

    A speaker's mean is taken over all of their utterances here. `mute_music` is for speech
    with no transcript, since words that are known may have been sung.
    """
    faults = _narrowband(front_end, utterances)
    wide = [each for each in utterances if each.id not in faults]
    with TemporaryDirectory(prefix="jaxmmi-") as folder:
        store = CepstrumStore(Path(folder), wide, front_end.sample_rate, front_end.kind)
        for each in wide if mute_music else ():
            if each.id in store.frames:
                music = _music(front_end, store.read(each.id), _samples_of(front_end, each))
                store.music |= {each.id: np.asarray(music)} if np.any(music) else {}
        recordings = Recordings(store, front_end, wide)
        recordings.faults |= faults
        for utterance in utterances:
            if fault := recordings.faults.get(utterance.id):
                if not recordings.lengths:
                    raise InputError(fault, utterance.audio)
                logger.warning("%s: %s; it gets no words", utterance.audio, fault)
        yield recordings


def hear(front_end: FrontEnd, audio: Audio) -> Heard:
    """The features of a lone recording, from a path or from (samples, rate)."""
    if isinstance(audio, str | os.PathLike):
        values, samples = _from_file(front_end, Path(audio).expanduser())
    elif isinstance(audio, tuple | list) and len(audio) == 2:
        values, samples = _from_array(front_end, *audio)
    else:
        raise InputError(f"expected a path or (samples, rate), not a {type(audio).__name__}")
    activity, voices = _listen(front_end, values, _music(front_end, values, samples))
    if activity and front_end.lacks_top_band(_mean(front_end, values[activity.speech])):
        raise _telephone_error(front_end)
    return _by_voice(front_end, values, activity, voices)


def _music(front_end: FrontEnd, values: Cepstra, samples: Samples | None) -> Mask:
    if not (samples and front_end.silence.size):
        return False
    return find_music(values, front_end.kind, front_end.sample_rate, samples)


def _listen(
    front_end: FrontEnd, values: Cepstra, music: Mask
) -> tuple[Activity | None, Int[np.ndarray, " frames"]]:
    """Find a recording's speech and pauses, and each frame's voice."""
    activity, values = front_end.activity(values, music), front_end.as_cepstra(values)
    if activity:
        return activity, find_voices(values, activity.speech)
    if len(values) <= _ONE_SPEAKER_FRAMES or front_end.as_stored:
        return None, np.zeros(len(values), int)
    # A model that keeps pauses expects ordinary ones in the mean, but not the long ones.
    loud = loud_frames(values)
    activity = Activity(widened(loud, _ORDINARY_PAUSE), np.zeros(len(values)), values[:, 0])
    return activity, find_voices(values, loud)


def _by_voice(
    front_end: FrontEnd,
    values: Cepstra,
    activity: Activity | None,
    voices: Int[np.ndarray, " frames"],
) -> Heard:
    """Remove each voice's own mean."""
    counted = activity.speech if activity else True
    means = [_mean(front_end, values[counted & (voices == n)]) for n in range(voices.max() + 1)]
    return Heard(front_end(values, np.stack(means)[voices], activity and activity.pause), voices)


def _mean(front_end: FrontEnd, values: Cepstra) -> Float[np.ndarray, " cepstra"]:
    return front_end.speaker_mean(values.sum(axis=0, dtype=float), len(values))


def _samples_of(front_end: FrontEnd, utterance: Utterance) -> Samples | None:
    if not isinstance(utterance.within, Span):
        return None
    return partial(read_blocks, utterance.audio, front_end.sample_rate, utterance.within)


def _from_file(front_end: FrontEnd, path: Path) -> tuple[Cepstra, Samples | None]:
    takes_features, rate = front_end.takes_features, front_end.frame_rate
    utterances = read_recordings([path], None, False, takes_features, frames_per_second=rate)
    if path.is_dir() or len(utterances) != 1:
        raise InputError("is not one recording; jaxmmi.decode takes folders and listings", path)
    if fault := _narrowband(front_end, utterances).get(utterances[0].id):
        raise InputError(fault, path)
    values = cepstra(utterances[0], front_end.sample_rate, front_end.kind)
    return values, _samples_of(front_end, utterances[0])


def _from_array(front_end: FrontEnd, samples: ArrayLike, rate: int) -> tuple[Cepstra, Samples]:
    if front_end.takes_features:
        raise InputError(f"the model takes {Form(front_end.kind, front_end.dim)}, not samples")
    signal = mono_samples(samples, rate, front_end.sample_rate)
    if not len(values := ANALYSES[front_end.kind](signal, front_end.sample_rate)):
        raise InputError(NO_FRAME)
    return values, lambda: [signal]
