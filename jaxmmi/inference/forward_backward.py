"""Forward-backward over packed lattices: Valtchev et al. (1997), equations 14 and 15.

First it runs within each phone arc, between its fixed start and end, which turns state scores into
the arcs' acoustic scores. Then it runs over the lattices' arcs. Backwards it turns weights on the
arcs into state occupancies and transition counts. An HMM has `size` emitting states, so its
transition matrix has the `order` size + 2.

`plain.py` has the same computations, one arc or one frame at a time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmmi.inference.batch import LANES, ROW, Ints, PackedLattices, Paths
from jaxmmi.inference.semirings import LOG, Semiring, finite, log_sum, maximum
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
    scores: Float[Array, "tiles TILE_STATES span"],
    log_transitions: Float[Tensor, "matrices order order"],
    packed: PackedLattices,
) -> Terms:
    cells, flat = scores.ravel(), jnp.ravel(log_transitions).at[0].set(0)
    direct = cells[packed.phone_arcs.cell] + flat[packed.phone_arcs.transition]
    if not len(packed.lanes.phone_arc):
        return _outside_lanes(direct)
    inner, exits = _transition_indices(*log_transitions.shape[:2])
    by_place = flat[inner.reshape(2 * len(inner), -1)][2 * packed.lanes.matrix + _starts(packed)]
    by_place = by_place.swapaxes(1, 2).reshape(-1, *inner.shape[2:], LANES)
    return Terms(cells[packed.lanes.cell], by_place, flat[exits][_matrices(packed)], direct)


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


def _backward_in_lanes(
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
    return jax.vmap(partial(_backward_in_lanes, local, packed))(weights.T)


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
    _, transpose = jax.vjp(partial(_backward_in_lanes, local, packed), jnp.zeros_like(scores))
    return scores, transpose(tangents[0])[0]


def _unless_dummy(index: Ints, size: int) -> UInt32[Array, "..."]:
    """Move index 0 out of range, so that a scatter drops the padding and does not queue for it."""
    return jnp.uint32(jnp.where(index > 0, index, size))


def state_occupancy(occupancy: Terms, packed: PackedLattices) -> Float[Array, "cells accumulators"]:
    """Sum the result of `backward_within_arcs` by cell."""
    total = jnp.zeros((packed.tiles.states.size * packed.features.shape[1], len(occupancy.direct)))
    if len(packed.lanes.phone_arc):
        cells = _unless_dummy(packed.lanes.cell, len(total))
        total = total.at[cells].add(jnp.moveaxis(occupancy.emitted, 0, -1))
    return total.at[_unless_dummy(packed.phone_arcs.cell, len(total))].add(occupancy.direct.T)


def transition_counts(
    occupancy: Terms, packed: PackedLattices, shape: tuple[int, ...]
) -> Float[Array, "accumulators matrices order order"]:
    """Sum the result of `backward_within_arcs` by transition. The matrices have `shape`."""
    accumulators = len(occupancy.direct)
    total = jnp.zeros((shape[0] * shape[1] * shape[2], accumulators))
    total = total.at[_unless_dummy(packed.phone_arcs.transition, len(total))].add(
        occupancy.direct.T
    )
    if len(packed.lanes.phone_arc):
        indices = _transition_indices(*shape[:2])
        inner, exits = (jnp.asarray(each)[_matrices(packed)] for each in indices)
        # Summing within arcs first keeps small terms from being lost in large totals.
        places = packed.lanes.phone_arc, _starts(packed).astype(int)
        by_place = occupancy.transitions.transpose(1, 4, 2, 3, 0)
        by_arc = jnp.zeros((*inner.shape, accumulators)).at[places].add(by_place)
        total = total.at[inner].add(by_arc).at[exits].add(jnp.moveaxis(occupancy.exits, 0, -1))
    return total.T.reshape(-1, *shape)


ByArc = Float[Array, "rows ROW"]


class PathSums(NamedTuple):
    """Sums over the paths of the numerator (column 0) and of the competitors (column 1)."""

    log_total: Float[Array, "n 2"]
    accuracy: Float[Array, "n 2"]  # the posterior mean; 0 in the log semiring


class ArcWeights(NamedTuple):
    """An arc's log-weight is its `graph` score plus the `acoustic` score of its phone arc."""

    acoustic: Float[Array, " phone_arcs"]
    graph: ByArc
    accuracy: ByArc


def _take(elements: Any, index: Array) -> Any:
    return jax.tree.map(lambda array: array[index], elements)


