"""The totals and posteriors of `Graph`s on a dense array of scores.

A stack goes through the trellis as disjoint graphs with one lane, and a single graph with a lane
for each utterance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.inference.arc_rows import SparseLayout, sparse_matrix
from jaxmmi.inference.batch import END_SLOT, FIRST_SLOT, NEVER_SLOT
from jaxmmi.inference.frame_scan import (
    LARGEST_WEIGHT,
    NEVER,
    TransitionCounts,
    WeightedGraph,
    floored,
    forward,
    forward_with_floor,
)
from jaxmmi.inference.graph import Graph, with_end_state
from jaxmmi.inference.trellis import (
    LogLikelihoods,
    Trellis,
    TrellisPosteriors,
    backward_pass,
    differentiable_sums,
    forward_pass,
)

_BLOCKS = (16, 8, 4, 2, 1)  # frames between checkpoints
_TOLERANCE = 1e-6  # the most that the floors may add to a log total


class _Arcs(NamedTuple):
    """Graphs with an end state, which is their last."""

    source: Int[Array, "graphs arcs"]
    target: Int[Array, "graphs arcs"]
    column: Int[Array, "graphs arcs"]
    layout: SparseLayout | None


@dataclass(frozen=True)
class _DenseSummation:
    """Puts scores [batch, frames, columns] and transitions [graphs, arcs] on the trellis.

    The occupancies have the same shapes, except that each utterance has its own row of arcs.
    """

    states: int  # in each graph
    rescaled: bool  # whether to try probabilities before logarithms

    def fast(
        self, graphs: _Arcs, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[Float[Array, " batch"], TrellisPosteriors]:
        run = _rescaled_where_exact if self.rescaled else _forward_backward
        return run(graphs, likelihoods, self.states, count_transitions)

    def in_logarithms(
        self, graphs: _Arcs, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[Float[Array, " batch"], TrellisPosteriors]:
        return _forward_backward(graphs, likelihoods, self.states, count_transitions)

    def change(
        self,
        graphs: _Arcs,
        occupancies: TrellisPosteriors,
        scores: Array,
        transitions: Array | None,
    ) -> Float[Array, " batch"]:
        change = (occupancies.scores * scores).sum(axis=(1, 2))
        if transitions is None:
            return change
        return change + (occupancies.transitions * transitions).sum(axis=1)


def dense_sums(
    scores: Float[Array, "batch frames labels"], lengths: Int[Array, " batch"], graph: Graph
) -> Float[Array, " batch"]:
    """Compute each utterance's log total, or -inf. The scores are float32, and none is above 0."""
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
    summation = _DenseSummation(graph.num_states + 1, graph.is_dense)
    return differentiable_sums(summation, arcs, LogLikelihoods(scores, weight))


def _weighted(arcs: _Arcs, weight: Array, states: int, columns: int) -> WeightedGraph:
    """Convert any graphs: each state gets a junction of its own, whose arcs have the labels."""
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


def _laid_out(graph: WeightedGraph, layout: SparseLayout) -> WeightedGraph:
    """Move a single graph's labels to its states, and store its arcs as sparse matrices."""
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
    arcs: _Arcs,
    inputs: LogLikelihoods,
    states: int,
    count_arcs: bool,
    recursion: Callable = forward,
) -> tuple[Float[Array, " batch"], TrellisPosteriors]:
    batch, frames, columns = inputs.scores.shape
    graphs, size = inputs.log_transitions.shape
    lanes = batch // graphs
    graph = _weighted(arcs, inputs.log_transitions, states, columns)
    if recursion is forward_with_floor and arcs.layout is not None and not count_arcs:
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

    def accumulate(
        sums: tuple, step: Array, occupancy: Array, counts: TransitionCounts | None
    ) -> tuple:
        return sums[0].at[step].set(occupancy[:, :, 0]), counts and sums[1] + counts.arcs

    no_counts = trellis.zeros(graphs * size, 1, lanes) if count_arcs else None
    empty, ends = (jnp.zeros_like(scores), no_counts), (step == steps - 1) & found
    occupancy, counts = backward_pass(trellis, checkpoints, ends, accumulate, empty, count_arcs)
    occupancy = occupancy.reshape(frames, graphs, columns, lanes).transpose(1, 3, 0, 2)
    if counts is not None:
        counts = counts.reshape(graphs, size, lanes).swapaxes(1, 2).reshape(batch, size)
    occupancies = TrellisPosteriors(occupancy.reshape(batch, frames, columns), counts)
    return jnp.where(found, total, -jnp.inf).ravel(), occupancies


def _rescaled_where_exact(
    arcs: _Arcs, inputs: LogLikelihoods, states: int, count_arcs: bool
) -> tuple[Float[Array, " batch"], TrellisPosteriors]:
    """Sum in rescaled probabilities, and again in logarithms where those prove not to be exact."""
    scores, weight, _ = inputs
    total, occupancies = _forward_backward(arcs, inputs, states, count_arcs, forward_with_floor)
    error = occupancies.scores[..., NEVER_SLOT].sum(axis=1)
    exact = (error < _TOLERANCE) & (total > -jnp.inf) & (weight.max() <= LARGEST_WEIGHT)
    # Utterances with no frames pad batches, and must not send them the slow way. Their only path
    # is the arc from the start state to the end state.
    empty, only_arc = scores[:, 0, END_SLOT] == 0, weight.shape[1] - states
    alone = jnp.where(weight[0, only_arc] > NEVER, weight[0, only_arc], -jnp.inf)
    counts = (jnp.arange(weight.shape[1]) == only_arc) * jnp.float32(alone > -jnp.inf)
    of_empty = alone, TrellisPosteriors(jnp.float32(0), counts if count_arcs else None)
    result = _where(empty, of_empty, (total, occupancies))

    def again(carried: tuple) -> tuple:
        inexact, result = carried
        # Reading `inexact` keeps XLA from moving the work out of the loop.
        masked = inputs._replace(scores=_where(inexact, scores, jnp.float32(NEVER)))
        redone = _forward_backward(arcs, masked, states, count_arcs)
        return jnp.zeros_like(inexact), _where(inexact, redone, result)

    # It runs once or never. Under `vmap`, a `cond` would always run both branches.
    return jax.lax.while_loop(lambda carried: carried[0].any(), again, (~exact & ~empty, result))[1]


def _where(chosen: Array, first: Any, second: Any) -> Any:
    """Take each utterance's part of the first pytree if it is chosen, and else of the second."""

    def choose(first: Array, second: Array) -> Array:
        axes = range(1, max(first.ndim, second.ndim))
        return jnp.where(jnp.expand_dims(chosen, tuple(axes)), first, second)

    return jax.tree.map(choose, first, second)
