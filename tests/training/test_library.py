"""The public functions on tiny lattices, against enumeration, plain α/β and finite differences."""

import runpy
from dataclasses import replace
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import KAPPA, SCALES, Enumerated, lattice_case, random_utterance
from scipy.special import softmax
from tiny_lattices import all_paths
from tiny_models import HMMS, random_model, state_scores

import jaxmmi
from jaxmmi import criteria, updates
from jaxmmi.inference.plain import hmm_forward_backward, lattice_forward_backward
from jaxmmi.speech.lattices.accuracy import arcs_of
from jaxmmi.speech.lattices.lattice import arc_scores, graph_scores

EXAMPLES = Path(__file__).resolve().parents[2] / "docs/examples"
FrameRejection = runpy.run_path(EXAMPLES / "frame_rejection.py")["FrameRejection"]
WordMBR = runpy.run_path(EXAMPLES / "word_mbr.py")["WordMBR"]

MODEL, UTTERANCES = random_model(3), [random_utterance(seed) for seed in (3, 4)]
MMI = criteria.mmi()


def examples(stride=1):
    return [
        jaxmmi.Example(frames.repeat(stride, 0), *pair, HMMS, SCALES, f"ü{n}", "ab"[n], stride)
        for n, (frames, pair) in enumerate(UTTERANCES)
    ]


BATCH = jaxmmi.pack(examples(), WordMBR())


def enumerated(model=MODEL):
    return [Enumerated(lattice_case(MMI), model, *utterance) for utterance in UTTERANCES]


def listed_mmi(model):
    return sum(truth.numerator - truth.denominator for truth in enumerated(model))


def gradient_from(statistics, model):
    """κ (numerator - denominator) is the gradient in the prepared model."""
    difference = jax.tree.map(lambda a, b: KAPPA * (a - b), *statistics.accumulators[:2])
    return eqx.filter_vjp(lambda each: each.prepared(), model)[1](difference)[0]


def test_a_batch_knows_its_utterances_after_padding_and_tracing():
    small, _ = jaxmmi.pad_batches([jaxmmi.pack(examples()[:1]), jaxmmi.pack(examples())])
    assert (BATCH.utterances, BATCH.speakers) == (["ü0", "ü1"], ["a", "b"])
    assert jax.jit(lambda batch: batch)(small).utterances == ["ü0"]


def plain_posteriors(lattice, frames):
    """The states' and the arcs', from the plain forward-backward within and between phones."""
    scores, within = state_scores(MODEL, frames), []
    weights = KAPPA * graph_scores(lattice, SCALES)
    for arc in np.flatnonzero(lattice.hmm >= 0):
        hmm, span = (
            lattice.hmm[arc],
            slice(*lattice.time[[lattice.source[arc], lattice.target[arc]]]),
        )
        with np.errstate(divide="ignore"):
            log_transitions = np.log(MODEL.transitions[HMMS.transition[hmm]])
        total, gamma = jax.jit(hmm_forward_backward)(
            log_transitions, scores[span, HMMS.states[hmm]]
        )
        weights[arc] += KAPPA * total
        within.append((arc, span, HMMS.states[hmm], np.asarray(gamma)))
    total, arcs = lattice_forward_backward(*lattice[2:4], weights, len(lattice.time))
    states = np.zeros(scores.shape)
    for arc, span, used, gamma in within:
        np.add.at(states[span].T, used, float(arcs[arc]) * gamma.T)
    return total, states, arcs


def test_posteriors_equal_the_plain_forward_backward_and_that_equals_enumeration():
    found = jax.device_get(jaxmmi.posteriors(MODEL, BATCH))
    assert found.denominator.shape == (2, max(len(frames) for frames, _ in UTTERANCES), 7)
    for number, (example, truth) in enumerate(zip(examples(), enumerated(), strict=True)):
        for field in ("numerator", "denominator"):
            total, states, arcs = plain_posteriors(getattr(example, field), example.features)
            assert total == pytest.approx(getattr(truth, field), abs=1e-4)
            padded = np.pad(states, [(0, found.numerator.shape[1] - len(states)), (0, 0)])
            np.testing.assert_allclose(getattr(found, field)[number], padded, atol=1e-4)
            ours = getattr(found.arcs, field)[found.arcs.utterance == number]
            np.testing.assert_allclose(np.sort(ours)[-len(arcs) :], np.sort(arcs), atol=1e-4)
        lattices = example.numerator, example.competitors
        words = found.arcs.word[found.arcs.utterance == number]
        assert words.tolist() == [word for lattice in lattices for word in lattice.word]


