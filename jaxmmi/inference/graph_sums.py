"""The totals and posteriors of a `GraphBatch`: its layout on the trellis, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.batch import (
    BLOCK,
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
    Counts,
    Frames,
    WeightedGraph,
    floored,
    forward,
    forward_rescaled,
)
from jaxmmi.inference.trellis import Trellis, backward_pass, forward_pass
from jaxmmi.models.acoustic import Tensor

# Up to this scale, probabilities hold all the paths within 1,200 of the best in log-likelihood.
# That is enough in a recognition graph, where the best path so far can always be finished.
_FLAT_SCALE = 0.1


class LogLikelihoods(NamedTuple):
    """What the model gives the graphs, already multiplied by the acoustic scale."""

    scores: Float[Array, "strips BLOCK"]
    accuracy: Float[Array, "strips BLOCK"] | None
    log_transitions: Float[Array, " transitions"]


class Gradients(NamedTuple):
    """The derivatives of each side's `PathSums`. The second order is the accuracy's, if any."""

    scores: Float[Array, "strips 2 orders BLOCK"]
    transitions: Float[Array, "utterances 2 orders transitions"]


def _weighted(graphs: PackedGraphs, log_transitions: Float[Array, " transitions"]) -> WeightedGraph:
    """The graphs with a model's transition probabilities in their weights."""

    def weight(fixed: Tensor | float, transition: Tensor) -> Array:
        return floored(log_transitions.at[0].set(0)[transition] + fixed)[:, None]

    origin = jnp.where(graphs.junction > 0, len(graphs.column) + graphs.junction, graphs.source)
    return WeightedGraph(
        column=jnp.uint32(graphs.column),
        origin=jnp.uint32(origin),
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
        self, recursion: Callable, gradients: Gradients, transitions: bool, skip_padding: bool
    ) -> tuple[PathSums, Gradients]:
        """These graphs' sums, and `gradients` with theirs added."""
        place = jnp.arange(len(self.owner)) - self.graphs.start[self.owner]
        used = (self.utterance > 0).any(axis=(1, 2))
        trellis = Trellis(
            graph=_weighted(self.graphs, self.likelihoods.log_transitions),
            owner=self.owner,
            is_start=(place == 0) & (self.owner > 0),
            is_end=place == 1,
            block=self.block,
            steps=used.sum() if skip_padding else len(used),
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
        return sums, backward_pass(trellis, checkpoints, ends, self._add, gradients, transitions)

    def _by_side(self, values: Float[Array, "steps graphs lanes"]) -> Float[Array, "utterances 2"]:
        return jnp.zeros((len(self.batch.frames), 2)).at[self.utterance, self.side].add(values)

    def _strips(self, step: Array) -> tuple[Int[Array, "columns lanes"], Bool[Array, "... BLOCK"]]:
        """Where each column's scores are, or else 0, and which frames are the utterance's."""
        batch, graph, slot = self.batch, self.graphs.column_graph, self.graphs.column_slot[:, None]
        utterance, block = self.utterance[step][graph], self.block[step][graph]
        strip = batch.first_strip[utterance] + block * batch.strips[utterance] + slot - FIRST_SLOT
        within = jnp.arange(BLOCK) < (batch.frames[utterance] - BLOCK * block)[..., None]
        return jnp.uint32(jnp.where(within[..., 0] & (slot >= FIRST_SLOT), strip, 0)), within

    def _read(self, step: Array) -> tuple[Frames, Frames | None]:
        """Once an utterance is over, only the end state emits; until then it cannot."""
        strip, within = self._strips(step)
        scores, accuracy, _ = self.likelihoods
        slot = self.graphs.column_slot[:, None, None]
        real = within & (slot >= FIRST_SLOT)
        ended = jnp.where(~within & (slot == END_SLOT), 0, NEVER)
        scores = jnp.where(real, floored(scores[strip]), ended)
        accuracy = None if accuracy is None else jnp.where(real, accuracy[strip], 0)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (scores, accuracy))

    def _add(
        self, gradients: Gradients, step: Array, occupancy: Array, counts: Counts | None
    ) -> Gradients:
        """Add one step's occupancies to their strips, and its counts to their transitions."""
        graphs = self.graphs
        cells = self._strips(step)[0], self.side[graphs.column_graph]
        scores = gradients.scores.at[cells].add(occupancy.transpose(1, 3, 2, 0))
        if counts is None:
            return gradients._replace(scores=scores)
        owner = jnp.concatenate([self.owner, self.owner, self.owner[graphs.arc_source]])
        transition = jnp.concatenate([graphs.self_loop, graphs.transition, graphs.arc_transition])[
            :, None
        ]
        where = self.utterance[step][owner], self.side[owner], slice(None), transition
        counted = jnp.concatenate(jax.tree.leaves(counts)).swapaxes(1, 2)
        return Gradients(scores, gradients.transitions.at[where].add(counted).at[..., 0].set(0))


