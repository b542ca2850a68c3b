"""Discrete models against enumeration, and their updates against the formulas."""

from dataclasses import replace

import enumeration
import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from enumeration import KAPPA, Enumerated, lattice_case, packed, random_utterance, statistics
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from tiny_models import DIM, HMMS, random_frames, random_model

from jaxmmi import updates
from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.discrete import Codebook, DiscreteDistributions
from jaxmmi.speech.search.acoustics import Scorer
from jaxmmi.speech.training.ml.quantising import find_codebook
from jaxmmi.updates.discrete import exponent_gradient
from jaxmmi.updates.update import Statistics

SIZES, STATES = (5, 3), 7
OBJECTIVE = lattice_case(MMI())
UTTERANCES = [random_utterance(seed) for seed in (1, 2)]


@pytest.fixture(scope="module")
def model():
    random = np.random.default_rng(0)
    books = tuple(
        Codebook(
            *(random.normal(size=shape).astype("f") for shape in ((DIM, width), (size, width)))
        )
        for size, width in zip(SIZES, (2, 1), strict=True)
    )
    probabilities = tuple(random.dirichlet([5] * size, STATES).astype("f") for size in SIZES)
    emission = DiscreteDistributions(books, probabilities, np.array([0.7, 1.4], "f"))
    return AcousticModel(emission, random_model(0).transitions)


def codes(model, frames):
    books = model.emission.codebooks
    return [cdist(frames @ book.projection, book.codewords).argmin(axis=1) for book in books]


def slow_scores(model, frames):
    emission = model.emission
    books = zip(emission.probabilities, codes(model, frames), emission.exponents, strict=True)
    return np.log(np.prod([b.astype(float)[:, y].T ** power for b, y, power in books], axis=0))


@pytest.fixture
def enumerated(monkeypatch):
    """Codewords stand in for a mixture's components, each codebook with an equal share."""

    def seen(model, frames):
        hot = [np.eye(size)[y] for size, y in zip(SIZES, codes(model, frames), strict=True)]
        return np.where(np.hstack(hot), 0, -np.inf)[:, None].repeat(STATES, axis=1)

    monkeypatch.setattr(enumeration, "state_scores", slow_scores)
    monkeypatch.setattr(enumeration, "component_scores", seen)
    return lambda model: [Enumerated(OBJECTIVE, model, *each) for each in UTTERANCES]


@pytest.fixture(scope="module")
def counted(model):
    counts, _ = jax.device_get(statistics(OBJECTIVE, model, packed(UTTERANCES)))
    positive, negative = (jax.tree.map(lambda x, n=n: x[n], counts) for n in range(2))
    return Statistics(positive, negative, positive, np.float32(1))


@pytest.fixture
def differences(model, enumerated):
    """∂F/∂λ, of the enumerated criterion."""

    def value(change):
        emission = replace(model.emission, exponents=model.emission.exponents + change)
        truths = enumerated(replace(model, emission=emission))
        return sum(truth.numerator - truth.denominator for truth in truths)

    return np.array([(value(step) - value(-step)) / 2e-4 for step in 1e-4 * np.eye(2)])


@eqx.filter_jit
def _applied(update, model, counts):
    return update.update(model, counts, update.init(model))


def applied(*arguments):
    return jax.device_get(_applied(*arguments))


def random_counts(model):
    """Positive, negative and ML counts, as arrays and as statistics."""
    tables = np.random.default_rng(0).uniform(2, 12, (3, STATES, sum(SIZES))).astype("f")
    return tables, as_statistics(model, tables)


def as_statistics(model, tables):
    prepared, moves = model.emission.prepared(), np.zeros_like(model.transitions)
    sets = (AcousticModel(replace(prepared, table=table), moves) for table in tables)
    return Statistics(*sets, np.float32(100))


def test_the_device_and_the_search_score_by_the_formula(model):
    frames = random_frames(0, 50)
    expected = slow_scores(model, frames)
    np.testing.assert_allclose(model.emission(frames, np.arange(STATES)).T, expected, atol=1e-5)
    for on_demand in (False, True):
        table = Scorer(model, HMMS, on_demand)(frames).table
        np.testing.assert_allclose(table, expected, atol=1e-5)


def test_counts_equal_enumeration(model, counted, enumerated):
    truths = enumerated(model)
    spoken = sum(truth.counts(truth.spoken)[0][..., 0] for truth in truths)
    everything = sum(truth.counts(True)[0][..., 0] for truth in truths)
    np.testing.assert_allclose(counted.numerator.emission.table, 2 * spoken, atol=5e-4)
    np.testing.assert_allclose(counted.denominator.emission.table, 2 * everything, atol=5e-4)


def test_the_exponents_gradient_equals_finite_differences(model, counted, differences):
    surplus = jax.tree.map(np.subtract, counted.numerator.emission, counted.denominator.emission)
    ours = KAPPA * exponent_gradient(model.emission, model.emission.by_codebook(surplus))
    automatic = jax.jit(jax.grad(lambda *each: OBJECTIVE(*each)))(
        model, packed(UTTERANCES)
    ).emission
    assert np.abs(differences).min() > 0.01
    np.testing.assert_allclose(ours, differences, atol=1e-3)
    np.testing.assert_allclose(automatic.exponents, differences, atol=1e-3)
    assert not any(leaf.any() for leaf in jax.tree.leaves(automatic.codebooks))


