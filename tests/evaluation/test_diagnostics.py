"""Wegmann's measures of a model's movement, and the guard against drift."""

import numpy as np
import pytest
from tiny_models import DIM, random_model

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.speech.training.diagnostics import drift_warning, movement


def stretched(model, means, deviations):
    old = model.emission
    mixtures = GaussianMixtures(old.weights, old.means * means, old.variances * deviations**2)
    return AcousticModel(mixtures, model.transitions)


def test_the_measures_of_a_known_stretch():
    ml = random_model(0)
    model = stretched(ml, np.array([3.0, 2.0]), 0.5)
    found = movement(ml, model, model, each_state=True)
    used = model.emission.means[model.emission.weights > 0]
    spreads = np.linalg.eigvalsh(np.cov(used.T))
    moved = np.square(ml.emission.means * [2, 1]).sum()
    moved += np.square(0.75 * ml.emission.variances).sum()
    assert found["distance_from_ml"] == pytest.approx(np.sqrt(moved), rel=1e-5)
    assert found["distance_from_previous"] == 0
    assert found["scatter_log_volume"] == pytest.approx(np.log(6))
    assert found["scatter_elongation"] == pytest.approx(np.sqrt(spreads[-1] / spreads[0]))
    assert found["variance_volumes"] == pytest.approx([DIM * np.log(0.5)] * 7, abs=1e-3)


def test_a_split_model_has_no_distance():
    found = movement(random_model(0), random_model(0), random_model(0, mix=3), each_state=False)
    assert "distance_from_ml" not in found and "scatter_log_volume" in found


def run_of(errors, gaps=()):
    lines = [
        {"iteration": n, "objective": -1 / n, "dev_wer": wer, "lattice_age": n - 1}
        for n, wer in enumerate(errors, 1)
    ]
    for line, gap in zip(lines, gaps, strict=False):
        line["relative_gap"] = gap
    return lines


@pytest.mark.parametrize(
    ("lines", "sign"),
    [
        (run_of([15, 12, 14, 15, 17]), "since iteration 2"),
        (run_of([15, 14, 13], gaps=[0, 0.2, 0.7]), "at iteration 3 they hid 70%"),
    ],
)
def test_the_guard_names_the_sign_and_the_cure(lines, sign):
    warning = drift_warning(lines, "never")
    assert sign in warning and "hypotheses.refresh=adaptive" in warning
    assert not drift_warning(lines, "always")


def test_the_guard_lets_noise_pass():
    assert not drift_warning(run_of([15, 12, 14, 12.5, 14, 13], gaps=[0, 0.1, 0.3]), "never")
