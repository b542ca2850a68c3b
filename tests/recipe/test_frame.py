"""Frame discrimination in the training loop."""

import logging

import jax
import numpy as np
import pytest
from command_line import TINY, metrics
from tiny_models import random_model

from experiments import selection
from jaxmmi.criteria.classification_error import MCE
from jaxmmi.errors import InputError
from jaxmmi.recipe.assessment import Assessment
from jaxmmi.recipe.job import open_job
from jaxmmi.recipe.parts import make_criterion
from jaxmmi.recipe.pipeline import discriminative_stage
from jaxmmi.recipe.settings.defaults import with_method_defaults
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.start import ml_stage, training_start, with_lattices_if_needed
from jaxmmi.speech.hypotheses.frame import SELECTORS, choose_selection, widen
from jaxmmi.speech.search.selector import ExactScoring


def settings_for(*words):
    assignments = read_assignments(None, ["hypotheses.name=frame", *words])
    return with_method_defaults(apply(Settings(), assignments))


@pytest.fixture
def train(corpus, finished, tmp_path):
    """Gives the model and the metrics, with no decoding."""

    def run(name, iterations, *words):
        common = *TINY, "train.evaluate_every=0", f"train.iterations={iterations}"
        folder, settings = tmp_path / name, settings_for(*common, *words)
        with open_job(str(corpus), folder, settings, finished) as job:
            ml = ml_stage(job)
            assessment = Assessment(job.prepared, ml.data, ml.state, job.run)
            dev = assessment.decode_dev("ml", ml.state.model, ml.key)
            start = with_lattices_if_needed(job, training_start(job, ml))
            model = discriminative_stage(job, start, assessment, dev).model
        assert not (folder / "stages/lattices").exists()
        return model, metrics(folder, "discriminative")

    return run


def test_roadmap_with_a_full_budget_trains_as_the_exact_form_does(train):
    """With this scale the exact form runs in the jitted step, and so shares no code with it."""
    words = "criterion.acoustic_scale=0.8", "hypotheses.refresh=always"
    exact, exact_lines = train("exact", 2, *words)
    model, lines = train("roadmap", 2, *words, "frame.selection=roadmap", "frame.share=1")
    assert exact_lines[0]["selection"] == "exact"
    assert exact_lines[1]["objective"] > exact_lines[0]["objective"]
    for line, true in zip(lines, exact_lines, strict=True):
        assert line["objective"] == pytest.approx(true["objective"], abs=1e-3)
        assert (line["share_scored"], abs(line["selection_loss"]) < 1e-3) == (1, True)
    shift = (model.emission.means - exact.emission.means) / np.sqrt(exact.emission.variances)
    assert abs(shift).max() < 0.01


def test_a_resumed_run_equals_an_unbroken_one_and_reports_its_loss(train, caplog):
    words = "frame.selection=roadmap", "frame.share=0.05"
    with caplog.at_level(logging.WARNING):
        unbroken, lines = train("unbroken", 2, *words)
    train("resumed", 1, *words)
    resumed, resumed_lines = train("resumed", 2, *words)
    np.testing.assert_equal(jax.tree.leaves(resumed), jax.tree.leaves(unbroken))
    assert resumed_lines[1]["selection_loss"] == lines[1]["selection_loss"] > 0.01
    assert 0.04 < lines[1]["share_scored"] <= 0.05
    assert "A larger frame.share" in caplog.text


def test_the_default_budget_grows_until_the_loss_is_harmless(finished):
    sample = selection.read_sample(finished, seconds=2)
    roadmap = SELECTORS["roadmap"](sample.mixtures, sample.weights, 2)
    exact = ExactScoring(sample.mixtures, sample.weights).log_likelihood(sample.frames)
    assert widen(roadmap, sample.frames, exact) <= 0.01
    assert exact - roadmap.log_likelihood(sample.frames) <= 0.01
    assert 2 < roadmap.budget < roadmap.count


def test_the_experiment_plots_losses_that_fall(finished, tmp_path):
    sample = selection.read_sample(finished, seconds=2)
    rows = list(selection.loss_against_share(sample, tmp_path / "loss.svg"))[2:5]
    assert all(float(row.split()[-1]) < float(row.split()[-7]) for row in rows)
    assert "<svg" in (tmp_path / "loss.svg").read_text()


@pytest.mark.parametrize(
    ("states", "platform", "words", "expected"),
    [
        (10_000, "cpu", (), ("roadmap", True)),
        (100, "cpu", (), ("exact", True)),
        (10_000, "gpu", (), ("exact", False)),
        (10_000, "cpu", ("criterion.name=smbr",), ("exact", False)),
        (10_000, "cpu", ("update.name=adam",), ("exact", False)),
        (10_000, "cpu", ("criterion.acoustic_scale=0.4",), ("exact", False)),
        (100, "gpu", ("frame.selection=vq",), ("vq", True)),
    ],
)
def test_the_default_follows_size_and_platform(monkeypatch, states, platform, words, expected):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    settings = settings_for(*words)
    method = make_criterion(settings), settings.criterion.acoustic_scale, settings.frame.selection
    chosen = choose_selection(random_model(0, states), *method, None, settings.update.minibatch)
    assert chosen[:2] == expected


def test_selection_refuses_a_callers_own_criterion():
    with pytest.raises(InputError, match="frame.selection=exact"):
        choose_selection(random_model(0), MCE(0.5), 1.0, "vq")


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("criterion.name=mce", "has no words"),
        ("criterion.name=mpe", "phone boundaries"),
        ("criterion.scale=phones", "phone boundaries"),
        ("criterion.threshold=-1", "log posterior"),
        ("hypotheses.refresh=adaptive", "no gap"),
        ("frame.selection=roadmap criterion.name=smbr", "aligned state"),
        ("frame.selection=roadmap update.name=adam", "minibatches"),
        ("frame.selection=vq model.emission=discrete", "no Gaussians"),
        ("frame.selection=exact frame.share=0.1", "needs frame.selection"),
        ("hypotheses.name=nbest frame.selection=exact", "need hypotheses.name=frame"),
    ],
)
def test_what_makes_no_sense_is_refused(words, reason):
    with pytest.raises(InputError, match=reason):
        settings_for(*words.split())
