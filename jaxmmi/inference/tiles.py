"""Emission scores and statistics, a tile of frames by states at a time."""

from typing import Any, TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmmi.inference.batch import BLOCK, TILE_STATES, Tiled, Tiles
from jaxmmi.inference.semirings import finite, largest_in_vmap, varying_like
from jaxmmi.models.acoustic import Emission

_RUN = 16  # frames of one state whose statistics are taken together
RUNS_PER_TILE = 8
WIDE_TILES = 512

Prepared = TypeVar("Prepared", bound=Emission)


def default_width() -> int:
    """Choose how many tiles to vmap at once. A CPU wants them in its cache, an accelerator many."""
    return 8 if jax.default_backend() == "cpu" else WIDE_TILES


def in_groups(values: Array, width: int) -> Array:
    padding = [(0, -len(values) % width)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, width, *values.shape[1:])


def score_tiles(
    emission: Emission, packed: Tiled, width: int
) -> tuple[Float[Array, "tiles TILE_STATES BLOCK"], Float[Array, " utterances"]]:
    """Score the tiles, less each frame's best score, and sum those bests over each utterance.

    Every path takes one score from each frame, so this shifts all totals alike, and keeps them
    small enough for float32.
    """
    features, (block, states, _) = emission.observations(jnp.asarray(packed.features)), packed.tiles

    def tile(frames: Array, states: Array) -> Array:
        scores = emission(frames, states)
        chex.assert_shape(scores, (TILE_STATES, BLOCK), custom_message="give [states, frames]")
        return scores

    def score(group: tuple[Array, Array]) -> Array:
        return jax.lax.cond(
            largest_in_vmap(group[0].any()),
            lambda: jax.vmap(tile)(features[group[0]], group[1]),
            lambda: varying_like(jnp.zeros((width, TILE_STATES, BLOCK)), features),
        )

    groups = (in_groups(jnp.asarray(block), width), in_groups(jnp.asarray(states), width))
    scores = jax.lax.map(score, groups).reshape(-1, TILE_STATES, BLOCK)[: len(block)]
    best = jax.lax.stop_gradient(scores).max(axis=1)
    best = finite(jax.ops.segment_max(best, block, len(features)))
    offset = jax.ops.segment_sum(best.ravel(), packed.utterance.ravel(), len(packed.frames))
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

    def __init__(self, wanted: Bool[Array, "strips BLOCK"], tiles: Tiles, states: int) -> None:
        order, one = jnp.ravel(tiles.by_state), jnp.uint32(1)
        bits = (wanted << jnp.arange(BLOCK, dtype=jnp.uint32)).sum(axis=1)[order]
        state, cells = jnp.ravel(tiles.states)[order], _count_bits(bits)
        spare = -jax.ops.segment_sum(cells, state, states) % _RUN
        first = jnp.cumsum(cells) - cells + (jnp.cumsum(spare) - spare)[state]
        place = jnp.where(cells > 0, jnp.cumsum(cells > 0) - 1, len(order))
        self.count = (cells.sum() + spare.sum()) // _RUN
        self.strip, self.wanted, self.first = (
            jnp.zeros_like(values).at[place].set(values) for values in (order, bits, first)
        )
        starts = jnp.where(cells > 0, one << (first % _RUN).astype(jnp.uint32), 0)
        capacity = wanted.size // _RUN + min(states, len(order))
        self.starts = jax.ops.segment_sum(starts, first // _RUN, capacity)
        self.earlier = jnp.cumsum(_count_bits(self.starts)) - _count_bits(self.starts)

    def cells(self, runs: Int[Array, " n"]) -> UInt32[Array, "n _RUN"]:
        """List the runs' cells, padded with cell 0.

        They are unsigned, or XLA would repeat sign checks for every feature.
        """
        runs, within = runs[:, None], jnp.arange(_RUN)
        up_to = (jnp.uint32(2) << within.astype(jnp.uint32)) - 1
        listed = self.earlier[runs] + _count_bits(self.starts[runs] & up_to) - 1
        listed = listed.astype(jnp.uint32)
        bits, rank = self.wanted[listed], runs * _RUN + within - self.first[listed]
        cells = self.strip[listed].astype(jnp.uint32) * BLOCK + _find_bit(bits, rank)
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
    by_tile = occupancy.reshape(-1, TILE_STATES, BLOCK, occupancy.shape[-1]).transpose(0, 3, 1, 2)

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
    frames = emission.observations(features)
    frames = frames.reshape(-1, frames.shape[-1])
    block, states = jnp.asarray(tiles.block, jnp.uint32), jnp.ravel(tiles.states)
    wanted = (occupancy > negligible).any(axis=1).at[: TILE_STATES * BLOCK].set(False)
    runs = _Runs(wanted.reshape(-1, BLOCK), tiles, emission.num_states)
    size = width * RUNS_PER_TILE

    def cells_of(group: Array | int) -> Array:
        return runs.cells(group * size + jnp.arange(size))

    def frames_of(cells: Array) -> Array:
        return frames[block[cells // (TILE_STATES * BLOCK)] * BLOCK + cells % BLOCK]

    # Working ahead keeps XLA from fusing each gather into its readers, which is slower.
    def add(group: Array, carried: tuple[Emission, Array, Array, Array]) -> tuple:
        total, seen, cells, coming = carried
        weights = jnp.where(cells[..., None] > 0, occupancy[cells], 0).swapaxes(1, 2)[:, :, None]
        total = emission.accumulate(total, seen, states[cells[:, :1] // BLOCK], weights)
        return total, frames_of(coming), coming, cells_of(group + 2)

    start = total, frames_of(cells_of(0)), cells_of(0), cells_of(1)
    return jax.lax.fori_loop(0, largest_in_vmap(-(-runs.count // size)), add, start)[0]


@_add_occupied_cells.def_jvp
def _add_cells_jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple:
    """Differentiate the definition, since a loop of data-dependent length has no reverse mode."""
    counts = _add_occupied_cells(*primals, **options)
    _, change = eqx.filter_jvp(_add_all_cells, primals, tangents)

    def or_zeros(value: Array, change: Array | None) -> Array:
        return jnp.zeros_like(value) if change is None else change

    return counts, jax.tree.map(or_zeros, counts, change)
