"""A study's charts. Each line is a mean over folds or seeds, in a band of their spread."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import NamedTuple

from jaxmmi.recipe.reports.plots import COLOURS, Line, mean_line
from jaxmmi.recipe.reports.ranking import SPLIT_NAMES
from jaxmmi.studies.measures import NotMeasured, Runs, curve

Values = Mapping[float, Sequence[float]]
"""At each place on the horizontal axis, a value for each fold or seed."""


class Chart(NamedTuple):
    """The vertical axis's title, a function for each line's label, and the horizontal axis's."""

    title: str
    lines: Mapping[str, Callable[[Runs], Values]]
    across: str = "Iteration"

    def drawn(self, runs: Runs) -> list[Line]:
        found = []
        for (label, values), colour in zip(self.lines.items(), cycle(COLOURS)):
            with suppress(NotMeasured):
                found.append(mean_line(label, values(runs), colour))
        return [line for line in found if line.points]


def by_iteration(title: str, metrics: str | Sequence[str], names: Sequence[str]) -> Chart:
    """Chart one key of metrics.jsonl, or several, with a line for each of the named runs."""

    def values(name: str, metric: str, runs: Runs) -> Values:
        found = defaultdict(list)
        for run in runs[name]:
            for iteration, value in curve(run, metric).items():
                found[iteration].append(value)
        return found

    if isinstance(metrics, str):
        return Chart(title, {name: partial(values, name, metrics) for name in names})
    return Chart(title, {f"{n}, {m}": partial(values, n, m) for n in names for m in metrics})


def by_setting(across: str, lines: Mapping[str, Mapping[float, str]], split: str = "test") -> Chart:
    """Chart word error against a setting. A line names the system for each of its values."""

    def values(systems: Mapping[float, str], runs: Runs) -> Values:
        return {
            x: [run.results[model][split]["wer"] for run in runs[name]]
            for x, (name, model) in zip(systems, map(runs.system, systems.values()), strict=True)
            if name in runs
        }

    drawn = {label: partial(values, systems) for label, systems in lines.items()}
    return Chart(f"{SPLIT_NAMES[split]} WER, %", drawn, across)
