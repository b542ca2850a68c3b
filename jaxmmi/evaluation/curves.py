"""Which curves a report draws from metrics.jsonl."""

from collections.abc import Mapping
from itertools import cycle

from jaxmmi.evaluation import page
from jaxmmi.evaluation.metrics import of_stage, scalars
from jaxmmi.evaluation.plots import COLOURS, GREY, Line, legend, line_chart
from jaxmmi.evaluation.run import Run
from jaxmmi.evaluation.summary import criterion_name

Series = Mapping[str, Mapping[float, float]]
"""Each metric's values, by iteration."""

_DEVELOPMENT = "Development WER, %"
_QUARTILES = ("Lower quartile", "Median", "Upper quartile")
# Each chart's title, with the label of each metric on it. Most are from Wegmann (2010).
_DIAGNOSTICS: dict[str, dict[str, str]] = {
    "Log-likelihood per frame": {
        "numerator_loglik": "Numerator",
        "denominator_loglik": "Denominator",
    },
    "Approximation gap": {"gap": "Against a fresh search", "exact_gap": "Against the whole graph"},
    "Gap, as a share of the loss": {
        "relative_gap": "Against a fresh search",
        "exact_relative_gap": "Against the whole graph",
    },
    "Lattice age, in iterations": {"lattice_age": ""},
    "Shards refreshed": {"refreshed_shards": ""},
    "Training WER, %": {
        "train_wer_a": "A: a fresh search",
        "train_wer_b": "B: the first lattices",
        "train_wer_c": "C: those, with new phone marks",
    },
    "Distance from the ML model": {"distance_from_ml": ""},
    "Distance from the previous model": {"distance_from_previous": ""},
    "Means: change in log volume": {"scatter_log_volume": ""},
    "Means: elongation": {"scatter_elongation": ""},
    "Variances: change in log volume": {
        f"variance_volume_quartiles/{n}": label for n, label in enumerate(_QUARTILES, 1)
    },
    "Floored variances": {"floored_variances": ""},
    "Share of Gaussians scored": {"share_scored": ""},
    "Log-likelihood lost to selection": {"selection_loss": ""},
}
_NOT_OTHERS = {
    *("objective", "last_objective", "dev_wer", "cpu_s", "wall_s", "dev_cpu_s", "compilations"),
    *(key for labels in _DIAGNOSTICS.values() for key in labels),
}
_TRAINING_NOTE = (
    "An objective is that of the model an iteration starts from, and higher is better. "
    "An error rate is that of the model it ends with. A ring marks the chosen iteration."
)
_DIAGNOSTICS_NOTES = {
    "gap": "The gap is how far the lattices overstate the objective; it grows as they go stale.",
    "scatter_elongation": "The means' volume and elongation are those of their scatter.",
    "variance_volume_quartiles/1": "Changes are from the ML model, and quartiles are over states.",
}


def series(run: Run, stage: str = "discriminative") -> Series:
    found: dict[str, dict[float, float]] = {}
    for line in of_stage(run.metrics, stage):
        for key, value in scalars(line).items():
            found.setdefault(key, {})[line["iteration"]] = value
    return found


def training_curves(run: Run) -> str:
    ml, later = series(run, "ml").get("objective", {}), series(run)
    objective, errors = later.get("objective", {}), later.get("dev_wer", {})
    ends = [min(errors), max(errors) + (len(errors) == 1)] if errors else []
    before = dict.fromkeys(ends, run.results["ml"]["dev"]["wer"])
    name, chosen = criterion_name(run.results), run.results["final"]["iteration"]
    development = [Line("ML", before, GREY, dashed=True), Line(name, errors, ringed=chosen)]
    charts = page.grid(
        [
            line_chart("ML objective", [Line("", ml, GREY)]),
            line_chart(f"{name} objective", [Line("", objective)]),
            line_chart(_DEVELOPMENT, development),
        ]
    )
    return charts and charts + page.note(_TRAINING_NOTE)


def diagnostic_curves(run: Run) -> str:
    found = series(run)
    moving, notes = _others({"": found})
    charts = page.grid(
        line_chart(
            title,
            [
                Line(label, found.get(key, {}), colour)
                for (key, label), colour in zip(labels.items(), cycle(COLOURS))
            ],
        )
        for title, labels in (_DIAGNOSTICS | moving).items()
    )
    return charts + notes


def overlaid_curves(runs: Mapping[str, Run]) -> tuple[str, str]:
    """Training and diagnostics, with a chart for each metric and a colour for each run."""
    found = {name: series(run) for name, run in runs.items()}
    colours = dict(zip(runs, cycle(COLOURS)))
    key = legend([Line(name, {}, colour) for name, colour in colours.items()])

    def chart(title: str, metric: str) -> str:
        lines = []
        for name, run in runs.items():
            chosen = run.results["final"]["iteration"] if metric == "dev_wer" else None
            lines.append(Line("", found[name].get(metric, {}), colours[name], chosen))
        return line_chart(title, lines)

    titles = {"objective": "Objective", "dev_wer": _DEVELOPMENT, "cpu_s": "CPU seconds"}
    training = page.grid(chart(title, metric) for metric, title in titles.items())
    moving, notes = _others(found)
    diagnostics = page.grid(
        chart(f"{title} ({label})" if label else title, metric)
        for title, labels in (_DIAGNOSTICS | moving).items()
        for metric, label in labels.items()
    )
    scales = " Objectives of different criteria are not comparable."
    return (
        training and key + training + page.note(_TRAINING_NOTE + scales),
        (diagnostics and key + diagnostics) + notes,
    )


def _others(runs: Mapping[str, Series]) -> tuple[dict[str, dict[str, str]], str]:
    """Charts for the unlisted metrics that vary, and the note that goes under all the charts."""
    values: dict[str, set[float]] = {}
    for found in runs.values():
        for key, points in found.items():
            if key not in _NOT_OTHERS and not key.startswith("variance_volumes/"):
                values.setdefault(key, set()).update(points.values())
    varying = {_title_and_label(key)[0] for key, seen in values.items() if len(seen) > 1}
    charts: dict[str, dict[str, str]] = {}
    steady = []
    for key, seen in values.items():
        title, label = _title_and_label(key)
        if title in varying:
            charts.setdefault(title, {})[key] = label
        else:
            steady.append(f"{key} = {seen.pop():,.7g}")
    notes = [
        text for key, text in _DIAGNOSTICS_NOTES.items() if any(key in r for r in runs.values())
    ]
    notes += [f"The same throughout: {'; '.join(steady)}."] if steady else []
    return charts, page.note(" ".join(notes)) if notes else ""


def _title_and_label(key: str) -> tuple[str, str]:
    if key.startswith("exponent_"):
        return "Codebook exponents", key.removeprefix("exponent_")
    title, _, label = key.partition("/")
    return title, label
