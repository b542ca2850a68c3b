"""One frame of forward-backward over state graphs. The last axis of every array is the lanes.

The forward pass is in logarithms, so nothing underflows at any acoustic scale. It notes what share
of each sum came by each way, and the backward pass only sends posteriors back along those shares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.inference.pack_graphs import Graphs

# In place of -inf, so that the inner loop needs no guard against -inf - -inf.
NEVER = -1e30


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


Flow = Float[Array, "ways orders lanes"]
"""The derivatives of the log total and, as a second order if wanted, of the mean accuracy."""


def wire(graphs: Graphs, log_transitions: Float[Array, " moves"]) -> Wiring:
    def weight(fixed: Array | float, move: Array) -> Array:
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


def advance(
    wiring: Wiring,
    before: Forward,
    scores: Float[Array, "columns lanes"],
    accuracy: Float[Array, "columns lanes"] | None,
) -> tuple[Forward, tuple[Choice, Choice]]:
    """α_t(j) = b_j(x_t) Σ_i α_{t-1}(i) a_ij. Also how each state and each junction was entered."""
    (alpha, mean), junction = before, wiring.arc_junction
    nothing = jnp.zeros((wiring.junctions, alpha.shape[1]))
    arriving = _take(alpha, wiring.arc_source) + wiring.arc_weight
    top = (nothing - jnp.inf).at[junction].max(arriving, mode="promise_in_bounds")
    terms = jnp.exp(arriving - _take(top, junction))
    total = _add(nothing, junction, terms)
    arc_share = terms / _take(total, junction)

    entering = _take(jnp.concatenate([alpha, top + jnp.log(total)]), wiring.origin) + wiring.enter
    staying = alpha + wiring.stay
    lesser = jnp.exp(-jnp.abs(entering - staying))
    share = jnp.where(entering > staying, 1, lesser) / (1 + lesser)
    alpha = jnp.maximum(entering, staying) + jnp.log(1 + lesser) + _take(scores, wiring.column)
    if mean is None or accuracy is None:
        return Forward(alpha, None), (Choice(share, None), Choice(arc_share, None))

    carried = _take(mean, wiring.arc_source)
    joined = _add(nothing, junction, arc_share * carried)
    gain = _take(jnp.concatenate([mean, joined]), wiring.origin) - mean
    after = Forward(alpha, mean + share * gain + _take(accuracy, wiring.column))
    leads = (1 - share) * gain, carried - _take(joined, junction)
    return after, (Choice(share, leads[0]), Choice(arc_share, leads[1]))


def _part(flow: Flow, choice: Choice) -> Flow:
    part = flow * choice.share[:, None]
    if choice.lead is None:
        return part
    return jnp.stack([part[:, 0], part[:, 1] + part[:, 0] * choice.lead], axis=1)


def retreat(wiring: Wiring, flow: Flow, choices: tuple[Choice, Choice]) -> tuple[Flow, Flow, Flow]:
    """From the states' flow on one frame: that on the frame before, that which entered each
    state, and that along each arc."""
    entered = _part(flow, choices[0])
    room = jnp.zeros((wiring.junctions, *flow.shape[1:]))
    before = _add(jnp.concatenate([flow - entered, room]), wiring.origin, entered)
    along = _part(_take(before, len(flow) + wiring.arc_junction), choices[1])
    return _add(before[: len(flow)], wiring.arc_source, along), entered, along


def by_column(wiring: Wiring, flow: Flow, columns: int) -> Flow:
    return _add(jnp.zeros((columns, *flow.shape[1:])), wiring.column, flow)
