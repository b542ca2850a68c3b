"""Forward-backward within each phone arc, between its fixed start and end.

Forwards it turns state scores into the arcs' acoustic scores. Backwards it turns weights on the
arcs into state occupancies and transition counts. An HMM has `size` emitting states, so its
transition matrix has the `order` size + 2.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmmi.inference.batch import BLOCK, LANES, TILE_STATES, Ints, PackedLattices
from jaxmmi.inference.semirings import finite, log_sum, maximum
from jaxmmi.models.acoustic import Tensor


class Terms(NamedTuple):
    """The log-probabilities that the phone arcs' scores are made of, or the occupancy of each."""

    emitted: Float[Array, "steps size LANES"]
    transitions: Float[Array, "steps size size LANES"]
    exits: Float[Array, "phone_arcs size"]
    direct: Float[Array, " phone_arcs"]  # the cell and the transition outside the lanes


class WithinArcPosteriors(NamedTuple):
    """What the backward pass needs of the forward one."""

    transitions: Float[Array, "steps size size LANES"]  # P(previous state | state)
    exits: Float[Array, "phone_arcs size"]  # P(last state | phone arc)


def _outside_lanes(direct: Float[Array, " phone_arcs"]) -> Terms:
    return Terms(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0), direct)


def _starts(packed: PackedLattices) -> Bool[Array, "steps LANES"]:
    return jnp.diff(packed.lanes.phone_arc, axis=0, prepend=-1) != 0


def _transition_indices(
    matrices: int, order: int
) -> tuple[UInt32[np.ndarray, "matrices 2 size size"], UInt32[np.ndarray, "matrices size"]]:
    """Find where the transitions between states, and the exits, are in the flattened matrices.

    The second set of transitions is for an arc's first frame, where the HMM's entry takes the
    place of its first state.
    """
    entries = np.arange(matrices * order * order, dtype=np.uint32).reshape(-1, order, order)
    rows = np.array([range(1, order - 1), [0, *range(2, order - 1)]])
    return entries[:, rows, 1:-1], entries[:, 1:-1, -1]


def _matrices(packed: PackedLattices) -> Int[Array, " phone_arcs"]:
    return jnp.ravel(packed.lanes.matrix)[packed.phone_arcs.lane_end]


def _place(end: Ints) -> tuple:
    return end // LANES, slice(None), end % LANES


def read_terms(
    scores: Float[Array, "tiles TILE_STATES BLOCK"],
    log_transitions: Float[Tensor, "matrices order order"],
    packed: PackedLattices,
) -> Terms:
    cells, flat = scores.ravel(), jnp.ravel(log_transitions).at[0].set(0)
    direct = cells[packed.phone_arcs.cell] + flat[packed.phone_arcs.transition]
    if not len(packed.lanes.phone_arc):
        return _outside_lanes(direct)
    inner, exits = _transition_indices(*log_transitions.shape[:2])
    by_place = flat[inner.reshape(-1, *inner.shape[2:])][2 * packed.lanes.matrix + _starts(packed)]
    emitted = cells[packed.lanes.cell]
    return Terms(emitted, jnp.moveaxis(by_place, 1, -1), flat[exits][_matrices(packed)], direct)