def test_an_arc_has_the_times_of_its_word_on_the_best_path_through_it():
    for _, (_, lattice) in UTTERANCES:
        arcs, scores = arcs_of(lattice, SCALES), arc_scores(lattice, SCALES)
        for arc in range(len(scores)):
            best = max((p for p in all_paths(lattice) if arc in p), key=lambda p: scores[p].sum())
            nodes = np.append(0, lattice.target[best])
            place, edges = list(best).index(arc), np.flatnonzero(lattice.boundary[nodes])
            around = nodes[[edges[edges <= place][-1], edges[edges > place][0]]]
            assert [arcs.word_start[arc], arcs.word_end[arc]] == lattice.time[around].tolist()


def along(step):
    random = np.random.default_rng(0)
    return jax.tree.map(lambda array: array * (1 + step * random.normal(size=array.shape)), MODEL)


def listed_words(model):
    """The expected accuracy, with each arc's from the criterion."""
    total, judge = 0, WordMBR().arc_accuracy
    for truth, (_, pair) in zip(enumerated(model), UTTERANCES, strict=True):
        scores = arc_scores(pair.numerator, SCALES)
        best = max(all_paths(pair.numerator), key=lambda path: scores[path].sum())
        reference = jaxmmi.Arcs(*(each[best] for each in arcs_of(pair.numerator, SCALES)))
        by_arc = [(judge(arcs_of(side, SCALES), reference), side) for side in pair]
        accuracy = [values[path].sum() for values, side in by_arc for path in all_paths(side)]
        total += softmax(truth.score) @ accuracy
    return total


@pytest.mark.parametrize(
    ("criterion", "listed", "mode"),
    [(MMI, listed_mmi, jax.grad), (WordMBR(), listed_words, jax.jacfwd)],
    ids=["mmi, reverse", "words, forward"],
)
def test_first_and_second_derivatives(criterion, listed, mode):
    def value(step):
        return jaxmmi.objective(along(step), BATCH, criterion)

    first, second = jax.jit(lambda at: jax.jvp(mode(value), (at,), (1.0,)))(0.0)
    below, at, above = (listed(along(np.float64(step))) for step in (-1e-3, 0, 1e-3))
    assert first == pytest.approx((above - below) / 2e-3, rel=2e-3)
    assert second == pytest.approx((above - 2 * at + below) / 1e-6, rel=5e-3)


def test_a_weighted_sum_has_the_enumerated_value_and_its_statistics_give_its_gradient():
    boosted = criteria.mmi(boost=0.5)
    summed = (MMI - 3 * boosted) / 2 + 0.1 * criteria.ml()
    likelihood = sum(truth.numerator for truth in enumerated())
    value = (listed_mmi(MODEL) - 3 * jaxmmi.objective(MODEL, BATCH, boosted)) / 2 + 0.1 * likelihood
    ours, gradient = jax.value_and_grad(jaxmmi.objective)(MODEL, BATCH, summed)
    assert ours == pytest.approx(float(value), rel=1e-4)
    statistics, plain = (jaxmmi.accumulate(MODEL, BATCH, each) for each in (summed, MMI))
    chex.assert_trees_all_close(gradient_from(statistics, MODEL), gradient, atol=2e-4)
    chex.assert_trees_all_close((statistics.ml, statistics.frames), (plain.ml, plain.frames))
    assert all((each.emission.parameters[..., 0] >= 0).all() for each in statistics.accumulators)


def test_arithmetic_on_statistics_is_that_on_gradients():
    counts = jaxmmi.accumulate(MODEL, BATCH, MMI)
    chex.assert_trees_all_close(2 * counts, counts + counts)
    halved = jax.tree.map(lambda array: -array / 2, gradient_from(counts, MODEL))
    difference = (counts - 2 * counts) / 2
    chex.assert_trees_all_close(gradient_from(difference, MODEL), halved, atol=1e-4)
    assert (difference.denominator.emission.parameters[..., 0] >= 0).all()


def test_the_terms_of_a_sum_must_agree_on_their_scale_and_accuracy():
    for other in criteria.ml(exponent=2.0), criteria.ml(acoustic_scale=0.5), criteria.mmi(0.1):
        with pytest.raises(jaxmmi.InputError, match="the terms of a sum"):
            criteria.mpe() + other


