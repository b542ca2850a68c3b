"""Emission scores and statistics, a tile of frames by states at a time."""

from typing import Any, TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmmi.inference.batch import TILE_STATES, Tiled, Tiles
from jaxmmi.inference.semirings import finite, largest_in_vmap, varying_like
from jaxmmi.models.acoustic import Emission

_RUN = 16  # frames of one state whose statistics are taken together, or twice as many
_CELLS_PER_TILE = 128  # that give statistics, for each tile that is scored at once
WIDE_TILES = 512

Prepared = TypeVar("Prepared", bound=Emission)


def default_width() -> int:
    """Choose how many tiles to vmap at once. A CPU wants them in its cache, an accelerator many."""
    return 8 if jax.default_backend() == "cpu" else WIDE_TILES


def _in_groups(values: Array, width: int) -> Array:
    padding = [(0, -len(values) % width)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, width, *values.shape[1:])


def score_tiles(
    emission: Emission, packed: Tiled, width: int
) -> tuple[Float[Array, "tiles TILE_STATES span"], Float[Array, " utterances"]]:
    """Score the tiles, less each frame's best score, and sum those bests over each utterance.

    Every path takes one score from each frame, so this shifts all totals alike, and keeps them
    small enough for float32.
    """
    features, (block, states, _) = emission.observations(jnp.asarray(packed.features)), packed.tiles
    shape = TILE_STATES, features.shape[1]

    def tile(frames: Array, states: Array) -> Array:
        scores = emission(frames, states)
        chex.assert_shape(scores, shape, custom_message="give [states, frames]")
        return scores

    def score(group: tuple[Array, Array]) -> Array:
        return jax.lax.cond(
            largest_in_vmap(group[0].any()),
            lambda: jax.vmap(tile)(features[group[0]], group[1]),
            lambda: varying_like(jnp.zeros((width, *shape)), features),
        )

    groups = (_in_groups(jnp.asarray(block), width), _in_groups(jnp.asarray(states), width))
    scores = jax.lax.map(score, groups).reshape(-1, *shape)[: len(block)]
    best = jax.lax.stop_gradient(scores).max(axis=1)
    best = finite(jax.ops.segment_max(best, block, len(features)))
    by_block = best.sum(axis=1, where=packed.utterance > 0)  # a block has only one utterance
    offset = jax.ops.segment_sum(by_block, packed.utterance[:, 0], len(packed.frames))
    return jnp.where(block[:, None, None] > 0, scores - best[block, None], 0), offset


