"""Forward-backward over a batch's graphs: Valtchev et al. (1997), equations 14 and 15."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmmi.inference.batch import ROW, Ints, Paths, Segments
from jaxmmi.inference.semirings import LOG, Semiring, finite


class Sums(NamedTuple):
    """Of the numerator graph and of the competitors' graph."""

    log_total: Float[Array, "n 2"]
    accuracy: Float[Array, "n 2"]  # the posterior mean; 0 in the log semiring


def _take(elements: Any, index: Ints) -> Any:
    return jax.tree.map(lambda array: array[index], elements)


def _forward(semiring: Semiring, paths: Paths, weights: Any) -> Any:
    """For each node, the sum over the paths that reach it from the start."""
    rows, nodes = paths.rows, len(paths.side)
    log_weight = jnp.full(nodes, -jnp.inf).at[paths.start].set(0).at[0].set(-jnp.inf)

    def step(sums: Any, row: tuple) -> tuple[Any, None]:
        source, target, slot, weight = row
        arriving = semiring.group_sum(semiring.times(_take(sums, source), weight), slot, ROW)
        new = semiring.plus(_take(sums, target), _take(arriving, slot))
        return jax.tree.map(lambda old, value: old.at[target].set(value), sums, new), None

    initial = semiring.lift(log_weight, jnp.zeros(nodes))
    return jax.lax.scan(step, initial, (rows.source, rows.target, rows.target_slot, weights))[0]


def _backward(
    paths: Paths, share: Float[Array, "rows ROW"], gain: Float[Array, "rows ROW"] | None
) -> tuple[Float[Array, "rows ROW"], Float[Array, "rows ROW"] | None]:
    """Each arc's posterior, and that times the mean sum of `gain` from the arc to the end.

    A node's posterior flows back along its arcs by their shares. That needs no logarithms, and
    rounding cannot build up along a long utterance.
    """

    def through(nodes: tuple, target: Ints, share: Array, gain: Array | None) -> tuple:
        posterior, onward = _take(nodes, target)
        return share * posterior, None if gain is None else share * (posterior * gain + onward)

    def step(nodes: tuple, row: tuple) -> tuple[tuple, None]:
        arcs = through(nodes, *row[1:])
        return jax.tree.map(lambda old, new: old.at[row[0]].add(new), nodes, arcs), None

    nothing, (source, target, *_) = jnp.zeros(len(paths.side)), paths.rows
    last = nothing.at[paths.end].set(1).at[0].set(0), None if gain is None else nothing
    nodes, _ = jax.lax.scan(step, last, (source, target, share, gain), reverse=True)
    return through(nodes, target, share, gain)


def _forward_backward(
    semiring: Semiring, scores: Float[Array, " segments"], segments: Segments, paths: Paths
) -> tuple[Sums, Sums]:
    """Each utterance's sums, and their derivatives in each segment's score."""
    rows = paths.rows
    weight, accuracy = rows.weight + scores[rows.segment], segments.accuracy[rows.segment]
    forward = _forward(semiring, paths, semiring.lift(weight, accuracy))
    alpha, mean = semiring.log_weight(forward), semiring.value(forward)

    # Each arc's share of its target's α, normalised again to take out α's rounding.
    share = (alpha[rows.source] - finite(alpha)[rows.target]) + weight
    share -= finite(LOG.group_sum(share.ravel(), rows.target.ravel(), len(alpha)))[rows.target]
    # Along a path these add up to its accuracy less the mean of all paths.
    gain = None if semiring is LOG else (mean[rows.source] - mean[rows.target]) + accuracy

    def by_segment(values: Float[Array, "rows ROW"] | None) -> Float[Array, "segments 2"]:
        total = jnp.zeros((len(scores), 2))
        return total if values is None else total.at[rows.segment, side].add(values)

    side, slopes = paths.side[rows.target], _backward(paths, jnp.exp(share), gain)
    return Sums(alpha[paths.end], mean[paths.end]), Sums(*map(by_segment, slopes))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _graph_sums(semiring: Semiring, scores: Array, segments: Segments, paths: Paths) -> Sums:
    return _forward_backward(semiring, scores, segments, paths)[0]


def _keep_slopes(semiring: Semiring, scores: Array, segments: Segments, paths: Paths) -> tuple:
    sums, slopes = _forward_backward(semiring, scores, segments, paths)
    return sums, (slopes, segments.utterance)


def _pull_back(semiring: Semiring, kept: tuple[Sums, Ints], cotangent: Sums) -> tuple:
    slopes, utterance = kept
    terms = (slope * weight[utterance] for slope, weight in zip(slopes, cotangent, strict=True))
    return jnp.add(*sum(terms, jnp.zeros(2)).T), None, None


# Autodiff through the sweep would keep a copy of every node for every row.
_graph_sums.defvjp(_keep_slopes, _pull_back)


def path_sums(
    semiring: Semiring, scores: Float[Array, " segments"], segments: Segments, paths: Paths
) -> Sums:
    """Sum over each utterance's paths. The gradient of a log total is the segments' posterior."""
    if len(paths.rows.source):
        return _graph_sums(semiring, scores, segments, paths)
    spoken = jax.ops.segment_sum(scores, segments.utterance, len(paths.start))
    log_total = jnp.stack([spoken, jnp.full_like(spoken, -jnp.inf)], axis=1)
    return Sums(log_total, jnp.zeros_like(log_total))