def test_a_criterion_with_its_own_constructor_can_be_a_term():
    class Scaled(jaxmmi.Criterion):
        factor: float

        def __init__(self, percent):
            self.factor = percent / 100

        def __call__(self, totals):
            return self.factor * (totals.numerator - totals.denominator)

    value = jaxmmi.objective(MODEL, BATCH, sum([Scaled(50), MMI]))
    assert value == pytest.approx(1.5 * listed_mmi(MODEL), rel=1e-4)


def test_double_precision_gives_the_enumerated_value():
    with jax.enable_x64():
        assert jaxmmi.objective(MODEL, BATCH, MMI) == pytest.approx(listed_mmi(MODEL), abs=2e-6)


def test_a_right_word_scores_one_and_an_inserted_word_minus_one():
    reference = jaxmmi.Arcs(*np.array([[0, 9], [9, 20], [1, 1], [5, -1], [0, 9], [9, 20]]))
    words, starts, ends = [5, 5, 6, 6, -1], [0, 3, 0, 9, 0], [9, 9, 9, 20, 9]
    arcs = jaxmmi.Arcs(*np.array([starts, ends, [1] * 5, words, starts, ends]))
    assert WordMBR().arc_accuracy(arcs, reference) == pytest.approx([1, 1 / 3, 0, -1, 0])


def test_the_criterions_numbers_are_leaves():
    def value(numbers):
        criterion = criteria.mmi(numbers[0], acoustic_scale=numbers[1], exponent=numbers[2])
        return jaxmmi.objective(MODEL, BATCH, criterion)

    point, steps = np.float32([0.2, 0.5, 1.5]), 1e-2 * np.eye(3, dtype="f")
    points = np.vstack([[0, KAPPA, 1], point, point + steps, point - steps])
    values, gradients = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(value)))(points))
    assert values[0] == pytest.approx(listed_mmi(MODEL), abs=1e-4)
    assert gradients[1] == pytest.approx((values[2:5] - values[5:]) / 2e-2, rel=1e-2)


def test_one_can_differentiate_through_the_statistics_and_the_update():
    def after_a_step(step, e):
        rule = updates.ebw(e=e, parts="m", min_occupancy=0.0)
        model, _, _ = jaxmmi.make_step(MMI, rule)(along(step), rule.init(MODEL), BATCH)
        return (model.emission.means**2).sum()

    steps, es = np.float32([0, 1e-2, -1e-2, 0, 0]), np.float32([8, 8, 8, 8.1, 7.9])
    both = jax.jit(jax.vmap(jax.value_and_grad(after_a_step, (0, 1))))
    values, gradients = jax.device_get(both(steps, es))
    assert gradients[0][0] == pytest.approx((values[1] - values[2]) / 2e-2, rel=1e-2)
    assert gradients[1][0] == pytest.approx((values[3] - values[4]) / 0.2, rel=2e-2)


def test_a_step_over_devices_equals_the_sum_of_statistics_and_an_update():
    one, two = ([jaxmmi.pack(examples()[n : n + 1])] for n in range(2))
    rule = updates.chain(updates.i_smoothing(5.0), updates.ebw(e=2.0, parts="tmvw"))
    statistics = jax.device_get(jaxmmi.accumulate(MODEL, BATCH, MMI))
    assert statistics.frames == sum(len(frames) for frames, _ in UTTERANCES)
    twice = sum([statistics, statistics])
    expected = eqx.filter_jit(rule.update)(MODEL, twice, rule.init(MODEL))[0]
    model, _, report = jaxmmi.make_step(MMI, rule)(MODEL, rule.init(MODEL), one + two + two + one)
    chex.assert_trees_all_close(model, expected, rtol=1e-3, atol=1e-4)
    assert report["utterances"] == 4
    assert report["objective"] == pytest.approx(listed_mmi(MODEL) / statistics.frames, rel=1e-4)


def test_rejected_frames_give_no_counts_and_no_gradient():
    gamma = jax.device_get(jaxmmi.posteriors(MODEL, BATCH))
    overlap = (gamma.numerator * gamma.denominator).sum(axis=2)
    criterion = FrameRejection(float(np.median(overlap[overlap > 0])) + 1e-3)
    kept = (overlap >= criterion.least_overlap)[..., None]
    statistics = jaxmmi.accumulate(MODEL, BATCH, criterion)
    expected = kept * gamma.numerator, kept * gamma.denominator, gamma.numerator
    for counts, posteriors in zip(statistics.accumulators, expected, strict=True):
        occupancy = counts.emission.parameters[..., 0].sum(axis=1)
        np.testing.assert_allclose(occupancy, posteriors.sum(axis=(0, 1)), atol=2e-3)
    value, gradient = jax.jit(jax.value_and_grad(jaxmmi.objective))(MODEL, BATCH, criterion)
    assert value == pytest.approx(listed_mmi(MODEL), abs=1e-4)
    chex.assert_trees_all_close(gradient, gradient_from(statistics, MODEL), atol=2e-3)


