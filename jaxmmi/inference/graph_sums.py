"""The totals and posteriors of a `GraphBatch`, and its layout on the trellis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.arc_rows import groups_of
from jaxmmi.inference.batch import (
    BLOCK,
    COMPETITORS,
    END_SLOT,
    FIRST_SLOT,
    TILE_STATES,
    GraphBatch,
    PackedGraphs,
    Schedule,
)
from jaxmmi.inference.forward_backward import PathSums
from jaxmmi.inference.frame_scan import (
    NEVER,
    Frames,
    Gathers,
    TransitionCounts,
    WeightedGraph,
    floored,
    forward,
    forward_rescaled,
)
from jaxmmi.inference.semirings import largest_in_vmap, varying_like
from jaxmmi.inference.trellis import (
    LogLikelihoods,
    Trellis,
    TrellisPosteriors,
    backward_pass,
    forward_pass,
)
from jaxmmi.models.acoustic import Tensor, is_traced

# Up to this scale, probabilities hold all the paths within 1,200 of the best in log-likelihood.
# That is enough in a recognition graph, where the best path so far can always be finished.
_FLAT_SCALE = 0.1


class SharedGraph(NamedTuple):
    """One graph that all utterances go through, each in a lane."""

    graph: PackedGraphs
    gathers: Gathers | None = None


Graphs = tuple[GraphBatch, SharedGraph | None]


def with_gathers(graph: PackedGraphs) -> SharedGraph:
    """Lay out the sums over a graph's arcs and states, on the host."""
    states, junctions = len(graph.column), len(graph.junction_graph)
    gathers = Gathers(
        arc_junction=groups_of(np.asarray(graph.arc_junction), junctions),
        arc_source=groups_of(np.asarray(graph.arc_source), states),
        origin=groups_of(_origin(graph, np), states + junctions),
        column=groups_of(np.asarray(graph.column), len(graph.column_graph)),
    )
    return SharedGraph(graph, gathers)


def _origin(graphs: PackedGraphs, xp: Any) -> Any:
    return xp.where(graphs.junction > 0, len(graphs.column) + graphs.junction, graphs.source)


def _weighted(graphs: PackedGraphs, log_transitions: Float[Array, " transitions"]) -> WeightedGraph:
    """Put a model's transition probabilities into the graphs' weights."""

    def weight(fixed: Tensor | float, transition: Tensor) -> Array:
        return floored(log_transitions.at[0].set(0)[transition] + fixed)[:, None]

    return WeightedGraph(
        column=jnp.uint32(graphs.column),
        origin=jnp.uint32(_origin(graphs, jnp)),
        self_loop=weight(0.0, graphs.self_loop),
        enter=weight(graphs.weight, graphs.transition),
        arc_source=jnp.uint32(graphs.arc_source),
        arc_junction=jnp.uint32(graphs.arc_junction),
        arc_weight=weight(graphs.arc_weight, graphs.arc_transition),
        junctions=len(graphs.junction_graph),
    )