class _Runs(eqx.Module):
    """The wanted cells in order of state, in runs that each have one state.

    A strip is one state of a tile. Listing the cells would take a scatter over all of them, wanted
    or not. So this lists the strips that have any, and a run finds its own cells by counting bits.
    """

    count: Int[Array, ""]
    strip: Int[Array, " strips"]
    wanted: UInt32[Array, " strips"]  # a bit for each frame
    first: Int[Array, " strips"]  # its first place in the runs
    starts: UInt32[Array, " runs"]  # a bit for each place that is a strip's first
    earlier: Int[Array, " runs"]  # how many strips start in earlier runs
    span: int = eqx.field(static=True)  # frames in a strip
    length: int = eqx.field(static=True)  # of a run

    def __init__(
        self, wanted: Bool[Array, "strips n"], tiles: Tiles, states: int, span: int, length: int
    ) -> None:
        """`wanted` has a flag for each of a strip's frames and each accumulator."""
        self.span, self.length = span, length
        order, one = jnp.ravel(tiles.by_state), jnp.uint32(1)
        bit = np.uint32(1) << np.arange(span, dtype=np.uint32).repeat(wanted.shape[1] // span)
        bits = jax.lax.reduce(jnp.where(wanted, bit, 0), np.uint32(0), jax.lax.bitwise_or, [1])
        bits = jnp.where(order < TILE_STATES, 0, bits[jnp.uint32(order)])
        state, cells = jnp.ravel(tiles.states)[order], _count_bits(bits)
        spare = -jax.ops.segment_sum(cells, state, states) % length
        first = jnp.cumsum(cells) - cells + (jnp.cumsum(spare) - spare)[state]
        place = jnp.where(cells > 0, jnp.cumsum(cells > 0) - 1, len(order))
        self.count = (cells.sum() + spare.sum()) // length
        self.strip, self.wanted, self.first = (
            jnp.zeros_like(values).at[place].set(values) for values in (order, bits, first)
        )
        starts = jnp.where(cells > 0, one << (first % length).astype(jnp.uint32), 0)
        capacity = len(order) * span // length + min(states, len(order))
        self.starts = jax.ops.segment_sum(starts, first // length, capacity)
        self.earlier = jnp.cumsum(_count_bits(self.starts)) - _count_bits(self.starts)

    def cells(self, runs: Int[Array, " n"]) -> UInt32[Array, "n length"]:
        """List the runs' cells, padded with cell 0.

        They are unsigned, or XLA would repeat sign checks for every feature.
        """
        runs, within = runs[:, None], jnp.arange(self.length)
        up_to = (jnp.uint32(2) << within.astype(jnp.uint32)) - 1
        listed = self.earlier[runs] + _count_bits(self.starts[runs] & up_to) - 1
        listed = listed.astype(jnp.uint32)
        bits, rank = self.wanted[listed], runs * self.length + within - self.first[listed]
        cells = self.strip[listed].astype(jnp.uint32) * self.span + _find_bit(bits, rank)
        return jnp.where((rank < _count_bits(bits)) & (runs < self.count), cells, 0)


def _count_bits(bits: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.population_count(bits).astype(jnp.int32)


def _find_bit(bits: UInt32[Array, "*shape"], rank: Int[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Find the place of the set bit that has `rank` others below it, by bisection."""
    place = jnp.zeros_like(bits)
    for step in (16, 8, 4, 2, 1):
        below = _count_bits(bits & ((jnp.uint32(1) << (place + step)) - 1))
        place = jnp.where(below <= rank, place + step, place)
    return place


def accumulate_cells(
    emission: Prepared,
    total: Prepared,
    packed: Tiled,
    occupancy: Float[Array, "cells accumulators"],
    width: int,
    negligible: float,
) -> Prepared:
    """Add the statistics of the cells with more than `negligible` occupancy to `total`."""
    cells = jnp.asarray(packed.features), packed.tiles, occupancy
    total = varying_like(total, occupancy)
    return _add_occupied_cells((emission, total, cells), width=width, negligible=negligible)


def _add_all_cells(arguments: tuple) -> Emission:
    """Add the statistics of every tile in turn. This is the definition of the faster form."""
    emission, total, (features, tiles, occupancy) = arguments
    frames = emission.observations(features)
    by_tile = jnp.moveaxis(occupancy.reshape(*tiles.states.shape, features.shape[1], -1), 3, 1)

    @jax.checkpoint
    def add(total: Emission, tile: tuple[Array, Array, Array]) -> tuple[Emission, None]:
        block, states, weights = jax.tree.map(lambda part: part[None], tile)
        return emission.accumulate(total, frames[block], states, weights * (block > 0)), None

    return jax.lax.scan(add, total, (tiles.block, tiles.states, by_tile))[0]


@eqx.filter_custom_jvp
def _add_occupied_cells(arguments: tuple, *, width: int, negligible: float) -> Any:
    """Add the statistics of only those cells that have some occupancy.

    Of the dozens of states scored on a frame, only two or three have any occupancy to speak of.

    Gathering those cells by state leaves a small part of the work that whole tiles would be.
    """
    emission, total, (features, tiles, occupancy) = arguments
    frames, span = emission.observations(features), features.shape[1]
    block, states = jnp.asarray(tiles.block, jnp.uint32), jnp.ravel(tiles.states)
    wanted = occupancy.reshape(len(states), -1) > negligible
    # Long runs make better products, but each state's last run is half empty.
    length = 2 * _RUN if len(frames) * span > _RUN * emission.num_states else _RUN
    runs = _Runs(wanted, tiles, emission.num_states, span, length)
    size = width * _CELLS_PER_TILE // length

    def cells_of(group: Array | int) -> Array:
        return runs.cells(group * size + jnp.arange(size))

    def reading(cells: Array) -> tuple[tuple[Array, Array], Array, Array]:
        frame = block[cells // (TILE_STATES * span)], cells % span
        weights = jnp.where(cells[..., None] > 0, occupancy[cells], 0).swapaxes(1, 2)[:, :, None]
        return frame, states[cells[:, :1] // span], weights

    # Working ahead keeps XLA from fusing each gather into its readers, which is slower.
    def add(group: Array, carried: tuple[Emission, tuple, Array]) -> tuple:
        total, (frame, state, weights), coming = carried
        total = emission.accumulate(total, frames[frame], state, weights)
        return total, reading(coming), cells_of(group + 2)

    start = total, reading(cells_of(0)), cells_of(1)
    return jax.lax.fori_loop(0, largest_in_vmap(-(-runs.count // size)), add, start)[0]


@_add_occupied_cells.def_jvp
def _add_cells_jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple:
    """Differentiate the definition, since a loop of data-dependent length has no reverse mode."""
    counts = _add_occupied_cells(*primals, **options)
    _, change = eqx.filter_jvp(_add_all_cells, primals, tangents)

    def or_zeros(value: Array, change: Array | None) -> Array:
        return jnp.zeros_like(value) if change is None else change

    return counts, jax.tree.map(or_zeros, counts, change)
