"""A study's curves: in its report, as one picture, and as a figure each."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from experiments.measures import NotMeasured, Runs, curve
from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.plots import COLOURS, Line, line_chart, write_figure, write_panels
from jaxmmi.recipe.reports.run import Run


def _points(run: Run, metric: str) -> dict[float, float]:
    start = {0: run.results["ml"]["dev"]["wer"]} if metric == "dev_wer" else {}
    return start | curve(run, metric)


class Chart(NamedTuple):
    title: str
    lines: Mapping[str, tuple[str, str]]  # each label's run and metric

    def drawn(self, runs: Runs) -> list[Line]:
        """Make the chart's lines, with folds averaged."""
        found = []
        for (label, (name, metric)), colour in zip(self.lines.items(), cycle(COLOURS)):
            with suppress(NotMeasured):
                folds = [_points(run, metric) for run in runs.folds(name)]
                means = {x: fmean(each[x] for each in folds if x in each) for x in folds[0]}
                found.append(Line(label, means, colour))
        return found


def across(title: str, metric: str, names: Sequence[str]) -> Chart:
    """Chart one metric, with a line for each run."""
    return Chart(title, {name: (name, metric) for name in names})


def charts_html(charts: Sequence[Chart], runs: Runs) -> str:
    return page.grid(line_chart(chart.title, chart.drawn(runs)) for chart in charts)


def file_name(title: str) -> str:
    return "-".join(re.findall(r"\w+", title.lower()))


def write_charts(out: Path, charts: Sequence[Chart], runs: Runs, suffix: str) -> None:
    if panels := {chart.title: lines for chart in charts if (lines := chart.drawn(runs))}:
        write_panels(out / "curves.png", panels)
    for title, drawn in panels.items():
        write_figure(out / "figures" / f"{file_name(title)}.{suffix}", title, drawn)
