"""The recursions of forward-backward over state graphs, from one frame to the next.

The forward pass records local posteriors: the probability of each arc, given that a path is at the
arc's target on that frame. The backward pass multiplies the targets' occupancies γ by them. It
needs no β, so the two passes cannot drift apart, however long the utterance.

The last axis of every array is the lanes: utterances that go through the same graph at once.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.inference.arc_rows import Groups, SparseMatrix, product, take
from jaxmmi.inference.semirings import largest_in_vmap

NEVER = -1e30
"""In place of -inf, so that the inner loop needs no guard against -inf - -inf."""

# Rescaled probabilities add up to _LEVEL, to use the range of float32 above 1 as well.
_LEVEL, _LEAST_TOTAL, _TINY = 1e18, 1e-18, 2e-38
_STEEPEST = 50.0  # in nats below the best score of the frame
# More than underflow can take from a state on one frame, while no frame is scaled up by more than
# _LEVEL and no arc's log-weight is above LARGEST_WEIGHT.
_FLOOR = 1e-32 * _LEVEL
LARGEST_WEIGHT = 10.0


class Gathers(NamedTuple):
    """A graph's sums without scatters, named for the indices that they replace.

    An accelerator's threads would contend in a scatter. A CPU is quicker with one.
    """

    arc_junction: Groups
    arc_source: Groups
    origin: Groups
    column: Groups


class WeightedGraph(NamedTuple):
    """A graph in the form that the recursions read. Weights are logarithms.

    A state has a self-loop and one other way in. That comes from a state, or from a junction,
    which sums any number of arcs and takes no frame. A path takes one column's score on each
    frame: the `column` of the state that it reaches, or else the `arc_column` of its arc.

    Indices are unsigned, because XLA would repeat the arithmetic of signed ones for every lane.
    """

    column: Int[Array, " states"] | None
    origin: Int[Array, " states"]  # of the way in, among the states and then the junctions
    self_loop: Float[Array, "states 1"]
    enter: Float[Array, "states 1"]
    arc_source: Int[Array, " arcs"]
    arc_junction: Int[Array, " arcs"]
    arc_weight: Float[Array, "arcs 1"]
    junctions: int
    arc_column: Int[Array, " arcs"] | None = None
    gathers: Gathers | None = None  # for `forward`; state 0 and arc 0 must then be on no path
    # For `forward_with_floor` alone: the self-loops' own columns, and the arcs' probabilities as
    # a matrix from states to as many junctions, with its transpose.
    loop_column: Int[Array, " states"] | None = None
    matrices: tuple[SparseMatrix, SparseMatrix] | None = None


class Alpha(NamedTuple):
    """The paths that have reached each state."""

    alpha: Float[Array, "states lanes"]  # their log total
    mean: Float[Array, "states lanes"] | None  # their expected accuracy, if that is wanted


class LocalPosterior(NamedTuple):
    """The probability of each term of a sum over paths, given that sum."""

    posterior: Float[Array, "terms lanes"]
    advantage: Float[Array, "terms lanes"] | None = None  # its expected accuracy less the sum's


class ArcFactors(NamedTuple):
    """The arcs' local posteriors, left as α(source) × probability / total(junction)."""

    alpha: Float[Array, "states lanes"]
    total: Float[Array, "junctions lanes"]


class LocalPosteriors(NamedTuple):
    enter: LocalPosterior  # of each state's way in; the rest is its self-loop's
    arcs: LocalPosterior | ArcFactors
    floor: Float[Array, "states lanes"] | None = None  # the part of α that is the floor


Gamma = Float[Array, "n orders lanes"]
"""TrellisPosteriors, which are the derivatives of the log total. The second order, if there is one,
holds the derivatives of the expected accuracy."""

Frames = Float[Array, "frames columns lanes"]


class TransitionCounts(NamedTuple):
    """The occupancies of a graph's three kinds of transition."""

    self_loop: Gamma
    enter: Gamma
    arcs: Gamma | None  # None for a graph with `matrices`


def floored(log_weights: Array) -> Array:
    """Put NEVER in place of -inf, with a derivative of 0."""
    return jnp.where(log_weights < NEVER, NEVER, log_weights)


