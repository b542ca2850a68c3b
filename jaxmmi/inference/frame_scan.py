"""Frames of forward-backward over state graphs. The last axis of every array is the lanes.

The forward pass notes what share of each sum came by each way, and the backward pass only sends
posteriors back along those shares. So the two cannot drift apart, however long the utterance.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.inference.pack_graphs import Graphs
from jaxmmi.models.acoustic import Tensor

# In place of -inf, so that the inner loop needs no guard against -inf - -inf.
NEVER = -1e30

# Rescaled probabilities add up to _LEVEL, to use the range of float32 above 1 as well.
_LEVEL, _LEAST_TOTAL, _TINY = 1e18, 1e-18, 2e-38
_STEEPEST = 50.0  # in nats below the best score of the frame


class Wiring(NamedTuple):
    """`Graphs` with a model's transitions in its weights."""

    column: Int[Array, " states"]
    origin: Int[Array, " states"]  # among the states and then the junctions
    stay: Float[Array, "states 1"]
    enter: Float[Array, "states 1"]
    arc_source: Int[Array, " arcs"]
    arc_junction: Int[Array, " arcs"]
    arc_weight: Float[Array, "arcs 1"]
    junctions: int


class Forward(NamedTuple):
    alpha: Float[Array, "states lanes"]
    mean: Float[Array, "states lanes"] | None  # of the paths' accuracy, if that is wanted


class Choice(NamedTuple):
    """One of the ways into a sum."""

    share: Float[Array, "ways lanes"]
    lead: Float[Array, "ways lanes"] | None  # its mean accuracy less that of the sum


Choices = tuple[Choice, Choice]
"""The way into each state other than its self-loop, and each arc into a junction."""

Flow = Float[Array, "ways orders lanes"]
"""The derivatives of the log total and, as a second order if wanted, of the mean accuracy."""