def _forward(semiring: Semiring, paths: Paths, weights: Any) -> Any:
    """Compute α: for each node, the sum over the paths that reach it from the start."""
    rows, nodes = paths.rows, len(paths.graph)
    log_weight = jnp.full(nodes, -jnp.inf).at[paths.start].set(0).at[0].set(-jnp.inf)

    def step(alpha: Any, row: tuple) -> tuple[Any, None]:
        source, target, slot, weight = row
        arriving = semiring.group_sum(semiring.times(_take(alpha, source), weight), slot, ROW)
        new = semiring.plus(_take(alpha, target), _take(arriving, slot))
        return jax.tree.map(lambda old, value: old.at[target].set(value), alpha, new), None

    initial = semiring.lift(log_weight, jnp.zeros_like(log_weight))
    # Unsigned indices need no test of their sign, which would be a kernel of its own.
    indices = map(jnp.uint32, (rows.source, rows.target, rows.target_slot))
    return jax.lax.scan(step, initial, (*indices, weights))[0]


def _backward(paths: Paths, given_target: ByArc, gain: ByArc | None) -> tuple[ByArc, ByArc | None]:
    """Compute each arc's posterior γ, and γ times the mean sum of `gain` from the arc to the end.

    γ(arc) = P(arc | its target) γ(target), and a node's γ is the sum over the arcs that leave it.
    Unlike β, this needs no logarithms, and rounding cannot build up along a long utterance.
    """

    def through(nodes: tuple, target: Array, probability: Array, gain: Array | None) -> tuple:
        gamma, onward = _take(nodes, target)
        return probability * gamma, None if gain is None else probability * (gamma * gain + onward)

    def step(nodes: tuple, row: tuple) -> tuple[tuple, None]:
        arcs = through(nodes, *row[1:])
        return jax.tree.map(lambda old, new: old.at[row[0]].add(new), nodes, arcs), None

    zeros = jnp.zeros_like(given_target, shape=len(paths.graph))
    source, target = jnp.uint32(paths.rows.source), jnp.uint32(paths.rows.target)
    last = zeros.at[paths.end].set(1).at[0].set(0), None if gain is None else zeros
    nodes, _ = jax.lax.scan(step, last, (source, target, given_target, gain), reverse=True)
    return through(nodes, target, given_target, gain)


def _forward_backward(
    semiring: Semiring, weights: ArcWeights, paths: Paths
) -> tuple[PathSums, ByArc, ByArc | None]:
    """Compute each utterance's sums, and the derivatives of both in each arc's log-weight."""
    rows = paths.rows
    weight = weights.graph + weights.acoustic[rows.phone_arc]
    forward = _forward(semiring, paths, semiring.lift(weight, weights.accuracy))
    alpha, mean = semiring.log_weight(forward), semiring.value(forward)

    # log P(arc | its target), normalised again to take out α's rounding.
    local = (alpha[rows.source] - finite(alpha)[rows.target]) + weight
    local -= finite(LOG.group_sum(local.ravel(), rows.target.ravel(), len(alpha)))[rows.target]
    # Along a path these add up to its accuracy less the mean of all paths.
    gain = None if semiring is LOG else (mean[rows.source] - mean[rows.target]) + weights.accuracy
    return PathSums(alpha[paths.end], mean[paths.end]), *_backward(paths, jnp.exp(local), gain)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lattice_sums(
    semiring: Semiring, weights: ArcWeights, utterance: Ints, paths: Paths
) -> PathSums:
    return _forward_backward(semiring, weights, paths)[0]


# Autodiff through the forward scan would keep a copy of every node for every row.
@_lattice_sums.defjvp
def _lattice_sums_jvp(semiring: Semiring, primals: tuple, tangents: tuple) -> tuple:
    (weights, utterance, paths), change = primals, tangents[0]
    sums, gamma, accuracy_gradient = _forward_backward(semiring, weights, paths)
    graph, count = paths.graph[paths.rows.target], len(paths.start)

    def by_graph(values: ByArc) -> Float[Array, "utterances 2"]:
        return jax.ops.segment_sum(values.ravel(), graph.ravel(), 2 * count).reshape(count, 2)

    def along(gradient: ByArc) -> Float[Array, "utterances 2"]:
        # Summed by phone arc first, since training takes several gradients in those scores.
        merged = jnp.zeros((len(utterance), 2)).at[paths.rows.phone_arc, graph % 2].add(gradient)
        acoustic = jax.ops.segment_sum(merged * change.acoustic[:, None], utterance, count)
        return acoustic + by_graph(gradient * change.graph)

    if accuracy_gradient is None:
        return sums, PathSums(along(gamma), jnp.zeros_like(sums.accuracy))
    accuracy = along(accuracy_gradient) + by_graph(gamma * change.accuracy)
    return sums, PathSums(along(gamma), accuracy)


def path_sums(semiring: Semiring, weights: ArcWeights, utterance: Ints, paths: Paths) -> PathSums:
    """Sum over each utterance's paths. `utterance` says whose each phone arc is.

    The gradient of a log total in an arc's log-weight is the arc's posterior.
    """
    if len(paths.rows.source):
        return _lattice_sums(semiring, weights, utterance, paths)
    numerator = jax.ops.segment_sum(weights.acoustic, utterance, len(paths.start))
    log_total = jnp.stack([numerator, jnp.full_like(numerator, -jnp.inf)], axis=1)
    return PathSums(log_total, jnp.zeros_like(log_total))
