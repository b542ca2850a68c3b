"""Transforms for any number of speakers, from any amount of aligned speech, in bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it imports `sparse` on first use
from jaxtyping import Array, Float, Int

from jaxmmi.adaptation.fmllr import (
    FmllrStatistics,
    apply_transform,
    estimate_fmllr,
    fmllr_statistics,
)
from jaxmmi.adaptation.gaussians import gaussian_posteriors
from jaxmmi.models.gaussians import GaussianMixtures, NaturalMixtures, natural_mixtures, powers
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.corpora.splits import shuffle_key
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.utterances import Utterance

Transforms = Mapping[str, Float[np.ndarray, "dim dim+1"]]
"""Each speaker's transform, by name."""

SAMPLE_FRAMES = 20_000
"""A transform gains little from more of a speaker's speech than this."""

_SPEAKERS_IN_MEMORY = 32
_SPEAKERS_PER_CALL = 4
_BLOCK = 512  # frames in a compiled call
_NEGLIGIBLE = 1e-6
# Chosen by the likelihood of a development speaker's other speech. Few frames come from few
# sounds, and so say less about the rest than their number suggests: they get a firmer prior.
_TAU, _MOST_TAU, _PLENTY = 200.0, 800.0, 2000.0
# They are low, since under that prior a full matrix beat the simpler forms even on 30 frames.
_LEAST_FOR_FULL = 20.0
_LEAST_FOR_DIAGONAL = 10.0


class AlignedFrames(NamedTuple):
    features: Float[np.ndarray, "frames dim"]  # without a speaker's transform
    states: Int[np.ndarray, " frames"]


def speaker_samples(
    utterances: Iterable[Utterance], frames: Callable[[Utterance], int]
) -> Iterator[list[Utterance]]:
    """Choose the utterances to estimate transforms from, for a few whole speakers at a time.

    A speaker's are drawn by their IDs, so their order does not matter, until they have
    `SAMPLE_FRAMES`. Those for which `frames` gives 0 are left out.
    """
    by_speaker = defaultdict(list)
    for utterance in utterances:
        by_speaker[utterance.speaker].append(utterance)
    speakers = list(by_speaker)
    for first in range(0, len(speakers), _SPEAKERS_IN_MEMORY):
        sample = []
        for speaker in speakers[first : first + _SPEAKERS_IN_MEMORY]:
            total = 0
            for utterance in sorted(by_speaker[speaker], key=lambda each: shuffle_key(each.id)):
                if total < SAMPLE_FRAMES and (length := frames(utterance)):
                    sample.append(utterance)
                    total += length
        yield sample


def fit_transforms(
    mixtures: GaussianMixtures,
    hmms: HmmSet,
    speech: Iterable[tuple[str, AlignedFrames]],
    start: Transforms | GaussianMixtures,
    iterations: int = 2,
) -> dict[str, Float[np.ndarray, "dim dim+1"]]:
    """Fit an fMLLR transform to each speaker in `speech`, backing off for those who say little.

    Args:
        mixtures: The model to fit the speakers to.
        hmms: They tell which states are silence, whose frames are left out.
        speech: Pairs of a speaker's name and an utterance.
        start: What gives the first Gaussian posteriors. It is either earlier transforms, with
            the identity for any that is missing, or the same Gaussians for unadapted features.
        iterations: How many times to find the posteriors and estimate the transforms.
    """
    is_speech = hmms.state_phones(mixtures.num_states) != SILENCE
    parts = defaultdict(list)
    for speaker, (features, states) in speech:
        parts[speaker].append((features[is_speech[states]], states[is_speech[states]]))
    dim, natural = mixtures.means.shape[-1], _natural(mixtures)
    mixtures = jax.device_put(mixtures)
    identity = np.eye(dim, dim + 1, dtype=np.float32)
    earlier = {} if isinstance(start, GaussianMixtures) else start
    first = _natural(start) if isinstance(start, GaussianMixtures) else natural

    def fit(names: Sequence[str]) -> dict[str, np.ndarray]:
        by_speaker = [
            AlignedFrames(*map(np.concatenate, zip(*parts[n], strict=True))) for n in names
        ]
        transforms = [earlier.get(name, identity) for name in names]
        for scoring in [first] + [natural] * (iterations - 1):
            statistics = list(map(partial(_statistics, mixtures, scoring), by_speaker, transforms))
            statistics += statistics[:1] * (_SPEAKERS_PER_CALL - len(names))  # one compiled shape
            stacked = jax.tree.map(lambda *each: np.stack(each), *statistics)
            transforms = list(np.asarray(_estimate_all(stacked)))
        return dict(zip(names, transforms, strict=False))

    names, size = list(parts), _SPEAKERS_PER_CALL
    found = in_parallel(fit, (names[at : at + size] for at in range(0, len(names), size)))
    return {name: transform for some in found for name, transform in some.items()}


