"""The changes of structure in ML training: the start, new features, new trees, and groups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.adaptation.speakers import Transforms
from jaxmmi.arrays import NONE, offsets
from jaxmmi.datasets.alignments import Aligned, AlignedShards
from jaxmmi.datasets.dataset import Dataset, join_features
from jaxmmi.datasets.numerators import aligned_states
from jaxmmi.features.projection import lda, mllt, splice
from jaxmmi.language.lexicon import SILENCE
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.discrete import DiscreteDistributions
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.topology import STATES_PER_PHONE, initial_transitions, monophones, tie
from jaxmmi.training.loop import State
from jaxmmi.training.ml.options import MlOptions
from jaxmmi.training.ml.trees import (
    LEFT,
    PHONE,
    POSITION,
    RIGHT,
    ContextSums,
    PooledSums,
    by_context,
    frame_sums,
    group_sums,
    grow_trees,
    mean_and_variance,
    merged_sums,
    state_sums,
    within_words,
)

LEAST_OCCUPANCY = 3.0
_FRAMES_PER_STATE = 100
_LEAST_VARIANCE = 1e-4
_CLASSES_FRAMES = 100  # of the average covariance, added to each class's for MLLT
_SHARDS_AT_ONCE = 12
_SILENCE_BOOST = 1.25

Labelled = tuple[Float[np.ndarray, "frames dim"], Int[np.ndarray, " frames"]]


def _variance_floor(total: PooledSums, fraction: float) -> Float[np.ndarray, " dim"]:
    _, variance = mean_and_variance(total, np.array(_LEAST_VARIANCE))
    return (fraction * variance).astype(np.float32)


def _single_gaussians(sums: PooledSums, floor: np.ndarray, best_only: bool) -> GaussianMixtures:
    """Estimate one Gaussian a state. One with next to no frames takes all the states' frames."""
    sums = np.where(sums[:, :1] > LEAST_OCCUPANCY, sums, sums.sum(axis=0))
    means, variances = (x[:, None].astype(np.float32) for x in mean_and_variance(sums, floor))
    weights = np.ones((len(sums), 1), np.float32)
    return GaussianMixtures(weights, means, variances, best_only=best_only)


def flat_start(data: Dataset, shards: int, variance_floor: float, best_only: bool = False) -> State:
    """Make monophones whose states all have the mean and variance of the first shards."""
    parts = (features for shard in range(shards) for _, features in data.read("train", shard))
    total = reduce(np.add, (frame_sums(features).sum(axis=0) for features in parts))
    phones, floor = len(data.lexicon.phones), _variance_floor(total, variance_floor)
    states = phones * STATES_PER_PHONE
    mixtures = _single_gaussians(np.tile(total, (states, 1)), floor, best_only)
    model = AcousticModel(mixtures, initial_transitions(phones))
    return State(model, monophones(phones), floor, np.zeros(states, np.float32))


def with_projection(state: State, shards: AlignedShards, options: MlOptions) -> State:
    """Estimate LDA, and perhaps MLLT, with the tied states as classes.

    The model must then be made anew.
    """
    tying, classes = state.tying, state.model.emission.num_states

    def labelled(aligned: list[Aligned]) -> Labelled:
        frames = np.vstack([splice(each.features, options.splice) for each in aligned])
        label = np.concatenate([aligned_states(each, tying, {}) for each in aligned])
        return frames, label

    def moments(aligned: list[Aligned]) -> np.ndarray:
        """Give each class's count and sum, and below them the scatter of all."""
        frames, label = labelled(aligned)
        extended = np.insert(frames.astype(float), 0, 1, axis=1)
        return np.vstack([group_sums(extended, label, classes), extended.T @ extended])

    sums, scatter = np.split(reduce(np.add, shards.summaries(moments)), [classes])
    counts, means = sums[:, 0], sums[:, 1:] / sums[:, :1].clip(1)
    within = (scatter[1:, 1:] - sums[:, 1:].T @ means) / counts.sum()
    projection = lda(counts, within, means, options.dim)
    if options.transform == "lda_mllt":
        matrix, centres = projection.astype(np.float32), (means @ projection).astype(np.float32)

        def deviations(aligned: list[Aligned]) -> Labelled:
            frames, label = labelled(aligned)
            return frames @ matrix - centres[label], label

        scatters = _class_scatters(shards.summaries(deviations), classes)
        scatters += _CLASSES_FRAMES * np.eye(projection.shape[1])
        projection = projection @ mllt(counts, scatters / (counts + _CLASSES_FRAMES)[:, None, None])
    return state._replace(projection=np.ascontiguousarray(projection, np.float32))


