"""Word posteriors against listed paths, and their calibration against a known curve."""

import numpy as np
from scipy.special import expit, logit, softmax

from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import best_path, word_posteriors, words_on_path
from jaxmmi.speech.recognition.confidence import Calibration, fit_calibration


def test_a_word_gains_from_every_path_that_says_it_on_the_same_frames():
    # Three paths over ten frames: 0 until 4 then 1; 0 until 6 then 2; and 3 throughout.
    arcs = [(0, 1, 0, -1), (0, 2, 0, -2), (0, 3, 3, -6), (1, 3, 1, -1), (2, 3, 2, -2)]
    source, target, word, score = np.array(arcs, np.int32).T.copy()
    zeros = np.zeros(5, np.float32)
    time = np.array([0, 4, 6, 10], np.int32)
    lattice = Lattice(
        time, time >= 0, source, target, 0 * word - 1, word, zeros + score, zeros, zeros
    )
    scales = Scales(language=1.2)
    labels, spans = words_on_path(lattice, best_path(lattice, scales))
    assert labels.tolist() == [0, 1] and spans.tolist() == [[0, 4], [4, 10]]
    first, second, _ = softmax(np.array([-2, -4, -6]) * 0.6 / 1.2)
    found = word_posteriors(lattice, scales, labels, spans)
    np.testing.assert_allclose(found, [first + second, first], rtol=1e-6)


def test_calibration_finds_the_curve_that_made_the_errors():
    random = np.random.default_rng(0)
    posteriors = random.uniform(0.01, 0.99, 20_000)
    right = random.random(20_000) < expit(0.5 * logit(posteriors) - 1)
    np.testing.assert_allclose(fit_calibration(posteriors, right), (0.5, -1), atol=0.05)


def test_calibration_with_little_to_go_on():
    assert fit_calibration(np.zeros(0), np.zeros(0, bool)) == Calibration()
    confidences = fit_calibration(np.ones(20), np.ones(20, bool))(np.array([0.1, 1.0]))
    assert confidences[0] < 0.2 and 0.99 < confidences[1] < 1
