"""Every kind of claim about the papers, on made-up results that must pass it and must fail it."""

import csv
import math
from itertools import count

import numpy as np
import pytest
from made_up_runs import make_run, store

from experiments import measures, parameters, word_errors
from experiments.claims import FAILS, HOLDS, NOT_MEASURED, SMALLER, UNDECIDED, Claim, Effect, Limits
from experiments.claims import findings as judge
from experiments.findings import terminal_lines, write_findings
from experiments.measures import Measure, Measurement, Runs
from jaxmmi.models.gaussians import GaussianMixtures


@pytest.fixture
def made_up(tmp_path):
    """Makes a run of fifty test utterances, of which so many are wrong before and after."""
    numbers = count()

    def make(test=(40, 40), dev=(40, 40), lines=(), seed=0, synthetic=False, voices=0):
        run = make_run(tmp_path / str(next(numbers)), dev, test, synthetic, voices=voices)
        store(run)
        logged = [{"stage": "discriminative", "iteration": n} | x for n, x in enumerate(lines, 1)]
        return run._replace(metrics=logged or run.metrics, settings={"seed": seed})

    return make


def verdict(measure, needs, **runs):
    (finding,) = judge([Claim("", "", measure, needs)], Runs(runs))
    return finding.verdict


def objectives(*values):
    """As they are logged: each before its update, and the last after the last."""
    lines = [{"objective": value} for value in values[:-1]]
    lines[-1]["last_objective"] = values[-1]
    return lines


@pytest.mark.parametrize(
    ("needs", "ours", "expected"),
    [
        (Effect(10), Measurement(12, (3, 20)), HOLDS),
        (Effect(10), Measurement(6, (1, 11)), SMALLER),
        (Effect(10), Measurement(12, (-1, 25)), UNDECIDED),
        (Effect(10), Measurement(2, (-3, 7)), FAILS),
        (Effect(10), Measurement(-5, (-8, -2)), FAILS),
        (Effect(10), Measurement(math.nan), UNDECIDED),
        (Effect(7, none=1), Measurement(1.01, (0.9, 1.1)), FAILS),
        (Effect(2, none=1), Measurement(1.24), SMALLER),
        (Limits(-3, 3), Measurement(0, (-2, 2)), HOLDS),
        (Limits(-3, 3), Measurement(0, (-2, 4)), UNDECIDED),
        (Limits(-3, 3), Measurement(-5, (-7, -4)), FAILS),
        (Limits(high=3), Measurement(5, (4, 7)), FAILS),
        (Limits(high=3), Measurement(0, measures.UNKNOWN), UNDECIDED),
    ],
)
def test_a_verdict_needs_the_size_and_the_interval(needs, ours, expected):
    assert needs.verdict(ours) == expected


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ((40, 10), HOLDS),
        ((40, 30), SMALLER),
        ((40, 39), FAILS),
        ((30, 45), FAILS),
        ((8, 0), UNDECIDED),
    ],
)
def test_a_gain(made_up, errors, expected):
    assert verdict(word_errors.gain("a"), Effect(50), a=made_up(errors)) == expected


def test_a_gain_for_one_speaker_in_ten_decides_nothing(made_up):
    measure = word_errors.gain("a")
    few, enough = (measure.take(Runs(a=made_up((40, 35), voices=n))) for n in (2, 10))
    assert few.interval[0] > 0 and "these speakers only" in str(few)
    assert enough.interval[0] <= 0 and enough.value == few.value and not enough.scope


def test_speech_that_chose_the_weights_has_no_say(made_up):
    assert verdict(word_errors.gain("a"), Effect(50), a=made_up(dev=(50, 0))) == FAILS


def test_kinds_of_error_are_told_apart(made_up):
    run = made_up((40, 10))
    assert verdict(word_errors.gain("a", "substitutions"), Effect(50), a=run) == HOLDS
    assert verdict(word_errors.gain("a", "insertions"), Effect(50), a=run) == UNDECIDED


def test_differences_between_runs(made_up):
    runs = {"good": made_up((40, 10)), "bad": made_up((40, 38)), "same": made_up((40, 38))}
    for measure in (word_errors.fewer, word_errors.gain_beyond):
        assert verdict(measure("good", "bad"), Effect(50), **runs) == HOLDS
        assert verdict(measure("same", "bad"), Effect(50), **runs) == FAILS
    assert verdict(word_errors.more("same", "bad"), Limits(high=3), **runs) == HOLDS
    assert verdict(word_errors.more("good/ml", "bad"), Effect(50), **runs) == FAILS
    runs["worse"] = made_up((40, 50))
    assert verdict(word_errors.more("worse", "bad"), Limits(high=3), **runs) == FAILS


def test_folds_are_pooled_and_must_pair_up(made_up):
    folds = {measures.fold_name("a", n): made_up((20, 5 * n), seed=n) for n in range(3)}
    assert word_errors.gain("a").take(Runs(folds)).value == pytest.approx(100 * (1 - 15 / 60))
    assert verdict(word_errors.fewer("a", "b"), Effect(1), b=made_up(), **folds) == NOT_MEASURED


