"""Refined lattices against SciPy's densities and the enumeration of paths."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import lognorm, multivariate_normal
from tiny_lattices import all_paths, random_lattice
from tiny_models import random_frames, random_model, state_sequences

from jaxmmi.arrays import NONE
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import monophones
from jaxmmi.speech.datasets.alignments import Aligned
from jaxmmi.speech.lattices.accuracy import PhoneArcs
from jaxmmi.speech.lattices.lattice import NO_PATH, Scales, arc_scores
from jaxmmi.speech.lattices.paths import words_on_path
from jaxmmi.speech.lattices.risk import least_risk_words
from jaxmmi.speech.lattices.words import word_lattice
from jaxmmi.speech.search.acoustics import Scorer
from jaxmmi.speech.search.alignment import Alignment
from jaxmmi.speech.search.refinement import BestPath, Refinement, Refiner
from jaxmmi.speech.training.refining import estimate_refinement

TYING, MODEL = monophones(3), random_model(0, states=9, phones=3)
MIXTURES = MODEL.emission
PRESENT, DIM = np.asarray(MIXTURES.weights) > 0, MIXTURES.means.shape[-1]
DURATIONS = np.array([[3.0, 1.0], [1.5, 0.1], [2.0, 0.2], [0.0, 1.0]], np.float32)


def unpacked(whitening):
    matrices = np.zeros((len(whitening), DIM, DIM))
    matrices[:, *np.tril_indices(DIM)] = whitening
    return matrices


@pytest.fixture(scope="module")
def refinement():
    size = PRESENT.sum(), DIM * (DIM + 1) // 2
    whitening = np.random.default_rng(0).uniform(0.3, 1.2, size).astype(np.float16)
    return Refinement(PRESENT, whitening, DURATIONS)


def test_an_arc_scores_as_its_best_states_under_full_covariances(refinement):
    frames, scores = random_frames(1, 40), np.full((*PRESENT.shape, 40), -np.inf)
    for at, matrix in zip(np.argwhere(PRESENT), unpacked(refinement.whitening), strict=True):
        weight, mean, variance = (
            x[*at] for x in (MIXTURES.weights, MIXTURES.means, MIXTURES.variances)
        )
        factor = np.sqrt(variance)[:, None] * np.linalg.inv(matrix)
        scores[*at] = np.log(weight) + multivariate_normal(mean, factor @ factor.T).logpdf(frames)
    scores = logsumexp(scores, axis=1)
    # Silence, which skips and loops; arcs across a tile's edge and up to the end; the short pause.
    arcs = PhoneArcs(*np.array([[0, 6, 0], [13, 19, 1], [16, 20, 1], [33, 40, 2], [30, 33, 3]]).T)

    def best(start, end, hmm):
        return max(state_sequences(MODEL, TYING.hmms, hmm, scores.T[start:end]))[0]

    acoustics = Scorer(MODEL, TYING.hmms)(frames)
    found = Refiner(refinement, MODEL, TYING.hmms).log_likelihoods(acoustics, frames, arcs)
    np.testing.assert_allclose(found, list(map(best, *arcs)), rtol=1e-4)


def test_a_shift_and_a_speaking_rate_are_taken_out(refinement):
    refiner, hmm = Refiner(refinement, MODEL, TYING.hmms), np.tile([0, 1, 2], 2000)
    duration = np.array([5, 9, 15])[hmm]  # speech takes twice the median
    states = TYING.hmms.states[hmm.repeat(duration), 1]
    path, shift = BestPath(hmm, duration, states), np.linspace(-0.1, 0.1, DIM)
    heaviest = np.argmax(MIXTURES.weights / np.sqrt(MIXTURES.variances).prod(axis=-1), axis=1)
    frames = MIXTURES.means[states, heaviest[states]] - shift
    frames[hmm.repeat(duration) == 0] += 50  # silence has no say
    np.testing.assert_allclose(refiner.shift(frames, path), shift, atol=2e-3)

    lengths = np.array([6, 10, 30, 7])
    found = refiner.duration_scores(PhoneArcs(0 * lengths, lengths, np.array([1, 1, 2, 0])), path)
    mean, variance = DURATIONS[[1, 1, 2]].T
    expected = lognorm(np.sqrt(variance), scale=np.exp(mean)).logpdf(lengths[:3] / 2.02)
    np.testing.assert_allclose(found[:3] - found[0], expected - expected[0], atol=0.05)
    assert found[3] == 0


def test_correlations_and_durations_are_recovered_from_aligned_frames():
    random, count = np.random.default_rng(0), 3000
    correlations = 0.4 * np.eye(DIM) + 0.6
    deviations = np.arange(1.0, DIM + 1)
    # The second Gaussian of each state is far from all the frames.
    means = np.zeros((9, 2, DIM), np.float32) + np.float32([[0], [100]])
    mixtures = GaussianMixtures(np.full((9, 2), 0.5), means, 0 * means + deviations**2)
    duration = np.rint(random.lognormal(3, 0.3, count)).astype(np.int32)
    context = np.tile([0, 1, 0, 0], (count, 1))
    alignment = Alignment(context, duration, np.zeros(duration.sum(), np.int8))
    frames = random.multivariate_normal(np.zeros(DIM), correlations, duration.sum()) * deviations
    aligned = [Aligned(None, frames.astype(np.float32), alignment)]
    shards = SimpleNamespace(count=1, summaries=lambda summary: [summary(aligned)])
    found = estimate_refinement(mixtures, TYING, shards)
    whitening, seen = unpacked(found.whitening), 2 * TYING.hmms.states[1, 0]
    np.testing.assert_allclose(
        np.linalg.inv(whitening[seen].T @ whitening[seen]), correlations, atol=0.02
    )
    assert (np.delete(whitening, seen, axis=0) == np.eye(DIM)).all()
    np.testing.assert_allclose(found.durations, [[3, 0.1]] * 4, atol=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_the_chosen_words_have_the_least_expected_error(seed):
    scales = Scales(8.0, 1.0, 2.0)
    words = word_lattice(lattice := random_lattice(seed), scales)
    paths, lengths = all_paths(words), words.time[words.target] - words.time[words.source]
    posteriors = softmax([arc_scores(words, scales)[path].sum() / 8 for path in paths])
    said = np.array([words.word[path].repeat(lengths[path]) for path in paths])

    def risk(path, frames):
        costs = 1 + 15 * (words.word[path] != NONE) / lengths[path].clip(1)
        return posteriors @ (said != frames) @ costs.repeat(lengths[path])

    risks = np.array(list(map(risk, paths, said)))
    least = [
        words_on_path(words, np.array(paths[n])) for n in np.flatnonzero(risks < risks.min() + 1e-6)
    ]
    labels, spans = least_risk_words(lattice, scales)
    assert (labels.tolist(), spans.tolist()) in [(x.tolist(), y.tolist()) for x, y in least]
    assert not len(least_risk_words(NO_PATH, scales)[0])
