"""Sums and maxima over the paths of a `Graph`, for the scores of any network."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.inference.dense_sums import dense_sums
from jaxmmi.inference.graph import Graph
from jaxmmi.inference.semirings import finite
from jaxmmi.models.acoustic import Tensor, is_traced

Result = TypeVar("Result")
Scores = Float[Tensor, "batch frames labels"]
Lengths = Int[Tensor, " batch"]


def log_total(scores: Scores, lengths: Lengths, graph: Graph) -> Float[Array, " batch"]:
    """Compute the log of the sum over a graph's paths, for each utterance.

        log Σ_paths exp(Σ_t (weight[arc_t] + scores[t, label[arc_t]]) + final[last state])

    Its gradient in `scores` is each label's posterior on each frame. With no path it is -inf, and
    its gradient is 0. It can be differentiated to any order, in the graph's weights too.

    Args:
        scores: [batch, frames, labels], log-likelihoods or any other log-scores, of any float
            type. Sums are in float32. What lies past an utterance's length is ignored.
        lengths: [batch], each utterance's number of frames.
        graph: One graph for all the utterances, or a `Graph.stack` of one for each.

    Raises:
        InputError: For a label outside the scores, a length past the frames, or a wrong shape.
            Where `jit` hides such a value, the utterance has no path, and `checkify` reports it.
    """
    return _on_any_mesh(_log_total, *_checked(scores, lengths, graph))


def lf_mmi_loss(
    scores: Scores, lengths: Lengths, numerators: Graph, denominator: Graph
) -> Float[Array, " batch"]:
    """Compute the lattice-free MMI loss of each utterance (Povey et al., 2016), to be minimised.

        log_total(scores, lengths, denominator) - log_total(scores, lengths, numerators)

    It is -log P(transcript | audio), and not negative, if the denominator holds each numerator's
    paths with the same weights. An utterance with no path through one of its graphs has a loss
    of +inf and a gradient of 0, so it does not spoil the gradient of a sum over the batch.

    The arguments are those of `log_total`. Either graph may be single or a stack.
    """
    return _on_any_mesh(_lf_mmi_loss, *_checked(scores, lengths, numerators, denominator))


class BestPath(NamedTuple):
    """Frames past an utterance's length hold -1, as do all those of one with no path."""

    score: Float[Array, " batch"]  # -inf with no path
    labels: Int[Array, "batch frames"]
    arcs: Int[Array, "batch frames"]  # indices into the graph's arrays


def best_path(scores: Scores, lengths: Lengths, graph: Graph) -> BestPath:
    """Find each utterance's best path, by the Viterbi algorithm. The arguments are `log_total`'s.

    The gradient of its `score` is 1 for the label taken on each frame.
    """
    return _on_any_mesh(_best_paths, *_checked(scores, lengths, graph))


def _on_any_mesh(function: Callable[..., Result], scores: Array, *others: Any) -> Result:
    """Call a function of a batch, and shard its results as the utterances of the scores are.

    The axes of `jax.make_mesh` are explicit by default, and every gather would then have to say how
    its result is sharded. This leaves that to the compiler.
    """
    sharding = jax.typeof(scores).sharding
    if not sharding.mesh.explicit_axes:
        return function(scores, *others)
    by_utterance = NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return _with_auto_axes(function, by_utterance)(scores, *others)


@cache
def _with_auto_axes(function: Callable, sharding: NamedSharding) -> Callable:
    return jax.jit(jax.sharding.auto_axes(function, out_sharding=sharding))


def _checked(scores: Any, lengths: Any, *graphs: Graph) -> tuple:
    """Give the arguments as arrays.

    Raises `InputError` for each fault that tracing does not hide.
    """
    scores = jnp.asarray(scores)
    lengths = jnp.asarray(lengths) if is_traced(lengths) else np.asarray(lengths)
    if scores.ndim != 3 or not scores.size:
        raise InputError(
            f"scores must be [batch, frames, labels], but their shape is {scores.shape}"
        )
    batch, frames, labels = scores.shape
    if lengths.shape != (batch,) or not jnp.issubdtype(lengths.dtype, jnp.integer):
        raise InputError(
            f"lengths must be {batch} integers, one for each utterance, but they are"
            f" {lengths.dtype} of shape {lengths.shape}"
        )
    if not is_traced(lengths) and (bad := (lengths < 0) | (lengths > frames)).any():
        raise InputError(
            f"utterance {bad.argmax()} has length {lengths[bad.argmax()]}, but the scores have"
            f" {frames} frames"
        )
    for graph in graphs:
        if not isinstance(graph, Graph):
            raise InputError(f"expected a Graph, not a {type(graph).__name__}: see Graph.stack")
        if graph.source.shape[:-1] not in ((), (batch,)):
            stacked = " by ".join(map(str, graph.source.shape[:-1]))
            raise InputError(
                f"the stack has {stacked} graphs, but the batch has {batch} utterances"
            )
        largest = graph.labels_needed - 1
        if not is_traced(graph.label):
            largest = np.asarray(graph.label).max(initial=0)
        if largest >= labels:
            raise InputError(
                f"the graph has label {largest}, but the scores have only labels 0 to {labels - 1}"
            )
    return scores, lengths.astype(np.int32), *graphs


