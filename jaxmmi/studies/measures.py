"""A study's runs, and figures of them with their intervals.

A system is a run's name, or `NAME/ml` for the model that the run began with. Word errors are of
test speech alone, since development speech has chosen the decoding weights.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxmmi.recipe.reports.run import Run, of_stage
from jaxmmi.recipe.runs.finished import hypothesis_path
from jaxmmi.speech.formats.transcripts import read_speakers, read_transcripts
from jaxmmi.speech.scoring import FEWEST_TO_RESAMPLE, count_edits, percentiles

UNKNOWN = -math.inf, math.inf

_RESAMPLES = 2000
_KINDS = ("errors", "substitutions", "insertions", "deletions")
_FEWEST_ERRORS = 30  # with fewer, two systems can agree on them all by luck


class NotMeasured(Exception):
    """A figure cannot be measured, and the message says what was lacking."""


class Runs(dict[str, list[Run]]):
    """Each name's finished runs: one, or one for each fold or seed."""

    def __missing__(self, name: str) -> list[Run]:
        raise NotMeasured(f"the run {name} was left out, or failed")

    def paired(self, *names: str) -> list[tuple[Run, ...]]:
        """Group the named runs by fold or seed."""
        repeats = [self[name] for name in names]
        if len({tuple(run.settings.get("seed") for run in each) for each in repeats}) > 1:
            raise NotMeasured(f"{' and '.join(names)} have different folds")
        return list(zip(*repeats, strict=True))

    def system(self, system: str) -> tuple[str, str]:
        """Split a system into its run's name and its model."""
        name, _, model = system.rpartition("/")
        return (name, model) if name and system not in self else (system, "final")


class Measurement(NamedTuple):
    """A figure, with its 95% interval if anything was sampled."""

    value: float
    interval: Sequence[float] | None = None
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
    """What a figure is of, in words; how to take it; and the systems whose errors it counts."""

    of: str
    take: Callable[[Runs], Measurement]
    systems: Sequence[str] = ()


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
    """Give a share in percent, with Wilson's interval."""
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return Measurement(100 * count / total, (100 * low, 100 * high), "%")


def over_folds(of: str, figure: Callable[..., float], names: Sequence[str], unit: str) -> Measure:
    """Measure `figure(*runs)` of the named runs. Only folds or seeds give it an interval."""

    def take(runs: Runs) -> Measurement:
        values = [figure(*fold) for fold in runs.paired(*names)]
        mean = float(np.mean(values))
        if len(values) == 1:
            return Measurement(mean, unit=unit)
        half = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
        return Measurement(mean, (mean - half, mean + half), unit)

    return Measure(of, take)


def curve(run: Run, metric: str) -> dict[float, Any]:
    """Give a metric by discriminative iteration, or the objective by the number of updates made.

    The development error starts with the ML model's, at 0.
    """
    lines = [line for line in of_stage(run.metrics, "discriminative") if metric in line]
    if not lines:
        raise NotMeasured(f"{run.folder.name} did not log {metric}")
    if metric == "objective":
        last = [lines[-1]["last_objective"]] if "last_objective" in lines[-1] else []
        return dict(enumerate([*(line[metric] for line in lines), *last]))
    start = {0: run.results["ml"]["dev"]["wer"]} if metric == "dev_wer" else {}
    return start | {line["iteration"]: line[metric] for line in lines}


def of_errors(
    of: str, statistic: Callable[..., Any], systems: Sequence[str], kind: str = "errors"
) -> Measure:
    """Measure `statistic(*errors)`, a percentage, from each system's count of test errors.

    Folds are pooled. The interval is over speakers if six are known, and else over utterances.
    Either is one observation, however many seeds scored it. `kind` may also be "substitutions",
    "insertions" or "deletions".
    """

    def take(runs: Runs) -> Measurement:
        names, models = zip(*map(runs.system, systems), strict=True)
        by_utterance: dict[str, Any] = defaultdict(int)
        by_speaker: dict[str, Any] = defaultdict(int)
        for fold in runs.paired(*names):
            errors = [_errors(run, model, kind) for run, model in zip(fold, models, strict=True)]
            if any(each.keys() != errors[0].keys() for each in errors):
                raise NotMeasured(f"{' and '.join(names)} were tested on different speech")
            speakers = _speakers(fold[0])
            for utterance in errors[0]:
                counts = np.array([each[utterance] for each in errors])
                by_utterance[utterance] += counts
                by_speaker[speakers.get(utterance, "")] += counts
        is_general = len(by_speaker) >= FEWEST_TO_RESAMPLE
        columns = np.transpose([*(by_speaker if is_general else by_utterance).values()])
        found = resampled(statistic, [*columns], "%")
        found = found._replace(scope="" if is_general else "these speakers only")
        enough = columns.sum(axis=1).max() >= _FEWEST_ERRORS
        return found if enough else found._replace(interval=UNKNOWN)

    return Measure(of, take, systems)


def _errors(run: Run, model: str, kind: str) -> dict[str, int]:
    if not (path := hypothesis_path(run.folder, model, "test")).exists():
        raise NotMeasured(f"{run.folder.name} has no model {model}")
    heard, said = read_transcripts(path), run.references["test"]
    return {name: count_edits(said[name], heard.get(name, ()))[_KINDS.index(kind)] for name in said}


def _speakers(run: Run) -> dict[str, str]:
    if run.results["final"]["test"]["unit"] != "speakers":
        return {}
    if not (path := run.folder / "ref" / "utt2spk").exists():
        raise NotMeasured(f"{run.folder} has no ref/utt2spk; `jaxmmi train` on it adds that")
    return read_speakers(path)


def fewer(system: str, than: str, kind: str = "errors") -> Measure:
    """Measure the share of the errors of `than` that `system` does not make."""
    of = f"Fewer {kind} by {system} than by {than}"
    return of_errors(of, lambda ours, theirs: 100 * (1 - ours / theirs), (system, than), kind)


def more(system: str, than: str, kind: str = "errors") -> Measure:
    """Measure the share by which the errors of `system` exceed those of `than`."""
    of = f"More {kind} by {system} than by {than}"
    return of_errors(of, lambda ours, theirs: 100 * (ours / theirs - 1), (system, than), kind)


def gain(name: str, kind: str = "errors") -> Measure:
    """Measure the share of its ML model's errors that a run's training removes."""
    return fewer(name, f"{name}/ml", kind)
