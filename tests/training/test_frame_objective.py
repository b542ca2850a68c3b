"""Frame discrimination on a batch, against sums written out in double precision."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import Case
from scipy.special import logsumexp, softmax
from tiny_models import HMMS, random_frames, random_model, state_scores, state_sequences

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.criteria.expected_accuracy import ExpectedAccuracy
from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.denominators.denominator import empty_counts
from jaxmmi.denominators.frame import (
    FrameDenominator,
    FrameSums,
    PackedFrames,
    ZeroMemory,
    log_priors,
)
from jaxmmi.models.discrete import Codebook, DiscreteDistributions
from jaxmmi.speech.packing.transcripts import pack_transcripts, state_path, trellis

MODEL, SCALE, BOOST = random_model(0), 0.7, 0.4
PRIORS = log_priors(np.array([30, 5, 12, 0, 7, 21, 9.0]))
PHONES = HMMS.state_phones(7)
SPOKEN = [0, 1, 2]  # the one HMM of each utterance
FEATURES = [random_frames(seed, count) for seed, count in enumerate((5, 150, 9))]
POSITIONS = [np.arange(len(frames)) * 3 // len(frames) for frames in FEATURES]


class Squashed(Criterion):
    """Its slope depends on the totals."""

    def __call__(self, totals):
        return jnp.arcsinh(totals.numerator - totals.denominator)


def packed(features, paths, states):
    spoken = pack_transcripts(features, paths, HMMS)
    state = np.zeros_like(spoken.utterance)
    state[spoken.utterance > 0] = np.concatenate(states)
    return PackedFrames(spoken, state)


STATES = [HMMS.states[hmm, position] for hmm, position in zip(SPOKEN, POSITIONS, strict=True)]
PATHS = [
    state_path(np.array([hmm]), np.array([len(position)]), position, 3)
    for hmm, position in zip(SPOKEN, POSITIONS, strict=True)
]
BATCH = packed(FEATURES, PATHS, STATES)


def objective_for(criterion, scale=SCALE, chunk_cells=1):
    options = {"accuracies": ("phone_frames",), "negligible": 0.0, "chunk_cells": chunk_cells}
    return Case(criterion, FrameDenominator(scale, PHONES, log_priors=PRIORS, **options))


def true_value(criterion, model):
    total = 0.0
    for hmm, frames, position, state in zip(SPOKEN, FEATURES, POSITIONS, STATES, strict=True):
        scores, rows = state_scores(model, frames), np.r_[0, position + 1, 4]
        moves = np.log(model.transitions[HMMS.transition[hmm]][rows[:-1], rows[1:]]).sum()
        spoken = SCALE * (scores[np.arange(len(state)), state].sum() + moves)
        right = PHONES[state, None] == PHONES
        chain = SCALE * scores + PRIORS - criterion.boost * right
        z = spoken - criterion.boost * len(frames) - logsumexp(chain, axis=1).sum()
        if criterion.uses_accuracy:
            total += softmax(chain, axis=1)[right].sum()
        else:
            total += np.arcsinh(z) if isinstance(criterion, Squashed) else z
    return total


def with_means(means):
    return replace(MODEL, emission=replace(MODEL.emission, means=means))


@pytest.mark.parametrize("criterion", [MMI(boost=BOOST), ExpectedAccuracy(), Squashed()], ids=repr)
def test_value_and_statistics(criterion):
    """κ (positive - negative) is the gradient, which finite differences check."""
    counts, outcome = eqx.filter_jit(
        lambda model: objective_for(criterion).statistics(model.prepared(), BATCH, False)
    )(MODEL)
    assert outcome.value.sum() == pytest.approx(true_value(criterion, MODEL), rel=1e-4)
    positive, negative = np.asarray(counts.emission.parameters[:2])
    assert min(positive[..., 0].min(), negative[..., 0].min()) >= 0
    assert positive[..., 0].sum() == pytest.approx(negative[..., 0].sum(), rel=1e-4)

    means, sums = MODEL.emission.means.astype(float), SCALE * (positive - negative)
    gradient = (sums[..., 1:3] - sums[..., :1] * means) / MODEL.emission.variances
    for step in 1e-5 * np.random.default_rng(0).normal(size=(3, *means.shape)):
        up, down = (true_value(criterion, with_means(means + sign * step)) for sign in (1, -1))
        assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=2e-3)


def test_the_objective_is_differentiable_with_a_baum_welch_numerator():
    frames, allowed = FEATURES[0], MODEL.transitions[HMMS.transition] > 0
    paths = trellis(np.array([0]), np.array([0]), np.array([len(frames)]), allowed)
    batch = packed([frames], [paths], STATES[:1])
    objective = objective_for(MMI(), 1.0, 1 << 21)

    def true(means):
        scores = state_scores(with_means(means), frames)
        ways = [score for score, _ in state_sequences(MODEL, HMMS, 0, scores)]
        return logsumexp(ways) - logsumexp(scores + PRIORS, axis=1).sum()

    @jax.jit
    def both(means):
        model = with_means(means)
        counts, _ = objective.statistics(model.prepared(), jax.device_put(batch), True)
        return *jax.value_and_grad(lambda means: objective(with_means(means), batch))(means), counts

    means = MODEL.emission.means.astype(float)
    value, gradient, counts = both(MODEL.emission.means)
    step = 1e-5 * np.random.default_rng(0).normal(size=means.shape)
    assert value == pytest.approx(true(means), rel=1e-4)
    difference = (true(means + step) - true(means - step)) / 2
    assert (gradient * step).sum() == pytest.approx(difference, rel=2e-3)
    np.testing.assert_allclose(counts.emission.parameters[..., 0].sum((1, 2)), 5, rtol=1e-5)
    np.testing.assert_allclose(counts.transitions.sum((1, 2, 3)), [6, 0], rtol=1e-5)


def test_a_discrete_model_is_scored_and_counted():
    random, frames = np.random.default_rng(0), np.vstack(FEATURES)
    book = Codebook(np.eye(2, dtype=np.float32), random_frames(9, 5))
    probabilities = random.dirichlet(np.ones(5), 7).astype(np.float32)
    emission = DiscreteDistributions((book,), (probabilities,), np.ones(1, np.float32)).prepared()
    spoken = np.float32(BATCH.frames > 0)[:, None]
    total = empty_counts(replace(MODEL, emission=emission), 1).emission
    accumulate = eqx.filter_jit(ZeroMemory(PRIORS).accumulate)
    counts, sums = accumulate(emission, total, *BATCH[:2], FrameSums(spoken, 0 * spoken), 8, 0.0)

    codes = ((frames[:, None] - book.codewords) ** 2).sum(axis=2).argmin(axis=1)
    joint = np.exp(PRIORS)[:, None] * probabilities
    assert sums.log_total[1:].sum() == pytest.approx(np.log(joint.sum(0)[codes]).sum(), rel=1e-5)
    assert counts.table[0].sum() == pytest.approx(len(frames), rel=1e-5)
    np.testing.assert_allclose(counts.table[0], np.bincount(codes) * joint / joint.sum(0), 1e-4)


def test_a_state_with_no_data_has_a_finite_prior():
    assert np.isfinite(PRIORS).all() and np.exp(PRIORS).sum() == pytest.approx(1)


def test_the_step_suits_an_accelerator(monkeypatch):
    """There a chunk is one strip and the states one group, and the sums are the same."""
    objective = objective_for(MMI(), chunk_cells=1 << 21)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    step = jax.jit(lambda model: objective.statistics(model.prepared(), BATCH, False))
    text = step.lower(MODEL).as_text()
    assert "f64" not in text and "callback" not in text
    sums = jax.jit(lambda model: ZeroMemory(PRIORS, SCALE).sums(model.emission, *BATCH[:2]))(MODEL)
    true = [logsumexp(SCALE * state_scores(MODEL, x) + PRIORS, axis=1).sum() for x in FEATURES]
    np.testing.assert_allclose(sums.log_total[1:], true, rtol=1e-5)
