"""One property suite for every criterion: enumeration, autodiff and finite differences."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from enumeration import KAPPA, Enumerated, lattice_case, packed, random_utterance, statistics
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from tiny_models import random_model

from jaxmmi.criteria.classification_error import MCE
from jaxmmi.criteria.expected_accuracy import ExpectedAccuracy
from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.models.acoustic import Emission
from jaxmmi.speech.lattices.lattice import NO_PATH


def posterior(truth):
    return truth.numerator - truth.denominator


def smoothed_error(truth):
    return -1 / (1 + np.exp(2 * 0.3 * (truth.numerator - truth.competitors)))


CASES = {
    "ml": (lattice_case(MaximumLikelihood()), lambda truth: truth.numerator),
    "mmi": (lattice_case(MMI()), posterior),
    "mmi, frames scaled": (lattice_case(MMI(), scale_frames=True, tile_width=3), posterior),
    "mmi, best states": (lattice_case(MMI(), viterbi=True), posterior),
    "boosted mmi": (lattice_case(MMI(boost=0.5, exponent=1.5)), posterior),
    "mce": (lattice_case(MCE(0.3, exponent=0.7)), smoothed_error),
    "mpe": (lattice_case(ExpectedAccuracy()), lambda truth: truth.expected_accuracy),
}
MMI_CASE = CASES["mmi"][0]
seeds = st.integers(0, 10_000)
few = settings(max_examples=6, phases=[Phase.generate])
gradient = eqx.filter_jit(lambda model, case, batch: jax.value_and_grad(case)(model, batch))


def example(seed):
    return random_model(seed), [random_utterance(seed + n) for n in range(2)]


@pytest.mark.parametrize("name", CASES)
@few
@given(seeds)
def test_totals_and_occupancies_equal_enumeration(name, seed):
    (case, formula), (model, utterances) = CASES[name], example(seed)
    counts, outcome = statistics(case, model, packed(utterances))
    truths = [Enumerated(case, model, *utterance) for utterance in utterances]
    assert outcome.found.tolist() == [False, True, True] + [False] * 5
    assert outcome.value[1:3] == pytest.approx([formula(truth) for truth in truths], abs=1e-4)
    for field in ("numerator", "competitors", "denominator"):
        ours = getattr(outcome.totals, field) + outcome.totals.offset
        assert ours[1:3] == pytest.approx([getattr(truth, field) for truth in truths], abs=1e-4)

    sets = {
        2 if case.criterion.accumulators == 3 else 0: [
            truth.counts(truth.spoken) for truth in truths
        ]
    }
    if isinstance(case.criterion, MMI):
        sets[1] = [truth.counts(True) for truth in truths]
    for index, expected in sets.items():
        sums, moves = map(sum, zip(*expected, strict=True))
        np.testing.assert_allclose(counts.emission.parameters[index], sums, atol=5e-4)
        np.testing.assert_allclose(counts.transitions[index], moves, atol=5e-4)


@pytest.mark.parametrize("name", CASES)
@few
@given(seeds)
def test_statistics_give_the_gradient_that_autodiff_and_differences_do(name, seed):
    (case, formula), (model, utterances) = CASES[name], example(seed)
    batch = packed(utterances)
    _, automatic = gradient(model, case, batch)
    counts, _ = statistics(case, model, batch)
    signs = np.array([1, -1, 0])[: case.criterion.accumulators] * KAPPA * case.criterion.exponent
    difference = jax.tree.map(lambda sets: np.tensordot(signs, sets, 1).astype("f"), counts)
    (from_counts,) = jax.vjp(type(model).prepared, model)[1](difference)
    for ours, theirs in zip(jax.tree.leaves(from_counts), jax.tree.leaves(automatic), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3, rtol=1e-3, equal_nan=False)

    random = np.random.default_rng(seed)
    direction = jax.tree.map(lambda array: array * random.normal(size=array.shape), model)

    def value(distance):
        moved = jax.tree.map(lambda at, way: at + distance * way, model, direction)
        return sum(formula(Enumerated(case, moved, *utterance)) for utterance in utterances)

    slope = sum(map(np.vdot, jax.tree.leaves(automatic), jax.tree.leaves(direction)))
    assert slope == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6, abs=2e-3, rel=1e-3)


@given(seeds, st.sampled_from([0.01, 1, 30]))
def test_mmi_is_never_above_zero(seed, spread):
    model, utterances = example(seed)
    batch = packed([(spread * frames, pair) for frames, pair in utterances])
    values = statistics(MMI_CASE, model, batch)[1].value
    assert np.isfinite(values).all() and (values <= 0).all()


@pytest.mark.parametrize("name", [name for name in CASES if name != "ml"])
def test_an_utterance_with_no_competitor_gives_no_gradient(name):
    case, (model, utterances) = CASES[name][0], example(1)
    alone = [(frames, pair._replace(competitors=NO_PATH)) for frames, pair in utterances]
    value, slopes = gradient(model, case, packed(alone))
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))
    if not case.criterion.uses_accuracy:
        assert value == 0 and max(np.abs(slope).max() for slope in jax.tree.leaves(slopes)) < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_an_utterance_with_no_numerator_path_changes_nothing(name):
    case, (model, (good, (frames, pair))) = CASES[name][0], example(2)
    alone, _ = statistics(case, model, packed([good]))
    # Three states do not fit into one frame.
    squeezed = pair.numerator._replace(
        time=pair.numerator.time // 9, hmm=0 * pair.numerator.hmm + 1
    )
    for numerator in (NO_PATH, squeezed):
        broken = frames, pair._replace(numerator=numerator)
        counts, outcome = statistics(case, model, packed([good, broken]))
        assert outcome.found[:3].tolist() == [False, True, False]
        for ours, expected in zip(jax.tree.leaves(counts), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-5, equal_nan=False)


def test_as_the_exponent_grows_the_statistics_become_corrective_trainings():
    examples = (example(seed) for seed in range(100))
    for model, (utterance, _) in examples:
        truth = Enumerated(MMI_CASE, model, *utterance)
        spoken, best = np.where(truth.spoken, truth.score, -np.inf).argmax(), truth.score.argmax()
        gaps = np.diff(np.sort(truth.score))
        if spoken != best and truth.spoken.sum() > 1 and gaps.min() > 0.05:
            break
    distances = []
    for exponent in (1.0, 10.0, 300.0):
        counts, outcome = statistics(
            lattice_case(MMI(exponent=exponent)), model, packed([utterance])
        )
        distances.append(np.abs(counts.emission.parameters - truth.sums[[spoken, best]]).max())
    assert distances[0] > 0.1 > distances[2] and distances[2] < 1e-3
    assert outcome.value[1] / 300 == pytest.approx(
        truth.score[spoken] - truth.score[best], abs=1e-3
    )


def test_the_threshold_passes_over_the_well_recognised():
    model, utterances = example(3)
    values = statistics(MMI_CASE, model, packed(utterances))[1].value[1:3]
    counts, outcome = statistics(
        lattice_case(MMI(), threshold=float(values.mean())), model, packed(utterances)
    )
    expected, _ = statistics(MMI_CASE, model, packed([utterances[values.argmin()]]))
    assert outcome.above_threshold[1:3].tolist() == (values == values.max()).tolist()
    np.testing.assert_allclose(counts.emission.parameters, expected.emission.parameters, atol=1e-4)


def test_the_maximum_approximation_and_any_modules_statistics_follow_the_gradient():
    model, utterances = example(4)
    batch = packed(utterances)
    for emission in (replace(model.emission, best_only=True), Plain(model.emission)):
        other = replace(model, emission=emission)
        value, automatic = gradient(other, MMI_CASE, batch)
        assert (abs(value - gradient(model, MMI_CASE, batch)[0]) < 1e-4) == isinstance(
            emission, Plain
        )
        counts, _ = statistics(MMI_CASE, other, batch)
        difference = jax.tree.map(lambda sets: KAPPA * (sets[0] - sets[1]), counts)
        (ours,) = jax.vjp(type(other).prepared, other)[1](difference)
        for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(automatic), strict=True):
            np.testing.assert_allclose(*pair, atol=2e-3, equal_nan=False)


class Plain(Emission):
    """It knows nothing of statistics."""

    inner: Emission

    @property
    def num_states(self):
        return self.inner.num_states

    def __call__(self, frames, states):
        return self.inner(frames, states)