def wire(graphs: Graphs, log_transitions: Float[Array, " moves"]) -> Wiring:
    def weight(fixed: Tensor | float, move: Tensor) -> Array:
        return jnp.maximum(fixed + log_transitions.at[0].set(0)[move], NEVER)[:, None]

    graphs = Graphs(*map(jnp.asarray, graphs))
    origin = jnp.where(graphs.junction > 0, len(graphs.column) + graphs.junction, graphs.source)
    # Unsigned, because XLA would repeat the arithmetic of signed indices for every lane.
    return Wiring(
        column=jnp.uint32(graphs.column),
        origin=jnp.uint32(origin),
        stay=weight(0.0, graphs.stay),
        enter=weight(graphs.weight, graphs.move),
        arc_source=jnp.uint32(graphs.arc_source),
        arc_junction=jnp.uint32(graphs.arc_junction),
        arc_weight=weight(graphs.arc_weight, graphs.arc_move),
        junctions=len(graphs.junction_graph),
    )


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def _add(total: Array, index: Array, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds")


def _group_max(values: Array, group: Array, count: int) -> Array:
    """Floats are compared as integers of the same order, which a CPU scatters five times faster."""

    def reordered(bits: Array) -> Array:
        return bits ^ ((bits >> 31) & 0x7FFFFFFF)

    lowest = reordered(jnp.full((count, values.shape[1]), -jnp.inf).view(jnp.int32))
    top = lowest.at[group].max(reordered(values.view(jnp.int32)), mode="promise_in_bounds")
    return reordered(top).view(jnp.float32)


def _log_add(first: Array, second: Array) -> tuple[Array, Array]:
    """The sum, and the first term's share of it.

    XLA's logarithm is not vectorised on a CPU, so this is log(1 + x) = 2 artanh(x / (2 + x)), whose
    series has converged by the 13th power.
    """
    lesser = jnp.exp(-jnp.abs(first - second))
    ratio = lesser / (2 + lesser)
    series = reduce(lambda tail, n: tail * ratio**2 + 1 / n, range(11, 0, -2), jnp.float32(1 / 13))
    share = jnp.where(first > second, 1 - ratio, 2 * ratio) / (1 + ratio)
    return jnp.maximum(first, second) + 2 * ratio * series, share


def _in_logarithms(wiring: Wiring, alpha: Array, scores: Array) -> tuple[Array, Array, Array]:
    """α_t(j) = b_j(x_t) Σ_i α_{t-1}(i) a_ij. Also the shares of the ways into each state and each
    junction."""
    junction, count = wiring.arc_junction, wiring.junctions
    nothing = jnp.zeros((count, alpha.shape[1]))
    arriving = _take(alpha, wiring.arc_source) + wiring.arc_weight
    top = _group_max(arriving, junction, count)
    terms = jnp.exp(arriving - _take(top, junction))
    total = _add(nothing, junction, terms)
    # By a scatter, or XLA would take the logarithm again for each state that reads it.
    places = len(alpha) + jnp.arange(count, dtype=jnp.uint32)
    origins = _add(jnp.concatenate([alpha, nothing]), places, top + jnp.log(total))
    alpha, share = _log_add(_take(origins, wiring.origin) + wiring.enter, alpha + wiring.stay)
    return alpha + _take(scores, wiring.column), share, terms / _take(total, junction)


def _in_probabilities(wiring: Wiring, alpha: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The same, where no argument is a logarithm."""
    junction = len(alpha) + wiring.arc_junction
    arriving = _take(alpha, wiring.arc_source) * wiring.arc_weight
    nothing = jnp.zeros((wiring.junctions, alpha.shape[1]))
    origins = _add(jnp.concatenate([alpha, nothing]), junction, arriving)
    entering = _take(origins, wiring.origin) * wiring.enter
    total = entering + alpha * wiring.stay
    shares = entering / (total + _TINY), arriving / (_take(origins, junction) + _TINY)
    return total * _take(scores, wiring.column), *shares


def _choices(
    wiring: Wiring, mean: Array | None, accuracy: Array | None, share: Array, arc_share: Array
) -> tuple[Array | None, Choices]:
    """The paths' mean accuracy after a frame, and how each state and each junction was entered."""
    if mean is None or accuracy is None:
        return None, (Choice(share, None), Choice(arc_share, None))
    junction, carried = wiring.arc_junction, _take(mean, wiring.arc_source)
    joined = _add(jnp.zeros((wiring.junctions, mean.shape[1])), junction, arc_share * carried)
    gain = _take(jnp.concatenate([mean, joined]), wiring.origin) - mean
    choices = (
        Choice(share, (1 - share) * gain),
        Choice(arc_share, carried - _take(joined, junction)),
    )
    return mean + share * gain + _take(accuracy, wiring.column), choices


def advance(
    wiring: Wiring,
    before: Forward,
    scores: Float[Array, "frames columns lanes"],
    accuracy: Float[Array, "frames columns lanes"] | None,
) -> tuple[Forward, Choices]:
    """Go through some frames. It is in logarithms, so nothing underflows at any scale."""

    def take_frame(state: Forward, frame: tuple) -> tuple[Forward, Choices]:
        alpha, *shares = _in_logarithms(wiring, state.alpha, frame[0])
        mean, choices = _choices(wiring, state.mean, frame[1], *shares)
        return Forward(alpha, mean), choices

    return jax.lax.scan(take_frame, before, (scores, accuracy))


def _advance_scaled(
    wiring: Wiring,
    before: Forward,
    scores: Float[Array, "frames columns lanes"],
    accuracy: Float[Array, "frames columns lanes"] | None,
) -> tuple[Forward, Choices]:
    stay, enter, arc_weight = map(jnp.exp, (wiring.stay, wiring.enter, wiring.arc_weight))
    wiring = wiring._replace(stay=stay, enter=enter, arc_weight=arc_weight)
    everywhere = jnp.zeros_like(wiring.column)

    def take_frame(state: Forward, frame: tuple) -> tuple[Forward, tuple[Array, Choices]]:
        total = _add(jnp.zeros_like(state.alpha[:1]), everywhere, state.alpha)
        factor = _LEVEL / jnp.maximum(total, _LEAST_TOTAL)
        alpha, *shares = _in_probabilities(wiring, state.alpha, frame[0] * factor)
        mean, choices = _choices(wiring, state.mean, frame[1], *shares)
        return Forward(alpha, mean), (factor, choices)

    first = before._replace(alpha=jnp.exp(before.alpha + math.log(_LEVEL)))
    (alpha, mean), (factors, choices) = jax.lax.scan(take_frame, first, (jnp.exp(scores), accuracy))
    alpha = jnp.log(alpha) - (jnp.log(factors).sum(axis=0) + math.log(_LEVEL))
    return Forward(jnp.maximum(alpha, NEVER), mean), choices


def advance_quickly(
    wiring: Wiring,
    before: Forward,
    scores: Float[Array, "frames columns lanes"],
    accuracy: Float[Array, "frames columns lanes"] | None,
) -> tuple[Forward, Choices]:
    """`advance` for a single graph, three times as fast, in probabilities rescaled on each frame.

    It loses a path that falls 120 nats behind the others. Frames with scores so far apart that
    every path might be lost, as on digital silence, go through `advance`.
    """
    steep = ((scores < -_STEEPEST) & (scores > NEVER / 2)).any()
    branches = partial(advance, wiring), partial(_advance_scaled, wiring)
    return jax.lax.cond(steep, *branches, before, scores, accuracy)


def _part(flow: Flow, choice: Choice) -> Flow:
    part = flow * choice.share[:, None]
    if choice.lead is None:
        return part
    return jnp.stack([part[:, 0], part[:, 1] + part[:, 0] * choice.lead], axis=1)


def retreat(wiring: Wiring, flow: Flow, choices: Choices) -> tuple[Flow, Flow, Flow]:
    """From the states' flow on one frame: that on the frame before, that which entered each
    state, and that along each arc."""
    entered = _part(flow, choices[0])
    room = jnp.zeros((wiring.junctions, *flow.shape[1:]))
    before = _add(jnp.concatenate([flow - entered, room]), wiring.origin, entered)
    along = _part(_take(before, len(flow) + wiring.arc_junction), choices[1])
    return _add(before[: len(flow)], wiring.arc_source, along), entered, along


def by_column(wiring: Wiring, flow: Flow, columns: int) -> Flow:
    return _add(jnp.zeros((columns, *flow.shape[1:])), wiring.column, flow)
