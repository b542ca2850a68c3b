"""The steps of speaker-adaptive training: the speakers' transforms, and the first-pass model."""

from collections.abc import Iterator
from itertools import chain

import jax
import numpy as np

from jaxmmi.adaptation.gaussians import map_estimate
from jaxmmi.adaptation.speakers import AlignedFrames, Transforms, fit_transforms, sum_gaussians
from jaxmmi.datasets.alignments import Aligned, AlignedShards
from jaxmmi.datasets.dataset import Dataset, join_features
from jaxmmi.datasets.numerators import aligned_states
from jaxmmi.features.projection import project
from jaxmmi.runtime.shards import in_parallel
from jaxmmi.training.loop import State
from jaxmmi.training.step import quick_jit

_UNADAPTED_TAU = 1.0  # just enough that a Gaussian with no frames stays where it is


def transforms_of(state: State, data: Dataset) -> Transforms:
    """Give the training speakers' transforms by name. There are none before the first estimate."""
    return dict(zip(data.speakers, state.transforms, strict=True)) if len(state.transforms) else {}


def with_transforms(state: State, data: Dataset, shards: AlignedShards) -> State:
    """Fit each training speaker to the state's model, going on from any earlier transforms."""
    mixtures, earlier = state.model.emission, transforms_of(state, data)

    def speech(ids: set[str], places: list[int]) -> Iterator[tuple[str, AlignedFrames]]:
        def of_shard(place: int) -> list[tuple[str, AlignedFrames]]:
            return [pair(each) for each in shards.read(place) if each.utterance.id in ids]

        return chain.from_iterable(in_parallel(of_shard, places))

    def pair(each: Aligned) -> tuple[str, AlignedFrames]:
        features = project(each.features, state.projection)
        return each.utterance.speaker, AlignedFrames(
            features, aligned_states(each, state.tying, {})
        )

    found: dict[str, np.ndarray] = {}
    for sample in data.samples("train"):
        found |= fit_transforms(mixtures, state.tying.hmms, speech(*sample), earlier, iterations=1)
    dim = mixtures.means.shape[-1]
    identity = np.eye(dim, dim + 1, dtype=np.float32)
    return state._replace(transforms=np.stack([found.get(n, identity) for n in data.speakers]))


def with_unadapted(state: State, data: Dataset, shards: AlignedShards) -> State:
    """Add the model for a new speaker's first pass, by single-pass retraining.

    Its posteriors come from the adapted features and its sums from the unadapted ones. So each
    of its Gaussians stands for the same sounds as the adapted model's in that place.
    """
    mixtures, transforms = state.model.emission, transforms_of(state, data)

    def both(aligned: list[Aligned]) -> tuple[AlignedFrames, np.ndarray]:
        speech = [each[:2] for each in aligned]
        states = np.concatenate([aligned_states(each, state.tying, {}) for each in aligned])
        plain = AlignedFrames(join_features(speech, state.projection, {}), states)
        return plain, join_features(speech, state.projection, transforms)

    total = sum_gaussians(mixtures, shards.summaries(both))
    unadapted = quick_jit(map_estimate)(mixtures, total, _UNADAPTED_TAU, state.variance_floor)
    return state._replace(unadapted=jax.device_get(unadapted))
