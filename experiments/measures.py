"""What the papers' claims are measured by. A system is a run's name, or `NAME/ml` for its start."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.stats import binomtest

from jaxmmi.evaluation.metrics import of_stage
from jaxmmi.evaluation.run import Run
from jaxmmi.evaluation.scoring import Transcripts, bootstrap_interval, count_edits, percent
from jaxmmi.formats.transcripts import read_transcripts
from jaxmmi.recipe.runs.finished import hypothesis_path

_KINDS = ("errors", "substitutions", "insertions", "deletions")


class NotMeasured(Exception):
    """A run was left out, or did not measure this."""


class Runs(dict[str, Run]):
    def __missing__(self, name: str) -> NoReturn:
        raise NotMeasured(name)


class Measurement(NamedTuple):
    value: float
    interval: Sequence[float] | None = None  # 95%
    unit: str = ""

    def __str__(self) -> str:
        spread = " ({:.3g} to {:.3g})".format(*self.interval) if self.interval else ""
        return f"{self.value:.3g} {self.unit}".strip() + spread


Measure = Callable[[Runs], Measurement]
Figure = Callable[[Runs], float]


def _recognised(runs: Runs, system: str, split: str) -> tuple[Transcripts, Transcripts]:
    name, _, model = system.partition("/")
    path = hypothesis_path(runs[name].folder, model or "final", split)
    if not path.exists():
        raise NotMeasured(system)
    return runs[name].references[split], read_transcripts(path)


def contrast(
    plus: Sequence[str],
    minus: Sequence[str],
    splits: Sequence[str] = ("test",),
    kind: str = "errors",
) -> Measure:
    """Some systems' errors of one kind less those of others, for each hundred words."""

    def measure(runs: Runs) -> Measurement:
        def pairs(system: str) -> list[tuple[Sequence[str], Sequence[str]]]:
            both = (_recognised(runs, system, split) for split in splits)
            return [(said[name], heard.get(name, ())) for said, heard in both for name in said]

        def total(systems: Sequence[str]) -> np.ndarray:
            edits = [[count_edits(*pair) for pair in pairs(system)] for system in systems]
            return np.sum(edits, axis=0)[:, _KINDS.index(kind)]

        extra = total(plus) - total(minus)
        words = np.array([len(said) for said, _ in pairs(plus[0])])
        value = percent(int(extra.sum()), int(words.sum()))
        return Measurement(value, bootstrap_interval(extra, words), "points")

    return measure


def change(
    first: str, second: str, splits: Sequence[str] = ("test",), kind: str = "errors"
) -> Measure:
    """The second system's error rate less the first's."""
    return contrast([second], [first], splits, kind)


def gain(name: str, splits: Sequence[str] = ("test",), kind: str = "errors") -> Measure:
    """The change from a run's ML model to its final one. A gain is negative."""
    return change(f"{name}/ml", name, splits, kind)


def gain_beyond(name: str, other: str) -> Measure:
    """One run's `gain` less another's."""
    return contrast([name, f"{other}/ml"], [f"{name}/ml", other])


def speakers_who_gain(name: str) -> Measure:
    def measure(runs: Runs) -> Measurement:
        before, after = (runs[name].results[m]["test"]["speakers"] for m in ("ml", "final"))
        count = sum(after[speaker]["errors"] < before[speaker]["errors"] for speaker in before)
        low, high = binomtest(count, len(before)).proportion_ci(method="wilson")
        return Measurement(percent(count, len(before)), (100 * low, 100 * high), "%")

    return measure


def curve(runs: Runs, name: str, metric: str) -> dict[float, Any]:
    """By discriminative iteration."""
    lines = of_stage(runs[name].metrics, "discriminative")
    if not any(metric in line for line in lines):
        raise NotMeasured(metric)
    return {line["iteration"]: line[metric] for line in lines if metric in line}


def last(name: str, metric: str) -> Figure:
    return lambda runs: [*curve(runs, name, metric).values()][-1]


def rise(name: str, metric: str) -> Figure:
    """From the first iteration that measured it to the last."""

    def figure(runs: Runs) -> float:
        values = list(curve(runs, name, metric).values())
        return values[-1] - values[0]

    return figure


def climb(name: str) -> Figure:
    """From the lowest development error to the last."""
    return lambda runs: last(name, "dev_wer")(runs) - min(curve(runs, name, "dev_wer").values())


def cost(name: str) -> Figure:
    """CPU seconds of the first lattices and all the iterations, without their evaluation."""

    def figure(runs: Runs) -> float:
        lattices = runs[name].results["stages"].get("lattices", {}).get("cpu_s", 0)
        return lattices + sum(curve(runs, name, "cpu_s").values())

    return figure


def iteration_cost(name: str, stage: str = "discriminative") -> Figure:
    """Of the last three, which have the final model's size and compile nothing."""

    def figure(runs: Runs) -> float:
        if not (lines := of_stage(runs[name].metrics, stage)):
            raise NotMeasured(stage)
        return statistics.median(line["cpu_s"] for line in lines[-3:])

    return figure


def plain(figure: Figure, unit: str = "") -> Measure:
    return lambda runs: Measurement(figure(runs), unit=unit)


def ratio(top: Figure, bottom: Figure) -> Measure:
    def measure(runs: Runs) -> Measurement:
        if not bottom(runs):
            raise NotMeasured("a ratio to nothing")
        return Measurement(top(runs) / bottom(runs), unit="times")

    return measure


def difference(first: Figure, second: Figure, unit: str = "") -> Measure:
    return lambda runs: Measurement(first(runs) - second(runs), unit=unit)
