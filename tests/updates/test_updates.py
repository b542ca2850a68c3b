"""The updates against their formulas, written out about zero in double precision."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from enumeration import KAPPA, lattice_case, packed, random_utterance, statistics
from hypothesis import given
from hypothesis import strategies as st
from random_statistics import AXES, PHONE, random_sums, statistics_of, with_shared_variances
from scipy.optimize import minimize
from scipy.special import softmax
from tiny_models import DIM, random_model

from jaxmmi import updates
from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.updates.probabilities import fixed_point, merialdo
from jaxmmi.updates.splitting import affordable_sizes, grow, most_confused, split
from jaxmmi.updates.update import Statistics


def least_constants(sums, mixtures):
    least = np.zeros(sums.shape[:2])
    for j, m, d in np.ndindex(*least.shape, DIM):
        n, x, s = sums[j, m, [0, 1 + d, 1 + DIM + d]]
        mean, variance = float(mixtures.means[j, m, d]), float(mixtures.variances[j, m, d])
        roots = np.roots([variance, s + n * (variance + mean**2) - 2 * x * mean, s * n - x * x])
        least[j, m] = max(least[j, m], roots.real.max())
    return least


def by_phone(values):
    return np.array([values[phone == PHONE].max() for phone in PHONE])[:, None]


RULES = {
    "gaussian": lambda least, num, den, c, e: np.maximum(2 * least, e * den),
    "phone": lambda least, num, den, c, e: by_phone(2 * least),
    "phone_floored": lambda least, num, den, c, e: by_phone(np.max([2 * least, num, den], axis=0)),
    "global": lambda least, num, den, c, e: 2 * least.max(),
}


def rule_for_d(name, e=2.0):
    return {
        "gaussian": updates.d_per_gaussian(e),
        "phone": updates.d_per_phone(PHONE),
        "phone_floored": updates.d_per_phone(PHONE, floored=True),
        "state": updates.d_per_state(),
        "global": updates.d_global(),
    }[name]


@pytest.mark.parametrize("rule", RULES)
@given(seed=st.integers(0, 1000), e=st.sampled_from([0.5, 2.0]), tau=st.sampled_from([0.0, 7.0]))
def test_extended_baum_welch(rule, seed, e, tau):
    model, random = random_model(seed), np.random.default_rng(seed)
    positive, negative, ml = (random_sums(random, model) for _ in range(3))
    gaussians = updates.ebw(d=rule_for_d(rule, e), parts="mv", variance_floor=0.0)
    update = updates.chain(updates.i_smoothing(tau), gaussians)
    new, _, report = update.update(model, statistics_of(model, positive, negative, ml), ())

    old, present = model.emission, model.emission.weights > 0
    numerator = positive + tau * ml / np.maximum(ml[..., :1], 1e-9)
    least = least_constants(numerator - negative, old)
    d = RULES[rule](least, numerator[..., 0], negative[..., 0], old.weights, e) + 0 * least
    n, x, s = np.split((numerator - negative)[present], [1, 1 + DIM], axis=1)
    d, mean, variance = d[present][:, None], old.means[present], old.variances[present]
    new_mean = (x + d * mean) / (n + d)
    new_variance = (s + d * (variance + mean**2)) / (n + d) - new_mean**2
    np.testing.assert_allclose(new.emission.means[present], new_mean, atol=2e-3, rtol=2e-3)
    np.testing.assert_allclose(new.emission.variances[present], new_variance, atol=2e-3, rtol=5e-3)
    assert (new.emission.variances > 0).all() and report["floored_variances"] == 0
    assert np.array_equal(new.emission.means[~present], old.means[~present])


def schlueters_constants(positive, negative, old, pooling, h):
    """One D for the Gaussians that share a variance, with moments about 0 as in RASR."""
    n, x, s = np.split(positive - negative, [1, 1 + DIM], axis=-1)
    mean, variance, c, n = old.means, old.variances, old.weights, n[..., 0]
    present, xi = list(zip(*np.nonzero(c), strict=True)), []
    for j, m in enumerate(np.abs(n).argmax(axis=1)):
        size, larger = abs(n[j, m]), max(positive[j, m, 0], negative[j, m, 0])
        xi.append(1 / (1 + (size - 1) * size / larger))
    floor, d = 1e-5 * variance[c > 0].min(), np.zeros(c.shape)
    same = {"gaussian": 2, "state": 1, "global": 0}[pooling]
    for one in present:
        top, bottom, least = 0, 0, 1
        for k in (k for k in present if k[:same] == one[:same]):
            top += floor * n[k] - s[k] + (2 * x[k] - n[k] * mean[k]) * mean[k]
            top += xi[k[0]] * (x[k] - n[k] * mean[k]) ** 2
            bottom += c[k] * (variance[k] - floor)
            least = max(least, (1 / xi[k[0]] - n[k]) / c[k])
        d[one] = max(1, c[one] * h * max(least, (top / bottom).max()))
    return d


@pytest.mark.parametrize("pooling", ["gaussian", "state", "global"])
@pytest.mark.parametrize("seed", range(3))
def test_schlueters_rule_keeps_a_shared_variance_positive(pooling, seed):
    model, random = random_model(seed), np.random.default_rng(seed)
    model = model if pooling == "gaussian" else with_shared_variances(model, pooling)
    positive, negative, ml = (random_sums(random, model) for _ in range(3))
    rule = updates.ebw(d=updates.d_per_state(1.1), parts="mv", variance_floor=0.0, min_occupancy=0)
    new, _, report = rule.update(model, statistics_of(model, positive, negative, ml), ())
    old, present = model.emission, model.emission.weights > 0
    d = schlueters_constants(positive, negative, old, pooling, 1.1)[present][:, None]
    n, x, _ = np.split((positive - negative)[present], [1, 1 + DIM], axis=1)
    means = (x + d * old.means[present]) / (n + d)
    np.testing.assert_allclose(new.emission.means[present], means, atol=2e-3, rtol=2e-3)
    assert (new.emission.variances > 0).all() and report["floored_variances"] == 0


@pytest.mark.parametrize("rule", [*RULES, "state"])
def test_no_data_changes_nothing(rule):
    model, nothing = random_model(0), np.zeros((7, 2, 5))
    everything = updates.ebw(d=rule_for_d(rule), parts="tmvw", min_occupancy=0.0)
    update = updates.chain(updates.i_smoothing(50.0), everything)
    new, _, report = update.update(model, statistics_of(model, *[nothing] * 3), ())
    assert new == model and report["unchanged_gaussians"] == 13


def test_rounding_does_not_decide_whether_a_state_with_no_numerator_keeps_its_weights():
    model, random = random_model(0), np.random.default_rng(0)
    for _ in range(10):
        negative, ml = (random_sums(random, model) for _ in range(2))
        counts = statistics_of(model, 0 * ml, negative, ml)
        assert updates.ebw_weights().update(model, counts, ())[0] == model


def test_merialdos_weights():
    old, numerator, denominator = np.array([[0.5, 0.5], [30, 10], [10, 10]])
    # g = ±0.25 and C = 0.25 + ε, so the weights go as 1.5 to 1.
    assert merialdo(old, numerator, denominator, epsilon=1.0) == pytest.approx([0.6, 0.4])


def test_the_fixed_point_maximises_its_auxiliary_function():
    old, numerator, denominator = np.array([[0.2, 0.3, 0.5], [30, 10, 25], [12, 20, 33]])

    def loss(logits):
        return -(numerator * np.log(softmax(logits)) - denominator * softmax(logits) / old).sum()

    best = softmax(minimize(loss, np.zeros(3)).x)
    assert fixed_point(old, numerator, denominator) == pytest.approx(best, abs=1e-4)


def test_growing_keeps_each_states_mass_and_mean():
    old, sizes = random_model(0).emission, np.array([4, 2, 3, 5, 1, 2, 7])
    new = grow(old, sizes)
    assert (new.weights > 0).sum(axis=1).tolist() == [4, 2, 3, 5, 2, 2, 7]
    assert new.weights.sum(axis=1) == pytest.approx(1)
    centres = [np.einsum("sm,smd->sd", each.weights, each.means) for each in (old, new)]
    np.testing.assert_allclose(*centres, atol=1e-6)
    heavier = old.weights[2].argmax()
    shift = new.means[2, heavier] - old.means[2, heavier]
    assert shift == pytest.approx(0.2 * np.sqrt(old.variances[2, heavier]), abs=1e-6)


def test_discriminative_splitting_takes_the_largest_positive_surpluses():
    old, surplus = random_model(0).emission, np.zeros((7, 2))
    surplus[[1, 2, 2, 5, 6], [0, 0, 1, 1, 0]] = 3, 9, 4, 1, -20
    assert np.argwhere(most_confused(old, surplus, 3 / 13)).tolist() == [[1, 0], [2, 0], [2, 1]]
    new = split(old, most_confused(old, surplus, 1.0))
    assert (new.weights > 0).sum(axis=1).tolist() == [1, 3, 4, 2, 2, 3, 2]


def real_statistics(model):
    """MMI's, with the gradient that autodiff finds, divided by κ."""
    batch, objective = (
        packed([random_utterance(n) for n in (0, 1)]),
        lattice_case(MMI()),
    )
    counts = jax.device_get(statistics(objective, model, batch)[0])
    sets = [jax.tree.map(lambda array, n=n: array[n], counts) for n in (0, 1, 0)]
    return Statistics(*sets, 1.0), jax.jit(jax.grad(lambda m: objective(m, batch) / KAPPA))(model)