def _guarded(scores: Array, lengths: Array, graph: Graph) -> tuple[Array, Graph]:
    """Make traced faults harmless: indices are clipped, and their utterances get a length that no
    path has."""
    _, frames, labels = scores.shape
    indices = graph.source, graph.target, graph.label
    sizes = graph.num_states, graph.num_states, labels
    clipped = tuple(jnp.clip(each, 0, size - 1) for each, size in zip(indices, sizes, strict=True))
    in_range = (jnp.stack(indices) == jnp.stack(clipped)).all(axis=(0, -1))
    fits = (lengths >= 0) & (lengths <= frames)
    checkify.debug_check(
        in_range.all(), "a label is outside the scores, or a state outside its graph"
    )
    checkify.debug_check(fits.all(), "a length is negative, or past the frames of the scores")
    graph = eqx.tree_at(lambda graph: (graph.source, graph.target, graph.label), graph, clipped)
    return jnp.where(in_range & fits, lengths, frames + 1), graph


def _centred(scores: Array, lengths: Array) -> tuple[Array, Float[Array, " batch"]]:
    """Take each frame's best score out, in float32, and also give the sum of those bests.

    Every path takes one score from each frame, so this shifts all alike, and keeps the sums small.
    """
    within = jnp.arange(scores.shape[1]) < lengths[:, None]
    scores = jnp.where(within[..., None], scores.astype(jnp.float32), 0)
    best = finite(jax.lax.stop_gradient(scores).max(axis=2))
    return scores - best[..., None], best.sum(axis=1)


@jax.jit
def _log_total(scores: Array, lengths: Array, graph: Graph) -> Array:
    scores, offset = _centred(scores, lengths)
    return dense_sums(scores, *_guarded(scores, lengths, graph)) + offset


@jax.jit
def _lf_mmi_loss(scores: Array, lengths: Array, numerators: Graph, denominator: Graph) -> Array:
    scores, offset = _centred(scores, lengths)
    reference, everything = (
        dense_sums(scores, *_guarded(scores, lengths, graph)) for graph in (numerators, denominator)
    )
    found = (reference > -jnp.inf) & (everything > -jnp.inf)
    loss = jnp.where(found, everything, jnp.inf) - jnp.where(found, reference, 0)
    # The offset cancels. A network that gives NaN must not pass for an utterance with no path.
    return jnp.where(jnp.isfinite(offset), loss, jnp.nan)


@jax.jit
def _best_paths(scores: Array, lengths: Array, graph: Graph) -> BestPath:
    scores, offset = _centred(scores, lengths)
    lengths, graph = _guarded(scores, lengths, graph)
    axis = None if graph.source.ndim == 1 else 0
    path = jax.vmap(_best_path, (0, 0, axis))(scores, lengths, graph)
    return path._replace(score=path.score + offset)


def _best_path(scores: Float[Array, "frames labels"], length: Array, graph: Graph) -> BestPath:
    # One more arc, which no path can take, stands for none. Its index is both `last` and NONE.
    last, states, time = graph.num_arcs, graph.num_states, jnp.arange(len(scores))
    source, target, label = (jnp.append(x, 0) for x in (graph.source, graph.target, graph.label))
    weight = jnp.append(jnp.float32(graph.weight), -jnp.inf)

    def extend(best: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        arriving = jax.lax.stop_gradient(best[source] + weight + frame[0][label])
        top = jax.ops.segment_max(arriving, target, states)
        winners = jnp.where(arriving == top[target], jnp.arange(last + 1), last)
        arc = jnp.full(states, last).at[target].min(winners)
        return jnp.where(frame[1] < length, top - finite(top.max()), best), arc

    def trace_back(state: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        arc = jnp.where(found & (frame[1] < length), frame[0][state], NONE)
        return jnp.where(arc == NONE, state, source[arc]), arc

    start = jnp.full_like(scores, -jnp.inf, shape=(states,)).at[0].set(0)
    best, back_pointers = jax.lax.scan(extend, start, (scores, time))
    end = jnp.argmax(best + graph.final)
    found = (best[end] + graph.final[end] > -jnp.inf) & (length <= len(scores))
    _, arcs = jax.lax.scan(trace_back, end, (back_pointers, time), reverse=True)
    taken = arcs != NONE
    score = jnp.where(taken, weight[arcs] + scores[time, label[arcs]], 0).sum() + graph.final[end]
    return BestPath(jnp.where(found, score, -jnp.inf), jnp.where(taken, label[arcs], NONE), arcs)
