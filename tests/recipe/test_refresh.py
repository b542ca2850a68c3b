"""The regimes of `hypotheses.refresh`, and the gap that tells them apart."""

import subprocess
import time

import numpy as np
import pytest
from command_line import COMMAND, TINY, jaxmmi, metrics, outcome, results

from jaxmmi.recipe.job import reopen_job
from jaxmmi.recipe.parts import make_lattice_maker
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.start import ml_stage
from jaxmmi.speech.hypotheses.base import Refresh, Version

# Thin lattices go stale within a few iterations.
THIN = (
    *("hypotheses.lattice_beam=30", "update.e=0.5", "update.tau=0", "train.iterations=5"),
    *("train.evaluate_every=0", "diagnostics.gap_every=1", "hypotheses.refresh_sample=0.2"),
)
ADAPTIVE = ("hypotheses.refresh=adaptive", "hypotheses.refresh_limit=0.5")


@pytest.mark.parametrize(
    ("regime", "always_marks", "expected"),
    [
        ("never", False, Version(1)),
        ("never", True, Version(1, 6)),
        ("marks", False, Version(1, 5)),
        ("always", False, Version(5)),
    ],
)
def test_which_model_made_the_lattices_of_the_sixth_iteration(regime, always_marks, expected):
    every = 1 if regime == "never" else 2
    chosen = Refresh(3, regime, every, always_marks=always_marks)
    assert chosen.versions(6, [0] * 6) == [expected] * 3


def test_adaptive_refreshing_takes_the_oldest_shards():
    chosen, counts = Refresh(10, "adaptive"), [0, 3, 4, 5, 1]
    for done in range(1, len(counts)):
        before, after = (
            np.array(chosen.versions(done + 1, counts[:end]))[:, 0] for end in (done, done + 1)
        )
        new = after == done + 1
        assert new.sum() == counts[done] and (after[~new] == before[~new]).all()
        assert before[new].max() <= before[~new].min()


@pytest.mark.parametrize(("gap", "count"), [(-0.1, 1), (0.09, 1), (0.12, 2), (0.2, 4), (0.9, 5)])
def test_the_gap_decides_how_many_shards_follow_the_sample(gap, count):
    ages = np.array([10, 9, 8, 6, 4, *[2] * 15])
    assert Refresh(20, "adaptive").gone_stale(ages, gap) == count


@pytest.fixture(scope="module")
def runs(corpus, finished, tmp_path_factory):
    made, donor = {}, finished
    for regime, words in {
        "never": ("hypotheses.refresh=never", "diagnostics.costly_every=5"),
        "marks": ("hypotheses.refresh=marks",),
        "always": ("hypotheses.refresh=always",),
        "adaptive": ADAPTIVE,
    }.items():
        run = made[regime] = tmp_path_factory.mktemp(regime)
        place = "--corpus", corpus, "--out", run, "--from", donor
        assert jaxmmi("train", *place, *TINY, *THIN, *words) == 0
        donor = made["never"]
    return made


def column(run, name):
    return [line[name] for line in metrics(run, "discriminative")]


def test_stale_lattices_overstate_the_objective(runs):
    second = {regime: column(run, "objective")[1] for regime, run in runs.items()}
    assert len({column(run, "objective")[0] for run in runs.values()}) == 1
    assert second["marks"] != second["never"] > second["always"]
    gaps = {regime: column(run, "gap") for regime, run in runs.items()}
    assert gaps["always"] == [0] * 5 and gaps["never"][0] == 0 and gaps["never"][-1] > 0
    assert column(runs["never"], "lattice_age") == [0, 1, 2, 3, 4]
    assert column(runs["adaptive"], "lattice_age")[-1] < 3


def test_a_numerator_with_its_own_beam_is_that_of_a_wide_search(corpus, finished):
    with reopen_job(str(corpus), finished) as job:
        ml = ml_stage(job)
        speech = ml.data.read("train", 0)

    def numerator(beam, own):
        beams = {"hypotheses.beam": beam, "hypotheses.numerator_beam": own}
        settings = apply(job.settings, beams | {"hypotheses.lattice_beam": 30})
        maker = make_lattice_maker(settings, ml.data, ml.state.tying, None)
        scorer = maker.scorer(ml.state.model)
        pairs = [maker.search(utterance, scorer(features))[0] for utterance, features in speech]
        return np.concatenate([pair.numerator.acoustic for pair in pairs]).tolist()

    wide = numerator(600, 0)
    assert numerator(30, 600) == wide != numerator(30, 0)


def test_new_lattices_cause_no_new_compiling(runs):
    assert column(runs["always"], "compilations")[1:] == [0] * 4
    assert column(runs["adaptive"], "compilations")[1:] == [0] * 4


def test_fixed_lattices_hide_training_errors(runs):
    line = metrics(runs["never"])[-1]
    assert line["train_wer_b"] <= line["train_wer_a"] and line["train_wer_c"] <= line["train_wer_a"]
    assert len(line["variance_volumes"]) == results(runs["never"])["ml"]["states"]


def test_the_gap_of_a_sample_of_everything_is_the_fall_in_the_objective(
    corpus, runs, tmp_path, capsys
):
    """Both regimes start their second iteration from the same model."""
    place = "--corpus", corpus, "--out", tmp_path, "--from", runs["never"]
    words = "hypotheses.refresh=never", "hypotheses.refresh_sample=1", "train.iterations=2"
    assert jaxmmi("train", *place, *TINY, *THIN, *words) == 0
    fall = column(runs["never"], "objective")[1] - column(runs["always"], "objective")[1]
    assert column(tmp_path, "gap")[1] == pytest.approx(fall, abs=1e-7) and abs(fall) > 1e-5


def test_killed_in_mid_refresh_it_ends_as_an_unbroken_run(corpus, runs, tmp_path):
    place = "--corpus", corpus, "--out", tmp_path, "--from", runs["never"]
    words = ["train", *place, *TINY, *THIN, *ADAPTIVE]
    batches = tmp_path / "stages/discriminative/work/packed-3"
    shards, most = len(list((runs["never"] / "stages/lattices").glob("*.safetensors"))), 0
    with subprocess.Popen([*COMMAND, *map(str, words)], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(batches.glob("*-5-0.safetensors")):
            most = max(most, len(list(batches.glob("*.safetensors"))))
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -9
    assert shards <= most <= 1.5 * shards
    assert jaxmmi(*words) == 0
    assert outcome(tmp_path) == outcome(runs["adaptive"])
    assert not batches.exists()


def test_a_step_that_is_not_finite_stops_the_run_and_keeps_the_last_checkpoint(
    corpus, finished, tmp_path, capsys
):
    """The rate is 0 for the first step, and then overflows the variances."""
    rate = "update.learning_rate=1e6", "update.warmup_steps=1", "update.minibatch=0"
    words = "--corpus", corpus, "--out", tmp_path, "--from", finished, *TINY, "update.name=adam"
    assert jaxmmi("train", *words, *rate) == 2
    assert "iteration 2 gave a model that is not finite" in capsys.readouterr().err
    assert jaxmmi("train", *words, *rate, "train.iterations=1") == 0
    assert "Iteration 1:" not in capsys.readouterr().err and results(tmp_path)["final"]["iteration"]