@pytest.mark.parametrize("pooling", AXES)
def test_gradient_descent_gives_ebws_means_and_its_variances_plus_the_shift(pooling):
    model = with_shared_variances(random_model(5), pooling)
    (counts, gradient), old = real_statistics(model), model.emission
    options = {"min_occupancy": 0.0, "pooling": pooling, "variance_floor": 0.0, "parts": "mv"}
    ebw, descent = (
        kind(d=updates.d_global(), **options).update(model, counts, ())[0].emission
        for kind in (updates.ebw, updates.gradient_descent)
    )
    seen = counts.numerator.emission.parameters[..., :1] > 0
    sums = seen * (counts.numerator.emission.parameters - counts.denominator.emission.parameters)
    inertia = seen * (sums[..., :1] + 2 * least_constants(sums, old).max())

    def pool(values):
        return values.sum(AXES[pooling], keepdims=True)

    total = np.maximum(pool(inertia), 1e-9)
    means = old.means + seen * old.variances / np.maximum(inertia, 1e-9) * gradient.emission.means
    variances = old.variances + 2 * old.variances**2 / total * pool(
        seen * gradient.emission.variances
    )
    term = pool(inertia * (means - old.means) ** 2) / total
    assert term.max() > 1e-3
    for ours, expected in [
        (descent.means, means),
        (ebw.means, means),
        (descent.variances, variances),
        (ebw.variances + term, variances),
    ]:
        np.testing.assert_allclose(ours, expected, atol=2e-4)


