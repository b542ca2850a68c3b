"""A study's runs, and figures of them with their intervals."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxmmi.recipe.reports.run import Run, of_stage
from jaxmmi.speech.scoring import FEWEST_TO_RESAMPLE, percentiles

_RESAMPLES = 2000
_TIMED = 3  # the last iterations, which have the final model's size and compile nothing
UNKNOWN = -math.inf, math.inf


class NotMeasured(Exception):
    """A figure cannot be measured, and the message says what was lacking."""


def fold_name(name: str, fold: int) -> str:
    return f"{name} seed={fold}"


class Runs(dict[str, Run]):
    def folds(self, name: str) -> list[Run]:
        """Find the run with this name, or each of its folds."""
        found = [run for key, run in self.items() if key.partition(" ")[0] == name]
        if not found:
            raise NotMeasured(f"the run {name} was left out, or failed")
        return found

    def paired(self, *names: str) -> list[tuple[Run, ...]]:
        """Group the named runs by fold."""
        folds = [self.folds(name) for name in names]
        if len({tuple(run.settings.get("seed") for run in each) for each in folds}) > 1:
            raise NotMeasured(f"{' and '.join(names)} have different folds")
        return list(zip(*folds, strict=True))


class Measurement(NamedTuple):
    value: float
    interval: Sequence[float] | None = None  # 95%; None if nothing was sampled
    unit: str = ""
    scope: str = ""  # whom the interval holds for, if not for speakers in general

    @property
    def bounds(self) -> Sequence[float]:
        if math.isnan(self.value) or np.isnan(self.interval or 0).any():
            return UNKNOWN
        return self.interval or (self.value, self.value)

    def __str__(self) -> str:
        spread = "{:.3g} to {:.3g}".format(*self.interval) if self.interval else "exact"
        spread += f", for {self.scope}" * bool(self.scope)
        return f"{self.value:.3g}{' ' * self.unit.isalpha()}{self.unit} ({spread})"


class Measure(NamedTuple):
    of: str  # what it is a figure of, in words
    take: Callable[[Runs], Measurement]


def resampled(statistic: Callable[..., Any], columns: Sequence[Any], unit: str) -> Measurement:
    """Compute a statistic of the columns' sums, with the interval from resampling their rows."""
    rows = np.array(columns, float).T
    count = len(rows)
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    with np.errstate(divide="ignore", invalid="ignore"):
        value, others = statistic(*rows.sum(axis=0)), statistic(*(drawn @ rows).T)
    known = count >= FEWEST_TO_RESAMPLE and np.isfinite(others).all()
    interval = np.percentile(others, percentiles(count)).tolist() if known else UNKNOWN
    return Measurement(float(value), interval, unit)


def proportion(count: int, total: int) -> Measurement:
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return Measurement(100 * count / total, (100 * low, 100 * high), "%")


def over_folds(of: str, figure: Callable[..., float], names: Sequence[str], unit: str) -> Measure:
    """Measure a figure of the runs' whole training set. Only folds can give it an interval."""

    def take(runs: Runs) -> Measurement:
        values = [figure(*fold) for fold in runs.paired(*names)]
        mean = float(np.mean(values))
        if len(values) == 1:
            return Measurement(mean, unit=unit)
        half = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
        return Measurement(mean, (mean - half, mean + half), unit)

    return Measure(of, take)


def curve(run: Run, metric: str) -> dict[float, Any]:
    """Give a metric by discriminative iteration, or the objective by the number of updates made."""
    lines = of_stage(run.metrics, "discriminative")
    if not any(metric in line for line in lines):
        raise NotMeasured(f"{run.folder.name} did not log {metric}")
    if metric != "objective":
        return {line["iteration"]: line[metric] for line in lines if metric in line}
    if "last_objective" not in lines[-1]:
        raise NotMeasured(f"{run.folder.name} did not log the objective after its last update")
    return dict(enumerate([*(line[metric] for line in lines), lines[-1]["last_objective"]]))


def first_and_last(run: Run, metric: str) -> tuple[Any, Any]:
    values = list(curve(run, metric).values())
    return values[0], values[-1]


def rise(run: Run) -> float:
    """Compute the objective's rise, from before the first update to after the last."""
    first, last = first_and_last(run, "objective")
    return last - first


def falls(name: str) -> Measure:
    def take(runs: Runs) -> Measurement:
        steps = np.concatenate(
            [np.diff([*curve(r, "objective").values()]) for r in runs.folds(name)]
        )
        return proportion(int((steps < 0).sum()), len(steps))

    return Measure(f"The share of the updates of {name} that lower the objective", take)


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
    return over_folds(of, figure, (fast, slow), "times")


def cost_ratio(top: str, bottom: str) -> Measure:
    """Measure two systems' ratio of CPU time for an iteration. `NAME/ml` is a run's ML stage."""

    def times(runs: Runs, system: str) -> list[float]:
        name, _, stage = system.partition("/")
        found = [of_stage(run.metrics, stage or "discriminative")[1:] for run in runs.folds(name)]
        if min(map(len, found)) < 2:
            raise NotMeasured(f"{system} has too few iterations to time")
        return [line["cpu_s"] for lines in found for line in lines[-(2 if stage else _TIMED) :]]

    def take(runs: Runs) -> Measurement:
        ratios = np.divide.outer(times(runs, top), times(runs, bottom))
        return Measurement(float(np.median(ratios)), (ratios.min(), ratios.max()), "times")

    return Measure(f"CPU time of an iteration of {top} over one of {bottom}, with its range", take)