def sum_gaussians(
    mixtures: GaussianMixtures, speech: Iterable[tuple[AlignedFrames, np.ndarray]]
) -> Float[np.ndarray, "states mix 2*dim+1"]:
    """Sum `gaussian_statistics` of any amount of speech.

    Each part comes with other features for the same frames, which give the Gaussians' posteriors.
    """
    natural = _natural(mixtures)
    total = np.zeros(natural.parameters.shape)
    rows = total.reshape(-1, total.shape[-1])

    def sums(part: tuple[AlignedFrames, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        (features, states), scored = part
        blocks = [_posteriors(natural, *block[:2]) for block in _blocks(_BLOCK, scored, states)]
        posteriors = np.vstack(blocks)[: len(states)]
        frame, component = np.nonzero(posteriors > _NEGLIGIBLE)
        seen, row = np.unique(states[frame] * total.shape[1] + component, return_inverse=True)
        weights = posteriors[frame, component], (row, frame)
        return seen, scipy.sparse.csr_array(weights, (len(seen), len(states))) @ powers(
            features, np
        )

    for seen, part in in_parallel(sums, speech):
        rows[seen] += part
    return total


def _natural(mixtures: GaussianMixtures) -> NaturalMixtures:
    return jax.device_put(natural_mixtures(jax.device_get(mixtures), np))


_posteriors = jax.jit(gaussian_posteriors)


def _blocks(size: int, *arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Cut the arrays into one or more blocks padded with zeros, with a mask of the real rows."""
    arrays += (np.ones(len(arrays[0]), np.float32),)
    for first in range(0, max(len(arrays[0]), 1), size):
        parts = [array[first : first + size] for array in arrays]
        if missing := size - len(parts[0]):
            parts = [np.concatenate([x, np.zeros((missing, *x.shape[1:]), x.dtype)]) for x in parts]
        yield parts


def _statistics(
    mixtures: GaussianMixtures,
    scoring: NaturalMixtures,
    aligned: AlignedFrames,
    transform: Float[np.ndarray, "dim dim+1"],
) -> FmllrStatistics:
    blocks = _blocks(_BLOCK, *aligned, apply_transform(aligned.features, transform))
    parts = (jax.device_get(_block_statistics(mixtures, scoring, *block)) for block in blocks)
    return reduce(partial(jax.tree.map, np.add), parts)


@jax.jit
def _block_statistics(
    mixtures: GaussianMixtures,
    scoring: NaturalMixtures,
    features: Array,
    states: Array,
    scored: Array,
    mask: Array,
) -> FmllrStatistics:
    posteriors = gaussian_posteriors(scoring, scored, states) * mask[:, None]
    return fmllr_statistics(mixtures, features, states, posteriors)


@jax.jit
@jax.vmap
def _estimate_all(statistics: FmllrStatistics) -> Array:
    tau = jnp.clip(_TAU * jnp.sqrt(_PLENTY / statistics.occupancy), _TAU, _MOST_TAU)
    return estimate_fmllr(
        statistics, tau=tau, least_for_full=_LEAST_FOR_FULL, least_for_diagonal=_LEAST_FOR_DIAGONAL
    )
