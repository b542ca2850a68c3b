"""The zero-memory chain, in which any state may follow any other: Povey and Woodland (1999).

Its total is Π_t Σ_j P(j) b_j(x_t). Here every state is scored, a chunk of frames at a time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.inference.batch import BLOCK, TILE_STATES, Batch, Floats, Ints, Tiles
from jaxmmi.inference.layout import lay_tiles
from jaxmmi.inference.tiles import Prepared, accumulate_cells
from jaxmmi.models.acoustic import Emission, Tensor

_CHUNK_CELLS = 1 << 21  # frames times states, which bounds the memory
_STRIP = 128  # on a CPU, the components of this many frames by this many states stay in the cache


class ChainBatch(NamedTuple):
    spoken: Batch  # the numerator
    state: Ints  # [blocks, BLOCK]; each frame's emission state in the alignment


class ChainSums(NamedTuple):
    log_total: Floats
    accuracy: Floats  # the expected number of frames in the aligned state's unit


class _Chunk(NamedTuple):
    """All are [strips, frames], and then the features' own axis."""

    features: Array
    utterance: Array
    state: Array


def _pieces(total: int, most: int, unit: int = 1) -> tuple[int, int]:
    """How many equal pieces cover `total`, and their size: a multiple of `unit`."""
    count = -(-total // most)
    return count, -(-total // (count * unit)) * unit


class Chain(eqx.Module):
    """A state scores `log_priors` + `scale` log b(x), less `boost` if it is in the right unit."""

    log_priors: Float[Tensor, " states"]
    scale: float = 1.0
    boost: float = 0.0
    units: Int[Tensor, " states"] | None = None  # None if accuracy is not needed
    chunk_cells: int = _CHUNK_CELLS

    def sums(self, emission: Emission, batch: ChainBatch) -> ChainSums:
        """Each utterance's. They are differentiable, in the memory of one strip."""
        chunks = self._chunks(batch)
        strips = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), chunks)
        sums = jax.lax.map(jax.checkpoint(lambda strip: self._strip(emission, strip)[0]), strips)
        return _by_utterance(sums, chunks.utterance, batch)

    def accumulate(
        self,
        emission: Prepared,
        total: Prepared,
        batch: ChainBatch,
        weights: ChainSums,
        width: int,
        negligible: float,
    ) -> tuple[Prepared, ChainSums]:
        """Add the statistics of the sums to `total`, with weights of [utterances, sets].

        The first two sets are the positive and the negative. The sums come at no extra cost.
        """

        def occupancy(strip: _Chunk) -> tuple[ChainSums, Float[Array, "blocks states BLOCK sets"]]:
            sums, posterior, right = self._strip(emission, strip)
            cells = posterior[..., None] * weights.log_total[strip.utterance]
            if self.units is not None:
                slope = (posterior * (right - sums.accuracy))[..., None]
                along = weights.accuracy[strip.utterance]
                against = along.at[:, :2].set(along[:, 1::-1])
                cells += jnp.maximum(slope, 0) * along + jnp.maximum(-slope, 0) * against
            return sums, cells.reshape(len(cells), -1, BLOCK, cells.shape[-1]).swapaxes(0, 1)

        def add(total: Prepared, chunk: _Chunk) -> tuple[Prepared, ChainSums]:
            sums, cells = jax.lax.map(occupancy, chunk)
            features = chunk.features.reshape(-1, BLOCK, chunk.features.shape[-1])
            dense = batch.spoken._replace(features=features, tiles=self._tiles(len(features)))
            cells = jnp.pad(cells.reshape(-1, cells.shape[-1]), [(TILE_STATES * BLOCK, 0), (0, 0)])
            return accumulate_cells(emission, total, dense, cells, width, negligible), sums

        chunks = self._chunks(batch)
        total, sums = jax.lax.scan(add, total, chunks)
        return total, _by_utterance(sums, chunks.utterance, batch)

    @property
    def _states(self) -> Int[np.ndarray, "groups width"]:
        """Groups that are scored together. The numbers past the last state are padding."""
        count = len(self.log_priors)
        most = _STRIP if jax.default_backend() == "cpu" else count
        groups, width = _pieces(count, most, TILE_STATES)
        return np.arange(groups * width, dtype=np.int32).reshape(groups, width)

    def _chunks(self, batch: ChainBatch) -> _Chunk:
        """The batch's frames, with a first axis for the chunks."""
        strips = -(-batch.state.size // _STRIP)
        chunks, each = _pieces(strips, max(self.chunk_cells // (_STRIP * self._states.size), 1))
        shape = (each, _STRIP) if jax.default_backend() == "cpu" else (1, each * _STRIP)

        def cut(blocks: Tensor) -> Array:
            spare = chunks * each * _STRIP // BLOCK - len(blocks)
            padded = jnp.pad(blocks, [(0, spare)] + [(0, 0)] * (blocks.ndim - 1))
            return padded.reshape(chunks, *shape, *blocks.shape[2:])

        return _Chunk(cut(batch.spoken.features), cut(batch.spoken.utterance), cut(batch.state))

    def _tiles(self, blocks: int) -> Tiles:
        """Every state of every block."""
        tiles, _ = lay_tiles(np.arange(blocks)[:, None] * BLOCK, self._states.ravel())
        return tiles._replace(states=np.minimum(tiles.states, len(self.log_priors) - 1))

    def _strip(
        self, emission: Emission, strip: _Chunk
    ) -> tuple[ChainSums, Float[Array, "states frames"], Float[Array, "#states #frames"]]:
        """Each frame's sums, each state's posterior (equation 1), and whether it is right."""
        states = np.minimum(self._states, len(self.log_priors) - 1)
        priors = jnp.where(self._states == states, jnp.asarray(self.log_priors)[states], -jnp.inf)
        frames = emission.observations(strip.features)
        scores = jax.lax.map(lambda some: emission(frames, some), states)
        scores = (self.scale * scores + priors[..., None]).reshape(states.size, -1)
        right = jnp.zeros((1, 1))
        if self.units is not None:
            units = jnp.asarray(self.units)
            right = (units[states.reshape(-1, 1)] == units[strip.state]).astype(scores.dtype)
            scores -= self.boost * right
        top = jax.lax.stop_gradient(scores.max(axis=0))
        shares = jnp.exp(scores - top)
        total = shares.sum(axis=0)
        accuracy = jnp.zeros_like(total) if self.units is None else (shares * right).sum(axis=0)
        return ChainSums(top + jnp.log(total), accuracy / total), shares / total, right


def _by_utterance(sums: ChainSums, utterance: Array, batch: ChainBatch) -> ChainSums:
    count = len(batch.spoken.frames)
    return ChainSums(*(jax.ops.segment_sum(x.ravel(), utterance.ravel(), count) for x in sums))
