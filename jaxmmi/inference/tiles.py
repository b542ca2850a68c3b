"""Emission scores and statistics, a tile of frames by states at a time."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.inference.batch import BLOCK, TILE_STATES, Batch
from jaxmmi.inference.semirings import finite
from jaxmmi.models.acoustic import Emission

Prepared = TypeVar("Prepared", bound=Emission)


def default_width() -> int:
    """How many tiles to vmap at once. A CPU wants them in its cache, an accelerator many."""
    return 1 if jax.default_backend() == "cpu" else 512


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
    features, (block, states) = jnp.asarray(batch.features), batch.tiles

    def score(group: tuple[Array, Array]) -> Array:
        return jax.lax.cond(
            group[0].any(),
            lambda: jax.vmap(emission)(features[group[0]], group[1]),
            lambda: jnp.zeros((width, TILE_STATES, BLOCK)),
        )

    groups = (_in_groups(jnp.asarray(block), width), _in_groups(jnp.asarray(states), width))
    scores = jax.lax.map(score, groups).reshape(-1, TILE_STATES, BLOCK)[: len(block)]
    best = jax.lax.stop_gradient(scores).max(axis=1)
    best = finite(jax.ops.segment_max(best, block, len(features)))
    offset = jax.ops.segment_sum(best.ravel(), batch.utterance.ravel(), len(batch.frames))
    return jnp.where(block[:, None, None] > 0, scores - best[block, None], 0), offset


def accumulate_tiles(
    emission: Prepared,
    total: Prepared,
    batch: Batch,
    occupancy: Float[Array, "tiles sets TILE_STATES BLOCK"],
    width: int,
    negligible: float,
) -> Prepared:
    """Add the tiles' statistics to `total`, passing over those with no occupancy worth having."""
    features, (block, states) = jnp.asarray(batch.features), batch.tiles
    wanted = (block > 0) & (occupancy.max(axis=(1, 2, 3)) > negligible)
    order = _in_groups(jnp.flatnonzero(wanted, size=len(block)), width)

    def add(group: Array, total: Prepared) -> Prepared:
        tiles = order[group]
        weights = occupancy[tiles] * wanted[tiles, None, None, None]
        return emission.accumulate(total, features[block[tiles]], states[tiles], weights)

    return jax.lax.fori_loop(0, -(-wanted.sum() // width), add, total)
