"""The sections that every report has after its opening: curves, errors, models, data and times."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.plots import (
    COLOURS,
    GREY,
    MAIN_CURVES,
    Line,
    legend,
    line_chart,
)
from jaxmmi.recipe.reports.run import (
    SCORED,
    Results,
    Run,
    Series,
    criterion_name,
    models,
    scored_splits,
    series,
    shared_references,
)
from jaxmmi.recipe.reports.tables import (
    Table,
    error_table,
    lattice_table,
    rescoring_table,
    setting_text,
    speaker_table,
)

Runs = Mapping[str, Run]
_CLOCKS = {
    "cpu_s": "CPU seconds",
    "wall_s": "Wall seconds",
    "compile_s": "CPU in compilers",
    "host_s": "CPU on the host",
}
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


class _System(NamedTuple):
    run: Run
    model: str  # "ml" or "final"


def run_sections(named: Runs) -> dict[str, str]:
    """Make the sections, by heading. They compare a lone run's two models, or else final models."""
    if len(named) == 1:
        (run,) = named.values()
        runs = labelled = {"": run}
        systems = {name: _System(run, model) for name, model in models(run.results).items()}
    else:
        # Names can be long, so columns go by number.
        runs = {f"Run {n}": run for n, run in enumerate(named.values(), 1)}
        labelled = {
            f"{short}: {name}": runs[short] for short, name in zip(runs, named, strict=True)
        }
        systems = {name: _System(run, "final") for name, run in runs.items()}
    scored = {name: each for name, each in systems.items() if scored_splits(each.run.results)}
    training, diagnostics = _curves(labelled)
    versions = {name: run.results.get("versions", {}) for name, run in runs.items()}
    settings = {
        name: {key: setting_text(value) for key, value in run.settings.items()}
        for name, run in runs.items()
    }
    return {
        "Test errors": _test_errors(labelled) if len(runs) > 1 else "",
        "Training": training,
        "Diagnostics": diagnostics,
        "Errors per speaker": _speakers(scored) if scored else "",
        **(_mistakes(scored) if scored else {}),
        "Models": _models(systems),
        "Parts given from Python": _stacked(runs, _own_parts, "parts"),
        "Lattice quality": _lattices(runs),
        "Language model": _stacked(runs, _language_model, "sets")
        + _stacked(dict([*runs.items()][:1]), _unknown_words, "words outside the lexicon"),
        "Rescoring": _stacked(
            {n: r for n, r in runs.items() if r.results.get("rescored")}, rescoring_table, "models"
        ),
        "Skipped utterances": _skipped(runs),
        "Time per stage": _times(runs),
        "Settings": _differences_first(_by_key("Key", settings), "settings"),
        "Versions": _differences_first(_by_key("Software", versions), "versions"),
    }


def _curves(runs: Runs) -> tuple[str, str]:
    """Draw the training curves and the diagnostics, from metrics.jsonl."""
    found = {name: series(run) for name, run in runs.items()}
    varying, notes = _unlisted_metrics(found)
    diagnostics = _DIAGNOSTICS | varying
    if len(runs) > 1:
        return _overlaid_curves(runs, found, diagnostics, notes)

    (run,), (later,) = runs.values(), found.values()
    name, errors = criterion_name(run.results), later.get("dev_wer", {})
    ends = [min(errors), max(errors) + (len(errors) == 1)] if errors else []
    baseline = dict.fromkeys(ends, run.results["ml"]["dev"]["wer"]) if errors else {}
    before = Line("ML", baseline, GREY, dashed=True)
    after = Line(name, errors, ringed=run.results["final"]["iteration"])
    training = page.grid(
        [
            line_chart("ML objective", [Line("", series(run, "ml").get("objective", {}), GREY)]),
            line_chart(f"{name} objective", [Line("", later.get("objective", {}))]),
            line_chart(MAIN_CURVES["dev_wer"], [before, after]),
        ]
    )
    charts = []
    for title, labels in diagnostics.items():
        coloured = zip(labels.items(), cycle(COLOURS))
        lines = [Line(label, later.get(key, {}), colour) for (key, label), colour in coloured]
        charts.append(line_chart(title, lines))
    return training and training + page.note(_TRAINING_NOTE), page.grid(charts) + notes


