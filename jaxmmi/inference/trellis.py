"""Forward-backward over state graphs, a block of frames at a time.

α is stored only between blocks, where it is also normalised. The backward pass works out each
block's local posteriors again, so memory holds those of one block and no more.

A graph has one start state and one end state. Paths enter the end state on the frame after their
utterance's last and stay there. The caller arranges that through the scores: until then the end
state's column is NEVER, and from then on all the others are.

Two `Summation`s put their data on the trellis: `dense_sums.py` a network's scores, and
`graph_sums.py` a batch's tiles. Both get their derivatives from `differentiable_sums`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxmmi.inference.forward_backward import PathSums
from jaxmmi.inference.frame_scan import (
    NEVER,
    Alpha,
    Frames,
    Gamma,
    LocalPosteriors,
    TransitionCounts,
    WeightedGraph,
    backward,
    by_column,
    scan_frames,
)
from jaxmmi.inference.semirings import finite

Accumulator = TypeVar("Accumulator")


class LogLikelihoods(NamedTuple):
    """What the sums over paths are differentiated in, already multiplied by any scale."""

    scores: Float[Array, "..."]
    log_transitions: Float[Array, "..."]
    accuracy: Float[Array, "..."] | None = None  # of each score; it has no derivative


class TrellisPosteriors(NamedTuple):
    """The derivatives of the sums in the first two fields of `LogLikelihoods`."""

    scores: Float[Array, "..."]
    transitions: Any  # an array, which may be zeros or None unless transitions are counted


class Summation(Protocol):
    """One way to put graphs and scores on the trellis. It is hashable, and holds no arrays."""

    def fast(
        self, graphs: Any, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[Any, TrellisPosteriors]:
        """Compute the sums and the occupancies, in a way that need not be differentiable."""

    def in_logarithms(
        self, graphs: Any, likelihoods: LogLikelihoods, count_transitions: bool
    ) -> tuple[Any, TrellisPosteriors]:
        """Compute the same for autodiff, which needs logarithms and loops of a fixed length."""

    def change(
        self, graphs: Any, occupancies: TrellisPosteriors, scores: Array, transitions: Array | None
    ) -> Any:
        """Give the first-order change in the sums, for these changes in the likelihoods."""


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sums_and_occupancies(
    summation: Summation, count_transitions: bool, graphs: Any, likelihoods: LogLikelihoods
) -> tuple[Any, TrellisPosteriors]:
    """Sum over the paths, and find the occupancies. Autodiff gives the derivatives of both."""
    return summation.fast(graphs, likelihoods, count_transitions)


@sums_and_occupancies.defjvp
def _second_order(summation: Summation, count: bool, primals: tuple, tangents: tuple) -> tuple:
    plain = partial(summation.in_logarithms, primals[0], count_transitions=count)
    return jax.jvp(plain, primals[1:], tangents[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_sums(summation: Summation, graphs: Any, likelihoods: LogLikelihoods) -> Any:
    """Sum over the paths, with derivatives of any order in forward and reverse mode.

    The derivative of a log total in a score or a transition is its occupancy. So the first order
    takes one forward-backward pass, and autodiff goes through the recursions only for higher ones.
    """
    return sums_and_occupancies(summation, False, graphs, likelihoods)[0]


@partial(differentiable_sums.defjvp, symbolic_zeros=True)
def _first_order(summation: Summation, primals: tuple, tangents: tuple) -> tuple:
    graphs, likelihoods = primals
    scores, transitions, _ = tangents[1]
    count = not isinstance(transitions, SymbolicZero)
    sums, occupancies = sums_and_occupancies(summation, count, graphs, likelihoods)
    if isinstance(scores, SymbolicZero):
        scores = jnp.zeros_like(likelihoods.scores)
    # An impossible transition has a count of 0, but its tangent may be infinite.
    transitions = jnp.where(likelihoods.log_transitions < NEVER, 0, transitions) if count else None
    return sums, summation.change(graphs, occupancies, scores, transitions)


class Trellis(NamedTuple):
    """Disjoint graphs and the frames that go through them.

    At each step, each lane of each graph takes one block of some utterance.
    """

    graph: WeightedGraph
    owner: Int[Array, " states"]  # the graph that each state belongs to
    is_start: Bool[Array, " states"]
    is_end: Bool[Array, " states"]
    block: Int[Array, "steps graphs lanes"]  # its number within its utterance
    steps: int | Array  # how many to take; reverse-mode autodiff needs an int
    read: Callable[[Array], tuple[Frames, Frames | None]]  # a step's scores and accuracies
    with_accuracy: bool
    recursion: Callable[..., tuple[Alpha, LocalPosteriors]]  # `forward`, or a faster form

    def zeros(self, *shape: int) -> Array:
        """Make zeros for a loop to carry, which under `shard_map` vary as the scores do."""
        return jnp.zeros_like(self.read(jnp.int32(0))[0], shape=shape)


def forward_pass(trellis: Trellis) -> tuple[PathSums, Alpha]:
    """Find what each step adds to its utterance's sums, and the α with which each step begins.

    The sums are [steps, graphs, lanes]. With no path, a log total is below NEVER / 2.
    """
    steps, graphs, lanes = trellis.block.shape
    zeros = trellis.zeros(len(trellis.owner), lanes)
    initial = Alpha(
        jnp.where(trellis.is_start[:, None], zeros, NEVER), zeros if trellis.with_accuracy else None
    )

    def take_step(step: Array, carried: tuple) -> tuple:
        state, history = carried
        fresh = trellis.block[step][trellis.owner] == 0
        before = jax.tree.map(lambda new, old: jnp.where(fresh, new, old), initial, state)
        after, _ = trellis.recursion(trellis.graph, before, *trellis.read(step))
        # Only the end state is alive after the last block, so the gains add up to its values.
        after, gain = _normalised(after, trellis)
        return after, jax.tree.map(
            lambda all_, one: all_.at[step].set(one), history, (gain, before)
        )

    gains = PathSums(*trellis.zeros(2, steps, graphs, lanes))
    checkpoints = jax.tree.map(lambda part: trellis.zeros(steps, *part.shape), initial)
    return jax.lax.fori_loop(0, trellis.steps, take_step, (initial, (gains, checkpoints)))[1]


def _normalised(state: Alpha, trellis: Trellis) -> tuple[Alpha, PathSums]:
    """Take the values of each graph's best state out of α, and also give those values."""
    (alpha, mean), owner, graphs = state, trellis.owner, trellis.block.shape[1]

    def best(values: Array) -> Array:
        if graphs == 1:
            return values.max(axis=0, keepdims=True)
        return jax.ops.segment_max(values, owner, graphs)

    alive, top = alpha > NEVER / 2, best(alpha)
    alpha = jnp.where(alive, alpha - top[owner], NEVER)
    if mean is None:
        return Alpha(alpha, None), PathSums(top, jnp.zeros_like(top))
    level = finite(best(jnp.where(alpha == 0, mean, -jnp.inf)))
    return Alpha(alpha, jnp.where(alive, mean - level[owner], 0)), PathSums(top, level)


