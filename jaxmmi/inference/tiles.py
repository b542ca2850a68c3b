"""Emission scores and statistics, a tile of frames by states at a time."""

from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.batch import BLOCK, TILE_STATES, Batch, Tiles
from jaxmmi.inference.semirings import finite
from jaxmmi.models.acoustic import Emission
from jaxmmi.models.gaussians import PRECISION

_RUN = 16  # frames of one state whose statistics are taken together
_RUNS_PER_TILE = 8

Prepared = TypeVar("Prepared", bound=Emission)


def default_width() -> int:
    """How many tiles to vmap at once. A CPU wants them in its cache, an accelerator many."""
    return 8 if jax.default_backend() == "cpu" else 512


def _in_groups(values: Array, width: int) -> Array:
    padding = [(0, -len(values) % width)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, width, *values.shape[1:])


def score_tiles(
    emission: Emission, batch: Batch, width: int
) -> tuple[Float[Array, "tiles TILE_STATES BLOCK"], Float[Array, " utterances"]]:
    """Scores less their frame's best, and the sum of those bests over each utterance.

    Every path takes one score from each frame, so this shifts all totals alike, and keeps them
    small enough for float32.
    """
    features, (block, states, _) = emission.observations(jnp.asarray(batch.features)), batch.tiles

    def tile(frames: Array, states: Array) -> Array:
        scores = emission(frames, states)
        chex.assert_shape(scores, (TILE_STATES, BLOCK), custom_message="give [states, frames]")
        return scores

    def score(group: tuple[Array, Array]) -> Array:
        return jax.lax.cond(
            group[0].any(),
            lambda: jax.vmap(tile)(features[group[0]], group[1]),
            lambda: jnp.zeros((width, TILE_STATES, BLOCK)),
        )

    groups = (_in_groups(jnp.asarray(block), width), _in_groups(jnp.asarray(states), width))
    scores = jax.lax.map(score, groups).reshape(-1, TILE_STATES, BLOCK)[: len(block)]
    best = jax.lax.stop_gradient(scores).max(axis=1)
    best = finite(jax.ops.segment_max(best, block, len(features)))
    offset = jax.ops.segment_sum(best.ravel(), batch.utterance.ravel(), len(batch.frames))
    return jnp.where(block[:, None, None] > 0, scores - best[block, None], 0), offset


def _runs(
    wanted: Bool[Array, "strips BLOCK"], tiles: Tiles, states: int
) -> tuple[Int[Array, "runs _RUN"], Array]:
    """The wanted cells in runs that each have one state, padded with cell 0; and how many runs."""
    order = jnp.ravel(tiles.by_state)
    wanted, state = wanted[order], jnp.ravel(tiles.states)[order]
    # Sums of 0s and 1s are exact in any precision, and a product is much faster than a cumsum.
    lower = jnp.tri(BLOCK, dtype=jnp.float32)
    up_to = jnp.matmul(wanted.astype(jnp.float32), lower.T, precision=PRECISION).astype(jnp.int32)
    per_strip = up_to[:, -1]
    spare = -jax.ops.segment_sum(per_strip, state, states) % _RUN
    first = jnp.cumsum(per_strip) - per_strip + (jnp.cumsum(spare) - spare)[state]
    room = wanted.size + min(states, len(order)) * _RUN
    place = jnp.where(wanted, first[:, None] + up_to - 1, room)
    # Unsigned, because XLA would repeat the arithmetic of signed indices for every feature.
    cell = (order[:, None] * BLOCK + jnp.arange(BLOCK)).astype(jnp.uint32)
    cells = jnp.zeros(room, jnp.uint32).at[place.astype(jnp.uint32)].set(cell)
    return cells.reshape(-1, _RUN), (per_strip.sum() + spare.sum()) // _RUN


def accumulate_cells(
    emission: Prepared,
    total: Prepared,
    batch: Batch,
    occupancy: Float[Array, "cells sets"],
    width: int,
    negligible: float,
) -> Prepared:
    """Add the cells' statistics to `total`.

    Of the dozens of states scored on a frame, only two or three have any occupancy to speak of.
    Gathering those cells by state leaves a small part of the work that whole tiles would be.
    """
    frames = emission.observations(jnp.asarray(batch.features))
    frames = frames.reshape(-1, frames.shape[-1])
    block, states = jnp.asarray(batch.tiles.block, jnp.uint32), jnp.ravel(batch.tiles.states)
    wanted = (occupancy > negligible).any(axis=1).at[: TILE_STATES * BLOCK].set(False)
    runs, count = _runs(wanted.reshape(-1, BLOCK), batch.tiles, emission.num_states)
    groups = _in_groups(runs, width * _RUNS_PER_TILE)

    def frames_of(group: Array | int) -> Array:
        cells = groups[group]
        return frames[block[cells // (TILE_STATES * BLOCK)] * BLOCK + cells % BLOCK]

    # Fetching one step ahead keeps XLA from fusing the gather into its readers, which is slower.
    def add(group: Array, carried: tuple[Prepared, Array]) -> tuple[Prepared, Array]:
        cells = groups[group]
        weights = jnp.where(cells[..., None] > 0, occupancy[cells], 0).swapaxes(1, 2)[:, :, None]
        total = emission.accumulate(*carried, states[cells[:, :1] // BLOCK], weights)
        return total, frames_of(group + 1)

    return jax.lax.fori_loop(0, -(-count // groups.shape[1]), add, (total, frames_of(0)))[0]