def forward_within_arcs(
    terms: Terms, packed: PackedLattices, viterbi: bool
) -> tuple[Float[Array, " phone_arcs"], WithinArcPosteriors | None]:
    """Score each arc by the sum over its HMM's state sequences, or with `viterbi` by the best."""
    if not len(packed.lanes.phone_arc):
        return terms.direct, None
    plus = maximum if viterbi else log_sum
    first, end = _starts(packed)[:, None], packed.phone_arcs.lane_end
    entry = jnp.full_like(terms.emitted[0], -jnp.inf).at[0].set(0)

    def forward(before: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        transitions, emitted, next_is_first = place
        arrived = plus(before[:, None] + transitions, 0)
        return jnp.where(next_is_first, entry, arrived + emitted), arrived

    places = terms.transitions, terms.emitted, jnp.roll(first, -1, 0)
    _, arrived = jax.lax.scan(forward, entry, places)
    alpha = arrived + terms.emitted
    arrivals = jnp.where(first, entry, jnp.roll(alpha, 1, axis=0))[:, :, None] + terms.transitions
    if viterbi:
        previous = jax.grad(lambda arrivals: maximum(arrivals, 1).sum())(arrivals)
    else:
        previous = jnp.exp(arrivals - finite(arrived)[:, None])
    scores, vjp = jax.vjp(lambda leaving: plus(leaving, 1), alpha[_place(end)] + terms.exits)
    (last,) = vjp((end > 0).astype(scores.dtype))
    return terms.direct + jnp.where(end > 0, scores, 0), WithinArcPosteriors(previous, last)


def _backward(
    local: WithinArcPosteriors | None, packed: PackedLattices, weights: Float[Array, " phone_arcs"]
) -> Terms:
    if local is None:
        return _outside_lanes(weights)

    def backward(onward: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        leaving, previous, continues = place
        gamma = onward + leaving
        return (previous * gamma).sum(axis=1) * continues, gamma

    exits, zeros = local.exits * weights[:, None], jnp.zeros_like(local.transitions[:, 0])
    leaving = zeros.at[_place(packed.phone_arcs.lane_end)].add(exits)
    places = leaving, local.transitions, ~_starts(packed)
    _, gamma = jax.lax.scan(backward, zeros[0], places, reverse=True)
    return Terms(gamma, local.transitions * gamma[:, None], exits, weights)


def backward_within_arcs(
    local: WithinArcPosteriors | None,
    weights: Float[Array, "phone_arcs accumulators"],
    packed: PackedLattices,
) -> Terms:
    """Find each term's occupancy: its posterior within each arc, summed with the `weights`.

    The result has a first axis for the accumulators.
    """
    return jax.vmap(partial(_backward, local, packed))(weights.T)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def phone_arc_scores(
    terms: Terms, packed: PackedLattices, viterbi: bool
) -> Float[Array, " phone_arcs"]:
    """Give the scores of `forward_within_arcs`, differentiable in the terms."""
    return forward_within_arcs(terms, packed, viterbi)[0]


@phone_arc_scores.defjvp
def _phone_arc_scores_jvp(viterbi: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The backward pass is linear in the weights, and the derivative is its transpose."""
    terms, packed = primals
    scores, local = forward_within_arcs(terms, packed, viterbi)
    _, transpose = jax.vjp(partial(_backward, local, packed), jnp.zeros_like(scores))
    return scores, transpose(tangents[0])[0]


def state_occupancy(occupancy: Terms, packed: PackedLattices) -> Float[Array, "cells accumulators"]:
    """Sum the result of `backward_within_arcs` by cell."""
    total = jnp.zeros((len(packed.tiles.block) * TILE_STATES * BLOCK, len(occupancy.direct)))
    if len(packed.lanes.phone_arc):
        total = total.at[packed.lanes.cell].add(jnp.moveaxis(occupancy.emitted, 0, -1))
    return total.at[packed.phone_arcs.cell].add(occupancy.direct.T)


def transition_counts(
    occupancy: Terms, packed: PackedLattices, shape: tuple[int, ...]
) -> Float[Array, "accumulators matrices order order"]:
    """Sum the result of `backward_within_arcs` by transition. The matrices have `shape`."""
    accumulators = len(occupancy.direct)
    total = jnp.zeros((shape[0] * shape[1] * shape[2], accumulators))
    total = total.at[packed.phone_arcs.transition].add(occupancy.direct.T).at[0].set(0)
    if len(packed.lanes.phone_arc):
        indices = _transition_indices(*shape[:2])
        inner, exits = (jnp.asarray(each)[_matrices(packed)] for each in indices)
        # Summing within arcs first keeps small terms from being lost in large totals.
        places = packed.lanes.phone_arc, _starts(packed).astype(int)
        by_place = occupancy.transitions.transpose(1, 4, 2, 3, 0)
        by_arc = jnp.zeros((*inner.shape, accumulators)).at[places].add(by_place)
        total = total.at[inner].add(by_arc).at[exits].add(jnp.moveaxis(occupancy.exits, 0, -1))
    return total.T.reshape(-1, *shape)