def _add(total: Array, index: Array, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds")


def _zeros(count: int, like: Array) -> Array:
    return jnp.zeros((count, *like.shape[1:]), like.dtype)


def _group_max(values: Array, group: Array, count: int) -> Array:
    """Take `segment_max`, with no gradient.

    Floats are compared as integers of the same order, which a CPU scatters five times faster.
    """

    def reordered(bits: Array) -> Array:
        return bits ^ ((bits >> 31) & 0x7FFFFFFF)

    lowest = reordered((_zeros(count, values) - jnp.inf).view(jnp.int32))
    top = lowest.at[group].max(reordered(values.view(jnp.int32)), mode="promise_in_bounds")
    return reordered(top).view(jnp.float32)


@jax.custom_jvp
def _log_add(first: Array, second: Array) -> tuple[Array, Array]:
    """Compute log(exp(first) + exp(second)), and the fraction of that sum which is the first term.

    XLA's logarithm is not vectorised on a CPU, so this is log(1 + x) = 2 artanh(x / (2 + x)), whose
    series has converged by the 13th power.
    """
    lesser = jnp.exp(-jnp.abs(first - second))
    ratio = lesser / (2 + lesser)
    series = reduce(lambda tail, n: tail * ratio**2 + 1 / n, range(11, 0, -2), jnp.float32(1 / 13))
    fraction = jnp.where(first > second, 1 - ratio, 2 * ratio) / (1 + ratio)
    return jnp.maximum(first, second) + 2 * ratio * series, fraction


@_log_add.defjvp
def _log_add_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate `_log_add` by hand.

    Autodiff would take the wrong branch of `abs` where the terms are equal.
    """
    total, fraction = _log_add(*primals)
    change = fraction * (tangents[0] - tangents[1])
    return (total, fraction), (tangents[1] + change, (1 - fraction) * change)


def _log_sum(terms: list[Array]) -> Array:
    top = reduce(jnp.maximum, terms)
    return top + jnp.log(sum(jnp.exp(term - top) for term in terms))


def _ways_in(graph: WeightedGraph, alpha: Array, arriving: Array) -> tuple[Array, Array]:
    """Find the log total at each state's origin, and each arc's fraction of its junction's."""
    junction, states = graph.arc_junction, len(alpha)
    if graph.gathers is not None:
        groups = graph.gathers.arc_junction
        joined = groups.rows(arriving, _log_sum)
        direct = take(alpha, jnp.where(graph.origin < states, graph.origin, 0))
        summed = take(joined, take(groups.row, jnp.maximum(graph.origin, states) - states))
        behind = arriving - take(joined, take(groups.row, junction))
        return jnp.maximum(direct, summed), jnp.exp(jnp.minimum(behind, 0))
    nothing, top = _zeros(graph.junctions, alpha), _group_max(arriving, junction, graph.junctions)
    terms = jnp.exp(arriving - take(top, junction))
    total = _add(nothing, junction, terms)
    joined = top + jnp.log(jnp.where(total == 0, 1, total))
    # By a scatter, or XLA would take the logarithm again for each state that reads it.
    places = states + jnp.arange(graph.junctions, dtype=jnp.uint32)
    origins = _add(jnp.concatenate([alpha, nothing]), places, joined)
    return take(origins, graph.origin), terms / take(total, junction)


def _in_logarithms(
    graph: WeightedGraph, alpha: Array, scores: Array
) -> tuple[Array, LocalPosteriors]:
    """Compute one frame of α_t(j) = Σ_i α_{t-1}(i) a_ij b_ij(x_t)."""
    arriving = take(alpha, graph.arc_source) + graph.arc_weight
    if graph.arc_column is not None:
        arriving += take(scores, graph.arc_column)
    entering, along = _ways_in(graph, alpha, arriving)
    alpha, entered = _log_add(entering + graph.enter, alpha + graph.self_loop)
    if graph.column is not None:
        alpha += take(scores, graph.column)
    return alpha, LocalPosteriors(LocalPosterior(entered), LocalPosterior(along))


def _in_probabilities(
    graph: WeightedGraph, alpha: Array, scores: Array, floor: bool
) -> tuple[Array, LocalPosteriors]:
    """Do what `_in_logarithms` does, where the weights, α and the scores are probabilities."""
    arcs: LocalPosterior | ArcFactors
    if graph.matrices is None:
        junction = len(alpha) + graph.arc_junction
        arriving = take(alpha, graph.arc_source) * graph.arc_weight
        if graph.arc_column is not None:
            arriving *= take(scores, graph.arc_column)
        origins = jnp.concatenate([alpha, _zeros(graph.junctions, alpha)])
        origins = _add(origins, junction, arriving)
        arcs = LocalPosterior(arriving / (take(origins, junction) + _TINY))
        entering = take(origins, graph.origin) * graph.enter
    else:
        entering = product(graph.matrices[0], alpha)
        arcs = ArcFactors(alpha, entering)
    looping, emitted = alpha * graph.self_loop, None
    if graph.column is not None and graph.loop_column is not None:
        entering *= take(scores, graph.column)
        looping *= take(scores, graph.loop_column)
    elif graph.column is not None:
        emitted = take(scores, graph.column)
    total = entering + looping
    alpha = total if emitted is None else total * emitted
    local = LocalPosteriors(LocalPosterior(entering / (total + _TINY)), arcs)
    if floor:
        return alpha + _FLOOR, local._replace(floor=_FLOOR / (alpha + _FLOOR))
    return alpha, local


def _with_accuracy(
    graph: WeightedGraph, mean: Array | None, accuracy: Array | None, local: LocalPosteriors
) -> tuple[Array | None, LocalPosteriors]:
    """Carry the expected accuracy over one frame, and add the advantages to its local posteriors.
    The graph's columns must be its states'."""
    if mean is None or accuracy is None:
        return None, local
    assert graph.column is not None and isinstance(local.arcs, LocalPosterior)
    entered, along = local.enter.posterior, local.arcs.posterior
    junction, carried = graph.arc_junction, take(mean, graph.arc_source)
    if graph.gathers is None:
        joined = _add(_zeros(graph.junctions, mean), junction, along * carried)
    else:
        joined = graph.gathers.arc_junction.sums(along * carried)(...)
    gain = take(jnp.concatenate([mean, joined]), graph.origin) - mean
    local = local._replace(
        enter=LocalPosterior(entered, (1 - entered) * gain),
        arcs=LocalPosterior(along, carried - take(joined, junction)),
    )
    return mean + entered * gain + take(accuracy, graph.column), local


def scan_frames(
    graph: WeightedGraph, take_frame: Callable, first: Any, frames: Any, reverse: bool = False
) -> tuple:
    """Scan. A gather cannot work in place, so two frames a turn save copying the carry."""
    if graph.gathers is None:
        return jax.lax.scan(take_frame, first, frames, reverse=reverse)

    def apart(carried: Any, frame: Any) -> tuple:
        return take_frame(jax.lax.optimization_barrier(carried), frame)

    return jax.lax.scan(apart, first, frames, reverse=reverse, unroll=2)


def forward(
    graph: WeightedGraph, before: Alpha, scores: Frames, accuracy: Frames | None
) -> tuple[Alpha, LocalPosteriors]:
    """Run the forward recursion over some frames. It is in logarithms, so nothing underflows."""

    def take_frame(state: Alpha, frame: tuple) -> tuple[Alpha, LocalPosteriors]:
        alpha, local = _in_logarithms(graph, state.alpha, frame[0])
        mean, local = _with_accuracy(graph, state.mean, frame[1], local)
        return Alpha(alpha, mean), local

    return scan_frames(graph, take_frame, before, (scores, accuracy))


def _forward_rescaled(
    graph: WeightedGraph, before: Alpha, scores: Frames, accuracy: Frames | None, floor: bool
) -> tuple[Alpha, LocalPosteriors]:
    self_loop, enter, arc_weight = map(jnp.exp, (graph.self_loop, graph.enter, graph.arc_weight))
    graph = graph._replace(self_loop=self_loop, enter=enter, arc_weight=arc_weight)

    def take_frame(state: Alpha, frame: tuple) -> tuple[Alpha, tuple[Array, LocalPosteriors]]:
        factor = _LEVEL / jnp.maximum(state.alpha.sum(axis=0), 1 if floor else _LEAST_TOTAL)
        alpha, local = _in_probabilities(graph, state.alpha, frame[0] * factor, floor)
        mean, local = _with_accuracy(graph, state.mean, frame[1], local)
        return Alpha(alpha, mean), (factor, local)

    first = before._replace(alpha=jnp.exp(before.alpha + math.log(_LEVEL)))
    (alpha, mean), (factors, local) = jax.lax.scan(take_frame, first, (jnp.exp(scores), accuracy))
    alpha = jnp.log(alpha) - (jnp.log(factors).sum(axis=0) + math.log(_LEVEL))
    return Alpha(jnp.maximum(alpha, NEVER), mean), local


def forward_rescaled(
    graph: WeightedGraph, before: Alpha, scores: Frames, accuracy: Frames | None
) -> tuple[Alpha, LocalPosteriors]:
    """Run `forward` on a single graph in rescaled probabilities, which is three times as fast.

    No score may be above 0. It loses a path that falls 120 nats behind the others. Frames with
    scores so far apart that every path might be lost, as on digital silence, go through `forward`.
    """
    steep = ((scores < -_STEEPEST) & (scores > NEVER / 2)).any()
    branches = partial(forward, graph), partial(_forward_rescaled, graph, floor=False)
    return jax.lax.cond(largest_in_vmap(steep), *branches, before, scores, accuracy)


forward_with_floor = partial(_forward_rescaled, floor=True)
"""`forward_rescaled`, for scores and graphs of which nothing is known.

On each frame every state gains a floor that exceeds what it can lose by underflow. The true total
therefore lies between the totals with and without the paths through a floor, and the occupancy of
the floors bounds the relative error. `by_column` adds that occupancy to column 0.
"""


def _through(gamma: Gamma, local: LocalPosterior) -> Gamma:
    """Divide the occupancy of a sum among its terms."""
    part = gamma * local.posterior[:, None]
    if local.advantage is None:
        return part
    return jnp.stack([part[:, 0], part[:, 1] + part[:, 0] * local.advantage], axis=1)


def backward(
    graph: WeightedGraph, gamma: Gamma, local: LocalPosteriors
) -> tuple[Gamma, TransitionCounts]:
    """Take the states' occupancies back over one frame, and count that frame's transitions."""
    entered = _through(gamma, local.enter)
    looped = gamma - entered
    if isinstance(local.arcs, ArcFactors):
        assert graph.matrices is not None
        onward = product(graph.matrices[1], entered[:, 0] / (local.arcs.total + _TINY))
        return looped + (local.arcs.alpha * onward)[:, None], TransitionCounts(
            looped, entered, None
        )
    if graph.gathers is None:
        junctions = _zeros(graph.junctions, gamma)
        before = _add(jnp.concatenate([looped, junctions]), graph.origin, entered)
        along = _through(take(before, len(gamma) + graph.arc_junction), local.arcs)
        before = _add(before[: len(gamma)], graph.arc_source, along)
    else:
        leaving = graph.gathers.origin.sums(entered)
        along = _through(leaving(len(gamma) + graph.arc_junction), local.arcs)
        before = looped + leaving(slice(len(gamma))) + graph.gathers.arc_source.sums(along)(...)
    return before, TransitionCounts(looped, entered, along)


def by_column(
    graph: WeightedGraph,
    gamma: Gamma,
    counts: TransitionCounts,
    local: LocalPosteriors,
    columns: int,
) -> Gamma:
    """Find each column's occupancy on a frame, from the arguments and the counts of `backward`."""
    if graph.gathers is not None:
        return graph.gathers.column.sums(gamma)(...)
    parts: list[tuple] = [
        (graph.column, gamma if graph.loop_column is None else counts.enter),
        (graph.loop_column, counts.self_loop),
        (graph.arc_column, counts.arcs),
    ]
    total = _zeros(columns, gamma)
    for column, occupancy in parts:
        total = total if column is None else _add(total, column, occupancy)
    if local.floor is None:
        return total
    return total.at[0].add((gamma * local.floor[:, None]).sum(axis=0))
