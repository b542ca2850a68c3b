"""Adapting to new speakers: a first pass finds the states that their transforms are fitted to."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, filterfalse, pairwise

import numpy as np
from jaxtyping import Float

from jaxmmi.adaptation.fmllr import apply_transform
from jaxmmi.errors import InputError
from jaxmmi.speech.datasets.speakers import (
    SAMPLE_FRAMES,
    AlignedFrames,
    Transforms,
    fit_transforms,
    speaker_samples,
)
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.recognition.aligner import ForcedAligner
from jaxmmi.speech.recognition.recogniser import Adaptation, Recogniser
from jaxmmi.speech.recognition.recordings import Recordings
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.search.refinement import best_state_path
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.utterances import Utterance

Features = Float[np.ndarray, "frames dim"]

# They are fixed, so that a speaker's transform does not follow the weights that are being tuned.
_FIRST_SCALES = Scales(14.0, 0.0, pronunciation=14.0)
_FIRST_BEAMS = Beams(beam=150.0, max_active=600)
_ROUNDS = 2
_PIECE_FRAMES = 3000


class Adapter:
    """Finds speakers' transforms by recognising their speech with narrow beams.

    The unadapted model makes the first search. The adapted one then searches again with the
    transforms, which are renewed from its better words. Threads may share an adapter.
    """

    def __init__(self, system: Recogniser, adaptation: Adaptation) -> None:
        self._first = replace(system.unadapted(), scales=_FIRST_SCALES, beams=_FIRST_BEAMS)
        self._adaptation, self._hmms = adaptation, self._first.tying.hmms
        self._searcher = self._first.searcher
        self._second = self._first.with_model(adaptation.adapted)

    def __call__(self, speech: Iterable[tuple[str, Features]]) -> Transforms:
        """Find transforms from pairs of a speaker's name and an utterance's unadapted features."""
        searched = ((name, x[self._first.front_end.searched(x)]) for name, x in speech)
        pieces = [(name, x[span].copy()) for name, x in searched for span in _spans(len(x))]
        unadapted, adapted = (model.emission for model in self._adaptation)
        transforms: Transforms = {}
        for system in [self._first] + [self._second] * (_ROUNDS - 1):
            aligned = in_parallel(partial(self._recognised, system, transforms), pieces)
            transforms = fit_transforms(adapted, self._hmms, aligned, transforms or unadapted)
        return transforms

    def _recognised(
        self, system: Recogniser, transforms: Transforms, piece: tuple[str, Features]
    ) -> tuple[str, AlignedFrames]:
        """The states of the best path. With no path, there are no frames."""
        speaker, features = piece
        scorer = system.scorer()
        acoustics = scorer(apply_transform(features, transforms.get(speaker)))
        lattice = self._searcher.lattice(acoustics, unfinished=True)
        states = best_state_path(lattice, _FIRST_SCALES, acoustics).states
        return speaker, AlignedFrames(features[: len(states)], states)


def recognised_transforms(
    adapter: Adapter, utterances: Sequence[Utterance], recordings: Recordings
) -> Transforms:
    """Find each voice's transform, without transcripts."""

    def speech(sample: Sequence[Utterance]) -> Iterator[tuple[str, Features]]:
        for utterance in sample:
            if heard := recordings.heard(utterance):
                for voice, at in heard.named(utterance.speaker, utterance.id).items():
                    yield voice, heard.features[at]

    found: dict[str, np.ndarray] = {}
    for sample in _samples(utterances, recordings):
        found |= adapter(speech(sample))
    return found


def aligned_transforms(
    system: Recogniser, utterances: Sequence[Utterance], recordings: Recordings
) -> Transforms:
    """Find each voice's transform by aligning its words, as `System.spell` gives them."""
    if not system.adaptation:
        return {}
    unadapted, adapted = (model.emission for model in system.adaptation)
    first = system.unadapted()
    aligner = ForcedAligner(first, {word for each in utterances for word in each.words})

    def aligned(utterance: Utterance) -> list[tuple[str, AlignedFrames]]:
        with suppress(InputError):  # the second pass reports those that it cannot align
            if heard := recordings.heard(utterance):
                states = aligner(heard.features, utterance.words).states
                voices = heard.named(utterance.speaker, utterance.id).items()
                kept = ((voice, at[np.r_[*_spans(len(at))]]) for voice, at in voices)
                return [
                    (voice, AlignedFrames(heard.features[at], states[at])) for voice, at in kept
                ]
        return []

    found: dict[str, np.ndarray] = {}
    for sample in _samples(utterances, recordings):
        speech = chain.from_iterable(in_parallel(aligned, sample))
        found |= fit_transforms(adapted, first.tying.hmms, speech, unadapted, iterations=3)
    return found


def _samples(utterances: Sequence[Utterance], recordings: Recordings) -> Iterable[list[Utterance]]:
    """The utterances to adapt to: a sample of each speaker's, and any with voices of their own."""
    several = [each for each in utterances if recordings.has_several_voices(each)]
    others = filterfalse(set(several).__contains__, utterances)
    samples = speaker_samples(others, lambda each: recordings.lengths.get(each.id, 0))
    return track([*samples, *([each] for each in several)], "Adapting")


def _spans(frames: int) -> list[slice]:
    """An utterance in pieces that are quick to search. A long one gives some from all over it."""
    edges = np.linspace(0, frames, -(-frames // _PIECE_FRAMES) + 1).astype(int)
    return [slice(*span) for span in pairwise(edges)][:: max(frames // SAMPLE_FRAMES, 1)]