@pytest.mark.parametrize("train_scale", [False, True])
def test_exponents_alone_follow_that_gradient(model, counted, differences, train_scale):
    old = model.emission
    update = updates.codebook_exponents(0.05, train_scale=train_scale)
    new = applied(update, model, counted)[0].emission
    surplus = counted.numerator.emission.table - counted.denominator.emission.table
    slope = differences / KAPPA / (np.abs(surplus[:, : SIZES[0]]).sum() / 2)
    slope -= 0 if train_scale else slope.mean()
    np.testing.assert_allclose(new.exponents, old.exponents + 0.05 * slope, atol=1e-4)
    assert all(map(np.array_equal, new.probabilities, old.probabilities))


def test_an_optimiser_steps_on_log_exponents_and_keeps_distributions(model, counted, differences):
    old = model.emission
    for train_scale in (True, False):
        update = updates.from_optax(optax.sgd(0.1), train_scale=train_scale)
        new = applied(update, model, counted)[0].emission
        np.testing.assert_allclose([each.sum(axis=1) for each in new.probabilities], 1, atol=1e-5)
        assert not np.allclose(new.probabilities[0], old.probabilities[0], atol=1e-3)
        if train_scale:
            step = 0.1 * old.exponents * differences / KAPPA
            np.testing.assert_allclose(new.exponents, old.exponents * np.exp(step), rtol=1e-3)
        else:
            assert new.exponents.sum() == pytest.approx(old.exponents.sum())


def smoothed(counts, frames):
    prior = counts.sum(axis=0) / counts.sum()
    return (counts + frames * prior) / (counts.sum(axis=1, keepdims=True) + frames)


def test_ml_gives_the_smoothed_counts(model):
    tables, counts = random_counts(model)
    new = applied(updates.discrete_maximum_likelihood(smoothing=10.0), model, counts)[0].emission
    for ours, each in zip(new.probabilities, np.split(tables[2], [SIZES[0]], 1), strict=True):
        np.testing.assert_allclose(ours, smoothed(each, 10), rtol=1e-5)


def by_lagrange(old, numerator, denominator):
    """The maximum of Σ num log b′ - den b′/b is num / (den/b + μ), with μ making it sum to 1."""
    inertia = 0.5 * denominator.sum()
    top, pull = numerator + inertia * old, denominator / old + inertia
    return top / (pull + brentq(lambda mu: (top / (pull + mu)).sum() - 1, 1e-6 - pull.min(), 1e4))


def by_merialdo(old, numerator, denominator):
    slope = numerator / numerator.sum() - denominator / denominator.sum()
    new = old * (slope + max(0, -slope.min()) + 0.1)
    return new / new.sum()


@pytest.mark.parametrize(
    ("form", "formula"), [("fixed_point", by_lagrange), ("merialdo", by_merialdo)]
)
def test_extended_baum_welch_equals_its_formula(model, form, formula):
    tables, counts = random_counts(model)
    update = updates.chain(
        updates.i_smoothing(20.0, smoothing=10.0), updates.discrete_ebw(0.5, form=form, epsilon=0.1)
    )
    old, new = model.emission, applied(update, model, counts)[0].emission
    for book, (positive, negative, ml) in enumerate(np.split(tables.astype(float), [SIZES[0]], 2)):
        rows = old.probabilities[book], positive + 20 * smoothed(ml, 10), negative
        np.testing.assert_allclose(new.probabilities[book], list(map(formula, *rows)), rtol=1e-3)
    assert np.array_equal(new.exponents, old.exponents)


@pytest.mark.parametrize(
    "update",
    [
        updates.discrete_maximum_likelihood(),
        updates.chain(
            updates.codebook_exponents(), updates.discrete_ebw(), updates.ebw_transitions()
        ),
        updates.discrete_ebw(form="merialdo"),
    ],
    ids=["ml", "fixed point", "merialdo"],
)
def test_an_unseen_codeword_and_a_state_with_no_data_give_finite_scores(model, update):
    tables, _ = random_counts(model)
    tables[:, :, 0] = tables[:, 1] = 0
    tables[[0, 2], 2] = tables[[0, 2], :, 1] = 0  # seen only among the competitors
    new, _, report = applied(update, model, as_statistics(model, tables))
    assert np.isfinite(new.emission.prepared().table).all() and report["unchanged_states"] == 2
    for ours, old in zip(new.emission.probabilities, model.emission.probabilities, strict=True):
        np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-5)
        assert np.array_equal(ours[1:3], old[1:3])
    nothing = applied(update, model, as_statistics(model, 0 * tables))[0]
    np.testing.assert_allclose(nothing.prepared().emission.table, model.prepared().emission.table)


def test_k_means_finds_clusters_and_makes_do_with_few_vectors():
    centres = np.array([[-9, 0], [0, 9], [9, -9]], "f")
    frames, projection = centres.repeat(100, axis=0), np.eye(2, dtype="f")
    book = find_codebook(frames + random_frames(0, 300), projection, 3)
    np.testing.assert_allclose(book.codewords[book(centres)], centres, atol=0.3)
    assert len(find_codebook(frames, projection, 16).codewords) == 3
    assert find_codebook(frames[:100], projection, 16)(frames).tolist() == [0] * 300
