"""fMLLR and MAP, against known transforms, autodiff and densities worked out the slow way."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import softmax
from tiny_models import component_scores

from jaxmmi import AcousticModel, GaussianMixtures, adaptation
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.datasets.speakers import AlignedFrames, fit_transforms, sum_gaussians

DIM, STATES = 5, 12
IDENTITY = np.eye(DIM, DIM + 1, dtype=np.float32)
HMMS = HmmSet(np.arange(STATES).reshape(-1, 3), np.arange(4), np.arange(4))  # the first is silence

_random = np.random.default_rng(0)
MIXTURES = GaussianMixtures(
    np.tile(np.float32([0.6, 0.4, 0]), (STATES, 1)),
    _random.normal(0, 2, (STATES, 3, DIM)).astype(np.float32),
    _random.uniform(0.3, 1.5, (STATES, 3, DIM)).astype(np.float32),
)


def speaker(seed, frames=20_000):
    """Frames that a known transform takes to samples of the model, with their true Gaussians."""
    random = np.random.default_rng(seed)
    states, chosen = random.integers(STATES, size=frames), (random.random(frames) < 0.4).astype(int)
    samples = random.normal(
        MIXTURES.means[states, chosen], MIXTURES.variances[states, chosen] ** 0.5
    )
    true = IDENTITY + random.normal(0, 0.15, IDENTITY.shape)
    features = np.linalg.solve(true[:, :-1], (samples - true[:, -1]).T).T.astype(np.float32)
    return true, features, states, np.eye(3, dtype=np.float32)[chosen]


def statistics_of(seed, frames):
    return adaptation.fmllr_statistics(MIXTURES, *speaker(seed, frames)[1:])


def test_it_recovers_each_speakers_known_transform_under_vmap():
    true, *speech = map(np.stack, zip(*map(speaker, (1, 2, 3)), strict=True))
    statistics = jax.vmap(partial(adaptation.fmllr_statistics, MIXTURES))(*speech)
    np.testing.assert_allclose(jax.vmap(adaptation.estimate_fmllr)(statistics), true, atol=0.03)


def test_the_objective_follows_the_likelihood_and_never_falls():
    _, features, states, posteriors = speaker(4, 300)
    statistics = statistics_of(4, 300)

    def likelihood(transform):
        frames = adaptation.apply_transform(features, transform)
        scores = component_scores(AcousticModel(MIXTURES, None), frames)
        own = scores[np.arange(len(frames)), states, posteriors.argmax(axis=1)]
        return own.sum() + len(frames) * np.log(np.linalg.det(transform[:, :-1]))

    estimate = jax.jit(lambda sweeps: adaptation.estimate_fmllr(statistics, sweeps=sweeps))
    transforms = [np.asarray(estimate(sweeps)) for sweeps in (*range(8), 100)]
    gains = np.diff([adaptation.fmllr_objective(statistics, each) for each in transforms])
    np.testing.assert_allclose(gains, np.diff([*map(likelihood, transforms)]), atol=0.01)
    assert gains[0] > 100 and gains.min() > -0.005


@pytest.mark.parametrize("frames", [1, 40, 200])
def test_little_speech_gets_the_best_of_a_simpler_form(frames):
    statistics = statistics_of(5, frames)
    transform = adaptation.estimate_fmllr(statistics, least_for_full=100, least_for_diagonal=20)
    free = np.eye(DIM + 1, dtype=bool)[-1] | (IDENTITY > 0) & (frames >= 20) | (frames >= 100)
    np.testing.assert_array_equal(transform != IDENTITY, free)
    gradient = jax.grad(adaptation.fmllr_objective, 1)(statistics, transform)
    assert np.abs(gradient[free]).max() < 1e-3 * frames


def test_the_prior_holds_a_transform_to_the_identity():
    statistics = statistics_of(6, 3)  # too few frames to fix a transform
    weak, strong = (adaptation.estimate_fmllr(statistics, tau=tau) for tau in (10.0, 1000.0))
    assert 0 < 10 * np.abs(strong - IDENTITY).max() < np.abs(weak - IDENTITY).max() < 1
    nothing = jax.tree.map(np.zeros_like, statistics)
    np.testing.assert_array_equal(adaptation.estimate_fmllr(nothing, tau=10.0), IDENTITY)


def test_speakers_are_fitted_from_their_states_alone_and_silence_counts_for_nothing():
    truths, speech = {"mute": IDENTITY}, []
    for name in "abcde":
        truths[name], features, states, _ = speaker(ord(name))
        features[states < 3] = 50
        speech += [(name, AlignedFrames(features[at], states[at])) for at in np.s_[:777, 777:]]
    speech.append(("mute", AlignedFrames(features[states < 3], states[states < 3])))
    found = fit_transforms(MIXTURES, HMMS, speech, {}, iterations=4)
    for name, true in truths.items():
        np.testing.assert_allclose(found[name], true, atol=0.1)


def test_map_weighs_each_gaussians_frames_against_its_prior():
    _, features, states, _ = speaker(7, 500)
    scores = component_scores(AcousticModel(MIXTURES, None), features)
    posteriors = softmax(scores[np.arange(len(states)), states], axis=1)
    sums = sum_gaussians(MIXTURES, [(AlignedFrames(features, states), features)])
    weights, frames = posteriors[states == 0, 1], features[states == 0]
    mean = np.average(frames, axis=0, weights=weights)
    halfway = adaptation.map_estimate(MIXTURES, sums, tau=weights.sum())
    np.testing.assert_allclose(halfway.means[0, 1], (mean + MIXTURES.means[0, 1]) / 2, atol=1e-4)
    np.testing.assert_array_equal(halfway.variances, MIXTURES.variances)
    free = adaptation.map_estimate(MIXTURES, sums, 1e-6, variance_floor=np.zeros(DIM))
    variance = np.average((frames - mean) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(free.variances[0, 1], variance, rtol=1e-3)
    np.testing.assert_allclose(free.means[:, 2], MIXTURES.means[:, 2], rtol=1e-5)  # no frames