def _overlaid_curves(
    runs: Runs,
    found: Mapping[str, Series],
    diagnostics: Mapping[str, Mapping[str, str]],
    notes: str,
) -> tuple[str, str]:
    """Draw a chart for each metric, with a colour for each run."""
    colours = dict(zip(runs, cycle(COLOURS)))
    key = legend([Line(name, {}, colour) for name, colour in colours.items()])

    def chart(title: str, metric: str) -> str:
        lines = []
        for name, run in runs.items():
            chosen = run.results["final"]["iteration"] if metric == "dev_wer" else None
            lines.append(Line("", found[name].get(metric, {}), colours[name], chosen))
        return line_chart(title, lines)

    titles = MAIN_CURVES | {"cpu_s": "CPU seconds"}
    training = page.grid(chart(title, metric) for metric, title in titles.items())
    charts = page.grid(
        chart(f"{title} ({label})" if label else title, metric)
        for title, labels in diagnostics.items()
        for metric, label in labels.items()
    )
    scales = " Objectives of different criteria are not comparable."
    return (
        training and key + training + page.note(_TRAINING_NOTE + scales),
        (charts and key + charts) + notes,
    )


def _unlisted_metrics(runs: Mapping[str, Series]) -> tuple[dict[str, dict[str, str]], str]:
    """Plan charts for the unlisted metrics that vary, and write the note under all the charts."""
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


def _test_errors(runs: Runs) -> str:
    scored = {name: run.results for name, run in runs.items() if scored_splits(run.results)}
    scores = error_table({name: results["final"]["test"] for name, results in scored.items()})
    before = (f"{results['ml']['test']['wer']:.2f}" for results in scored.values())
    rows = [[*row, wer] for row, wer in zip(scores.rows, before, strict=True)]
    return page.table(Table([*scores.headings, "ML WER %"], rows), layout="named")


def _speakers(systems: Mapping[str, _System]) -> str:
    html = ""
    for split in reversed(SCORED):
        scores = {name: run.results[model][split] for name, (run, model) in systems.items()}
        unit = next(iter(scores.values()))["unit"]
        table = speaker_table(scores, f"{split.capitalize()} {unit.removesuffix('s')}")
        html += page.table(table, f"{split} {unit}", "named")
    return html


def _mistakes(systems: Mapping[str, _System]) -> dict[str, str]:
    """Make two sections about the systems that were tested on the same speech as the first."""
    first = next(iter(systems.values())).run
    references = (shared_references(first, run, "test") for run, _ in systems.values())
    if not (said := next(filter(None, references), None)):
        lacking = (
            "A run made by the first release keeps no copy of the transcripts. "
            "Its train command, given again, adds one and redoes no stage."
        )
        return {"Commonest confusions": page.note(lacking)}
    heard = {
        name: run.hypotheses[model, "test"]
        for name, (run, model) in systems.items()
        if run.references.get("test", said) == said
        if set(run.hypotheses[model, "test"]) == set(said)
    }
    confusions = page.table(page.confusion_table(said, heard), layout="named")
    return {
        "Commonest confusions": confusions and confusions + page.note("On the test set."),
        "Example errors": page.examples(said, heard),
    }


def _models(systems: Mapping[str, _System]) -> str:
    rows = []
    for name, (run, key) in systems.items():
        model = run.results[key]
        rows.append(
            [
                f"{name}, iteration {model['iteration']}" if "iteration" in model else name,
                f"{model['states']:,}",
                f"{model['gaussians']:,}" if model["gaussians"] else "none",
                f"{model['lm_weight']:g}",
                f"{model['word_penalty']:g}",
            ]
        )
    return page.table(Table(["Model", "States", "Gaussians", "LM weight", "Word penalty"], rows))


