"""From state scores to segment scores, and from segment weights back to state occupancies."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.inference.batch import BLOCK, LANES, TILE_STATES, Batch, Ints
from jaxmmi.inference.semirings import log_sum, maximum
from jaxmmi.models.acoustic import Tensor


class Terms(NamedTuple):
    """What each place in the lanes, and each segment, reads from the model."""

    emitted: Float[Array, "steps size LANES"]
    moves: Float[Array, "steps size+1 size LANES"]
    exits: Float[Array, "segments size"]
    direct: Float[Array, " segments"]


class Shares(NamedTuple):
    """Each way's share of the sum that it went into: a state's, or a segment's."""

    moves: Float[Array, "steps size+1 size LANES"]
    exits: Float[Array, "segments size"]


def _outside_lanes(direct: Float[Array, " segments"]) -> Terms:
    return Terms(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0), direct)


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
        return _outside_lanes(direct)
    moves, exits = _transition_indices(batch, log_transitions.shape[1])
    return Terms(cells[batch.lanes.cell], flat[moves], flat[exits], direct)


def _ways_in(before: Array, first: Array, moves: Array) -> Array:
    """The score of each way into each state: from the entry on a segment's first frame, and from
    the states of the frame `before` on any other. It takes one step, or all steps at once."""
    origins = [jnp.where(first, 0, -jnp.inf), jnp.where(first, -jnp.inf, before)]
    return jnp.concatenate(origins, axis=-2)[..., None, :] + moves


def within_segments(
    terms: Terms, batch: Batch, viterbi: bool
) -> tuple[Float[Array, " segments"], Shares | None]:
    """Each segment's score: the sum over an HMM's state sequences, or with `viterbi` the best."""
    segment, end = batch.lanes.segment, batch.segments.lane_end
    if not len(segment):
        return terms.direct, None
    first = (jnp.diff(segment, axis=0, prepend=-1) != 0)[:, None]
    plus = maximum if viterbi else log_sum

    def forward(before: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        alpha = plus(_ways_in(before, place[0], place[1]), 0) + place[2]
        return alpha, alpha

    nothing = jnp.full_like(terms.emitted[0], -jnp.inf)
    _, alpha = jax.lax.scan(forward, nothing, (first, terms.moves, terms.emitted))

    # The derivative of a sum in one of its terms is that term's share of it.
    before = jnp.roll(alpha, 1, axis=0)
    moves = jax.grad(lambda ways: plus(ways, 1).sum())(_ways_in(before, first, terms.moves))
    scores, pull = jax.vjp(lambda ways: plus(ways, 1), alpha[_place(end)] + terms.exits)
    (exits,) = pull((end > 0).astype(scores.dtype))
    return terms.direct + jnp.where(end > 0, scores, 0), Shares(moves, exits)


def _place(end: Ints) -> tuple:
    return end // LANES, slice(None), end % LANES


def _spread(shares: Shares | None, batch: Batch, weights: Float[Array, " segments"]) -> Terms:
    """The derivative in each term of the segments' scores, summed with these weights."""
    if shares is None:
        return _outside_lanes(weights)

    def backward(onward: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
        posterior = onward + place[0]
        ways = (place[1][1:, state] * part for state, part in enumerate(posterior))
        return reduce(jnp.add, ways), posterior

    exits, nothing = shares.exits * weights[:, None], jnp.zeros_like(shares.moves[:, 0])
    leaving = nothing.at[_place(batch.segments.lane_end)].add(exits)
    _, occupied = jax.lax.scan(backward, nothing[0], (leaving, shares.moves), reverse=True)
    return Terms(occupied, shares.moves * occupied[:, None], exits, weights)


def spread_weights(
    shares: Shares | None, weights: Float[Array, "segments sets"], batch: Batch
) -> Terms:
    """Each term's posterior in its segments times their weights, with a first axis for the sets."""
    return jax.vmap(partial(_spread, shares, batch))(weights.T)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def segment_scores(terms: Terms, batch: Batch, viterbi: bool) -> Float[Array, " segments"]:
    """The scores alone, differentiable in the terms."""
    return within_segments(terms, batch, viterbi)[0]


def _keep_shares(terms: Terms, batch: Batch, viterbi: bool) -> tuple:
    scores, shares = within_segments(terms, batch, viterbi)
    return scores, (shares, batch)


def _pull_back(viterbi: bool, kept: tuple[Shares, Batch], slope: Array) -> tuple[Terms, None]:
    return _spread(*kept, slope), None


segment_scores.defvjp(_keep_shares, _pull_back)


def state_occupancy(spread: Terms, batch: Batch) -> Float[Array, "cells sets"]:
    """The result of `spread_weights`, summed by cell."""
    total = jnp.zeros((len(batch.tiles.block) * TILE_STATES * BLOCK, len(spread.direct)))
    if len(batch.lanes.segment):
        total = total.at[batch.lanes.cell].add(jnp.moveaxis(spread.emitted, 0, -1))
    return total.at[batch.segments.cell].add(spread.direct.T)


def transition_counts(
    spread: Terms, batch: Batch, shape: tuple[int, ...]
) -> Float[Array, "sets matrices size+2 size+2"]:
    """The same for the transitions, whose matrices have `shape`."""
    total = jnp.zeros((shape[0] * shape[1] * shape[2], len(spread.direct)))
    total = total.at[batch.segments.move].add(spread.direct.T).at[0].set(0)
    if len(batch.lanes.segment):
        moves, exits = _transition_indices(batch, shape[1])
        end, by_place = batch.segments.lane_end, spread.moves.transpose(1, 4, 2, 3, 0)
        # Summing within segments first keeps small terms from being lost in large totals.
        by_segment = jax.ops.segment_sum(by_place, batch.lanes.segment, len(end))
        total = total.at[moves[end // LANES, :, :, end % LANES]].add(by_segment)
        total = total.at[exits].add(jnp.moveaxis(spread.exits, 0, -1))
    return total.T.reshape(-1, *shape)
