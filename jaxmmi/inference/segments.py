"""From state scores to segment scores, and from segment weights back to state occupancies."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.inference.batch import BLOCK, LANES, TILE_STATES, Batch
from jaxmmi.inference.semirings import log_sum, maximum
from jaxmmi.models.acoustic import Tensor


class Terms(NamedTuple):
    """What each place in the lanes, and each segment, reads from the model."""

    emitted: Float[Array, "steps size LANES"]
    moves: Float[Array, "steps size+1 size LANES"]
    exits: Float[Array, "segments size"]
    direct: Float[Array, " segments"]


def _transition_indices(batch: Batch, order: int) -> tuple[Array, Array]:
    """Where `Terms.moves` and `Terms.exits` are in the flattened transition matrices."""
    entry = jnp.arange(order * order, dtype=jnp.uint32).reshape(order, order)
    matrix = batch.lanes.matrix.astype(jnp.uint32) * order * order
    moves = matrix[:, None, None, :] + entry[:-1, 1:-1, None]
    return moves, matrix.ravel()[batch.segments.lane_end, None] + entry[1:-1, -1]


def read_terms(
    scores: Float[Array, "tiles TILE_STATES BLOCK"],
    log_transitions: Float[Tensor, "matrices size+2 size+2"],
    batch: Batch,
) -> Terms:
    cells, flat, segments = scores.ravel(), jnp.ravel(log_transitions).at[0].set(0), batch.segments
    direct = cells[segments.cell] + flat[segments.move]
    if not len(batch.lanes.segment):
        return Terms(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0), direct)
    moves, exits = _transition_indices(batch, log_transitions.shape[1])
    return Terms(cells[batch.lanes.cell], flat[moves], flat[exits], direct)


def _ways_in(before: Array, first: Array, moves: Array) -> Array:
    """The score of each way into each state: from the entry on a segment's first frame, and from
    the states of the frame `before` on any other. It takes one step, or all steps at once."""
    origins = [jnp.where(first, 0, -jnp.inf), jnp.where(first, -jnp.inf, before)]
    return jnp.concatenate(origins, axis=-2)[..., None, :] + moves


def segment_posteriors(
    terms: Terms, batch: Batch, viterbi: bool
) -> tuple[Float[Array, " segments"], Terms]:
    """Each segment's score, and each term's posterior within its segment.

    The score sums over an HMM's state sequences, or with `viterbi` takes the best. Either way, the
    posteriors are its derivatives.
    """
    segment, end = batch.lanes.segment, batch.segments.lane_end
    if not len(segment):
        return terms.direct, terms._replace(direct=jnp.ones_like(terms.direct))
    first = (jnp.diff(segment, axis=0, prepend=-1) != 0)[:, None]
    plus = maximum if viterbi else log_sum

    def forward(before: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        alpha = plus(_ways_in(before, place[0], place[1]), 0) + place[2]
        return alpha, alpha

    nothing = jnp.full_like(terms.emitted[0], -jnp.inf)
    _, alpha = jax.lax.scan(forward, nothing, (first, terms.moves, terms.emitted))

    # The derivative of a sum in one of its terms is that term's share of it.
    before, last = jnp.roll(alpha, 1, axis=0), (end // LANES, slice(None), end % LANES)
    shares = jax.grad(lambda ways: plus(ways, 1).sum())(_ways_in(before, first, terms.moves))
    scores, pull = jax.vjp(lambda ways: plus(ways, 1), alpha[last] + terms.exits)
    (exits,) = pull((end > 0).astype(scores.dtype))

    def backward(onward: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
        posterior = onward + place[0]
        ways = (place[1][1:, state] * part for state, part in enumerate(posterior))
        return reduce(jnp.add, ways), posterior

    leaving = jnp.zeros_like(alpha).at[last].add(exits)
    _, occupied = jax.lax.scan(backward, jnp.zeros_like(nothing), (leaving, shares), reverse=True)
    within = Terms(occupied, shares * occupied[:, None], exits, jnp.ones_like(terms.direct))
    return terms.direct + jnp.where(end > 0, scores, 0), within


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def segment_scores(terms: Terms, batch: Batch, viterbi: bool) -> Float[Array, " segments"]:
    """The scores alone, differentiable in the terms."""
    return segment_posteriors(terms, batch, viterbi)[0]


def _keep_posteriors(terms: Terms, batch: Batch, viterbi: bool) -> tuple:
    scores, within = segment_posteriors(terms, batch, viterbi)
    return scores, (within, batch.lanes.segment)


def _pull_back(viterbi: bool, kept: tuple[Terms, Array], slope: Array) -> tuple[Terms, None]:
    within, segment = kept
    if not len(segment):
        return within._replace(direct=slope), None
    lanes = slope[segment][:, None]
    exits = within.exits * slope[:, None]
    return Terms(within.emitted * lanes, within.moves * lanes[:, None], exits, slope), None


segment_scores.defvjp(_keep_posteriors, _pull_back)


def state_occupancy(
    within: Terms, weights: Float[Array, "segments sets"], batch: Batch
) -> Float[Array, "cells sets"]:
    """Each term's posterior `within` its segment, times the segment's weights, summed by cell."""
    tiles, sets = len(batch.tiles.block), weights.shape[1]
    total = jnp.zeros((tiles * TILE_STATES * BLOCK, sets))
    if len(batch.lanes.segment):
        lanes = within.emitted[..., None] * weights[batch.lanes.segment][:, None]
        total = total.at[batch.lanes.cell].add(lanes)
    return total.at[batch.segments.cell].add(weights)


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
