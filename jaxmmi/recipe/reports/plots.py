"""Charts: as a `<figure>` with inline SVG for a page, or as a PDF or PNG file."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from itertools import cycle
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple, cast

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from jaxmmi.recipe.reports.run import Run, series
from jaxmmi.recipe.reports.tables import printable
from jaxmmi.speech.files import replacing

GREY = "#66707c"
COLOURS = ("#1d5fb4", "#c8560a", "#1b8a5a", "#9b3fb5", "#b8960c", "#17a2b8", "#d1366f", "#1b222b")

MAIN_CURVES = {"objective": "Objective", "dev_wer": "Development WER, %"}

_WIDTH, _HEIGHT, _ROW = 3.8, 2.5, 0.42  # inches
_MOST_MARKERS, _LONGEST_LABEL = 30, 52
_PANELS_ACROSS = 3
_STEPS = [1, 2, 5, 10]
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, which is faster and smaller
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c5cbd3",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.labelcolor": GREY,
    "grid.color": "#e8ebef",
    "lines.markersize": 3.5,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "ytick.major.size": 0,
}


class Line(NamedTuple):
    label: str
    points: Mapping[float, float]
    colour: str = COLOURS[0]
    ringed: float | None = None  # the place of a point to single out
    dashed: bool = False
    spread: Mapping[float, float] = {}  # how far a band reaches to each side of a point


def mean_line(label: str, values: Mapping[float, Sequence[float]], colour: str) -> Line:
    """Join the values' means, in a band of their standard deviation where there are several."""
    spread = {x: stdev(each) for x, each in sorted(values.items()) if len(each) > 1}
    return Line(label, {x: fmean(values[x]) for x in sorted(values)}, colour, spread=spread)


class Dots(NamedTuple):
    """A row of a dot chart."""

    label: str
    values: Sequence[float]
    interval: Sequence[float] = ()


def line_chart(title: str, lines: Sequence[Line], across: str = "Iteration") -> str:
    """Draw lines as HTML, which is empty if none has a point. The browser lays out the legend."""
    lines = [line for line in lines if line.points]
    if not lines:
        return ""
    with _drawing(title):
        axes = Figure(figsize=(_WIDTH, _HEIGHT)).add_axes((0.18, 0.18, 0.79, 0.74))
        _draw_lines(axes, lines, across)
        return _figure(title, axes, legend(lines))


def write_panels(path: Path, panels: Mapping[tuple[str, str], Sequence[Line]]) -> None:
    """Write several line charts, given by their titles and horizontal axes, as one PNG."""
    columns = min(len(panels), _PANELS_ACROSS)
    rows = -(-len(panels) // columns)
    with _drawing(path.name), replacing(path) as partial:
        figure = Figure(figsize=(_WIDTH * columns, 1.35 * _HEIGHT * rows), layout="constrained")
        for number, ((title, across), lines) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw_lines(axes, lines, across)
            axes.set_title(title, loc="left", fontsize=10)
            _legend_below(axes, lines)
        figure.savefig(partial, format="png", dpi=80)


def write_figure(path: Path, title: str, lines: Sequence[Line], across: str = "Iteration") -> None:
    """Write one line chart, a column wide, as PDF or PNG. The title goes on its vertical axis."""
    with single_figure(path) as axes:
        _draw_lines(axes, lines, across)
        axes.set_ylabel(title)
        _legend_below(axes, lines)


def _legend_below(axes: Axes, lines: Sequence[Line]) -> None:
    """Put the legend where it hides no curve. Labels that are given so may start with _."""
    labels = [_shortened(line.label) for line in lines]
    columns = max(_LONGEST_LABEL // (max(map(len, labels)) + 6), 1)
    below = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-30, units="points")
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": columns}
    axes.legend(axes.get_lines(), labels, fontsize=8, frameon=False, bbox_transform=below, **place)


def write_curves(folder: Path, runs: Mapping[str, Run], suffix: str) -> None:
    """Write a figure for each of the main curves, with a line for each run."""
    for metric, title in MAIN_CURVES.items():
        lines = []
        for (name, run), colour in zip(runs.items(), cycle(COLOURS)):
            if points := series(run).get(metric):
                start = {0.0: run.results["ml"]["dev"]["wer"]} if metric == "dev_wer" else {}
                lines.append(Line(name, {**start, **points}, colour))
        if lines:
            write_figure(folder / f"{metric}.{suffix}", title, lines)


@contextmanager
def single_figure(path: Path) -> Iterator[Axes]:
    """Yield axes to draw on, and then save them in the format that the path's suffix names."""
    kind = path.suffix.removeprefix(".")
    with _drawing(path.name), replacing(path) as partial:
        figure = Figure(figsize=(_WIDTH, 1.25 * _HEIGHT), layout="constrained")
        yield figure.add_subplot()
        undated = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(partial, format=kind, dpi=300, metadata=undated)


def _draw_lines(axes: Axes, lines: Sequence[Line], across: str) -> None:
    for line in lines:
        marked = "o-" if len(line.points) <= _MOST_MARKERS else "-"
        style, width = ("--", 1) if line.dashed else (marked, 1.5)
        points = zip(*line.points.items(), strict=True)
        axes.plot(*points, style, c=line.colour, lw=width, label=line.label)
        if line.spread:
            low, high = ([line.points[x] + k * y for x, y in line.spread.items()] for k in (-1, 1))
            axes.fill_between(list(line.spread), low, high, color=line.colour, alpha=0.15, lw=0)
        if line.ringed is not None and line.ringed in line.points:
            ring: dict[str, Any] = {"markersize": 10, "fillstyle": "none", "c": line.colour}
            axes.plot(line.ringed, line.points[line.ringed], "o", **ring)
    whole = all(isinstance(value, int) for line in lines for value in line.points.values())
    counted = all(x == round(x) for line in lines for x in line.points)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=counted, min_n_ticks=1, steps=_STEPS))
    axes.yaxis.set_major_locator(
        MaxNLocator(5, integer=whole, min_n_ticks=1 if whole else 2, steps=_STEPS)
    )
    axes.grid(axis="y")
    axes.set_xlabel(across)


