"""Training curves, as SVG to embed in a page."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmmi.evaluation.summary import Results, criterion_name

Metrics = Sequence[Mapping[str, Any]]
"""The lines of a run's metrics.jsonl."""

_GREY, _BLUE, _ORANGE = "#66707c", "#1d5fb4", "#c8560a"
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, which is faster and smaller
    "svg.hashsalt": "jaxmmi",  # IDs are random otherwise
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c5cbd3",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.labelcolor": _GREY,
    "grid.color": "#e8ebef",
    "lines.markersize": 3.5,
    "xtick.color": _GREY,
    "ytick.color": _GREY,
    "ytick.major.size": 0,
}


def training_curves(results: Results, metrics: Metrics) -> dict[str, str]:
    """An `<svg>` element by title, for each curve that has any points."""
    ml = [line for line in metrics if line["stage"] == "ml"]
    later = [line for line in metrics if line["stage"] == "discriminative"]
    evaluated = [line for line in later if line.get("dev_wer") is not None]
    charts = {}
    # Starting from the defaults keeps the user's matplotlibrc out of the page.
    with matplotlib.style.context(["default", _STYLE]):
        if ml:
            charts["ML objective"] = _curve(ml, "objective", _GREY)
        if later:
            charts[f"{criterion_name(results)} objective"] = _curve(later, "objective", _BLUE)
        if evaluated:
            charts["Development WER, %"] = _development_curve(results, evaluated)
        return {title: _svg(axes, f"c{n}-") for n, (title, axes) in enumerate(charts.items())}


def _curve(lines: Metrics, key: str, colour: str) -> Axes:
    axes = Figure(figsize=(3.8, 2.7)).add_axes((0.18, 0.17, 0.79, 0.71))
    iterations = [line["iteration"] for line in lines]
    axes.plot(iterations, [line[key] for line in lines], "o-", color=colour)
    axes.set_xlabel("Iteration")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes


def _development_curve(results: Results, lines: Metrics) -> Axes:
    axes = _curve(lines, "dev_wer", _BLUE)
    baseline = results["ml"]["dev"]["wer"]
    axes.axhline(baseline, color=_GREY, linestyle="--", linewidth=1, label="ML model")
    # axhline widens the limits only if it must, and can leave the line on the frame.
    axes.autoscale(axis="y")
    for line in lines:
        if line["iteration"] == results["final"]["iteration"]:
            ring: dict[str, Any] = {"markersize": 10, "fillstyle": "none", "markeredgewidth": 1.6}
            axes.plot(line["iteration"], line["dev_wer"], "o", c=_ORANGE, label="Chosen", **ring)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return axes


def _svg(axes: Axes, id_prefix: str) -> str:
    assert isinstance(axes.figure, Figure)
    buffer = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    axes.figure.savefig(buffer, format="svg", metadata=no_metadata, transparent=True)
    document = buffer.getvalue()
    # Every figure uses the same IDs, but within a page they must differ.
    return re.sub(r'( id="|href="#|url\(#)', rf"\1{id_prefix}", document[document.index("<svg") :])