class _Scheduled:
    """Some graphs, and the schedule by which a batch's utterances go through them."""

    def __init__(
        self,
        graphs: PackedGraphs,
        schedule: Schedule,
        batch: GraphBatch,
        likelihoods: LogLikelihoods,
    ) -> None:
        self.graphs, self.batch, self.likelihoods = jax.tree.map(
            jnp.asarray, (graphs, batch, likelihoods)
        )
        self.utterance, self.block = map(jnp.asarray, schedule)
        self.owner = self.graphs.column_graph[self.graphs.column]
        self.side = self.graphs.side[:, None]

    def run(
        self,
        occupancies: TrellisPosteriors,
        transitions: bool,
        skip_padding: bool,
        recursion: Callable = forward,
        gathers: Gathers | None = None,
    ) -> tuple[PathSums, TrellisPosteriors]:
        """Compute these graphs' sums, and add their occupancies to `occupancies`."""
        place = jnp.arange(len(self.owner)) - self.graphs.start[self.owner]
        used = (self.utterance > 0).any(axis=(1, 2))
        graph = _weighted(self.graphs, self.likelihoods.log_transitions)
        trellis = Trellis(
            graph=graph._replace(gathers=jax.tree.map(jnp.asarray, gathers)),
            owner=self.owner,
            is_start=place == 0,
            is_end=place == 1,
            block=self.block,
            steps=largest_in_vmap(used.sum()) if skip_padding else len(used),
            read=self._read,
            with_accuracy=self.likelihoods.accuracy is not None,
            recursion=recursion,
        )
        gains, checkpoints = forward_pass(trellis)
        last = (self.block == self.batch.frames[self.utterance] // BLOCK) & (self.utterance > 0)
        total, accuracy = map(self._by_side, gains)
        found = (self._by_side(jnp.float32(last)) > 0) & (total > NEVER / 2)
        sums = PathSums(jnp.where(found, total, -jnp.inf), jnp.where(found, accuracy, 0))
        ends = last & found[self.utterance, self.side]
        return sums, backward_pass(trellis, checkpoints, ends, self._add, occupancies, transitions)

    def _by_side(self, values: Float[Array, "steps graphs lanes"]) -> Float[Array, "utterances 2"]:
        return jnp.zeros((len(self.batch.frames), 2)).at[self.utterance, self.side].add(values)

    def _strips(self, step: Array) -> tuple[Int[Array, "columns lanes"], Bool[Array, "... BLOCK"]]:
        """Find where each column's scores are, or else 0, and which frames are the utterance's."""
        batch, graph, slot = self.batch, self.graphs.column_graph, self.graphs.column_slot[:, None]
        utterance, block = self.utterance[step][graph], self.block[step][graph]
        strip = batch.first_strip[utterance] + block * batch.strips[utterance] + slot - FIRST_SLOT
        within = jnp.arange(BLOCK) < (batch.frames[utterance] - BLOCK * block)[..., None]
        return jnp.uint32(jnp.where(within[..., 0] & (slot >= FIRST_SLOT), strip, 0)), within

    def _read(self, step: Array) -> tuple[Frames, Frames | None]:
        """Read a step's scores. The end state emits only once an utterance is over, and alone."""
        strip, within = self._strips(step)
        scores, _, accuracy = self.likelihoods
        slot = self.graphs.column_slot[:, None, None]
        real = within & (slot >= FIRST_SLOT)
        ended = jnp.where(~within & (slot == END_SLOT), 0, NEVER)
        scores = jnp.where(real, floored(scores[strip]), ended)
        accuracy = None if accuracy is None else jnp.where(real, accuracy[strip], 0)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (scores, accuracy))

    def _add(
        self,
        occupancies: TrellisPosteriors,
        step: Array,
        occupancy: Array,
        counts: TransitionCounts | None,
    ) -> TrellisPosteriors:
        """Add one step's occupancies to their strips, and its counts to their transitions."""
        graphs = self.graphs
        cells = self._strips(step)[0], self.side[graphs.column_graph]
        scores = occupancies.scores.at[cells].add(occupancy.transpose(1, 3, 2, 0))
        if counts is None:
            return occupancies._replace(scores=scores)
        owner = jnp.concatenate([self.owner, self.owner, self.owner[graphs.arc_source]])
        transition = jnp.concatenate([graphs.self_loop, graphs.transition, graphs.arc_transition])
        where = self.utterance[step][owner], self.side[owner], slice(None), transition[:, None]
        counted = jnp.concatenate(jax.tree.leaves(counts)).swapaxes(1, 2)
        return TrellisPosteriors(
            scores, occupancies.transitions.at[where].add(counted).at[..., 0].set(0)
        )


def _with_lanes_joined(function: Callable) -> Callable:
    """Make `vmap` over batches put all their lanes in one scan, so that each gather is wide.

    The function takes a shared graph, a batch, its likelihoods and its occupancies.
    """
    joinable = jax.custom_batching.custom_vmap(function)

    @joinable.def_vmap
    def rule(size: int, mapped: list, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        if any(jax.tree.leaves((mapped[0], mapped[2].log_transitions))):  # the graphs differ
            result = jax.vmap(function, axes)(*arguments)
            return result, jax.tree.map(lambda _: True, result)
        batch, likelihoods, occupancies = jax.vmap(lambda *given: given[1:], axes)(*arguments)
        number, (utterance, block) = jnp.arange(size)[:, None], batch.shared
        first_strip = batch.first_strip + number * likelihoods.scores.shape[1]
        utterance += (utterance > 0) * number[..., None] * batch.frames.shape[1]
        apart = batch._replace(first_strip=first_strip), likelihoods, occupancies
        batch, likelihoods, occupancies = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), apart)
        batch = batch._replace(shared=Schedule(jnp.hstack(utterance), jnp.hstack(block)))
        likelihoods = likelihoods._replace(log_transitions=arguments[2].log_transitions)
        result = joinable(arguments[0], batch, likelihoods, occupancies)
        result = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return joinable


