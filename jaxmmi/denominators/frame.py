"""The denominator of frame discrimination: Povey and Woodland (1999).

It is a model with zero memory, in which any state may follow any other, so its total is
Π_t Σ_j P(j) b_j(x_t). Here every state is scored, a chunk of frames at a time.

This is the definition, and it runs on accelerators and for any model or criterion. On a CPU, plain
MMI on Gaussians runs `speech.search.selector.Selector.statistics` in its place, which is four
times as fast (`python -m experiments.selection` measures both). `choose_selection` decides, and a
run logs which it took. A change to the formula must be made in both, and a test compares them.
"""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.criteria.criterion import Criterion, Totals
from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.denominators.denominator import Denominator, Found, Outcome, state_units
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.batch import SHORT_BLOCK, TILE_STATES, Floats, Ints, PackedLattices, Tiles
from jaxmmi.inference.forward_backward import backward_within_arcs, forward_within_arcs
from jaxmmi.inference.semirings import scaled
from jaxmmi.inference.tiles import Prepared, accumulate_cells
from jaxmmi.models.acoustic import AcousticModel, Emission, Scalar, Tensor
from jaxmmi.models.hmms import HmmSet

CHUNK_CELLS = 1 << 21  # frames times states, which bounds the memory
_STRIP = 128  # on a CPU, the components of this many frames by this many states stay in the cache


class FrameSums(NamedTuple):
    """Sums over the states of a frame, or those added up over an utterance's frames."""

    log_total: Floats
    accuracy: Floats  # the expected number of frames in the aligned state's unit


class _Chunk(NamedTuple):
    """All are [strips, frames], and then the features' own axis."""

    features: Array
    utterance: Array
    aligned: Array


