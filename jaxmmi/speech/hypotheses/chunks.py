"""A network's training data: shuffled minibatches of equal stretches of aligned speech."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.acoustic import Tensor, speaker_codes
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.datasets.alignments import AlignedShards
from jaxmmi.speech.features.cepstra import frequency_warps
from jaxmmi.speech.hypotheses.base import Hypotheses, Iteration
from jaxmmi.speech.hypotheses.lattice_free import chunk_denominator, hmm_ngram
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.runtime.hosts import cores
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.search.alignment import Alignment

logger = logging.getLogger(__name__)

_PART_FRAMES = 100_000  # shuffled together; a checkpoint can follow each part of an epoch
_MOST_THREADS = 4  # that cut parts; each keeps two in memory
_LEAST_PAUSE = 3  # frames; a shorter pause goes to the phone before it
_TOLERANCE = 6  # frames by which a phone's boundaries may leave their alignment
_WARPS = np.arange(25, 226) / 100  # the factors on frequencies that a chunk can get
_BAND_MASKS, _FRAMES_PER_MASK = 2, 70
_LEAST_VARIANCE = 1e-8


class Chunks(NamedTuple):
    """Stretches of speech. Each one's numerator is its aligned phones, near their aligned times.

    Times count the network's outputs, and a chunk has a place for as many phones as outputs.
    """

    features: Float[Tensor, "*chunks frames dim"]
    frames: Int[Tensor, "*chunks"]  # the rest is padding
    speakers: UInt32[Tensor, "*chunks 2"]
    states: Int[Tensor, "*chunks phones 2"]  # of each phone's first output, and of its later ones
    weight: Float[Tensor, "*chunks phones"]  # in the denominator
    earliest: Int[Tensor, "*chunks phones"]  # the first time that the phone may take
    latest: Int[Tensor, "*chunks phones"]  # the time after its last
    aligned: Int[Tensor, "*chunks outputs"]  # each output's state in the alignment


class ChunkOptions(NamedTuple):
    """How an epoch's chunks are cut.

    Attributes:
        frames: In a chunk. It is rounded up to a whole number of outputs.
        minibatch: How many chunks make one update.
        stretch: Each chunk's tempo is drawn from 1 ± this.
        noise: Each chunk's features get a random affine map, as if the speaker were a little
            different. This is the deviation of what it adds, over that of the features.
        filterbank_rate: The audio's sample rate, if the features are `fbank`'s. Their frequencies
            then follow the tempo, as when audio is played at another speed. Only they get the rest.
        warp: The frequencies are also multiplied by 1 ± this, as by another vocal tract's length.
        masks: SpecAugment (Park et al., 2019) hides about this share of each chunk's bands, and
            half this share of its frames.
    """

    frames: int = 141
    minibatch: int = 64
    stretch: float = 0.1
    noise: float = 0.0
    filterbank_rate: int = 0
    warp: float = 0.1
    masks: float = 0.15


class _Perturbation:
    """Changes chunks at random. All that is done within frames is one affine map for each chunk."""

    def __init__(self, options: ChunkOptions, moments: Float[np.ndarray, "dim+1 dim+1"]) -> None:
        """`moments` is the mean of [x, 1]ᵀ[x, 1] over the training frames."""
        self._options, self._mean = options, np.float32(moments[-1, :-1])
        covariance = moments[:-1, :-1] - np.outer(self._mean, self._mean)
        rate = options.filterbank_rate
        # Bands rise and fall together, and so must their noise. Gaussians' features hardly do.
        variances, axes = np.linalg.eigh(covariance if rate else np.diag(covariance.diagonal()))
        deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        self._to_standard = np.float32(axes / deviations @ axes.T / np.sqrt(len(axes)))
        self._to_noise = np.float32(options.noise / np.sqrt(2) * axes * deviations @ axes.T)
        self._warps = frequency_warps(_WARPS, rate) if rate else None

    def __call__(
        self,
        features: Float[np.ndarray, "chunks frames dim"],
        tempo: Float[np.ndarray, " chunks"],
        random: np.random.Generator,
    ) -> Float[np.ndarray, "chunks frames dim"]:
        (count, frames, dim), options, mean = features.shape, self._options, self._mean
        change = random.standard_normal((count, dim + 1, dim), np.float32) @ self._to_noise
        matrix = self._to_standard @ change[:, :-1]
        offset = change[:, -1] - mean @ matrix
        matrix += np.eye(dim, dtype=np.float32)
        if self._warps is None:
            return features @ matrix + offset[:, None]
        factor = tempo * (1 + options.warp * random.uniform(-1, 1, count))
        warps = self._warps[np.abs(factor[:, None] - _WARPS).argmin(axis=1)]
        hidden = _masks(count, dim, _BAND_MASKS, options.masks, random)[:, None]
        features = features @ (matrix @ warps * ~hidden)
        features += np.where(hidden, mean, offset[:, None] @ warps)
        stretches = max(round(frames / _FRAMES_PER_MASK), 1)
        features[_masks(count, frames, stretches, options.masks / 2, random)] = mean
        return features


def _masks(
    count: int, size: int, stretches: int, share: float, random: np.random.Generator
) -> Bool[np.ndarray, "count size"]:
    """In each row, mark some stretches of random lengths, which on average add up to this share."""
    centre, width = random.random((2, count, stretches, 1)) * size
    return (np.abs(np.arange(size) + 0.5 - centre) < width * share / stretches).any(axis=1)


def left_biphones(alignment: Alignment) -> tuple[Int[np.ndarray, "n 4"], Int[np.ndarray, " n"]]:
    """Give an alignment's contexts as a network's HMMs see them, and each one's first frame.

    A network has no short pause, since its silence can be as short.
    """
    phone = alignment.context[:, 1]
    kept = (phone != NONE) | (alignment.duration >= _LEAST_PAUSE)
    phone = np.where(phone == NONE, SILENCE, phone)[kept]
    context = np.zeros((len(phone), 4), np.int32)
    context[:, 0], context[:, 1] = np.r_[SILENCE, phone[:-1]], phone
    return context, offsets(alignment.duration)[:-1][kept]


class ChunkedSpeech(Hypotheses):
    """Gives each iteration an `Epoch`, cut and shuffled in its own way.

    The denominator is a phone n-gram that is counted from the alignments.

    Args:
        aligned: The training data, with the features that the network takes.
        tying: The network's HMMs, from `network_tying`.
        stride: How many frames give one of the network's outputs.
        folder: For checkpoints within an epoch.
        options: How the chunks are cut.
        order, max_histories: As for `phone_ngram`.
        seed: Of the chunks' places, order and perturbations.
    """

    def __init__(
        self,
        aligned: AlignedShards,
        tying: Tying,
        stride: int,
        folder: Path,
        options: ChunkOptions = ChunkOptions(),  # noqa: B008
        *,
        order: int = 3,
        max_histories: int = 2000,
        seed: int = 0,
    ) -> None:
        self.aligned, self.hmms, self.stride = aligned, tying.hmms, stride
        self.folder, self.options, self.seed = folder, options, seed
        references, moments = {}, np.zeros(())
        self.shards: list[int] = []  # those with any aligned utterance
        for shard, found in enumerate(in_parallel(aligned.read, range(aligned.count))):
            self.shards += [shard] if found else []
            for utterance, features, alignment in found:
                references[utterance.id] = tying.lookup(left_biphones(alignment)[0])
                extended = np.c_[features, np.ones(len(features))]
                moments = moments + extended.T @ extended
        self._ngram, paths = hmm_ngram(list(references.values()), tying, order, max_histories)
        self._paths = dict(zip(references, paths, strict=True))
        self.denominator = chunk_denominator(self._ngram, tying.hmms)
        sizes = self.denominator.num_states, self.denominator.num_arcs
        logger.info("The denominator has %d states and %d arcs", *sizes)

        self._outputs = -(-options.frames // stride)
        self.parts = min(max(round(moments[-1, -1] / _PART_FRAMES), 1), len(self.shards))
        self._perturb = _Perturbation(options, moments / moments[-1, -1])

    def batches(self, iteration: Iteration) -> "Epoch":
        return Epoch(self, iteration.number)

    def cut(self, shards: Sequence[int], seed: Sequence[int], most: int | None = None) -> Chunks:
        """Cut minibatches that cover these shards about once, or else only the first `most`."""
        random, size = np.random.default_rng([self.seed, *seed]), self.options.minibatch
        found = [each for shard in shards for each in self.aligned.read(shard)]
        edges = offsets(np.array([len(each.features) for each in found]))
        steps = max(round(edges[-1] / (size * self.options.frames)), 1)
        # One chunk is centred in each of as many equal stretches.
        place = random.permutation(steps * size)[: (most or steps) * size]
        centre = (place + random.random(len(place))) * edges[-1] / (steps * size)
        owner = np.searchsorted(edges[:-1], centre, "right") - 1
        tempo = 1 + self.options.stretch * random.uniform(-1, 1, len(place))
        start, end, capacity = edges[owner], edges[owner + 1], self._outputs * self.stride
        frames = np.minimum((end - start - 1) // tempo + 1, capacity).astype(np.int32)
        span = (frames - 1) * tempo
        start = np.maximum(np.minimum(centre - span / 2, end - 1 - span), start)

        whole = np.vstack([each.features for each in found])
        # Frames are repeated or left out, since interpolated ones would be smoother than real ones.
        nearest = np.rint(start[:, None] + tempo[:, None] * np.arange(capacity)).astype(np.int32)
        features = np.empty((*nearest.shape, whole.shape[1]), np.float32)
        for first in range(0, len(place), size):  # a minibatch stays in the processor's cache
            some = slice(first, first + size)
            taken = whole.take(nearest[some], axis=0, mode="clip")
            features[some] = self._perturb(taken, tempo[some], random)
        features[np.arange(capacity) >= frames[:, None]] = 0
        speakers = speaker_codes([each.utterance.speaker for each in found])[owner]
        starts = [left_biphones(each.alignment)[1] for each in found]
        starts = [each + edge for each, edge in zip(starts, edges, strict=False)]
        arcs = np.concatenate([self._paths[each.utterance.id] for each in found])
        numerators = self._numerators(np.concatenate(starts), arcs, start, end, tempo)
        chunks = features, frames, speakers, *numerators
        return Chunks(*(each.reshape(-1, size, *each.shape[1:]) for each in chunks))

    def _numerators(
        self,
        starts: Int[np.ndarray, " all_phones"],
        arcs: Int[np.ndarray, " all_phones"],
        start: Float[np.ndarray, " chunks"],
        end: Int[np.ndarray, " chunks"],
        tempo: Float[np.ndarray, " chunks"],
    ) -> tuple[np.ndarray, ...]:
        """Find each chunk's phones, their weights and times, and its aligned states.

        `end` is that of each chunk's utterance.
        """
        outputs, slack = self._outputs, max(_TOLERANCE // self.stride, 1)
        number = np.arange(outputs + 1)
        phone = np.searchsorted(starts, start, "right")[:, None] - 1 + number
        frame = np.append(starts, end.max())[np.minimum(phone, len(starts))]
        time = np.rint((frame - start[:, None]) / (tempo[:, None] * self.stride)).clip(0)
        time[:, 0] = 0
        # Each phone gets at least one output, so that every chunk has a path.
        time = np.maximum.accumulate(time - number, axis=1) + number
        time = np.where(frame < end[:, None], time, outputs + slack).astype(np.int32)

        arc = arcs[np.minimum(phone[:, :-1], len(arcs) - 1)]
        states = self.hmms.states[self._ngram.hmm[arc], :2]
        weight = np.c_[self._ngram.log_prior[arc[:, 0]], self._ngram.weight[arc[:, 1:]]]
        current = (time[:, None, :-1] <= number[:-1, None]).sum(axis=2) - 1
        is_later = np.take_along_axis(time, current, 1) < number[:-1]
        aligned = np.take_along_axis(states.reshape(len(arc), -1), 2 * current + is_later, 1)
        return states, weight.astype(np.float32), time[:, :-1] - slack, time[:, 1:] + slack, aligned


@dataclass(frozen=True)
class Epoch:
    """One pass over the speech, in parts that are each a few shards."""

    speech: ChunkedSpeech
    number: int

    @property
    def failed(self) -> list[str]:
        return self.speech.aligned.failed

    def parts(self, first: int = 0) -> Iterator[Chunks]:
        """Give the parts from the `first` on, each as [minibatches, chunks].

        The next few are cut side by side while one is in use. Each has a seed of its own.
        """
        speech = self.speech
        order = np.random.default_rng([speech.seed, self.number]).permutation(speech.shards)
        groups = np.array_split(order, speech.parts)

        def cut(part: int) -> Chunks:
            return speech.cut(groups[part].tolist(), (self.number, part))

        return in_parallel(cut, range(first, speech.parts), threads=min(cores(), _MOST_THREADS))