def _class_scatters(
    parts: Iterator[Labelled], classes: int
) -> Float[np.ndarray, "classes dim dim"]:
    """Sum xxᵀ by class. Shards are taken several at a time, since each class costs a call."""
    total = np.zeros(())
    while some := list(islice(parts, _SHARDS_AT_ONCE)):
        frames, label = map(np.concatenate, zip(*some, strict=True))
        ends = offsets(np.bincount(label, minlength=classes))[1:-1]
        by_class = np.split(frames[np.argsort(label, kind="stable")], ends)
        total = np.add(total, np.stack([each.T @ each for each in by_class]), dtype=float)
    return total


def with_new_trees(
    state: State, shards: AlignedShards, options: MlOptions, transforms: Transforms
) -> State:
    """Tie the states afresh, and give each one Gaussian."""
    kind, phones = options.context, state.tying.table.shape[1]

    def sums_of(aligned: list[Aligned]) -> ContextSums:
        frames = join_features([each[:2] for each in aligned], state.projection, transforms)
        context = np.vstack(
            [np.column_stack([a.context.repeat(a.duration, 0), a.state]) for *_, a in aligned]
        )
        phone = context[:, 0] != NONE
        context = within_words(context) if kind == "word_internal" else context
        if options.by_occupancy:
            context[context[:, PHONE] == SILENCE, LEFT] = SILENCE
        if kind == "diphone":
            context[:, [RIGHT, POSITION]] = 0  # leaves the trees only the left phone to ask about
        return by_context(context[phone], frame_sums(frames[phone]))

    data = merged_sums(shards.summaries(sums_of))
    floor = _variance_floor(data.sums.sum(axis=0), options.variance_floor)
    if options.has_trees:
        table, sums = grow_trees(data, phones, options.states, floor, _FRAMES_PER_STATE)
        if kind == "word_internal":
            every = np.moveaxis(np.indices(table.shape[:4]), 0, -1)
            table = table[tuple(np.moveaxis(within_words(every), -1, 0))]
        tying = tie(table[:, :, :1, :1] if kind == "diphone" else table)
    else:
        tying, sums = monophones(phones), state_sums(data, phones)
    model = AcousticModel(
        _single_gaussians(sums, floor, options.best_only), state.model.transitions
    )
    occupancy = sums[:, 0].astype(np.float32)
    return state._replace(model=model, tying=tying, variance_floor=floor, occupancy=occupancy)


def favouring_silence(state: State) -> AcousticModel:
    """Boost silence in a model that is to align.

    Otherwise the first phone after a pause learns the breath before it.
    """
    mixtures = state.model.emission
    silent = state.tying.hmms.state_phones(mixtures.num_states) == SILENCE
    weights = mixtures.weights * np.where(silent, _SILENCE_BOOST, 1).astype(np.float32)[:, None]
    return replace(state.model, emission=replace(mixtures, weights=weights))


def with_groups(state: State, groups: int) -> State:
    """Copy the model for each group of speakers, to be trained on that group's speech."""
    copies = partial(jax.tree.map, lambda array: np.concatenate([array] * groups))
    emission = state.model.emission
    if isinstance(emission, DiscreteDistributions):
        emission = replace(emission, probabilities=copies(emission.probabilities))
    else:
        emission = copies(emission)
    return state._replace(
        model=AcousticModel(emission, state.model.transitions),
        tying=state.tying.for_groups(groups, state.model.emission.num_states),
        occupancy=np.tile(state.occupancy / groups, groups),
    )
