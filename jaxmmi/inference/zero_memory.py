"""The denominator of frame discrimination: Povey and Woodland (1999).

It is a model with zero memory, in which any state may follow any other, so its total is
Π_t Σ_j P(j) b_j(x_t). Here every state is scored, a chunk of frames at a time.

This is the definition, and it runs on accelerators and for any model or criterion. On a CPU, plain
MMI on Gaussians runs `search.selection.selector.Selector.statistics` in its place, which is four
times as fast (`python -m experiments.selection` measures both). `choose_selection` decides, and a
run logs which it took. A change to the formula must be made in both, and a test compares them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.inference.batch import BLOCK, TILE_STATES, Floats, Ints, PackedLattices, Tiles
from jaxmmi.inference.tiles import Prepared, accumulate_cells
from jaxmmi.models.acoustic import Emission, Scalar, Tensor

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

    Its methods take packed utterances, and each frame's `aligned` state as [blocks, BLOCK].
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

        def occupancy(strip: _Chunk) -> tuple[FrameSums, Float[Array, "blocks states BLOCK n"]]:
            sums, posterior, right = self._strip(emission, strip)
            cells = posterior[..., None] * weights.log_total[strip.utterance]
            if self.units is not None:
                gradient = (posterior * (right - sums.accuracy))[..., None]
                along = weights.accuracy[strip.utterance]
                against = along.at[:, :2].set(along[:, 1::-1])
                cells += jnp.maximum(gradient, 0) * along + jnp.maximum(-gradient, 0) * against
            return sums, cells.reshape(len(cells), -1, BLOCK, cells.shape[-1]).swapaxes(0, 1)

        def add(total: Prepared, chunk: _Chunk) -> tuple[Prepared, FrameSums]:
            sums, cells = jax.lax.map(occupancy, chunk)
            features = chunk.features.reshape(-1, BLOCK, chunk.features.shape[-1])
            tiles = self._tiles(len(features))
            dense = packed._replace(
                features=jnp.pad(features, [(1, 0), (0, 0), (0, 0)]), tiles=tiles
            )
            cells = jnp.pad(cells.reshape(-1, cells.shape[-1]), [(TILE_STATES * BLOCK, 0), (0, 0)])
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
            spare = chunks * each * _STRIP // BLOCK - len(blocks)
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