def _stacked(runs: Runs, make: Callable[[Results], Table], noun: str) -> str:
    """Show a table of each run. Those with equal headings become one, with the runs' names."""
    rows = defaultdict(list)
    for name, run in runs.items():
        table = make(run.results)
        for first, *cells in table.rows:
            rows[tuple(table.headings)].append([f"{name}, {first}" if name else first, *cells])
    return "".join(page.table(Table(*table), noun, "named") for table in rows.items())


def _own_parts(results: Results) -> Table:
    rows = [[role.capitalize(), text] for role, text in results.get("own_parts", {}).items()]
    return Table(["Part", "In place of the settings'"], rows)


def _lattices(runs: Runs) -> str:
    html = _stacked(runs, lattice_table, "lattices")
    return html and html + page.note(
        "These are the lattices that training starts with. Density is the number of word "
        "hypotheses per spoken word. Oracle errors are those of the path closest to the transcript."
    )


def _language_model(results: Results) -> Table:
    model = results["language_model"]
    rows = [
        [
            split.capitalize(),
            f"{model[split]['perplexity']:,.1f}",
            f"{model[split]['unknown_rate']:.2f}",
        ]
        for split in scored_splits(results)
    ]
    return Table([f"{model['order']}-gram", "Perplexity", "Unknown words %"], rows)


def _unknown_words(results: Results) -> Table:
    counts = [[word, f"{count:,}"] for word, count in results["corpus"]["unknown_words"].items()]
    return Table(["Training words outside the lexicon", "Count"], counts)


def _skipped(runs: Runs) -> str:
    found: dict[tuple[str, str], list[str]] = {}
    for name, run in runs.items():
        for skip in run.results["skipped"]:
            found.setdefault((skip["id"], skip["reason"]), []).append(name)
    rows = [
        [utterance, reason if len(names) == len(runs) else f"{reason} ({', '.join(names)})"]
        for (utterance, reason), names in found.items()
    ]
    return page.table(Table(["Utterance", "Reason"], rows), "utterances", "prose") or "<p>None.</p>"


def _times(runs: Runs) -> str:
    """Show a lone run's stages on every clock, or several runs' in CPU seconds."""
    if len(runs) == 1:
        (run,) = runs.values()
        times = {title: _seconds(run.results, clock) for clock, title in _CLOCKS.items()}
        return page.table(_by_key("Stage", times))
    times = {name: _seconds(run.results, "cpu_s") for name, run in runs.items()}
    shared = "A stage that runs share is counted in each, though it was computed once."
    return page.table(_by_key("CPU seconds", times)) + page.note(shared)


def _seconds(results: Results, clock: str) -> dict[str, str]:
    """List each stage's time on one clock, such as `cpu_s`. Older runs lack some clocks."""
    times = {stage: each[clock] for stage, each in results["stages"].items() if clock in each}
    if len(times) == len(results["stages"]):
        times["Total"] = sum(times.values())
    return {stage: f"{s:,.1f}" for stage, s in times.items()}


def _by_key(corner: str, columns: Mapping[str, Mapping[str, str]]) -> Table:
    """Make a table with a row for each key that any column has. A total stays last."""
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    rows = [
        [key, *(column.get(key, "") for column in columns.values())]
        for key in sorted(keys, key="Total".__eq__)
    ]
    return Table([corner, *columns], rows)


def _differences_first(table: Table, noun: str) -> str:
    def differs(row: Sequence[str]) -> bool:
        return len(set(row[1:])) > 1

    differing = Table(table.headings, list(filter(differs, table.rows)))
    common = [row[:2] for row in table.rows if not differs(row)]
    heading = "In every run" if len(table.headings) > 2 else "Value"
    return page.table(differing, f"{noun} that differ", "named") + page.table(
        Table([table.headings[0], heading], common), noun, "prose"
    )
