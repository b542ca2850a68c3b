"""Every kind of claim about the papers, on made-up results that must pass it and must fail it."""

import math
from itertools import count

import pytest
from made_up_runs import make_run, store

from experiments import measures, schlueter1998, valtchev1997
from jaxmmi import studies
from jaxmmi.studies import Claim, Effect, Limits, Measure, Measurement, Runs
from jaxmmi.studies.claims import NOT_MEASURED, judged
from jaxmmi.studies.claims import NOT_REPRODUCED as FAILS
from jaxmmi.studies.claims import NOT_TESTABLE as UNDECIDED
from jaxmmi.studies.claims import REPRODUCED as HOLDS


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


def verdict(measure, needs, check=None, **runs):
    listed = Runs({name: x if isinstance(x, list) else [x] for name, x in runs.items()})
    return judged(Claim("", "", measure, needs, check), listed).verdict


def objectives(*values):
    """As they are logged: each before its update, and the last after the last."""
    lines = [{"objective": value} for value in values[:-1]]
    lines[-1]["last_objective"] = values[-1]
    return lines


@pytest.mark.parametrize(
    ("needs", "ours", "expected"),
    [
        (Effect(10), Measurement(12, (3, 20)), HOLDS),
        (Effect(10), Measurement(6, (1, 11)), HOLDS),
        (Effect(10), Measurement(12, (-1, 25)), UNDECIDED),
        (Effect(10), Measurement(2, (-3, 7)), FAILS),
        (Effect(10), Measurement(-5, (-8, -2)), FAILS),
        (Effect(10), Measurement(math.nan), UNDECIDED),
        (Effect(7, none=1), Measurement(1.01, (0.9, 1.1)), FAILS),
        (Effect(2, none=1), Measurement(1.24), HOLDS),
        (Limits(-3, 3), Measurement(0, (-2, 2)), HOLDS),
        (Limits(-3, 3), Measurement(0, (-2, 4)), UNDECIDED),
        (Limits(-3, 3), Measurement(-5, (-7, -4)), FAILS),
        (Limits(high=3), Measurement(5, (4, 7)), FAILS),
        (Limits(high=3), Measurement(0, (-math.inf, math.inf)), UNDECIDED),
    ],
)
def test_a_verdict_follows_the_direction_and_the_interval(needs, ours, expected):
    assert needs.verdict(ours) == expected


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ((40, 10), HOLDS),
        ((40, 30), HOLDS),
        ((40, 39), FAILS),
        ((30, 45), FAILS),
        ((8, 0), UNDECIDED),
    ],
)
def test_a_gain(made_up, errors, expected):
    assert verdict(studies.gain("a"), Effect(50), a=made_up(errors)) == expected


def test_a_gain_for_one_speaker_in_ten_decides_nothing(made_up):
    measure = studies.gain("a")
    few, enough = (measure.take(Runs(a=[made_up((40, 35), voices=n)])) for n in (2, 10))
    assert few.interval[0] > 0 and "these speakers only" in str(few)
    assert enough.interval[0] <= 0 and enough.value == few.value and not enough.scope


def test_speech_that_chose_the_weights_has_no_say(made_up):
    assert verdict(studies.gain("a"), Effect(50), a=made_up(dev=(50, 0))) == FAILS


def test_kinds_of_error_are_told_apart(made_up):
    run = made_up((40, 10))
    assert verdict(studies.gain("a", "substitutions"), Effect(50), a=run) == HOLDS
    assert verdict(studies.gain("a", "insertions"), Effect(50), a=run) == UNDECIDED


def test_differences_between_runs(made_up):
    runs = {"good": made_up((40, 10)), "bad": made_up((40, 38)), "same": made_up((40, 38))}
    for measure in (studies.fewer, measures.gain_beyond):
        assert verdict(measure("good", "bad"), Effect(50), **runs) == HOLDS
        assert verdict(measure("same", "bad"), Effect(50), **runs) == FAILS
    assert verdict(studies.more("same", "bad"), Limits(high=3), **runs) == HOLDS
    assert verdict(studies.more("good/ml", "bad"), Effect(50), **runs) == FAILS
    runs["worse"] = made_up((40, 50))
    assert verdict(studies.more("worse", "bad"), Limits(high=3), **runs) == FAILS


def test_folds_are_pooled_and_must_pair_up(made_up):
    folds = [made_up((20, 5 * n), seed=n) for n in range(3)]
    assert studies.gain("a").take(Runs(a=folds)).value == pytest.approx(100 * (1 - 15 / 60))
    assert verdict(studies.fewer("a", "b"), Effect(1), a=folds, b=made_up()) == NOT_MEASURED


def test_speech_that_several_seeds_scored_is_no_more_evidence(made_up):
    once, thrice = ([made_up((40, 35), seed=n) for n in range(seeds)] for seeds in (1, 3))
    intervals = [studies.gain("a/b c").take(Runs({"a/b c": x})).interval for x in (once, thrice)]
    assert intervals[0] == pytest.approx(intervals[1])


def test_a_failure_counts_only_if_the_method_worked(made_up):
    claim = studies.gain("a"), Effect(50)
    rising, falling = (made_up(lines=objectives(0, 1, last)) for last in (2, -1))
    assert verdict(*claim, a=rising) == FAILS and verdict(*claim, a=falling) == UNDECIDED
    for value, expected in (2, FAILS), (0, UNDECIDED):
        check = Claim("", "", Measure("", lambda _, x=value: Measurement(x)), Effect(1))
        assert verdict(*claim, check, a=rising) == expected


def test_speakers_who_gain(made_up):
    claim = Measure("", valtchev1997.speakers_who_gain), Effect(85, none=50)
    assert verdict(*claim, g2=made_up((50, 0), voices=10)) == HOLDS
    assert verdict(*claim, g2=made_up((40, 20), voices=10)) == FAILS
    assert verdict(*claim, g2=[made_up((40, 5), seed=n) for n in range(5)]) == UNDECIDED


def test_training_errors(made_up):
    errors = {"a": [2] * 30, "b": [0] * 30}
    run = made_up(lines=[{"first_train_errors": errors, "train_errors": errors}])
    for methods, expected in {
        ("b", "a"): HOLDS,
        ("a", "ml"): FAILS,
        ("c", "a"): NOT_MEASURED,
    }.items():
        assert verdict(measures.fewer_in_training("a", *methods), Effect(57), a=run) == expected


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ((0, 2, 4, 5, 6), HOLDS),
        ((0, 1.2, 2.5, 3.7, 5), HOLDS),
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
    assert verdict(Measure("", schlueter1998.falls), Limits(high=25), pooled1=run) == expected


def test_folds_that_disagree_decide_nothing(made_up):
    def folds(*rises):
        return [made_up(lines=objectives(0, 9, rise), seed=n) for n, rise in enumerate(rises)]

    last = studies.over_folds("", lambda run: studies.curve(run, "objective")[2], ["a"], "")
    assert verdict(last, Effect(2), a=folds(3, 3.1, 2.9)) == HOLDS
    assert verdict(last, Effect(2), a=folds(9, -1, 1)) == UNDECIDED
    assert verdict(last, Effect(2), a=folds(0, 0.1, -0.1)) == FAILS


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


def test_a_claim_says_what_it_lacks(made_up):
    finding = judged(Claim("", "", studies.gain("b"), Effect(1)), Runs(a=[made_up()]))
    assert (finding.verdict, str(finding)) == (NOT_MEASURED, "the run b was left out, or failed")
