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


def sweep(semiring: Semiring, paths: Paths, weights: Any, backward: bool = False) -> Any:
    """For each node, the sum over the paths that reach it from the start, or from the end."""
    rows, nodes = paths.rows, len(paths.side)
    if backward:
        first, arcs = paths.end, (rows.target, rows.source, rows.source_slot)
    else:
        first, arcs = paths.start, (rows.source, rows.target, rows.target_slot)
    log_weight = jnp.full(nodes, -jnp.inf).at[first].set(0).at[0].set(-jnp.inf)

    def step(sums: Any, row: tuple) -> tuple[Any, None]:
        (near, far, slot), weight = row
        arriving = semiring.group_sum(semiring.times(_take(sums, near), weight), slot, ROW)
        new = semiring.plus(_take(sums, far), _take(arriving, slot))
        return jax.tree.map(lambda old, value: old.at[far].set(value), sums, new), None

    initial = semiring.lift(log_weight, jnp.zeros(nodes))
    return jax.lax.scan(step, initial, (arcs, weights), reverse=backward)[0]


def _forward_backward(
    semiring: Semiring, scores: Float[Array, " segments"], segments: Segments, paths: Paths
) -> tuple[Sums, Sums]:
    """Each utterance's sums, and their derivatives in each segment's score."""
    rows = paths.rows
    weight, accuracy = rows.weight + scores[rows.segment], segments.accuracy[rows.segment]
    forward = sweep(semiring, paths, semiring.lift(weight, accuracy))
    alpha, before = semiring.log_weight(forward), semiring.value(forward)

    # The backward sweep runs on each arc's share of its target's α, normalised again. Its sums
    # are then log posteriors, near 0, and rounding cannot build up along a long utterance.
    share = (alpha[rows.source] - finite(alpha)[rows.target]) + weight
    share -= finite(LOG.group_sum(share.ravel(), rows.target.ravel(), len(alpha)))[rows.target]
    backward = sweep(semiring, paths, semiring.lift(share, accuracy), backward=True)
    posterior = jnp.exp(share + semiring.log_weight(backward)[rows.target])

    sums = Sums(alpha[paths.end], before[paths.end])
    side = paths.side[rows.target]

    def by_segment(values: Float[Array, "rows ROW"]) -> Float[Array, "segments 2"]:
        return jnp.zeros((len(scores), 2)).at[rows.segment, side].add(values)

    advantage = jnp.zeros((len(scores), 2))
    if semiring is not LOG:
        through = before[rows.source] + accuracy + semiring.value(backward)[rows.target]
        mean = sums.accuracy[segments.utterance[rows.segment], side]
        advantage = by_segment(posterior * (through - mean))
    return sums, Sums(by_segment(posterior), advantage)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _graph_sums(semiring: Semiring, scores: Array, segments: Segments, paths: Paths) -> Sums:
    return _forward_backward(semiring, scores, segments, paths)[0]


def _keep_slopes(semiring: Semiring, scores: Array, segments: Segments, paths: Paths) -> tuple:
    sums, slopes = _forward_backward(semiring, scores, segments, paths)
    return sums, (slopes, segments.utterance)


def _pull_back(semiring: Semiring, kept: tuple[Sums, Ints], cotangent: Sums) -> tuple:
    slopes, utterance = kept
    terms = (slope * weight[utterance] for slope, weight in zip(slopes, cotangent, strict=True))
    return jnp.sum(sum(terms), axis=1), None, None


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
