"""`log_total`, `lf_mmi_loss` and `best_path`, against enumeration, a textbook recursion in float64,
finite differences and optax."""

import re
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from scipy.special import logsumexp

from jaxmmi import Graph, InputError, best_path, ctc_graph, lf_mmi_loss, log_total
from jaxmmi.inference import dense_sums

LABELS = 4
jit = eqx.filter_jit(compiler_options={"xla_backend_optimization_level": 0})


def random_graph(seed, states=3, arcs=7, labels=LABELS):
    random = np.random.default_rng(seed)
    source, target = random.integers(states, size=(2, arcs))
    source[:states] = np.arange(states)
    final = np.r_[random.normal(size=states - 1), -np.inf]
    label, weight = random.integers(labels, size=arcs), random.normal(size=arcs)
    return Graph.from_arcs(source, target, label, weight, final)


def phone_like_graph(states=24, arcs=300):
    """Each state has one label for the arcs that enter it, and another for its self-loop."""
    graph, state = random_graph(0, states, arcs), np.arange(states)
    source, target = np.r_[graph.source, state], np.r_[graph.target, state]
    label = np.r_[graph.target % LABELS, (state + 1) % LABELS]
    return Graph.from_arcs(source, target, label, np.r_[graph.weight, -state / 9], graph.final)