def test_speakers_who_gain(made_up):
    def folds(errors):
        return {measures.fold_name("a", n): made_up(errors, seed=n) for n in range(5)}

    claim = word_errors.speakers_who_gain("a"), Effect(85, none=50)
    assert verdict(*claim, **folds((40, 5))) == HOLDS
    assert verdict(*claim, **folds((40, 20))) == FAILS  # one speaker of each two gains
    assert verdict(*claim, a=made_up((40, 5))) == UNDECIDED


def test_training_errors(made_up):
    errors = {"a": [2] * 30, "b": [0] * 30}
    run = made_up(lines=[{"first_train_errors": errors, "train_errors": errors}])
    for methods, expected in {
        ("b", "a"): HOLDS,
        ("a", "ml"): FAILS,
        ("c", "a"): NOT_MEASURED,
    }.items():
        assert verdict(word_errors.fewer_in_training("a", *methods), Effect(57), a=run) == expected


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ((0, 2, 4, 5, 6), HOLDS),
        ((0, 1.2, 2.5, 3.7, 5), SMALLER),
        ((0, 0.5, 1, 1.5, 2), FAILS),
        ((0, -1, -2, -1, -3), FAILS),
    ],
)
def test_converging_faster(made_up, curve, expected):
    runs = {"a": made_up(lines=objectives(*curve)), "b": made_up(lines=objectives(0, 1, 2, 3, 4))}
    assert verdict(measures.speed_up("a", "b"), Effect(2, none=1), **runs) == expected


@pytest.mark.parametrize(
    ("curve", "expected"), [(range(21), HOLDS), ([0, 1] * 10, FAILS), (range(4), UNDECIDED)]
)
def test_converging_smoothly(made_up, curve, expected):
    run = made_up(lines=objectives(*curve))
    assert verdict(measures.falls("a"), Limits(high=25), a=run) == expected


def test_a_rise_sees_the_last_update(made_up):
    assert measures.rise(made_up(lines=objectives(0, 1, 2, -5))) == -5
    with pytest.raises(measures.NotMeasured, match="after its last update"):
        measures.rise(made_up())


def test_folds_that_disagree_decide_nothing(made_up):
    def folds(*rises):
        return {
            measures.fold_name("a", n): made_up(lines=objectives(0, rise), seed=n)
            for n, rise in enumerate(rises)
        }

    claim = measures.over_folds("", measures.rise, ["a"], ""), Effect(2)
    assert verdict(*claim, **folds(3, 3.1, 2.9)) == HOLDS
    assert verdict(*claim, **folds(9, -1, 1)) == UNDECIDED
    assert verdict(*claim, **folds(0, 0.1, -0.1)) == FAILS


@pytest.mark.parametrize(
    ("times", "expected"),
    [((99, 9, 10, 11), HOLDS), ((99, 2, 2, 2), FAILS), ((9, 9), NOT_MEASURED)],
)
def test_cost_leaves_out_compiling(made_up, times, expected):
    runs = {
        name: made_up(lines=[{"cpu_s": each} for each in seconds])
        for name, seconds in {"a": times, "b": (50, 1, 1, 1)}.items()
    }
    assert verdict(measures.cost_ratio("a", "b"), Limits(5, 24), **runs) == expected


def test_changes_in_the_gaussians():
    means = np.random.default_rng(0).normal(size=(80, 1, 3)).astype(np.float32)
    before = GaussianMixtures(np.ones((80, 1), np.float32), means, np.ones_like(means))
    spread = GaussianMixtures(before.weights, 3 * means, before.variances / 2)
    for after, expected in ((spread, HOLDS), (before, FAILS)):
        volume = parameters.scatter_change((before, after), lambda a, b: b[0] - a[0])
        assert Effect(3).verdict(volume) == expected
        assert Effect(75, 50).verdict(parameters.states_that_shrink((before, after))) == expected


def test_the_terminal_and_the_spreadsheet_say_what_is_lacking(made_up, tmp_path):
    runs = Runs(a=made_up(synthetic=True))
    claims = [
        Claim("Absent", "", word_errors.gain("b"), Effect(1)),
        Claim("Present", "", Measure("", lambda _: Measurement(2, (1, 3))), Effect(1)),
    ]
    absent, present, last = terminal_lines(found := judge(claims, runs), runs)
    assert absent == "not measured: Absent: the run b was left out, or failed"
    assert present.startswith("holds: Present: 2 (1 to 3)") and "synthetic" in last
    write_findings(tmp_path / "out", "", found, runs, {})
    with (tmp_path / "out/results.csv").open(encoding="utf-8-sig") as file:
        rows = [(x["verdict"], x["not_measured"][:9], x["speech"]) for x in csv.DictReader(file)]
    assert rows == [(NOT_MEASURED, "the run b", "synthetic"), (HOLDS, "", "synthetic")]