@pytest.mark.parametrize("pooling", ["state", "global"])
def test_pooled_ml_variances_are_the_scatter_about_each_gaussians_mean(pooling):
    model = random_model(0)
    sums = random_sums(np.random.default_rng(0), model)
    update = updates.maximum_likelihood(variance_floor=0.0, pooling=pooling)
    new = update.update(model, statistics_of(model, sums, 0 * sums, sums), ())[0].emission
    n, x, s = np.split(sums, [1, 1 + DIM], axis=-1)
    scatter, count = (
        v.sum(AXES[pooling], keepdims=True) for v in (s - x**2 / np.maximum(n, 1e-9), n)
    )
    np.testing.assert_allclose(new.variances, scatter / count + 0 * s, rtol=1e-4)


@pytest.mark.parametrize("pooling", AXES)
@pytest.mark.parametrize("kind", [updates.ebw, updates.gradient_descent])
def test_a_gaussian_with_next_to_no_data_counts_as_one_with_none(kind, pooling):
    model, random = with_shared_variances(random_model(5), pooling), np.random.default_rng(0)
    model = replace(model, emission=replace(model.emission, variances=np.full((7, 2, DIM), 130.0)))
    positive, negative = random_sums(random, model), random_sums(random, model)
    update = kind(parts="mv", variance_floor=0.0, pooling=pooling)

    def variances(trace):
        positive[0, 0], negative[0, 0] = 0, trace
        new = update.update(model, statistics_of(model, positive, negative, positive), ())[0]
        return new.emission.variances

    np.testing.assert_allclose(variances(1e-37), variances(0), rtol=1e-6, equal_nan=False)


def test_an_optimiser_follows_the_gradient_and_keeps_the_constraints():
    model, rate, deviation = random_model(5), 0.3, np.array([2.0, 0.5], "f")
    (counts, gradient), old = real_statistics(model), model.emission
    update = updates.from_optax(
        optax.sgd(rate), parts="tmvw", variance_floor=0.0, deviation=deviation
    )
    new = update.update(model, counts, update.init(model))[0]
    step = rate * deviation**2 * gradient.emission.means
    np.testing.assert_allclose(new.emission.means, old.means + step, atol=1e-4)
    factor, present = np.exp(rate * old.variances * gradient.emission.variances), old.weights > 0
    np.testing.assert_allclose(
        new.emission.variances[present], (old.variances * factor)[present], rtol=1e-4
    )
    for after, before in [
        (new.emission.weights, old.weights),
        (new.transitions, model.transitions),
    ]:
        assert np.array_equal(after > 0, before > 0) and np.abs(after - before).max() > 1e-3
        np.testing.assert_allclose(after.sum(-1), before.sum(-1), atol=1e-6)


def test_damping_adds_the_ml_occupancy_to_d():
    model, random = random_model(0), np.random.default_rng(0)
    positive, negative, ml = (random_sums(random, model) for _ in range(3))
    counts = statistics_of(model, positive, negative, ml)
    damped = updates.ebw(d=lambda given: 500.0, damping=0.7)
    explicit = updates.ebw(d=lambda given: 500.0 + 0.7 * ml[..., 0])
    found, expected, plain = (
        rule.update(model, counts, ())[0].emission.means
        for rule in (damped, explicit, updates.ebw(d=lambda given: 500.0))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert np.abs(found - plain).max() > 1e-4


def test_sizes_by_occupancy_keep_their_mean_and_have_limits():
    occupancy = np.array([30.0, *[1000] * 20, *[2500] * 20, 1e6])
    assert affordable_sizes(occupancy, 8).tolist() == [1, *[8] * 41]
    assert affordable_sizes(occupancy, 8, True).tolist() == [1, *[7] * 20, *[8] * 20, 12]
