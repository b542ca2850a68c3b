"""From state scores to segment scores, and from segment weights back to state occupancies."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.batch import BLOCK, LANES, TILE_STATES, Batch, Ints
from jaxmmi.inference.semirings import finite, log_sum, maximum
from jaxmmi.models.acoustic import Tensor


class Terms(NamedTuple):
    """What each place in the lanes, and each segment, reads from the model."""

    emitted: Float[Array, "steps size LANES"]
    moves: Float[Array, "steps size size LANES"]
    exits: Float[Array, "segments size"]
    direct: Float[Array, " segments"]


class Shares(NamedTuple):
    """Each way's share of the sum that it went into: a state's, or a segment's."""

    moves: Float[Array, "steps size size LANES"]
    exits: Float[Array, "segments size"]


def _outside_lanes(direct: Float[Array, " segments"]) -> Terms:
    return Terms(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0), direct)


def _starts(batch: Batch) -> Bool[Array, "steps LANES"]:
    return jnp.diff(batch.lanes.segment, axis=0, prepend=-1) != 0


def _transition_indices(
    matrices: int, order: int
) -> tuple[Int[np.ndarray, "matrices 2 size size"], Int[np.ndarray, "matrices size"]]:
    """Where the moves and the exits are in the flattened matrices.

    The second set of moves is for a segment's first frame. The entry stands in for its first state.
    """
    entries = np.arange(matrices * order * order, dtype=np.uint32).reshape(-1, order, order)
    rows = np.array([range(1, order - 1), [0, *range(2, order - 1)]])
    return entries[:, rows, 1:-1], entries[:, 1:-1, -1]


def _matrices(batch: Batch) -> Int[Array, " segments"]:
    return jnp.ravel(batch.lanes.matrix)[batch.segments.lane_end]


def read_terms(
    scores: Float[Array, "tiles TILE_STATES BLOCK"],
    log_transitions: Float[Tensor, "matrices size+2 size+2"],
    batch: Batch,
) -> Terms:
    cells, flat, segments = scores.ravel(), jnp.ravel(log_transitions).at[0].set(0), batch.segments
    direct = cells[segments.cell] + flat[segments.move]
    if not len(batch.lanes.segment):
        return _outside_lanes(direct)
    moves, exits = _transition_indices(*log_transitions.shape[:2])
    by_place = flat[moves.reshape(-1, *moves.shape[2:])][2 * batch.lanes.matrix + _starts(batch)]
    emitted = cells[batch.lanes.cell]
    return Terms(emitted, jnp.moveaxis(by_place, 1, -1), flat[exits][_matrices(batch)], direct)


def within_segments(
    terms: Terms, batch: Batch, viterbi: bool
) -> tuple[Float[Array, " segments"], Shares | None]:
    """Each segment's score: the sum over an HMM's state sequences, or with `viterbi` the best."""
    segment, end = batch.lanes.segment, batch.segments.lane_end
    if not len(segment):
        return terms.direct, None
    plus, first = maximum if viterbi else log_sum, _starts(batch)[:, None]
    entry = jnp.full_like(terms.emitted[0], -jnp.inf).at[0].set(0)

    def forward(before: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        moves, emitted, next_is_first = place
        arrived = plus(before[:, None] + moves, 0)
        return jnp.where(next_is_first, entry, arrived + emitted), arrived

    _, arrived = jax.lax.scan(forward, entry, (terms.moves, terms.emitted, jnp.roll(first, -1, 0)))
    alpha = arrived + terms.emitted
    ways = jnp.where(first, entry, jnp.roll(alpha, 1, axis=0))[:, :, None] + terms.moves
    if viterbi:
        moves = jax.grad(lambda ways: maximum(ways, 1).sum())(ways)
    else:
        moves = jnp.exp(ways - finite(arrived)[:, None])
    scores, pull = jax.vjp(lambda ways: plus(ways, 1), alpha[_place(end)] + terms.exits)
    (exits,) = pull((end > 0).astype(scores.dtype))
    return terms.direct + jnp.where(end > 0, scores, 0), Shares(moves, exits)


def _place(end: Ints) -> tuple:
    return end // LANES, slice(None), end % LANES


def _spread(shares: Shares | None, batch: Batch, weights: Float[Array, " segments"]) -> Terms:
    """The derivative in each term of the segments' scores, summed with these weights."""
    if shares is None:
        return _outside_lanes(weights)

    def backward(onward: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        posterior = onward + place[0]
        return (place[1] * posterior).sum(axis=1) * place[2], posterior

    exits, nothing = shares.exits * weights[:, None], jnp.zeros_like(shares.moves[:, 0])
    leaving = nothing.at[_place(batch.segments.lane_end)].add(exits)
    _, occupied = jax.lax.scan(
        backward, nothing[0], (leaving, shares.moves, ~_starts(batch)), reverse=True
    )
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
        moves, exits = (jnp.asarray(at)[_matrices(batch)] for at in _transition_indices(*shape[:2]))
        # Summing within segments first keeps small terms from being lost in large totals.
        by_segment = jnp.zeros((*moves.shape, len(spread.direct)))
        places = batch.lanes.segment, _starts(batch).astype(int)
        total = total.at[moves].add(
            by_segment.at[places].add(spread.moves.transpose(1, 4, 2, 3, 0))
        )
        total = total.at[exits].add(jnp.moveaxis(spread.exits, 0, -1))
    return total.T.reshape(-1, *shape)
