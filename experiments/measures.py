"""Measures that several of the papers' modules use."""

import math
from typing import Any

import numpy as np

from jaxmmi import studies
from jaxmmi.studies import Measure, Measurement, NotMeasured, Run, Runs, curve

AS_PUBLISHED = {"train.final": "last", "diagnostics.last_objective": True}
"""A paper runs a set number of iterations."""

_TIMED = 3  # the last iterations, which have the final model's size and compile nothing


def first_and_last(run: Run, metric: str) -> tuple[Any, Any]:
    values = list(curve(run, metric).values())
    return values[0], values[-1]


def gain_beyond(name: str, other: str) -> Measure:
    return studies.of_errors(
        f"The share of ML's errors that {name} removes, less that of {other}",
        lambda ours, our_ml, theirs, their_ml: 100 * (theirs / their_ml - ours / our_ml),
        (name, f"{name}/ml", other, f"{other}/ml"),
    )


def fewer_in_training(name: str, method: str, than: str) -> Measure:
    """Compare training errors by Wegmann's methods "a", "b" and "c". "ml" is A before training."""

    def errors(run: Run, way: str) -> list[int]:
        logged = first_and_last(run, "first_train_errors" if way == "ml" else "train_errors")[1]
        if (key := "a" if way == "ml" else way) not in logged:
            raise NotMeasured(f"{name} has no lattices for method {key.upper()}")
        return logged[key]

    def take(runs: Runs) -> Measurement:
        folds = np.hstack([[errors(run, method), errors(run, than)] for run in runs[name]])
        found = studies.resampled(lambda ours, theirs: 100 * (1 - ours / theirs), [*folds], "%")
        return found._replace(scope="these speakers only")

    other = "with ML" if than == "ml" else f"by {than.upper()}"
    return Measure(f"Fewer training errors in {name} by method {method.upper()} than {other}", take)


def speed_up(fast: str, slow: str) -> Measure:
    def updates_to(level: float, rises: np.ndarray) -> float:
        after = int(np.argmax(rises >= level))
        return after - (rises[after] - level) / (rises[after] - rises[after - 1])

    def figure(*pair: Run) -> float:
        curves = [np.array([*curve(run, "objective").values()]) for run in pair]
        ours, theirs = (each - each[0] for each in curves)
        if (level := min(ours.max(), theirs.max())) <= 0:
            return math.inf if ours.max() > 0 else 0.0
        return updates_to(level, theirs) / updates_to(level, ours)

    of = f"Updates that {slow} needs to reach the highest objective of both, over those of {fast}"
    return studies.over_folds(of, figure, (fast, slow), "times")


def cost_ratio(top: str, bottom: str) -> Measure:
    """Measure two systems' ratio of CPU time for an iteration. `NAME/ml` is a run's ML stage."""

    def times(runs: Runs, system: str) -> list[float]:
        name, model = runs.system(system)
        stage, last = ("ml", 2) if model == "ml" else ("discriminative", _TIMED)
        found = [[x["cpu_s"] for x in run.metrics if x["stage"] == stage][1:] for run in runs[name]]
        if min(map(len, found)) < 2:
            raise NotMeasured(f"{system} has too few iterations to time")
        return [seconds for each in found for seconds in each[-last:]]

    def take(runs: Runs) -> Measurement:
        ratios = np.divide.outer(times(runs, top), times(runs, bottom))
        return Measurement(float(np.median(ratios)), (ratios.min(), ratios.max()), "times")

    return Measure(f"CPU time of an iteration of {top} over one of {bottom}, with its range", take)
