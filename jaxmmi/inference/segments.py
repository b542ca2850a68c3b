"""From state scores to segment scores, and from segment weights back to state occupancies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmmi.inference.batch import BLOCK, LANES, TILE_STATES, Batch
from jaxmmi.inference.semirings import log_sum, maximum


class Terms(NamedTuple):
    """What each place in the lanes, and each segment, reads from the model."""

    emitted: Float[Array, "steps size LANES"]
    moves: Float[Array, "steps size+1 size LANES"]
    exits: Float[Array, "segments size"]
    direct: Float[Array, " segments"]


def _transition_indices(batch: Batch, order: int) -> tuple[Array, Array]:
    """Where `Terms.moves` and `Terms.exits` are in the flattened transition matrices."""
    entry = jnp.arange(order * order).reshape(order, order)
    matrix = batch.lanes.matrix * order * order
    moves = matrix[:, None, None, :] + entry[:-1, 1:-1, None]
    return moves, matrix.ravel()[batch.segments.lane_end, None] + entry[1:-1, -1]


def read_terms(
    scores: Float[Array, "tiles TILE_STATES BLOCK"],
    log_transitions: Float[Array, "matrices size+2 size+2"],
    batch: Batch,
) -> Terms:
    cells, flat, segments = scores.ravel(), log_transitions.ravel().at[0].set(0), batch.segments
    direct = cells[segments.cell] + flat[segments.move]
    if not len(batch.lanes.segment):
        return Terms(*[jnp.zeros(0)] * 3, direct)
    moves, exits = _transition_indices(batch, log_transitions.shape[1])
    return Terms(cells[batch.lanes.cell], flat[moves], flat[exits], direct)


def segment_scores(terms: Terms, batch: Batch, viterbi: bool) -> Float[Array, " segments"]:
    """The forward algorithm through every HMM segment, or with `viterbi` its best path."""
    segment, end = batch.lanes.segment, batch.segments.lane_end
    if not len(segment):
        return terms.direct
    plus: Callable[[list[Array]], Array] = maximum if viterbi else log_sum

    def step(alpha: Array, place: tuple[Bool[Array, " LANES"], Array, Array]) -> tuple:
        first, emitted, moves = place
        inside = jnp.where(first, -jnp.inf, alpha)
        ways = [before + onward for before, onward in zip(inside, moves[1:], strict=True)]
        alpha = plus([jnp.where(first, moves[0], -jnp.inf), *ways]) + emitted
        return alpha, alpha

    first = jnp.diff(segment, axis=0, prepend=-1) != 0
    initial = jnp.full_like(terms.emitted[0], -jnp.inf)
    _, alphas = jax.lax.scan(step, initial, (first, terms.emitted, terms.moves))
    leaving = alphas[end // LANES, :, end % LANES] + terms.exits
    return terms.direct + jnp.where(end > 0, plus(list(leaving.T)), 0)


def state_occupancy(
    within: Terms, weights: Float[Array, "segments sets"], batch: Batch
) -> Float[Array, "tiles sets TILE_STATES BLOCK"]:
    """Each term's posterior `within` its segment, times the segment's weights, summed by cell."""
    tiles, sets = len(batch.tiles.block), weights.shape[1]
    total = jnp.zeros((tiles * TILE_STATES * BLOCK, sets))
    if len(batch.lanes.segment):
        lanes = within.emitted[..., None] * weights[batch.lanes.segment][:, None]
        total = total.at[batch.lanes.cell].add(lanes)
    total = total.at[batch.segments.cell].add(weights)
    return total.reshape(tiles, TILE_STATES, BLOCK, sets).transpose(0, 3, 1, 2)


def transition_counts(
    within: Terms, weights: Float[Array, "segments sets"], batch: Batch, shape: tuple[int, ...]
) -> Float[Array, "sets matrices size+2 size+2"]:
    """The same for the transitions, whose matrices have `shape`."""
    total = jnp.zeros((shape[0] * shape[1] * shape[2], weights.shape[1]))
    total = total.at[batch.segments.move].add(weights).at[0].set(0)
    if len(batch.lanes.segment):
        moves, exits = _transition_indices(batch, shape[1])
        # Summing within segments first keeps small terms from being lost in large totals.
        by_segment = jnp.moveaxis(within.moves, -1, 1).reshape(-1, *moves.shape[1:3])
        by_segment = jax.ops.segment_sum(by_segment, batch.lanes.segment.ravel(), len(weights))
        end = batch.segments.lane_end
        where = moves[end // LANES, :, :, end % LANES]
        total = total.at[where].add(by_segment[..., None] * weights[:, None, None])
        total = total.at[exits].add(within.exits[..., None] * weights[:, None])
    return total.T.reshape(-1, *shape)
