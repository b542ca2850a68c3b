"""The report: one self-contained HTML page about one run, several, a sweep or a study.

Every page is an opening followed by the same sections. The same runs always give the same bytes.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.plots import COLOURS, Dots, dot_chart, mean_line, write_figure
from jaxmmi.recipe.reports.ranking import (
    SPLIT_NAMES,
    Point,
    RankingRow,
    best_of,
    conclusion,
    point_name,
    ranked,
    ranking_row,
    ranking_table,
    spreadsheet_figures,
)
from jaxmmi.recipe.reports.run import (
    SCORED,
    Results,
    Run,
    criterion_name,
    models,
    scored_splits,
    verdict,
)
from jaxmmi.recipe.reports.sections import Runs, run_sections
from jaxmmi.recipe.reports.tables import (
    Table,
    result_table,
    setting_text,
    write_csv,
)

_MOST_DOT_ROWS = 24


class Opening(NamedTuple):
    """What a page starts with: a title, HTML under it, and sections of its own by heading."""

    title: str
    html: str
    sections: Mapping[str, str] = {}


def write_report(path: Path, opening: Opening, runs: Runs) -> None:
    """Write a page with this opening, and then the runs in detail."""
    details = run_sections(runs) if runs else {}
    page.write_page(path, opening.title, opening.html, {**opening.sections, **details})


def write_run_report(path: Path, run: Run) -> None:
    write_report(path, _run_opening(run.results), {"": run})


def write_comparison(path: Path, ranking: Sequence[RankingRow]) -> None:
    """Write a page about a ranking whose rows have one run each."""
    title = f"{len(ranking)} runs on {_corpora(ranking)}"
    write_report(path, Opening(title, ranking_html(path, ranking)), _in_detail(ranking))


def write_sweep_report(
    out: Path, points: Mapping[str, Point], finished: Runs, failed: Mapping[str, str]
) -> list[RankingRow]:
    """Write a sweep's page and CSV files, and return its ranking, in which seeds are averaged.

    The first point is the baseline. `failed` has the message of each run that failed.
    """
    first = next(iter(points.values()))

    def judged(name: str, names: Sequence[str]) -> RankingRow:
        seeds = ({key: points[each][key] for key in first if key == "seed"} for each in names)
        baselines = [finished.get(point_name({**first, **seed})) for seed in seeds]
        return ranking_row(name, [finished[each] for each in names], baselines)

    each_run = means = ranked(judged(name, [name]) for name in finished)
    missing = {name: failed.get(name, "") for name in points if name not in finished}
    _write_sweep_table(out, points, each_run, missing)
    if "seed" in first:
        repeats = defaultdict(list)
        for name in finished:
            repeats[point_name({k: v for k, v in points[name].items() if k != "seed"})].append(name)
        means = ranked(judged(name, names) for name, names in repeats.items())
        rows = [{"settings": m.name, "seeds": len(m.runs), **spreadsheet_figures(m)} for m in means]
        write_csv(out / "means.csv", rows)
    else:
        (out / "means.csv").unlink(missing_ok=True)
    _write_error_curves(out / "figures", points, finished)
    path = out / "report.html"
    write_report(path, _sweep_opening(path, points, means, each_run, missing), _in_detail(each_run))
    return means


def _write_error_curves(folder: Path, points: Mapping[str, Point], finished: Runs) -> None:
    """Draw the error against each swept number, with a line for each choice of the others."""
    scored = {name: run for name, run in finished.items() if scored_splits(run.results)}
    for key, split in product(set(next(iter(points.values()))) - {"seed"}, SCORED):
        rates: dict[str, Any] = defaultdict(lambda: defaultdict(list))
        for name, run in scored.items():
            others = {k: v for k, v in points[name].items() if k not in (key, "seed")}
            value, label = points[name][key], point_name(others) if others else "Trained"
            if type(value) in (int, float) and math.isfinite(cast(float, value)):
                rates[label][value].append(run.results["final"][split]["wer"])
        if lines := [mean_line(*each, c) for each, c in zip(rates.items(), cycle(COLOURS))]:
            title = f"{SPLIT_NAMES[split]} WER, %"
            write_figure(folder / f"{split}_wer-{key}.pdf", title, lines[: len(COLOURS)], key)


def _write_sweep_table(
    out: Path,
    points: Mapping[str, Point],
    each_run: Sequence[RankingRow],
    missing: Mapping[str, str],
) -> None:
    def start(name: str, status: str) -> dict[str, object]:
        values = points[name].items()
        cells = {key: x if type(x) in (int, float) else setting_text(x) for key, x in values}
        return {"run": name, "status": status, **cells}

    rows = []
    for each in each_run:
        (run,) = each.runs
        own = {
            "iteration": run.results["final"]["iteration"],
            "cpu_s": sum(times["cpu_s"] for times in run.results["stages"].values()),
            "folder": str(run.folder.relative_to(out)),
            "error": "",
        }
        rows.append(start(each.name, "finished") | spreadsheet_figures(each) | own)
    for name, error in missing.items():
        rows.append(start(name, "failed" if error else "unfinished") | {"error": error})
    write_csv(out / "results.csv", rows)


# Openings


def _run_opening(results: Results) -> Opening:
    corpus = results["corpus"]
    html = page.note(
        f"{corpus['hours']:,.2f} hours of {'synthetic ' if corpus['synthetic'] else ''}speech · "
        f"{corpus['utterances']:,} utterances · {corpus['speakers']:,} speakers"
    )
    figures = {
        f"Test WER, {name}": f"{results[model]['test']['wer']:.2f}%"
        for name, model in models(results).items()
        if scored_splits(results)
    }
    html += page.headline(figures, verdict(results)) + page.warning(results.get("drift_warning"))
    if scored_splits(results):
        dev, test = (results["comparison"][split] for split in SCORED)
        low, high = test["interval"]
        html += page.table(result_table(results)) + page.note(
            "WER and SER are word and sentence error rates. Intervals come from resampling the "
            f"development {dev['resampled']} and the test {test['resampled']}. That of the change "
            f"in test WER is {low:+.2f} to {high:+.2f} points. "
            "The development set guided the choice of model, so its figures are optimistic."
        )
    return Opening(f"{criterion_name(results)} training on {corpus['name']}", html)


def _sweep_opening(
    path: Path,
    points: Mapping[str, Point],
    means: Sequence[RankingRow],
    each_run: Sequence[RankingRow],
    missing: Mapping[str, str],
) -> Opening:
    title, html = f"A sweep of {len(points)} runs", ""
    reasons = [[name, error or "Not finished yet"] for name, error in missing.items()]
    sections = {"Without a result": page.table(Table(["Run", "Why"], reasons), "runs", "prose")}
    if missing:
        html = page.warning(f"Without a result: {len(missing)} of the {len(points)} runs.")
    if means:
        title += f" on {_corpora(means)}"
        html += ranking_html(path, means)
        sections["Each setting"] = _effects(points, each_run)
        sections["Each seed"] = "" if means is each_run else _linked_ranking(path, each_run)
    return Opening(title, html, sections)


def _effects(points: Mapping[str, Point], each_run: Sequence[RankingRow]) -> str:
    """Draw for each setting the development error of every run at each of its values."""
    charts = []
    for key in next(iter(points.values())):
        rates: dict[str, list[float]] = {setting_text(point[key]): [] for point in points.values()}
        for each in each_run:
            rates[setting_text(points[each.name][key])].append(each.wer("dev"))
        rows = [Dots(value, found) for value, found in rates.items()]
        charts.append(dot_chart(key, rows, "Development WER of each run, %"))
    return page.grid(charts)


def _corpora(ranking: Sequence[RankingRow]) -> str:
    return ", ".join(dict.fromkeys(each.runs[0].results["corpus"]["name"] for each in ranking))


def ranking_html(path: Path, ranking: Sequence[RankingRow]) -> str:
    """Show a ranking and its conclusion, for the top of the page at `path`."""
    baseline = next((each for each in ranking if each.is_baseline), None)
    figures = {
        f"Test WER, {label}": f"{each.wer('test'):.2f}%"
        for label, each in {"baseline": baseline, "best on dev": best_of(ranking)}.items()
        if each and scored_splits(each.runs[0].results)
    }
    charts = []
    for split, label in SPLIT_NAMES.items():
        rows = [
            Dots(each.name, [change["difference"]], change["interval"])
            for each in ranking[:_MOST_DOT_ROWS]
            if (change := each.changes.get(split))
        ]
        title = f"{label} WER against the baseline"
        charts.append(dot_chart(title, rows, "Points, with 95% interval", rule=0))
    drifts = (
        page.warning(f"{each.name}: {text}")
        for each in ranking
        for run in each.runs
        if (text := run.results.get("drift_warning"))
    )
    return (
        page.headline(figures, conclusion(ranking))
        + "".join(drifts)
        + _linked_ranking(path, ranking)
        + page.note(
            "Runs with one development set are ranked by its word error (WER), in percent. A "
            "change is from the baseline, in points, and p is from a paired test over speakers "
            "where six or more are known. It is not adjusted for the number of runs, so among "
            "many some will pass by chance."
        )
        + page.grid(charts)
    )


def _linked_ranking(path: Path, ranking: Sequence[RankingRow]) -> str:
    """Show a ranking's table, in which the name of a single run links to its own report."""
    headings, rows = ranking_table(ranking)
    linked = [
        [page.Link.to(each.runs[0].folder / "report.html", path, name), *figures]
        if len(each.runs) == 1
        else [name, *figures]
        for each, (name, *figures) in zip(ranking, rows, strict=True)
    ]
    return page.table(Table(headings, linked), "runs", "named")


def _in_detail(ranking: Sequence[RankingRow]) -> dict[str, Run]:
    """Pick a baseline and the best of the rest: as many as can be told apart in a chart."""
    baselines = [each for each in ranking if each.is_baseline][:1]
    chosen = [*baselines, *(each for each in ranking if all(each is not b for b in baselines))]
    return {each.name: each.runs[0] for each in chosen[: len(COLOURS)]}
