"""Forward-backward over packed lattices: Valtchev et al. (1997), equations 14 and 15.

`plain.lattice_forward_backward` is the same computation, one arc at a time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.inference.batch import ROW, Ints, Paths
from jaxmmi.inference.semirings import LOG, Semiring, finite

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


def _take(elements: Any, index: Ints) -> Any:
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
    return jax.lax.scan(step, initial, (rows.source, rows.target, rows.target_slot, weights))[0]


def _backward(paths: Paths, given_target: ByArc, gain: ByArc | None) -> tuple[ByArc, ByArc | None]:
    """Compute each arc's posterior γ, and γ times the mean sum of `gain` from the arc to the end.

    γ(arc) = P(arc | its target) γ(target), and a node's γ is the sum over the arcs that leave it.
    Unlike β, this needs no logarithms, and rounding cannot build up along a long utterance.
    """

    def through(nodes: tuple, target: Ints, probability: Array, gain: Array | None) -> tuple:
        gamma, onward = _take(nodes, target)
        return probability * gamma, None if gain is None else probability * (gamma * gain + onward)

    def step(nodes: tuple, row: tuple) -> tuple[tuple, None]:
        arcs = through(nodes, *row[1:])
        return jax.tree.map(lambda old, new: old.at[row[0]].add(new), nodes, arcs), None

    zeros = jnp.zeros_like(given_target, shape=len(paths.graph))
    source, target, *_ = paths.rows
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
