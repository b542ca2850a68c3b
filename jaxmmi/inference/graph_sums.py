"""Forward-backward over a batch's state graphs, a block of frames at a time.

α is kept only between blocks, where it is also normalised. The backward pass works out each
block's shares again, so memory holds a 32nd of the trellis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.batch import BLOCK
from jaxmmi.inference.forward_backward import Sums
from jaxmmi.inference.frame_scan import (
    NEVER,
    Flow,
    Forward,
    advance,
    advance_quickly,
    by_column,
    retreat,
    wire,
)
from jaxmmi.inference.pack_graphs import END_SLOT, FIRST_SLOT, GraphBatch, Graphs, Timetable
from jaxmmi.inference.semirings import finite

# Up to this scale, probabilities hold all the paths within 1,200 of the best in log-likelihood.
# That is enough in a recognition graph, where the best path so far can always be finished.
_FLAT_SCALE = 0.1


class Evidence(NamedTuple):
    """All but the graphs' own weights, already scaled."""

    scores: Float[Array, "strips BLOCK"]
    accuracy: Float[Array, "strips BLOCK"] | None
    log_transitions: Float[Array, " moves"]


class Slopes(NamedTuple):
    """The derivatives of each side's `Sums`. The second order is the accuracy's, if it has any."""

    scores: Float[Array, "strips 2 orders BLOCK"]
    moves: Float[Array, "utterances 2 orders moves"]


class _Sweep:
    """Some graphs, and the timetable by which utterances go through them."""

    def __init__(
        self,
        graphs: Graphs,
        timetable: Timetable,
        advance: Callable,
        batch: GraphBatch,
        evidence: Evidence,
    ) -> None:
        self.advance = advance
        self.graphs, self.batch, self.evidence = jax.tree.map(
            jnp.asarray, (graphs, batch, evidence)
        )
        self.utterance, self.block = map(jnp.asarray, timetable)
        self.wiring = wire(graphs, evidence.log_transitions)
        self.graph = self.graphs.column_graph[self.graphs.column]
        self.place = (jnp.arange(len(self.graph)) - self.graphs.start[self.graph])[:, None]
        self.side = self.graphs.side[:, None]
        self.is_last = (self.block == self.batch.frames[self.utterance] // BLOCK) & (
            self.utterance > 0
        )
        self.steps = (self.utterance > 0).any(axis=(1, 2)).sum()

    def _strips(self, step: Array) -> tuple[Int[Array, "columns lanes"], Bool[Array, "... BLOCK"]]:
        """Where each column's scores are, or else 0, and which frames are the utterance's."""
        batch, graph, slot = self.batch, self.graphs.column_graph, self.graphs.column_slot[:, None]
        utterance, block = self.utterance[step][graph], self.block[step][graph]
        strip = batch.first_strip[utterance] + block * batch.strips[utterance] + slot - FIRST_SLOT
        heard = jnp.arange(BLOCK) < (batch.frames[utterance] - BLOCK * block)[..., None]
        return jnp.uint32(jnp.where(heard[..., 0] & (slot >= FIRST_SLOT), strip, 0)), heard

    def _through_block(self, step: Array, before: Forward) -> tuple[Forward, tuple]:
        """Once an utterance is over, only the end state emits; until then it cannot."""
        (strip, heard), slot = self._strips(step), self.graphs.column_slot[:, None, None]
        real, (scores, accuracy, _) = heard & (slot >= FIRST_SLOT), self.evidence
        silent = jnp.where(~heard & (slot == END_SLOT), 0, NEVER)
        scores = jnp.where(real, jnp.maximum(scores[strip], NEVER), silent)
        accuracy = None if accuracy is None else jnp.where(real, accuracy[strip], 0)
        frames = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (scores, accuracy))
        return self.advance(self.wiring, before, *frames)

    def forward(self) -> tuple[Sums, Forward]:
        """The sums, and the state in which each step begins."""
        zeros = jnp.zeros((len(self.graph), self.utterance.shape[2]))
        mean = None if self.evidence.accuracy is None else zeros
        initial = Forward(
            jnp.where((self.place == 0) & (self.graph[:, None] > 0), zeros, NEVER), mean
        )

        def take_step(step: Array, carried: tuple) -> tuple:
            state, kept, gains = carried
            fresh = self.block[step][self.graph] == 0
            state = jax.tree.map(lambda new, old: jnp.where(fresh, new, old), initial, state)
            kept = jax.tree.map(lambda whole, part: whole.at[step].set(part), kept, state)
            state, gain = self._normalised(self._through_block(step, state)[0])
            return state, kept, jax.tree.map(lambda all_, one: all_.at[step].set(one), gains, gain)

        kept = jax.tree.map(lambda part: jnp.zeros((len(self.block), *part.shape)), initial)
        gains = Sums(*jnp.zeros((2, *self.block.shape)))
        _, kept, gains = jax.lax.fori_loop(0, self.steps, take_step, (initial, kept, gains))

        def by_side(values: Array) -> Array:
            return jnp.zeros((len(self.batch.frames), 2)).at[self.utterance, self.side].add(values)

        # Only the end state is alive after the last block, so the gains add up to its values.
        total, accuracy = map(by_side, gains)
        found = (by_side(jnp.float32(self.is_last)) > 0) & (total > NEVER / 2)
        return Sums(jnp.where(found, total, -jnp.inf), jnp.where(found, accuracy, 0)), kept

    def _normalised(self, state: Forward) -> tuple[Forward, Sums]:
        """Less the values of each graph's best state, and those values."""
        (alpha, mean), count = state, len(self.side)
        alive, top = alpha > NEVER / 2, jax.ops.segment_max(alpha, self.graph, count)
        alpha = jnp.where(alive, alpha - top[self.graph], NEVER)
        if mean is None:
            return Forward(alpha, None), Sums(top, jnp.zeros_like(top))
        level = finite(
            jax.ops.segment_max(jnp.where(alpha == 0, mean, -jnp.inf), self.graph, count)
        )
        return Forward(alpha, jnp.where(alive, mean - level[self.graph], 0)), Sums(top, level)

    def backward(self, sums: Sums, kept: Forward, slopes: Slopes, moves: bool) -> Slopes:
        """Add these graphs' derivatives to `slopes`; those in the transitions only with `moves`."""
        graphs, orders = self.graphs, slopes.scores.shape[2]
        ends = self.is_last & (sums.log_total[self.utterance, self.side] > -jnp.inf)
        none = jnp.zeros((len(self.graph), orders, self.utterance.shape[2]))
        uncounted = (none, none, jnp.zeros((len(graphs.arc_source), *none.shape[1:])))

        def take_frame(carried: tuple, choices: tuple) -> tuple[tuple, Flow]:
            flow, counts = carried
            before, entered, along = retreat(self.wiring, flow, choices)
            if moves:
                counts = jax.tree.map(jnp.add, counts, (flow - entered, entered, along))
            return (before, counts), by_column(self.wiring, flow, len(graphs.column_graph))

        def take_step(done: Array, carried: tuple[Flow, Slopes]) -> tuple[Flow, Slopes]:
            (flow, slopes), step = carried, self.steps - 1 - done
            _, choices = self._through_block(step, jax.tree.map(lambda part: part[step], kept))
            flow = flow.at[:, 0].add(ends[step][self.graph] & (self.place == 1))
            (flow, counts), occupied = jax.lax.scan(
                take_frame, (flow, uncounted if moves else ()), choices, reverse=True
            )
            cells = self._strips(step)[0], self.side[graphs.column_graph]
            scores = slopes.scores.at[cells].add(occupied.transpose(1, 3, 2, 0))
            counted = self._add_moves(step, slopes.moves, counts) if moves else slopes.moves
            going_on = self.block[step][self.graph][:, None] > 0
            return jnp.where(going_on, flow, 0), Slopes(scores, counted)

        return jax.lax.fori_loop(0, self.steps, take_step, (none, slopes))[1]

    def _add_moves(self, step: Array, total: Array, counts: tuple[Flow, ...]) -> Array:
        graphs = self.graphs
        graph = jnp.concatenate([self.graph, self.graph, self.graph[graphs.arc_source]])
        move = jnp.concatenate([graphs.stay, graphs.move, graphs.arc_move])[:, None]
        where = self.utterance[step][graph], self.side[graph], slice(None), move
        return total.at[where].add(jnp.concatenate(counts).swapaxes(1, 2)).at[..., 0].set(0)