def _forward_backward(
    graphs: Graphs, likelihoods: LogLikelihoods, transitions: bool, fast: bool, flat: bool
) -> tuple[PathSums, TrellisPosteriors]:
    batch, shared = graphs
    own = jnp.asarray(batch.own.utterance)[:, None]
    step = jnp.arange(len(batch.steps))[:, None, None]
    utterance = jnp.where(step <= jnp.asarray(batch.frames)[own] // BLOCK, own, 0)
    schedule = Schedule(utterance, jnp.broadcast_to(step, utterance.shape))
    orders = 1 if likelihoods.accuracy is None else 2
    occupancies = TrellisPosteriors(
        jnp.zeros((len(likelihoods.scores), 2, orders, BLOCK)),
        jnp.zeros((len(batch.frames), 2, orders, len(likelihoods.log_transitions))),
    )
    scheduled = _Scheduled(batch.own, schedule, batch, likelihoods)
    sums, occupancies = scheduled.run(varying_like(occupancies, batch.frames), transitions, fast)
    if shared is None:
        return sums, occupancies

    def run(shared: SharedGraph, batch: GraphBatch, likelihoods: Any, occupancies: Any) -> tuple:
        schedule = Schedule(*(table[:, None] for table in batch.shared))
        # An accelerator waits on its memory, so logarithms cost it nothing more.
        gathers = shared.gathers if fast else None
        recursion = forward_rescaled if flat and gathers is None else forward
        scheduled = _Scheduled(shared.graph, schedule, batch, likelihoods)
        return scheduled.run(occupancies, transitions, fast, recursion, gathers)

    through_shared = _with_lanes_joined(run) if fast else run
    whole, occupancies = through_shared(shared, batch, likelihoods, occupancies)
    side = jnp.arange(2) == COMPETITORS
    return jax.tree.map(partial(jnp.where, side), whole, sums), occupancies


@dataclass(frozen=True)
class GraphSummation:
    """Sums over each utterance's numerator and competitors, for the functions of `trellis.py`.

    Its graphs are a `GraphBatch` and any shared graph, which takes the place of all competitors.
    Its scores are [strips, BLOCK], and its transitions the flattened matrices. Their occupancies
    are [strips, 2, orders, BLOCK] and [utterances, 2, orders, transitions], for the two sides. The
    second order, if there is one, holds the derivatives of the expected accuracy.
    """

    flat: bool  # whether a shared graph may be summed in probabilities

    @staticmethod
    def for_scale(scale: float | Array) -> "GraphSummation":
        """Allow the faster recursion if the likelihoods' scale is small, and not traced."""
        return GraphSummation(not is_traced(scale) and bool(scale <= _FLAT_SCALE))

    def fast(
        self, graphs: Graphs, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[PathSums, TrellisPosteriors]:
        return _forward_backward(graphs, likelihoods, count_transitions, fast=True, flat=self.flat)

    def in_logarithms(
        self, graphs: Graphs, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[PathSums, TrellisPosteriors]:
        return _forward_backward(graphs, likelihoods, count_transitions, fast=False, flat=False)

    def change(
        self,
        graphs: Graphs,
        occupancies: TrellisPosteriors,
        scores: Array,
        transitions: Array | None,
    ) -> PathSums:
        count = len(graphs[0].frames)
        change = _change(scores, occupancies.scores, strip_utterances(graphs[0]), count)
        if transitions is None:
            return change
        rest = _change(transitions[None], occupancies.transitions, jnp.arange(count), count)
        return jax.tree.map(jnp.add, change, rest)


def strip_utterances(batch: GraphBatch) -> Int[Array, " strips"]:
    """Give the utterance that each row of the scores belongs to. Row 0 is the dummy's."""
    return jnp.repeat(jnp.asarray(batch.utterance)[batch.tiles.block, 0], TILE_STATES)


def _change(
    tangent: Float[Array, "#rows n"],
    occupancies: Float[Array, "rows 2 orders n"],
    utterance: Int[Array, " rows"],
    count: int,
) -> PathSums:
    """Give the first-order change in each utterance's sums.

    It goes term by term, so that the transpose is one pass over the occupancies.
    """

    def term(side: int, order: int) -> Array:
        if order >= occupancies.shape[2]:
            return jnp.zeros_like(occupancies, shape=count)
        return jax.ops.segment_sum(
            (occupancies[:, side, order] * tangent).sum(axis=1), utterance, count
        )

    return PathSums(*(jnp.stack([term(0, order), term(1, order)], axis=1) for order in range(2)))


@jax.custom_jvp
def linearised(
    inputs: Float[Array, "rows n"],
    sums: PathSums,
    occupancies: Float[Array, "rows 2 orders n"],
    utterance: Int[Array, " rows"],
) -> PathSums:
    """Give `sums`, as a function of `inputs` with the given first derivatives.

    It lets a caller take several vector-Jacobian products from one forward-backward pass.
    `occupancies` is a field of `TrellisPosteriors`, and `utterance` says whose each of its rows is.
    """
    return sums


@linearised.defjvp
def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple[PathSums, PathSums]:
    _, sums, occupancies, utterance = primals
    return sums, _change(tangents[0], occupancies, utterance, len(sums.log_total))
