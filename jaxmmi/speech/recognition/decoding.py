"""Recognising or aligning a set of recordings, on every core."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.datasets.speakers import Transforms
from jaxmmi.speech.language.spelling import Spelling
from jaxmmi.speech.lattices.lattice import NO_PATH
from jaxmmi.speech.recognition.adapting import aligned_transforms, recognised_transforms
from jaxmmi.speech.recognition.aligner import ForcedAligner
from jaxmmi.speech.recognition.outputs import Aligned
from jaxmmi.speech.recognition.recordings import open_features
from jaxmmi.speech.recognition.results import Transcription
from jaxmmi.speech.recognition.system import System
from jaxmmi.speech.recognition.vocabulary import with_vocabulary
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.utterances import Skipped, Utterance

UNREADABLE = "its recording cannot be read, or does not suit the model"


def adjusted(
    system: System,
    lm: Path | None = None,
    lm_weight: float | None = None,
    word_penalty: float | None = None,
    lexicon: Path | None = None,
    **beams: float | None,
) -> System:
    """A copy of the system, with whichever of these are given in place of its own.

    The words of `lexicon` are added to its own. A `lattice_beam` of 0 asks for the words alone,
    so a system that refines its lattices keeps its own.
    """
    system = with_vocabulary(system, lexicon, lm)
    if system.refines and beams.get("lattice_beam") == 0:
        del beams["lattice_beam"]
    scales = {"language": lm_weight, "pronunciation": lm_weight, "word_penalty": word_penalty}

    def given(values: dict) -> dict:
        return {name: value for name, value in values.items() if value is not None}

    return replace(
        system,
        scales=system.scales._replace(**given(scales)),
        beams=system.beams._replace(**given(beams)),
    )


def recordings_for(
    system: System,
    paths: Sequence[Path],
    utt2spk: Path | None = None,
    run_commands: bool = False,
    **options: Any,
) -> list[Utterance]:
    """The utterances to decode. Of a listing's audio and features, those that the model takes."""
    front_end = system.front_end
    options = {"frames_per_second": front_end.frame_rate, **options}
    return read_recordings(paths, utt2spk, run_commands, front_end.takes_features, **options)


def transcribe_all(
    system: System, utterances: Sequence[Utterance]
) -> Iterator[tuple[Utterance, Transcription]]:
    """`System.transcribe` for each utterance, in order. One that cannot be read gets no words.

    A speaker-adaptive system first finds each speaker's transform.
    """
    with open_features(system.front_end, utterances, mute_music=True) as features:
        transforms: Transforms = {}
        if system.adaptation:
            transforms = recognised_transforms(system.adapter, utterances, features)

        def transcribe(utterance: Utterance) -> Transcription:
            if (frames := features(utterance, transforms)) is None:
                return Transcription([], np.zeros((0, 2)), np.zeros(0), NO_PATH, 0.0)
            return system.transcribe(frames, utterance.speaker)

        found = track(in_parallel(transcribe, utterances), "Decoding", len(utterances))
        yield from zip(utterances, found, strict=True)


def align_all(system: System, utterances: Sequence[Utterance]) -> Iterator[Aligned | Skipped]:
    """Yield each utterance with its alignment, or why it has none. Its `states` are not kept."""
    lines = [" ".join(each.words) for each in utterances]
    spelling = Spelling(system.lexicon.words, system.lexicon.silent, lines)
    spelling.warn_of_unspaced("transcripts")
    spelling.warn_of_round_brackets(lines, "transcripts")
    spelled = [replace(u, words=spelling(x)) for u, x in zip(utterances, lines, strict=True)]
    aligner = ForcedAligner(system, {word for each in spelled for word in each.words})
    with open_features(system.front_end, spelled) as features:
        transforms = aligned_transforms(system, spelled, features)

        def align(number: int) -> Aligned | Skipped:
            utterance = spelled[number]
            if (frames := features(utterance, transforms)) is None:
                return Skipped(utterance.id, UNREADABLE, utterance)
            try:
                found = aligner(frames, utterance.words, utterance.speaker)
            except InputError as error:
                return Skipped(utterance.id, error.cause)
            found = found._replace(states=found.states[:0].copy())
            return Aligned(utterances[number], found, spelling.as_written(lines[number]))

        yield from track(in_parallel(align, range(len(lines))), "Aligning", len(lines))
