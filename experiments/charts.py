"""A study's curves: in its report, as one picture, and as a figure each."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

from experiments.measures import NotMeasured, Runs, curve
from jaxmmi.evaluation import page
from jaxmmi.evaluation.plots import COLOURS, Line, line_chart, write_figure, write_panels


class Chart(NamedTuple):
    title: str
    lines: Mapping[str, tuple[str, str]]  # each label's run and metric

    def drawn(self, runs: Runs) -> list[Line]:
        found = []
        for (label, (name, metric)), colour in zip(self.lines.items(), cycle(COLOURS)):
            with suppress(NotMeasured):
                points = curve(runs, name, metric)
                start = {0: runs[name].results["ml"]["dev"]["wer"]} if metric == "dev_wer" else {}
                found.append(Line(label, start | points, colour))
        return found


def across(title: str, metric: str, names: Sequence[str]) -> Chart:
    """One metric, with a line for each run."""
    return Chart(title, {name: (name, metric) for name in names})


def charts_html(charts: Sequence[Chart], runs: Runs) -> str:
    return page.grid(line_chart(chart.title, chart.drawn(runs)) for chart in charts)


def write_charts(out: Path, charts: Sequence[Chart], runs: Runs, suffix: str) -> None:
    if panels := {chart.title: lines for chart in charts if (lines := chart.drawn(runs))}:
        write_panels(out / "curves.png", panels)
    for title, drawn in panels.items():
        name = "-".join(re.findall(r"\w+", title.lower()))
        write_figure(out / "figures" / f"{name}.{suffix}", title, drawn)
