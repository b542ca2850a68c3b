"""Rules as a user composes and transforms them."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from random_statistics import AXES, PHONE, random_sums, statistics_of, with_shared_variances
from tiny_models import DIM, random_model

import jaxmmi
from jaxmmi import updates
from jaxmmi.models.acoustic import Encoder
from jaxmmi.speech.runtime.checkpoints import named_arrays

MODEL = random_model(5)


def counts_for(model):
    random = np.random.default_rng(0)
    sums = [random_sums(random, model) for _ in range(3)]
    sums[0][1, 0], sums[1][1, 0], sums[2][1, 0] = 0, 1e-30, 0  # next to no data
    return statistics_of(model, *sums)


COUNTS = counts_for(MODEL)


def stepped(rule, model=MODEL, counts=COUNTS):
    return rule.update(model, counts, rule.init(model))[0]


compiled = jax.jit(stepped)


def smoothed_ebw(e, tau):
    return updates.chain(updates.i_smoothing(tau), updates.ebw(e=e, parts="tmvw"))


def assert_close(ours, theirs, **bounds):
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(one, other, **{"rtol": 1e-4, "atol": 1e-5} | bounds)


def test_a_vmap_over_e_and_tau_equals_a_step_for_each():
    e, tau = np.array([[0.5, 4.0], [0.0, 50.0]], "f")
    models = jax.jit(jax.vmap(stepped))(jax.vmap(smoothed_ebw)(e, tau))
    for n in range(2):
        one = compiled(smoothed_ebw(float(e[n]), float(tau[n])))
        assert_close(jax.tree.map(lambda array, n=n: array[n], models), one)
    assert np.abs(np.diff(models.emission.means, axis=0)).max() > 0.01


def test_gradients_through_a_step_equal_finite_differences():
    def value(numbers, model):
        new = stepped(smoothed_ebw(*numbers), model).emission
        return (new.means**2).sum() + jnp.log(new.variances).sum() + (new.weights**2).sum()

    at, both = np.array([3.0, 20.0], "f"), jax.jit(jax.value_and_grad(value, (0, 1)))
    gradient, in_model = both(at, MODEL)[1]
    steps = np.diag(at / 20)
    expected = [(both(at + h, MODEL)[0] - both(at - h, MODEL)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(gradient, expected, rtol=0.02)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(in_model))


def test_i_smoothing_leaves_the_weights_alone():
    plain, smoothed = (compiled(smoothed_ebw(2.0, tau)).emission for tau in (0.0, 500.0))
    assert np.array_equal(plain.weights, smoothed.weights)
    assert np.abs(plain.weights - MODEL.emission.weights).max() > 0.01


def sgd(**options):
    return updates.from_optax(optax.sgd(0.5), **options)


@pytest.mark.parametrize("make", [updates.ebw, sgd])
def test_pooling_is_read_from_the_model(make):
    present = MODEL.emission.weights > 0
    for pooling in AXES:
        model = with_shared_variances(MODEL, pooling)
        rules = make(parts="v"), make(parts="v", pooling=pooling)
        found, told = (compiled(rule, model).emission.variances[present] for rule in rules)
        assert_close(found, told)
        assert np.abs(found - model.emission.variances[present]).max() > 0.01


def test_the_default_floor_is_a_hundredth_of_the_variance_of_the_models_frames():
    old, random = MODEL.emission, np.random.default_rng(0)
    state, mix = np.divmod(random.choice(14, 200_000, p=old.weights.ravel() / old.weights.sum()), 2)
    frames = random.normal(old.means[state, mix], np.sqrt(old.variances[state, mix]))
    constant = old.weights[..., None] * np.array([100, *[0] * (2 * DIM)])
    new = stepped(updates.maximum_likelihood(), counts=statistics_of(MODEL, *[constant] * 3))
    assert_close(new.emission.variances[2, 0], frames.var(axis=0) / 100, rtol=0.02)


def test_a_rule_for_d_may_be_a_function():
    new = compiled(updates.ebw(d=lambda given: 1000.0, parts="m")).emission
    sums = COUNTS.numerator.emission.parameters - COUNTS.denominator.emission.parameters
    expected = (sums[..., 1 : 1 + DIM] + 1000 * MODEL.emission.means) / (sums[..., :1] + 1000)
    assert_close(new.means, expected)


def test_a_transform_reaches_the_parts_after_it():
    class NoCompetitors(updates.Transform):
        def __call__(self, model, statistics):
            nothing = jax.tree.map(jnp.zeros_like, statistics.denominator)
            return replace(statistics, numerator=statistics.ml, denominator=nothing)

    new = compiled(updates.chain(updates.chain(NoCompetitors()), updates.ebw(parts="m")))
    assert_close(new.emission.means, compiled(updates.maximum_likelihood()).emission.means)


class Offset(Encoder):
    offset: jax.Array
    activation: object = jnp.tanh

    def __call__(self, features, length, speaker, key):
        return features + self.activation(self.offset)


def test_optax_trains_the_encoder_while_ebw_trains_the_gaussians():
    model = replace(MODEL, encoder=Offset(jnp.zeros(DIM)))
    numerator, denominator, ml = (
        replace(each, encoder=Offset(jnp.full(DIM, gradient), None))
        for each, gradient in zip(COUNTS.accumulators, (60.0, 0.0, 0.0), strict=True)
    )
    counts = replace(COUNTS, numerator=numerator, denominator=denominator, ml=ml)
    step = eqx.filter_jit(stepped)
    alone = step(smoothed_ebw(2.0, 50.0), model, counts)
    both = step(updates.chain(smoothed_ebw(2.0, 50.0), sgd(parts="e")), model, counts)
    assert eqx.tree_equal(alone.encoder, model.encoder)
    assert_close(both.emission, alone.emission)
    for new in both, step(sgd(), model, counts):
        assert_close(new.encoder.offset, 0.5 * 60 / COUNTS.frames)
    assert eqx.tree_equal(step(updates.maximum_likelihood(), model, counts).encoder, model.encoder)


def test_defaults_are_filled_in_only_where_none_was_given():
    rule = updates.chain(updates.ebw(d=updates.d_per_phone()), sgd(variance_floor=7.0))
    filled = updates.with_defaults(rule, variance_floor=3.0, pooling="state", state_phones=PHONE)
    first = updates.ebw(d=updates.d_per_phone(PHONE), variance_floor=3.0, pooling="state")
    assert eqx.tree_equal(filled.parts[:2], first.parts)
    assert (filled.parts[2].variance_floor, filled.parts[2].pooling) == (7.0, "state")


def test_an_optimisers_arrays_keep_the_names_that_checkpoints_know():
    state = updates.from_optax(optax.adam(0.1), parts="tmvwe", pooling="state").init(MODEL)
    arrays = named_arrays(state)
    assert set(arrays) == {"0-count", *(f"0-{m}-{part}" for m in ("mu", "nu") for part in "tmvw")}
    assert arrays["0-mu-v"].shape == (7, 1, DIM)


def test_only_rules_that_update_transitions_need_them_counted():
    assert not updates.chain(updates.i_smoothing(1.0), updates.ebw(), sgd()).needs_transitions
    assert smoothed_ebw(1.0, 1.0).needs_transitions and sgd(parts="t").needs_transitions


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: updates.chain(optax.adam(0.1)), "wrap an optax transformation"),
        (lambda: updates.chain(updates.ebw), "call it first"),
        (lambda: updates.chain(updates.ebw(), updates.i_smoothing(5.0)), "chain it before"),
        (lambda: updates.from_optax(optax.adam), "takes a transformation"),
        (lambda: updates.ebw(e=-1.0), "e must be a number of at least 0"),
        (lambda: updates.ebw(e=1.0, d=updates.d_global()), "either e or d"),
        (lambda: updates.ebw(parts="mx"), "letters from tmvw"),
        (lambda: updates.ebw(pooling="phone"), "pooling must be one of"),
        (lambda: updates.ebw(d=updates.d_per_phone()), "needs state_phones"),
        (lambda: sgd(parts="e"), "nothing that parts='e' would train"),
        (updates.discrete_ebw, "is for DiscreteDistributions, not GaussianMixtures"),
    ],
)
def test_a_senseless_rule_is_refused_with_the_reason(make, reason):
    with pytest.raises(jaxmmi.InputError, match=reason):
        compiled(make())