def random_scores(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def listed_paths(scores, graph):
    """The score of each sequence of arcs that is a path."""
    found = {}
    for arcs in product(range(graph.num_arcs), repeat=len(scores)):
        states = [0, *graph.target[list(arcs)]]
        if list(graph.source[list(arcs)]) == states[:-1]:
            steps = (graph.weight[a] + scores[t, graph.label[a]] for t, a in enumerate(arcs))
            found[arcs] = sum(map(float, steps)) + graph.final[states[-1]]
    return found


def textbook(scores, lengths, graph):
    totals = []
    for frames, length in zip(np.asarray(scores, float), lengths, strict=True):
        alpha = np.r_[0, np.full(graph.num_states - 1, -np.inf)]
        for frame in frames[:length]:
            arriving = alpha[graph.source] + graph.weight + frame[graph.label]
            alpha = np.full_like(alpha, -np.inf)
            np.logaddexp.at(alpha, graph.target, arriving)
        totals.append(logsumexp(alpha + graph.final))
    return np.array(totals)


def difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@jit
def with_posteriors(scores, lengths, graph):
    totals, vjp = jax.vjp(lambda scores: log_total(scores, lengths, graph), scores)
    return totals, vjp(jnp.ones_like(totals))[0]


LENGTHS, SCORES = np.array([5, 0, 1, 3]), random_scores(4, 5, LABELS)
GRAPHS = [random_graph(seed, arcs=7 - seed % 2) for seed in range(4)]
STACK, DENSE = Graph.stack(GRAPHS), phone_like_graph()
LONG_LENGTHS, LONG = np.array([40, 0, 15, 16, 32]), random_scores(5, 40, LABELS)


@pytest.mark.parametrize("stacked", [False, True])
def test_totals_posteriors_and_best_paths_equal_enumeration(stacked):
    graph, graphs = (STACK, GRAPHS) if stacked else (GRAPHS[0], GRAPHS[:1] * 4)
    scores = np.where(np.arange(5)[:, None] < LENGTHS[:, None, None], SCORES, np.nan)
    scores[0, 1, 2] = -np.inf
    totals, posteriors = with_posteriors(scores, LENGTHS, graph)
    best = jit(best_path)(scores, LENGTHS, graph)
    for n, length in enumerate(LENGTHS):
        paths = listed_paths(scores[n, :length], graphs[n])
        total, expected = logsumexp(list(paths.values())), np.zeros((5, LABELS))
        for arcs, score in paths.items():
            expected[np.arange(length), graphs[n].label[list(arcs)]] += np.exp(score - total)
        assert totals[n] == pytest.approx(total, abs=1e-5)
        np.testing.assert_allclose(posteriors[n], expected, atol=1e-6)
        arcs, padding = best.arcs[n, :length].tolist(), [-1] * (5 - length)
        assert best.score[n] == pytest.approx(max(paths.values()), abs=1e-5)
        assert best.score[n] == pytest.approx(paths[tuple(arcs)], abs=1e-5)
        assert best.labels[n].tolist() == [*graphs[n].label[arcs], *padding]


@pytest.mark.parametrize("spread", [1, 300])
@pytest.mark.parametrize("graph", [DENSE, random_graph(1, 24, 300)], ids=["by state", "by arc"])
def test_dense_graphs_are_exact_at_any_spread_of_scores(graph, spread):
    assert graph.is_dense and (graph.layout is not None) == (graph is DENSE)
    scores, direction = spread * LONG, random_scores(*LONG.shape, seed=1).astype(float)
    totals, posteriors = with_posteriors(scores, LONG_LENGTHS, graph)
    assert totals == pytest.approx(textbook(scores, LONG_LENGTHS, graph), rel=2e-6, abs=2e-5)
    slopes = difference(lambda step: textbook(scores + step * direction, LONG_LENGTHS, graph))
    assert (posteriors * direction).sum(axis=(1, 2)) == pytest.approx(slopes, abs=2e-4)


def test_a_path_that_probabilities_would_lose_is_found():
    """Only the last state is final, and its self-loop falls 5 nats a frame behind the others."""
    last = DENSE.num_states - 1
    own_loop = np.arange(DENSE.num_arcs) == DENSE.num_arcs - 1
    into = (DENSE.target == last) & (DENSE.source != 0) & ~own_loop
    weight = np.where(into | (DENSE.target == 0), -np.inf, np.where(own_loop, -5, DENSE.weight))
    final = np.where(np.arange(last + 1) == last, 0, -np.inf)
    graph = eqx.tree_at(
        lambda g: (g.weight, g.final), DENSE, tuple(map(np.float32, (weight, final)))
    )
    expected = textbook(LONG, LONG_LENGTHS, graph)
    assert -np.inf < expected[0] < textbook(LONG, LONG_LENGTHS, DENSE)[0] - 200
    assert with_posteriors(LONG, LONG_LENGTHS, graph)[0] == pytest.approx(expected, rel=2e-6)


def test_ordinary_scores_and_empty_utterances_need_no_logarithms(monkeypatch):
    real = dense_sums._forward_backward

    def spoiled(arcs, inputs, states, count_arcs, *recursion):
        totals, gradients = real(arcs, inputs, states, count_arcs, *recursion)
        return totals if recursion else totals * np.nan, gradients

    monkeypatch.setattr(dense_sums, "_forward_backward", spoiled)
    scores = 5 * LONG - 20
    totals = jit(dense_sums.dense_sums)(scores, LONG_LENGTHS, DENSE)
    assert totals == pytest.approx(textbook(scores, LONG_LENGTHS, DENSE), rel=2e-6)


def test_ctc_equals_optax_on_a_thousand_frames():
    random, logits = np.random.default_rng(0), 2 * random_scores(3, 1000, 12)
    labels, counts, lengths = (
        random.integers(1, 12, (3, 150)),
        [150, 7, 0],
        np.array([1000, 990, 5]),
    )
    graph = Graph.stack(ctc_graph(row[:n]) for row, n in zip(labels, counts, strict=True))
    totals, posteriors = with_posteriors(jax.nn.log_softmax(logits), lengths, graph)

    def reference(logits):
        gaps = np.arange(1000) >= lengths[:, None], np.arange(150) >= np.c_[counts]
        losses = optax.ctc_loss(logits, gaps[0] * 1.0, labels, gaps[1] * 1.0)
        return losses.sum(), losses

    with jax.enable_x64():
        gradient, losses = map(
            np.asarray, jit(jax.grad(reference, has_aux=True))(np.float64(logits))
        )
    assert -totals == pytest.approx(losses, rel=1e-6)
    ours = jax.nn.softmax(logits) * posteriors.sum(axis=2, keepdims=True) - posteriors
    np.testing.assert_allclose(ours, gradient, atol=3e-4)


@pytest.mark.parametrize("graph", [GRAPHS[0], DENSE], ids=["forward mode", "reverse mode"])
def test_two_derivatives_in_scores_and_weights_equal_finite_differences(graph):
    """At equal scores, where a maximum has ties, and with -inf among scores and weights."""
    scores = np.zeros_like(SCORES)
    scores[0, 2, 1] = -np.inf
    point = scores, graph.weight, graph.final
    direction = [random_scores(*each.shape, seed=2).astype(float) for each in point]

    def total(step, function=log_total):
        scores, *weights = (at + step * way for at, way in zip(point, direction, strict=True))
        moved = eqx.tree_at(lambda graph: (graph.weight, graph.final), graph, tuple(weights))
        return function(scores, LENGTHS, moved) @ np.arange(1.0, 5)

    def slope(step):
        return difference(lambda more: total(step + more, textbook))

    if graph is DENSE:
        found = jit(lambda: (jax.grad(total)(0.0), jax.grad(jax.grad(total))(0.0)))()
    else:
        found = jit(lambda: jax.jvp(jax.jacfwd(total), (0.0,), (1.0,)))()
    assert found == pytest.approx((slope(0), difference(slope, 1e-3)), rel=1e-4)


@jit
def loss_and_gradient(scores, lengths, numerators):
    def loss(scores):
        losses = lf_mmi_loss(scores, lengths, numerators, GRAPHS[0])
        return losses.sum(), losses

    return jax.grad(loss, has_aux=True)(scores)[::-1]


NO_ARCS = Graph.from_arcs([], [], [], [], [-np.inf])
NUMERATORS = Graph.stack([GRAPHS[1], NO_ARCS, ctc_graph([1, 2]), GRAPHS[2]], states=5, arcs=12)


def test_no_path_gives_infinity_and_no_gradient_with_bfloat16_scores():
    scores = jnp.asarray(SCORES, jnp.bfloat16)
    losses, gradient = loss_and_gradient(scores, LENGTHS, NUMERATORS)
    assert (losses.dtype, gradient.dtype) == (jnp.float32, jnp.bfloat16)
    expected = textbook(scores, LENGTHS, GRAPHS[0]) - [
        textbook(scores, LENGTHS, GRAPHS[1])[0],
        -np.inf,
        -np.inf,
        textbook(scores, LENGTHS, GRAPHS[2])[3],
    ]
    assert losses == pytest.approx(expected, abs=1e-5)
    assert not gradient[1:3].any() and gradient[0].any() and jnp.isfinite(gradient).all()
    # A frame on which nothing is possible leaves no path, and NaN from a network is not hidden.
    scores = scores.at[0, 2].set(-np.inf).at[3, 0, 0].set(np.nan)
    losses, gradient = loss_and_gradient(scores, LENGTHS, NUMERATORS)
    assert losses[0] == np.inf and not gradient[:3].any() and np.isnan(losses[3])


def test_no_best_path_and_a_graph_with_no_arcs():
    best = jit(best_path)(SCORES, LENGTHS, Graph.stack([NO_ARCS] * 4))
    assert (best.score == -np.inf).all() and (best.labels == -1).all() and (best.arcs == -1).all()


def test_vmap_and_pmap_over_scores_and_graphs():
    def split(array):
        return array.reshape(1, 2, 2, *array.shape[1:])

    def loss(scores, lengths, numerators, denominator):
        return lf_mmi_loss(scores, lengths, numerators, denominator).sum()

    axes = 0, 0, 0, None
    mapped = jax.pmap(jax.vmap(jax.value_and_grad(loss), axes), in_axes=axes)
    losses, gradient = mapped(*jax.tree.map(split, (SCORES, LENGTHS, STACK)), DENSE)
    own, posteriors = with_posteriors(SCORES, LENGTHS, STACK)
    expected = (textbook(SCORES, LENGTHS, DENSE) - np.asarray(own)).reshape(2, 2).sum(axis=1)
    assert losses[0] == pytest.approx(expected, abs=1e-4)
    occupancy = (gradient.reshape(SCORES.shape) + posteriors).sum(axis=2)
    np.testing.assert_allclose(occupancy, np.arange(5) < LENGTHS[:, None], atol=1e-5)


def test_shard_map_accepts_the_loops():
    def step(scores, lengths, numerators, denominator):
        gradient = jax.grad(lambda x: lf_mmi_loss(x, lengths, numerators, denominator).sum())(
            scores
        )
        return gradient, best_path(scores, lengths, denominator).labels

    mesh, split = jax.sharding.AbstractMesh((2,), ("devices",)), jax.P("devices")
    mapped = jax.shard_map(
        step, mesh=mesh, in_specs=(split, split, split, jax.P()), out_specs=split
    )
    shapes = jax.eval_shape(mapped, SCORES, LENGTHS, STACK, DENSE)
    assert [each.shape for each in shapes] == [SCORES.shape, SCORES.shape[:2]]


def test_a_graph_may_be_made_of_traced_arrays_under_x64():
    @jit
    def total(*arrays):
        return log_total(np.float64(SCORES), LENGTHS, Graph.from_arcs(*arrays))

    with jax.enable_x64():
        totals = np.asarray(total(*jax.tree.leaves(DENSE)[:5]))
    assert totals == pytest.approx(textbook(SCORES, LENGTHS, DENSE), abs=2e-5)


def test_it_lowers_for_accelerators_and_keeps_no_array_of_arcs_by_frames():
    graph, frames = phone_like_graph(50, 5000), 1000

    def step(scores, lengths, numerators, graph):
        gradient = jax.grad(lambda x: lf_mmi_loss(x, lengths, numerators, graph).sum())(scores)
        return gradient, tuple(best_path(scores, lengths, graph))

    leaves, tree = jax.tree.flatten((np.zeros((4, frames, LABELS), "f"), LENGTHS, STACK, graph))
    flat = jax.jit(lambda leaves: step(*jax.tree.unflatten(tree, leaves)))
    text = jax.export.export(flat, platforms=("tpu", "cuda"))(leaves).mlir_module()
    assert not re.search(r"[x<]f64>|callback|stablehlo\.dot", text)
    shapes = set(re.findall(r"tensor<([\dx]+)x\w+>", text))
    largest = max(np.prod(list(map(int, shape.split("x")))) for shape in shapes)
    assert largest <= 1.1 * len(LENGTHS) * graph.num_states * frames


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: log_total(SCORES[..., :2], LENGTHS, STACK), "label 3, but .* 0 to 1"),
        (lambda: jit(best_path)(SCORES[..., :2], LENGTHS, DENSE), "label 3, but .* 0 to 1"),
        (lambda: log_total(SCORES, LENGTHS + 1, STACK), "utterance 0 has length 6, .* 5 frames"),
        (lambda: log_total(SCORES, LENGTHS - 1, STACK), "utterance 1 has length -1"),
        (lambda: log_total(SCORES, LENGTHS / 3, STACK), "4 integers"),
        (lambda: log_total(SCORES[0], LENGTHS, STACK), r"\[batch, frames, labels\]"),
        (lambda: log_total(SCORES[:2], LENGTHS[:2], STACK), "4 graphs, but .* 2 utterances"),
        (lambda: lf_mmi_loss(SCORES, LENGTHS, GRAPHS, DENSE), "not a list: see Graph.stack"),
        (lambda: Graph.stack([NO_ARCS, DENSE], states=20), "graph 1 has 24 states, more than"),
        (lambda: Graph.stack(GRAPHS, arcs=6), "graph 0 has 7 arcs, more than arcs=6"),
        (lambda: Graph.stack([STACK]), "not stacks"),
        (lambda: Graph.from_arcs([0], [2], [0], [0], [0, 0]), "arc 0 has target 2, .* 2 states"),
        (lambda: Graph.from_arcs([0], [0], [-1], [0], [0]), r"label\[0\] is -1"),
        (lambda: Graph.from_arcs([0], [0], [0.5], [0], [0]), "label must hold integers"),
        (lambda: Graph.from_arcs([0], [0], [0], [np.nan], [0]), r"weight\[0\] is nan"),
        (lambda: Graph.from_arcs([0], [0, 0], [0], [0], [0]), "differ in length"),
        (lambda: Graph.from_arcs([], [], [], [], []), "final is empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_faults_that_jit_hides_leave_no_path_and_checkify_names_them():
    checked, padded = jit(checkify.checkify(log_total)), Graph.stack(GRAPHS, arcs=7)
    error, totals = checked(SCORES, LENGTHS + [1, 0, 0, 0], padded)
    assert "a length" in error.get() and np.isinf(totals).tolist() == [True, False, False, False]
    label = padded.label + np.int32([[0], [0], [0], [LABELS]])
    error, totals = checked(SCORES, LENGTHS, eqx.tree_at(lambda g: g.label, padded, label))
    assert "a label" in error.get() and np.isinf(totals).tolist() == [False, False, False, True]