def _pieces(total: int, most: int, unit: int = 1) -> tuple[int, int]:
    """Find how many equal pieces cover `total`, and their size: a multiple of `unit`."""
    count = -(-total // most)
    return count, -(-total // (count * unit)) * unit


class ZeroMemory(eqx.Module):
    """A state scores `log_priors` + `scale` log b(x), less `boost` if it is in the right unit.

    Its methods take packed utterances, and each frame's `aligned` state as [blocks, SHORT_BLOCK].
    """

    log_priors: Float[Tensor, " states"]
    scale: Scalar = 1.0
    boost: Scalar = 0.0
    units: Int[Tensor, " states"] | None = None  # None if accuracy is not needed
    chunk_cells: int = eqx.field(default=CHUNK_CELLS, static=True)

    def sums(self, emission: Emission, packed: PackedLattices, aligned: Ints) -> FrameSums:
        """Compute each utterance's sums. They are differentiable, in the memory of one strip."""
        chunks = self._chunks(packed, aligned)
        strips = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), chunks)
        sums = jax.lax.map(jax.checkpoint(lambda strip: self._strip(emission, strip)[0]), strips)
        return _by_utterance(sums, chunks.utterance, len(packed.frames))

    def accumulate(
        self,
        emission: Prepared,
        total: Prepared,
        packed: PackedLattices,
        aligned: Ints,
        weights: FrameSums,
        width: int,
        negligible: float,
    ) -> tuple[Prepared, FrameSums]:
        """Add the statistics of the sums to `total`, with weights of [utterances, accumulators].

        The first two accumulators are the numerator's and the denominator's. A state that raises
        the expected accuracy counts in the one and a state that lowers it in the other. Also gives
        each utterance's sums, which come at no extra cost.
        """

        def occupancy(
            strip: _Chunk,
        ) -> tuple[FrameSums, Float[Array, "blocks states SHORT_BLOCK n"]]:
            sums, posterior, right = self._strip(emission, strip)
            cells = posterior[..., None] * weights.log_total[strip.utterance]
            if self.units is not None:
                gradient = (posterior * (right - sums.accuracy))[..., None]
                along = weights.accuracy[strip.utterance]
                against = along.at[:, :2].set(along[:, 1::-1])
                cells += jnp.maximum(gradient, 0) * along + jnp.maximum(-gradient, 0) * against
            return sums, cells.reshape(len(cells), -1, SHORT_BLOCK, cells.shape[-1]).swapaxes(0, 1)

        def add(total: Prepared, chunk: _Chunk) -> tuple[Prepared, FrameSums]:
            sums, cells = jax.lax.map(occupancy, chunk)
            features = chunk.features.reshape(-1, SHORT_BLOCK, chunk.features.shape[-1])
            tiles = self._tiles(len(features))
            dense = packed._replace(
                features=jnp.pad(features, [(1, 0), (0, 0), (0, 0)]), tiles=tiles
            )
            cells = jnp.pad(
                cells.reshape(-1, cells.shape[-1]), [(TILE_STATES * SHORT_BLOCK, 0), (0, 0)]
            )
            return accumulate_cells(emission, total, dense, cells, width, negligible), sums

        chunks = self._chunks(packed, aligned)
        total, sums = jax.lax.scan(add, total, chunks)
        return total, _by_utterance(sums, chunks.utterance, len(packed.frames))

    @property
    def _states(self) -> Int[np.ndarray, "groups width"]:
        """Groups that are scored together. The numbers past the last state are padding."""
        count = len(self.log_priors)
        most = _STRIP if jax.default_backend() == "cpu" else count
        groups, width = _pieces(count, most, TILE_STATES)
        return np.arange(groups * width, dtype=np.int32).reshape(groups, width)

    def _chunks(self, packed: PackedLattices, aligned: Ints) -> _Chunk:
        """Cut the frames into chunks, along a new first axis."""
        strips = -(-aligned.size // _STRIP)
        chunks, each = _pieces(strips, max(self.chunk_cells // (_STRIP * self._states.size), 1))
        shape = (each, _STRIP) if jax.default_backend() == "cpu" else (1, each * _STRIP)

        def cut(blocks: Tensor) -> Array:
            spare = chunks * each * _STRIP // SHORT_BLOCK - len(blocks)
            padded = jnp.pad(blocks, [(0, spare)] + [(0, 0)] * (blocks.ndim - 1))
            return padded.reshape(chunks, *shape, *blocks.shape[2:])

        return _Chunk(cut(packed.features), cut(packed.utterance), cut(aligned))

    def _tiles(self, blocks: int) -> Tiles:
        """Make the tiles of every state on `blocks` blocks, which follow the empty block 0."""
        every = np.minimum(self._states, len(self.log_priors) - 1).reshape(-1, TILE_STATES)
        states = np.vstack([0 * every[:1], np.tile(every, (blocks, 1))])
        block = np.r_[0, np.arange(1, blocks + 1).repeat(len(every))].astype(np.int32)
        by_state = np.argsort(states, axis=None, kind="stable").astype(np.int32)
        return Tiles(block, states, by_state.reshape(states.shape))

    def _strip(
        self, emission: Emission, strip: _Chunk
    ) -> tuple[FrameSums, Float[Array, "states frames"], Float[Array, "#states #frames"]]:
        """Compute each frame's sums, each state's posterior (equation 1), and if it is right."""
        states = np.minimum(self._states, len(self.log_priors) - 1)
        priors = jnp.where(self._states == states, jnp.asarray(self.log_priors)[states], -jnp.inf)
        frames = emission.observations(strip.features)
        scores = jax.lax.map(lambda some: emission(frames, some), states)
        scores = (self.scale * scores + priors[..., None]).reshape(states.size, -1)
        right = jnp.zeros((1, 1))
        if self.units is not None:
            units = jnp.asarray(self.units)
            right = (units[states.reshape(-1, 1)] == units[strip.aligned]).astype(scores.dtype)
            scores -= self.boost * right
        # `log_sum` written out, so that one exp serves the total and the posteriors.
        top = jax.lax.stop_gradient(scores.max(axis=0))
        terms = jnp.exp(scores - top)
        total = terms.sum(axis=0)
        accuracy = jnp.zeros_like(total) if self.units is None else (terms * right).sum(axis=0)
        return FrameSums(top + jnp.log(total), accuracy / total), terms / total, right


def _by_utterance(sums: FrameSums, utterance: Array, count: int) -> FrameSums:
    return FrameSums(*(jax.ops.segment_sum(x.ravel(), utterance.ravel(), count) for x in sums))


class PackedFrames(NamedTuple):
    """The reference's paths. The last two arrays are empty unless the host selected Gaussians."""

    numerator: PackedLattices
    aligned: Ints  # [blocks, SHORT_BLOCK]; each frame's emission state in the alignment
    log_total: Floats = np.zeros(0, np.float32)  # [utterances]; the denominator's
    counts: Floats = np.zeros(0, np.float32)  # [states, mix, 2*dim+1]; the denominator's

    @property
    def features(self) -> Floats:
        return self.numerator.features

    @property
    def utterance(self) -> Ints:
        return self.numerator.utterance

    @property
    def frames(self) -> Ints:
        return self.numerator.frames


def log_priors(occupancy: Float[Tensor, " states"]) -> Float[np.ndarray, " states"]:
    """Estimate the states' log priors from their ML occupancies, of at least one frame each."""
    counts = np.maximum(np.asarray(occupancy, np.float32), 1)
    return np.log(counts / counts.sum())


class FrameDenominator(Denominator):
    """The denominator is Π_t Σ_j P(j) b_j(x_t): Povey and Woodland (1999).

    `ZeroMemory` sums it, unless the batch brings the host's sums from a `Selector`, as it does by
    default on a CPU. It stands for the competitors too. It has no transitions and no language
    model, so it does not bound the numerator.

    Attributes:
        log_priors: log P(j).
        units: Each state's unit. A frame is right if its state has the aligned state's unit.
        chunk_cells: How many frames times states to hold at once.
    """

    packed: ClassVar[type] = PackedFrames

    log_priors: Float[Tensor, " states"] = eqx.field(kw_only=True)
    units: Int[Tensor, " states"] | None = None
    chunk_cells: int = eqx.field(default=CHUNK_CELLS, static=True, kw_only=True)

    def zero_memory(self, criterion: Criterion) -> ZeroMemory:
        """Make the zero-memory model, with the weights that this criterion gives its states."""
        power, units = criterion.exponent, self.units
        units = None if self.accuracy_index(criterion) is None else units
        weights = power * self.log_priors, power * self.acoustic_scale, power * criterion.boost
        return ZeroMemory(*weights, units, self.chunk_cells)

    def totals(
        self, model: AcousticModel, packed: PackedFrames, criterion: Criterion
    ) -> tuple[Totals, Found]:
        scores, offset = self._reference.acoustic_scores(model, packed.numerator)
        numerator, found = self._numerator(scaled(criterion.exponent, scores), packed, criterion)
        sums = self.zero_memory(criterion).sums(model.emission, packed.numerator, packed.aligned)
        return _joined(jnp.stack([numerator, *sums]), criterion.exponent * offset, found)

    def accumulate(
        self, model: AcousticModel, packed: PackedFrames, criterion: Criterion, transitions: bool
    ) -> tuple[AcousticModel, Outcome]:
        zero_memory, frames = self.zero_memory(criterion), (packed.numerator, packed.aligned)
        terms, offset = self._reference.terms(model, packed.numerator)
        scores, local = forward_within_arcs(terms, packed.numerator, viterbi=False)
        numerator_of = partial(self._numerator, packed=packed, criterion=criterion)
        scores = scaled(criterion.exponent, scores)
        numerator, vjp, found = jax.vjp(numerator_of, scores, has_aux=True)

        def weigh(sums: FrameSums) -> tuple[Float[Array, "3 utterances accumulators"], Outcome]:
            totals_of = partial(_joined, offset=criterion.exponent * offset, found=found)
            parts = jnp.stack([numerator, *sums])
            return self.signed_weights(criterion, totals_of, parts, packed.frames, packed.frames)

        # A linear criterion's weights do not depend on the sums, which saves a pass.
        sums = FrameSums(offset, offset)
        sums = sums if criterion.is_linear else zero_memory.sums(model.emission, *frames)
        (of_numerator, *of_sums), _ = weigh(sums)
        (posterior,) = vjp(found.astype(numerator.dtype))
        weights = posterior[:, None] * of_numerator[packed.numerator.phone_arcs.utterance]
        occupancy = backward_within_arcs(local, weights, packed.numerator)
        counts = self._reference.counts(model, packed.numerator, occupancy, transitions)

        if len(packed.log_total):
            # Gaussians are selected only for MMI, where every utterance weighs the same.
            parameters = counts.emission.parameters.at[1].add(packed.counts)
            emission = replace(counts.emission, parameters=parameters)
            sums = FrameSums(packed.log_total, jnp.zeros_like(packed.log_total))
        else:
            # However flat the posteriors, those left out hold at most a tenth of a frame.
            limits = self.tile_width, min(self.negligible, 0.1 / model.emission.num_states)
            emission, sums = zero_memory.accumulate(
                model.emission, counts.emission, *frames, FrameSums(*of_sums), *limits
            )
        return replace(counts, emission=emission), weigh(sums)[1]

    @property
    def _reference(self) -> LatticeDenominator:
        """What sums over the numerator's paths."""
        return LatticeDenominator(
            self.acoustic_scale,
            scale_frames=True,
            negligible=self.negligible,
            tile_width=self.tile_width,
        )

    def _numerator(
        self, scores: Float[Array, " phone_arcs"], packed: PackedFrames, criterion: Criterion
    ) -> tuple[Float[Array, " utterances"], Found]:
        """Sum over the reference's paths. A boost counts all of their frames as right."""
        no_offset, plain = jnp.zeros(len(packed.frames)), MaximumLikelihood()
        totals, found = self._reference.lattice_totals(scores, no_offset, packed.numerator, plain)
        return totals.numerator - criterion.exponent * criterion.boost * packed.frames, found


def frame_denominator(
    occupancy: Float[Tensor, " states"],
    hmms: HmmSet,
    acoustic_scale: float = 1.0,
    accuracy: str | None = None,
) -> FrameDenominator:
    """Make the denominator of frame discrimination.

    Args:
        occupancy: Each state's, in ML training. It gives the priors.
        hmms: The model's.
        acoustic_scale: κ.
        accuracy: The kind that it is to count, if any: "phone_frames" or "state_frames".
    """
    units, kinds = state_units(accuracy, hmms, len(occupancy)), (accuracy,) if accuracy else ()
    return FrameDenominator(
        acoustic_scale, units, log_priors=log_priors(occupancy), accuracies=kinds
    )


def _joined(
    parts: Float[Array, "3 utterances"], offset: Float[Array, " utterances"], found: Found
) -> tuple[Totals, Found]:
    numerator, log_total, accuracy = parts
    return Totals(numerator, log_total - offset, log_total - offset, accuracy, offset), found
