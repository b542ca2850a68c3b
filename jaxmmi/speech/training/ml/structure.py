"""The ML model's structure and its changes: the start, new features, new trees, and groups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain, islice
from pathlib import Path
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.adaptation.gaussians import map_estimate
from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.discrete import DiscreteDistributions
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import STATES_PER_PHONE, Tying, initial_transitions, monophones, tie
from jaxmmi.speech.datasets.alignments import Aligned, AlignedShards, Aligner, aligned_states
from jaxmmi.speech.datasets.dataset import Dataset, join_features
from jaxmmi.speech.datasets.speakers import AlignedFrames, Transforms, fit_transforms, sum_gaussians
from jaxmmi.speech.features.projection import lda, mllt, project, splice
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.runtime.hosts import from_first_host, on_first_host, seen_by_all
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.trees import (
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
from jaxmmi.steps.step import quick_jit

LEAST_OCCUPANCY = 3.0
_FRAMES_PER_STATE = 100
_LEAST_VARIANCE = 1e-4
_CLASSES_FRAMES = 100  # of the average covariance, added to each class's for MLLT
_SHARDS_AT_ONCE = 12
_SILENCE_BOOST = 1.25

Labelled = tuple[Float[np.ndarray, "frames dim"], Int[np.ndarray, " frames"]]

_UNADAPTED_TAU = 1.0  # just enough that a Gaussian with no frames stays where it is


class DiscreteOptions(NamedTuple):
    """A model with discrete distributions over codebooks, as in Normandin et al. (1994).

    Attributes:
        codebooks: 6, or 4 to leave out the second derivatives.
        codewords: In each codebook of cepstra.
        energy_codewords: In each codebook of energy.
        smoothing: The count that draws each state's distribution towards the average.
        exponents: Each codebook's, in the finished model. By default they are 1.
    """

    codebooks: int = 6
    codewords: int = 256
    energy_codewords: int = 32
    smoothing: float = 10.0
    exponents: tuple[float, ...] = ()


class MlOptions(NamedTuple):
    """The model that `train_ml` ends with, and how it gets there.

    Attributes:
        states: How many tied states the trees aim for.
        gaussians: The most in a state.
        passes: Over each alignment, once states have several Gaussians.
        baum_welch: Whether the last phases sum over the paths near the alignment.
        beam: Of the alignments.
        context: What an HMM depends on besides its phone.
        short_pause: Whether the short pause may come between words.
        variances: Which Gaussians share a variance.
        variance_floor: As a fraction of the data's variance.
        best_only: Whether a state scores as its best Gaussian.
        transform: "lda" or "lda_mllt" project spliced frames, in place of "deltas".
        splice: How many frames on each side a transform sees.
        dim: How many features it gives.
        discrete: For a discrete model, which takes over the Gaussians' trees.
        adaptive: Whether to train on each speaker's fMLLR features. It needs Gaussians, and no
            groups of speakers.
        by_occupancy: Whether states with more frames get more Gaussians, up to half as many again
            as `gaussians`, which is then about their mean. Silence then has no context, and is
            favoured in the early alignments.
        quick: Whether the early triphones train on a part of a large corpus.
        seed: Any but 0 disturbs the first model a little, which shows training's own noise.
    """

    states: int
    gaussians: int
    passes: int = 6
    baum_welch: bool = False
    beam: float = 200.0
    context: Literal["cross_word", "word_internal", "diphone", "monophone"] = "cross_word"
    short_pause: bool = True
    variances: Literal["gaussian", "state", "global"] = "gaussian"
    variance_floor: float = 0.01
    best_only: bool = False
    transform: Literal["deltas", "lda", "lda_mllt"] = "deltas"
    splice: int = 3
    dim: int = 40
    discrete: DiscreteOptions | None = None
    adaptive: bool = False
    by_occupancy: bool = False
    quick: bool = False
    seed: int = 0

    @property
    def has_trees(self) -> bool:
        return self.context != "monophone"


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
    transforms = np.stack([found.get(name, identity) for name in data.speakers])
    # Hosts need not round alike, and would then grow different trees.
    return state._replace(transforms=from_first_host(transforms))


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


def state_of(
    model: AcousticModel,
    tying: Tying,
    aligner: Aligner,
    folder: Path,
    variance_floor: Float[np.ndarray, " dim"] | float = 0.01,
) -> tuple[State, list[str]]:
    """Make a `State` for a model from elsewhere, and list the utterances that it cannot align.

    Args:
        model: For the features of the aligner's data.
        tying: Its HMMs.
        aligner: What aligns the training data, to count the states' occupancies.
        folder: For those counts. They are made only if it lacks them.
        variance_floor: Each feature's, or else a fraction of the data's variance.
    """
    data, states = aligner.data, model.emission.num_states
    if not isinstance(variance_floor, np.ndarray):
        variance_floor = flat_start(data, 1, variance_floor).variance_floor

    def count(aligned: list[Aligned]) -> np.ndarray:
        used = [aligned_states(each, tying, {}) for each in aligned]
        return np.bincount(np.concatenate(used), minlength=states)

    if not seen_by_all((path := folder / "counts.json").exists()):
        align = aligner.by(model, tying)
        shards = AlignedShards(data, folder / "work", len(data.shards["train"]), align)
        frames = np.sum(list(shards.summaries(count)), axis=0).tolist()
        on_first_host(write_json, path, {"frames": frames, "unaligned": shards.failed})
    on_first_host(remove_folder, folder / "work")
    counts = read_json(path)
    occupancy = np.array(counts["frames"], np.float32)
    return State(model, tying, variance_floor, occupancy), counts["unaligned"]