def backward_pass(
    trellis: Trellis,
    checkpoints: Alpha,
    ends: Bool[Array, "steps graphs lanes"],
    accumulate: Callable[[Accumulator, Array, Array, TransitionCounts | None], Accumulator],
    accumulator: Accumulator,
    count_transitions: bool,
) -> Accumulator:
    """Call `accumulate(accumulator, step, occupancy, counts)` for each step, from the last.

    `ends` marks the last block of each utterance that has a path. `occupancy` is [frames, columns,
    orders, lanes]. `counts` are summed over the block, and are None unless they are asked for.
    """
    graph, owner = trellis.graph, trellis.owner
    shape = 2 if trellis.with_accuracy else 1, trellis.block.shape[2]
    states, arcs = (trellis.zeros(len(each), *shape) for each in (owner, graph.arc_source))
    no_counts = TransitionCounts(states, states, arcs) if count_transitions else None

    def take_step(done: Array, carried: tuple[Gamma, Accumulator]) -> tuple[Gamma, Accumulator]:
        gamma, accumulator = carried
        step = trellis.steps - 1 - done
        scores, accuracy = trellis.read(step)
        before = jax.tree.map(lambda part: part[step], checkpoints)
        _, local = trellis.recursion(graph, before, scores, accuracy)

        def take_frame(carried: tuple, local: LocalPosteriors) -> tuple[tuple, Gamma]:
            gamma, total = carried
            earlier, counts = backward(graph, gamma, local)
            total = jax.tree.map(jnp.add, total, counts) if count_transitions else None
            return (earlier, total), by_column(graph, gamma, counts, local, scores.shape[1])

        gamma = gamma.at[:, 0].add(ends[step][owner] & trellis.is_end[:, None])
        (gamma, counts), occupancy = scan_frames(
            graph, take_frame, (gamma, no_counts), local, reverse=True
        )
        going_on = trellis.block[step][owner][:, None] > 0
        return jnp.where(going_on, gamma, 0), accumulate(accumulator, step, occupancy, counts)

    return jax.lax.fori_loop(0, trellis.steps, take_step, (states, accumulator))[1]
