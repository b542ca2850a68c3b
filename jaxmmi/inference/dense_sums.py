"""The totals and posteriors of `Graph`s on a dense array of scores, and their derivatives.

A stack goes through the trellis as disjoint graphs with one lane, and a single graph with a lane
for each utterance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.inference.arc_rows import Layout, sparse_matrix
from jaxmmi.inference.batch import END_SLOT, FIRST_SLOT, NEVER_SLOT
from jaxmmi.inference.frame_scan import (
    LARGEST_WEIGHT,
    NEVER,
    Counts,
    WeightedGraph,
    floored,
    forward,
    forward_with_floor,
)
from jaxmmi.inference.graph import Graph, with_end_state
from jaxmmi.inference.trellis import Trellis, backward_pass, forward_pass

_BLOCKS = (16, 8, 4, 2, 1)  # frames between checkpoints
_TOLERANCE = 1e-6  # the most that the floors may add to a log total


class _Arcs(NamedTuple):
    """Graphs with an end state, which is their last."""

    source: Int[Array, "graphs arcs"]
    target: Int[Array, "graphs arcs"]
    column: Int[Array, "graphs arcs"]
    layout: Layout | None


class _Inputs(NamedTuple):
    """What a total is differentiated in. The derivatives have the same form, except that each
    utterance has its own row of `weight`."""

    scores: Float[Array, "batch frames columns"]
    weight: Float[Array, "graphs arcs"] | None


class _Plan(NamedTuple):
    states: int  # in each graph
    rescaled: bool  # whether to try probabilities before logarithms
    count_arcs: bool = False


def dense_sums(
    scores: Float[Array, "batch frames labels"], lengths: Int[Array, " batch"], graph: Graph
) -> Float[Array, " batch"]:
    """Each utterance's log total, or -inf. The scores are float32, and none is above 0."""
    frames = scores.shape[1]
    scores = jnp.pad(
        scores, [(0, 0), (0, 1 + -(frames + 1) % _BLOCKS[0]), (0, 0)], constant_values=NEVER
    )
    within = (jnp.arange(scores.shape[1]) < lengths[:, None])[..., None]
    slots = jnp.where(~within & (jnp.arange(FIRST_SLOT) == END_SLOT), 0, jnp.float32(NEVER))
    scores = jnp.concatenate([slots, jnp.where(within, floored(scores), NEVER)], axis=2)

    source, target, label = map(jnp.atleast_2d, with_end_state(graph, jnp))
    arcs = _Arcs(
        source, target, jnp.where(label == NONE, END_SLOT, FIRST_SLOT + label), graph.layout
    )
    weight = jnp.atleast_2d(jnp.concatenate([graph.weight, graph.final], axis=-1))
    weight = floored(jnp.pad(jnp.float32(weight), [(0, 0), (0, 1)]))
    return _totals(_Plan(graph.num_states + 1, graph.is_dense), arcs, _Inputs(scores, weight))


def _weighted(arcs: _Arcs, weight: Array, states: int, columns: int) -> WeightedGraph:
    """Any graphs: each state is entered from a junction of its own, whose arcs have the labels."""
    number, count = jnp.arange(len(weight))[:, None], len(weight) * states

    def joined(index: Array, size: int) -> Array:
        return jnp.uint32(index + size * number).ravel()

    return WeightedGraph(
        column=None,
        origin=count + jnp.arange(count, dtype=jnp.uint32),
        self_loop=jnp.full((count, 1), NEVER, jnp.float32),
        enter=jnp.zeros((count, 1), jnp.float32),
        arc_source=joined(arcs.source, states),
        arc_junction=joined(arcs.target, states),
        arc_weight=weight.reshape(-1, 1),
        junctions=count,
        arc_column=joined(arcs.column, columns),
    )


def _laid_out(graph: WeightedGraph, layout: Layout) -> WeightedGraph:
    """The same single graph, with the labels moved to its states and its arcs as matrices."""
    assert graph.arc_column is not None
    probability, loop = jnp.exp(graph.arc_weight[:, 0]), layout.self_loop
    return graph._replace(
        column=graph.arc_column[layout.entry],
        loop_column=graph.arc_column[loop],
        arc_column=None,
        self_loop=jnp.where(loop[:, None] == NONE, NEVER, graph.arc_weight[loop]),
        matrices=(
            sparse_matrix(layout.by_target, graph.arc_source, probability),
            sparse_matrix(layout.by_source, graph.arc_junction, probability),
        ),
    )


