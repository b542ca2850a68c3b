"""Fitting a finished system to a little transcribed speech, by a transform and then MAP."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.adaptation.fmllr import apply_transform
from jaxmmi.adaptation.gaussians import map_estimate
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, encode
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.speech.datasets.dataset import Speech
from jaxmmi.speech.datasets.speakers import AlignedFrames, Transforms, fit_transforms, sum_gaussians
from jaxmmi.speech.recognition.aligner import ForcedAligner
from jaxmmi.speech.recognition.recogniser import Adaptation
from jaxmmi.speech.recognition.system import System
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.utterances import Skipped, Utterance

_ALIGNMENTS = 2  # the second is of the transformed features

_Aligned = list[tuple[str, AlignedFrames]]  # each utterance with its speaker's name


def adapt_system(system: System, speech: Speech, tau: float = 20.0) -> tuple[System, list[Skipped]]:
    """Adapt a system to some speech. Also give the utterances that it could not align.

    One fMLLR transform for all the speech goes into the front end. MAP then moves the means of the
    Gaussians. A speaker-adaptive system stays so: its means are estimated after a further transform
    for each speaker, and its first-pass model is adapted too.

    Args:
        system: Its model must be of Gaussians.
        speech: Utterances with their words, and the features that the system's front end gives.
        tau: How many frames each of the system's own means counts for.
    """
    check_adaptable(system)
    speech = [(replace(each, words=system.spell(each.words)), x) for each, x in speech]
    first = system.unadapted()
    aligner = ForcedAligner(first, {word for utterance, _ in speech for word in utterance.words})
    target = (system.adaptation.adapted if system.adaptation else system.model).emission
    hmms, transform = system.tying.hmms, None
    for _ in range(_ALIGNMENTS):
        aligned, skipped = _align(aligner, speech, transform)
        start: Transforms | GaussianMixtures
        start = first.model.emission if transform is None else {"": transform}
        transform = fit_transforms(target, hmms, [("", each) for _, each in aligned], start)[""]
    assert transform is not None

    aligned = _transformed(aligned, {speaker: transform for speaker, _ in aligned})
    adaptation = system.adaptation
    if adaptation:
        unadapted = _after_map(adaptation.unadapted, aligned, tau)
        aligned = _transformed(aligned, fit_transforms(target, hmms, aligned, {}))
        adaptation = Adaptation(unadapted, _after_map(adaptation.adapted, aligned, tau))
    if (earlier := system.front_end.transform).size:
        transform = transform @ np.vstack([earlier, np.eye(len(earlier) + 1, dtype=np.float32)[-1]])
    front_end = system.front_end._replace(transform=transform)
    model = _after_map(system.model, aligned, tau)
    return replace(system, front_end=front_end, model=model, adaptation=adaptation), skipped


def check_adaptable(system: System) -> None:
    """Raise `InputError` for a system that `adapt_system` cannot take."""
    if type(system.model.emission) is not GaussianMixtures:
        raise InputError("only a model of Gaussians can be adapted")
    if system.model.encoder is not None and not (system.adaptation and system.stride == 1):
        raise InputError("a transform cannot be fitted through this encoder; use --stage ml")


def _align(
    aligner: ForcedAligner, speech: Speech, transform: Float[np.ndarray, "dim dim+1"] | None
) -> tuple[_Aligned, list[Skipped]]:
    def align(pair: tuple[Utterance, np.ndarray]) -> tuple[str, AlignedFrames] | Skipped:
        utterance, features = pair
        try:
            states = aligner(apply_transform(features, transform), utterance.words).states
        except InputError as error:
            return Skipped(utterance.id, error.cause)
        return utterance.speaker, AlignedFrames(features, states)

    found = list(track(in_parallel(align, speech), "Aligning", len(speech)))
    skipped = [each for each in found if isinstance(each, Skipped)]
    if len(skipped) == len(found):
        example = f". For example, {skipped[0]}" if skipped else ""
        raise InputError(f"no utterance could be aligned{example}")
    return [each for each in found if not isinstance(each, Skipped)], skipped


def _transformed(aligned: _Aligned, transforms: Transforms) -> _Aligned:
    return [
        (speaker, AlignedFrames(apply_transform(features, transforms[speaker]), states))
        for speaker, (features, states) in aligned
    ]


def _after_map(model: AcousticModel, aligned: _Aligned, tau: float) -> AcousticModel:
    encoded = (
        AlignedFrames(encode(model.encoder, x, name), states) for name, (x, states) in aligned
    )
    sums = sum_gaussians(model.emission, ((each, each.features) for each in encoded))
    return replace(model, emission=jax.device_get(map_estimate(model.emission, sums, tau)))