class Context(jaxmmi.Encoder):
    """Neighbouring frames, the utterance's mean, the speaker and noise, at half the frame rate."""

    convolution: eqx.nn.Conv1d
    offsets: jax.Array
    stride = 2
    speakers = ("b",)

    def __call__(self, features, length, speaker, key):
        CALLS.append(features.shape)
        outputs = self.convolution((features - features.sum(axis=0) / length).T).T
        noise = 0 if key is None else 0.1 * jax.random.normal(key, outputs.shape[1:])
        return outputs + self.offsets[speaker] + noise


CALLS = []
ENCODER = Context(eqx.nn.Conv1d(2, 2, 3, 2, 1, key=jax.random.key(0)), jnp.eye(2))
ENCODED = replace(MODEL, encoder=ENCODER)


def test_an_encoder_sees_each_whole_utterance_and_its_speaker():
    expected = 0
    for example, (_, pair), speaker in zip(examples(2), UTTERANCES, (1, 0), strict=True):
        frames = ENCODER(example.features, len(example.features), speaker, None)
        truth = Enumerated(lattice_case(MMI), MODEL, np.asarray(frames), pair)
        expected += truth.numerator - truth.denominator
    larger = jaxmmi.pack(examples(2) * 2)
    batch, _ = jaxmmi.pad_batches([jaxmmi.pack(examples(2)), larger])
    assert jaxmmi.objective(ENCODED, batch, MMI) == pytest.approx(expected, abs=1e-4)


def test_an_encoder_runs_once_and_its_gradient_is_that_of_autodiff():
    batch, key = jaxmmi.pack(examples(2)), jax.random.key(1)
    CALLS.clear()
    statistics = jaxmmi.accumulate(ENCODED, batch, MMI, key)
    assert len(CALLS) == 1
    gradient = eqx.filter_jit(eqx.filter_grad(jaxmmi.objective))(ENCODED, batch, MMI, key)
    assert np.abs(gradient.encoder.convolution.weight).max() > 0.1
    chex.assert_trees_all_close(gradient, gradient_from(statistics, ENCODED), atol=2e-3)
    other = jaxmmi.accumulate(ENCODED, batch, MMI, jax.random.key(2))
    assert not np.allclose(other.numerator.encoder.offsets, statistics.numerator.encoder.offsets)


class Convolved(jaxmmi.Emission):
    mixtures: jaxmmi.GaussianMixtures
    num_states = property(lambda self: self.mixtures.num_states)

    def __call__(self, frames, states):
        return self.mixtures(frames + 0.1 * jnp.roll(frames, 1, axis=0), states)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmmi.pack([]), "one or more examples"),
        (lambda: jaxmmi.pack([examples()[0], examples(2)[1]]), "ü1 is from another system"),
        (lambda: jaxmmi.pack([examples(2)[0]._replace(stride=1)]), "frames, but a lattice of"),
        (lambda: jaxmmi.objective(MODEL, jaxmmi.pack(examples()), WordMBR()), "jaxmmi.pack"),
        (lambda: jaxmmi.objective(ENCODED, BATCH, MMI), "one output in 1 frames"),
        (lambda: jaxmmi.objective(MODEL, examples(), MMI), "expected a jaxmmi.Batch"),
        (lambda: jaxmmi.make_step(MMI, updates.ebw())(MODEL, BATCH, ()), "then the batches"),
        (
            lambda: jaxmmi.accumulate(
                replace(MODEL, emission=Convolved(MODEL.emission)), BATCH, MMI
            ),
            "depends on other frames; put that part in a jaxmmi.Encoder",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jaxmmi.InputError, match=message):
        call()


def test_a_criterion_with_its_own_constructor_has_the_defaults():
    class Doubled(jaxmmi.Criterion):
        factor: float

        def __init__(self):
            self.factor = 2.0

        def __call__(self, totals):
            return self.factor * (totals.numerator - totals.denominator)

    assert jaxmmi.objective(MODEL, BATCH, Doubled()) == pytest.approx(2 * listed_mmi(MODEL), 1e-4)