def legend(lines: Sequence[Line]) -> str:
    keys = "".join(
        f'<li><i style="border-top: 2px {"dashed" if line.dashed else "solid"} {line.colour}"></i>'
        f"{escape(line.label)}</li>"
        for line in lines
        if line.label
    )
    return keys and f'<ul class="legend">{keys}</ul>'


def dot_chart(title: str, rows: Sequence[Dots], across: str, rule: float | None = None) -> str:
    """Draw as HTML a row of dots under each label, and a vertical line at `rule` if it is given."""
    if not rows:
        return ""
    height, margin = _ROW * len(rows) + 0.55, 0.5
    with _drawing(title):
        box = (0.04, margin / height, 0.92, 1 - margin / height)
        axes = Figure(figsize=(_WIDTH, height)).add_axes(box)
        if rule is not None:
            axes.plot([rule, rule], [-1, len(rows)], "--", c=GREY, lw=1)
        _draw_dots(axes, rows, across)
        return _figure(title, axes)


def write_dot_panels(path: Path, panels: Mapping[str, Sequence[Dots]], across: str) -> None:
    """Write several dot charts, given by their titles, one above the other in a PNG."""
    heights = [_ROW * len(rows) + 0.2 for rows in panels.values()]
    with _drawing(path.name), replacing(path) as partial:
        size = 1.6 * _WIDTH, sum(heights) + 0.8 * len(panels)
        figure = Figure(figsize=size, layout="constrained")
        places = figure.add_gridspec(len(panels), height_ratios=heights)
        for number, (title, rows) in enumerate(panels.items()):
            axes = figure.add_subplot(places[number])
            _draw_dots(axes, rows, across)
            axes.set_title(title, loc="left", fontsize=10)
        figure.savefig(partial, format="png", dpi=80)


def _draw_dots(axes: Axes, rows: Sequence[Dots], across: str) -> None:
    for n, (label, values, interval) in enumerate(rows):
        axes.plot(interval, [n] * len(interval), c=COLOURS[0], alpha=0.4, lw=3)
        axes.plot(values, [n] * len(values), "o", c=COLOURS[0], markersize=5, alpha=0.85)
        axes.text(0, n - 0.25, _shortened(label), transform=axes.get_yaxis_transform(), fontsize=9)
    axes.set(ylim=(len(rows) - 0.6, -0.7), xlabel=across)
    axes.set_yticks(range(len(rows)), [""] * len(rows))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
    axes.spines["left"].set_visible(False)
    axes.grid(axis="y")


def _shortened(label: str) -> str:
    label, half = printable(label), _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[1 - half :]}"


@contextmanager
def _drawing(title: str) -> Iterator[None]:
    # The defaults keep the user's matplotlibrc out of the page. IDs are hashed with the salt, so
    # they are the same each time, and differ between charts.
    style = matplotlib.style.context(["default", _STYLE, {"svg.hashsalt": title}])
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        yield


def _figure(title: str, axes: Axes, below: str = "") -> str:
    assert isinstance(axes.figure, Figure)
    buffer = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    axes.figure.savefig(buffer, format="svg", metadata=no_metadata, transparent=True)
    document = buffer.getvalue()
    # Groups are numbered alike in every chart, and nothing refers to them.
    svg = re.sub(r'<g id="[^"]*"', "<g", document[document.index("<svg") :])
    return f"<figure><figcaption>{escape(title)}</figcaption>{svg}{below}</figure>\n"