def _forward_backward(
    batch: GraphBatch,
    shared: PackedGraphs | None,
    likelihoods: LogLikelihoods,
    rescaled: bool,
    transitions: bool,
    skip_padding: bool,
) -> tuple[PathSums, Gradients]:
    own = jnp.asarray(batch.own.utterance)[:, None]
    step = jnp.arange(len(batch.steps))[:, None, None]
    utterance = jnp.where(step <= jnp.asarray(batch.frames)[own] // BLOCK, own, 0)
    tables = [(batch.own, Schedule(utterance, jnp.broadcast_to(step, utterance.shape)), forward)]
    if shared is not None:
        real = jnp.asarray(shared.utterance)[:, None]
        schedule = Schedule(*(real * table[:, None] for table in batch.shared))
        tables.append((shared, schedule, forward_rescaled if rescaled else forward))

    count, orders = len(batch.frames), 1 if likelihoods.accuracy is None else 2
    sums = PathSums(jnp.full((count, 2), -jnp.inf), jnp.zeros((count, 2)))
    gradients = Gradients(
        jnp.zeros((len(likelihoods.scores), 2, orders, BLOCK)),
        jnp.zeros((count, 2, orders, len(likelihoods.log_transitions))),
    )
    for graphs, schedule, recursion in tables:
        scheduled = _Scheduled(graphs, schedule, batch, likelihoods)
        part, gradients = scheduled.run(recursion, gradients, transitions, skip_padding)
        log_total = jnp.where(part.log_total == -jnp.inf, sums.log_total, part.log_total)
        sums = PathSums(log_total, sums.accuracy + part.accuracy)
    return sums, gradients


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _sums_and_gradients(
    batch: GraphBatch,
    shared: PackedGraphs | None,
    likelihoods: LogLikelihoods,
    rescaled: bool,
    transitions: bool,
) -> tuple[PathSums, Gradients]:
    return _forward_backward(batch, shared, likelihoods, rescaled, transitions, skip_padding=True)


@_sums_and_gradients.defjvp
def _second_order(rescaled: bool, transitions: bool, primals: tuple, tangents: tuple) -> tuple:
    """Autodiff needs logarithms, which are never 0, and loops of a fixed length."""
    batch, shared, likelihoods = primals
    plain = partial(
        _forward_backward,
        batch,
        shared,
        rescaled=False,
        transitions=transitions,
        skip_padding=False,
    )
    return jax.jvp(plain, (likelihoods,), (tangents[2],))


def sums_and_gradients(
    batch: GraphBatch,
    shared: PackedGraphs | None,
    likelihoods: LogLikelihoods,
    scale: float | Array,
    transitions: bool,
) -> tuple[PathSums, Gradients]:
    """Sum over the paths of each utterance's numerator and competitors, and find the posteriors.

    A `shared` graph takes the place of every utterance's competitors. `scale` is what the
    likelihoods have been multiplied by: a small one that is not traced allows a faster recursion.
    The gradients in the transitions are left at 0 unless `transitions` is set.
    """
    return _sums_and_gradients(batch, shared, likelihoods, _is_flat(scale), transitions)


def _is_flat(scale: float | Array) -> bool:
    return not isinstance(scale, jax.core.Tracer) and bool(scale <= _FLAT_SCALE)


def graph_sums(
    batch: GraphBatch,
    shared: PackedGraphs | None,
    likelihoods: LogLikelihoods,
    scale: float | Array,
) -> PathSums:
    """The sums of `sums_and_gradients`. They can be differentiated to any order, in forward or
    reverse mode, in the scores and the transitions."""
    return _graph_sums(batch, shared, likelihoods, _is_flat(scale))


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _graph_sums(
    batch: GraphBatch, shared: PackedGraphs | None, likelihoods: LogLikelihoods, rescaled: bool
) -> PathSums:
    return _sums_and_gradients(batch, shared, likelihoods, rescaled, False)[0]


@_graph_sums.defjvp
def _first_order(rescaled: bool, primals: tuple, tangents: tuple) -> tuple[PathSums, PathSums]:
    batch, shared, likelihoods = primals
    sums, gradients = _sums_and_gradients(batch, shared, likelihoods, rescaled, True)
    count = len(batch.frames)
    scores = _change(tangents[2].scores, gradients.scores, strip_utterances(batch), count)
    # An impossible transition has a count of 0, but its tangent may be infinite.
    tangent = jnp.where(likelihoods.log_transitions < NEVER, 0, tangents[2].log_transitions)
    transitions = _change(tangent[None], gradients.transitions, jnp.arange(count), count)
    return sums, jax.tree.map(jnp.add, scores, transitions)


def strip_utterances(batch: GraphBatch) -> Int[Array, " strips"]:
    """The utterance that each row of the scores belongs to. Row 0 is the dummy utterance's."""
    return jnp.repeat(jnp.asarray(batch.utterance)[batch.tiles.block, 0], TILE_STATES)


def _change(
    tangent: Float[Array, "#rows n"],
    gradients: Float[Array, "rows 2 orders n"],
    utterance: Int[Array, " rows"],
    count: int,
) -> PathSums:
    """The first-order change in each utterance's sums. Term by term, so that the transpose is one
    pass over the gradients."""

    def term(side: int, order: int) -> Array:
        if order >= gradients.shape[2]:
            return jnp.zeros(count)
        return jax.ops.segment_sum(
            (gradients[:, side, order] * tangent).sum(axis=1), utterance, count
        )

    return PathSums(*(jnp.stack([term(0, order), term(1, order)], axis=1) for order in range(2)))


@jax.custom_jvp
def linearised(
    inputs: Float[Array, "rows n"],
    sums: PathSums,
    gradients: Float[Array, "rows 2 orders n"],
    utterance: Int[Array, " rows"],
) -> PathSums:
    """`sums`, as a function of `inputs` with the given first derivatives.

    It lets a caller take several vector-Jacobian products from one forward-backward pass.
    `gradients` is a field of `Gradients`, and `utterance` says whose each of its rows is.
    """
    return sums


@linearised.defjvp
def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple[PathSums, PathSums]:
    _, sums, gradients, utterance = primals
    return sums, _change(tangents[0], gradients, utterance, len(sums.log_total))