def _forward_backward(
    plan: _Plan, arcs: _Arcs, inputs: _Inputs, recursion: Callable = forward
) -> tuple[Float[Array, " batch"], _Inputs]:
    assert inputs.weight is not None
    batch, frames, columns = inputs.scores.shape
    graphs, size = inputs.weight.shape
    lanes, states = batch // graphs, plan.states
    graph = _weighted(arcs, inputs.weight, states, columns)
    if recursion is forward_with_floor and arcs.layout is not None and not plan.count_arcs:
        graph, block = _laid_out(graph, arcs.layout), _BLOCKS[0]
    else:
        # One block's local posteriors, for each arc, take no more memory than the checkpoints.
        block = next((n for n in _BLOCKS if n * size <= states * frames / n), 1)
    steps = frames // block
    scores = inputs.scores.reshape(graphs, lanes, frames, columns).transpose(2, 0, 3, 1)
    scores = scores.reshape(steps, block, graphs * columns, lanes)
    owner, state = jnp.divmod(jnp.arange(graphs * states), states)
    step = jnp.broadcast_to(jnp.arange(steps)[:, None, None], (steps, graphs, lanes))
    trellis = Trellis(
        graph=graph,
        owner=owner,
        is_start=state == 0,
        is_end=state == states - 1,
        block=step,
        steps=steps,
        read=lambda step: (scores[step], None),
        with_accuracy=False,
        recursion=recursion,
    )
    gains, checkpoints = forward_pass(trellis)
    total = gains.log_total.sum(axis=0)
    found = total > NEVER / 2

    def accumulate(sums: tuple, step: Array, occupancy: Array, counts: Counts | None) -> tuple:
        return sums[0].at[step].set(occupancy[:, :, 0]), counts and sums[1] + counts.arcs

    no_counts = trellis.zeros(graphs * size, 1, lanes) if plan.count_arcs else None
    empty, ends = (jnp.zeros_like(scores), no_counts), (step == steps - 1) & found
    occupancy, counts = backward_pass(
        trellis, checkpoints, ends, accumulate, empty, plan.count_arcs
    )
    occupancy = occupancy.reshape(frames, graphs, columns, lanes).transpose(1, 3, 0, 2)
    if counts is not None:
        counts = counts.reshape(graphs, size, lanes).swapaxes(1, 2).reshape(batch, size)
    gradients = _Inputs(occupancy.reshape(batch, frames, columns), counts)
    return jnp.where(found, total, -jnp.inf).ravel(), gradients


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _totals_and_gradients(plan: _Plan, arcs: _Arcs, inputs: _Inputs) -> tuple[Array, _Inputs]:
    """In rescaled probabilities where they prove to be exact, and otherwise in logarithms."""
    if not plan.rescaled:
        return _forward_backward(plan, arcs, inputs)
    scores, weight = inputs
    assert weight is not None
    total, gradients = _forward_backward(plan, arcs, inputs, forward_with_floor)
    error = gradients.scores[..., NEVER_SLOT].sum(axis=1)
    exact = (error < _TOLERANCE) & (total > -jnp.inf) & (weight.max() <= LARGEST_WEIGHT)
    # Utterances with no frames pad batches, and must not send them the slow way. Their only path
    # is the arc from the start state to the end state.
    empty, only_arc = scores[:, 0, END_SLOT] == 0, weight.shape[1] - plan.states
    alone = jnp.where(weight[0, only_arc] > NEVER, weight[0, only_arc], -jnp.inf)
    counts = (jnp.arange(weight.shape[1]) == only_arc) * jnp.float32(alone > -jnp.inf)
    of_empty = alone, _Inputs(jnp.float32(0), counts if plan.count_arcs else None)
    result = _where(empty, of_empty, (total, gradients))

    def again(carried: tuple) -> tuple:
        doubtful, result = carried
        # Reading `doubtful` keeps XLA from moving the work out of the loop.
        masked = inputs._replace(scores=_where(doubtful, scores, jnp.float32(NEVER)))
        redone = _forward_backward(plan, arcs, masked)
        return jnp.zeros_like(doubtful), _where(doubtful, redone, result)

    # It runs once or never. Under `vmap`, a `cond` would always run both branches.
    return jax.lax.while_loop(lambda carried: carried[0].any(), again, (~exact & ~empty, result))[1]


def _where(chosen: Array, first: Any, second: Any) -> Any:
    """Each utterance's part of the first pytree if it is chosen, and else of the second."""

    def choose(first: Array, second: Array) -> Array:
        axes = range(1, max(first.ndim, second.ndim))
        return jnp.where(jnp.expand_dims(chosen, tuple(axes)), first, second)

    return jax.tree.map(choose, first, second)


@_totals_and_gradients.defjvp
def _second_order(plan: _Plan, primals: tuple, tangents: tuple) -> tuple:
    """Autodiff needs logarithms, which are never 0."""
    return jax.jvp(partial(_forward_backward, plan, primals[0]), primals[1:], tangents[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _totals(plan: _Plan, arcs: _Arcs, inputs: _Inputs) -> Float[Array, " batch"]:
    return _totals_and_gradients(plan, arcs, inputs)[0]


@partial(_totals.defjvp, symbolic_zeros=True)
def _first_order(plan: _Plan, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative in a score or a weight is its occupancy. Arcs are counted only if needed."""
    scores, weight = (None if isinstance(each, SymbolicZero) else each for each in tangents[1])
    total, gradients = _totals_and_gradients(plan._replace(count_arcs=weight is not None), *primals)
    change = jnp.zeros_like(total)
    if scores is not None:
        change += (gradients.scores * scores).sum(axis=(1, 2))
    if weight is not None:
        change += (gradients.weight * weight).sum(axis=1)
    return total, change