def graph_sums(
    batch: GraphBatch, shared: Graphs | None, evidence: Evidence, scale: float, moves: bool
) -> tuple[Sums, Slopes]:
    """Sum over the paths of each utterance's graphs. A `shared` one is everybody's second side.

    `scale` is what the evidence has been multiplied by.
    """
    evidence, own = jax.lax.stop_gradient(evidence), jnp.asarray(batch.own.utterance)[:, None]
    step = jnp.arange(len(batch.steps))[:, None, None]
    utterance = jnp.where(step <= jnp.asarray(batch.frames)[own] // BLOCK, own, 0)
    tables = [(batch.own, Timetable(utterance, jnp.broadcast_to(step, utterance.shape)), advance)]
    if shared is not None:
        real = jnp.asarray(shared.utterance)[:, None]
        timetable = Timetable(*(real * table[:, None] for table in batch.shared))
        tables.append((shared, timetable, advance_quickly if scale <= _FLAT_SCALE else advance))

    count, orders = len(batch.frames), 1 if evidence.accuracy is None else 2
    sums = Sums(jnp.full((count, 2), -jnp.inf), jnp.zeros((count, 2)))
    slopes = Slopes(
        jnp.zeros((len(evidence.scores), 2, orders, BLOCK)),
        jnp.zeros((count, 2, orders, len(evidence.log_transitions))),
    )
    for table in tables:
        sweep = _Sweep(*table, batch, evidence)
        part, kept = sweep.forward()
        slopes = sweep.backward(part, kept, slopes, moves)
        sums = Sums(jnp.maximum(sums.log_total, part.log_total), sums.accuracy + part.accuracy)
    return sums, slopes


@jax.custom_vjp
def depending_on(
    inputs: Float[Array, "rows n"],
    sums: Sums,
    slopes: Float[Array, "rows 2 orders n"],
    utterance: Int[Array, " rows"],
) -> Sums:
    """`sums`, as a function also of `inputs`, whose derivatives the backward pass has found."""
    return sums


def _keep_slopes(inputs: Array, sums: Sums, slopes: Array, utterance: Array) -> tuple:
    return sums, (slopes, utterance)


def _pull_back(kept: tuple[Array, Array], cotangent: Sums) -> tuple:
    slopes, utterance = kept
    terms = (
        slopes[:, side, order] * cotangent[order][utterance, side, None]
        for side in range(2)
        for order in range(slopes.shape[2])
    )
    return sum(terms), cotangent, None, None


depending_on.defvjp(_keep_slopes, _pull_back)
