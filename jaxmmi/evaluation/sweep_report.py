"""What a sweep ends with: its runs ranked, as a page and as CSV."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

from jaxmmi.evaluation import page, side_by_side
from jaxmmi.evaluation.plots import Dots, dot_chart
from jaxmmi.evaluation.ranking import Standing, ranked, standing
from jaxmmi.evaluation.run import SCORED, Run
from jaxmmi.evaluation.spreadsheet import write_csv
from jaxmmi.evaluation.tables import Table, setting_text

Point = Mapping[str, object]
"""A run's value for each setting that varies."""


def point_name(point: Point) -> str:
    return " ".join(f"{key}={setting_text(value)}" for key, value in point.items()) or "as-given"


def write_sweep_report(
    out: Path, points: Mapping[str, Point], finished: Mapping[str, Run], failed: Mapping[str, str]
) -> list[Standing]:
    """The first point is the baseline. Returns the ranking, in which seeds are averaged."""
    first, repeats = next(iter(points.values())), _repeats(points, finished)

    def judged(name: str, names: Sequence[str]) -> Standing:
        seeds = ({key: points[each][key] for key in first if key == "seed"} for each in names)
        baselines = [finished.get(point_name({**first, **seed})) for seed in seeds]
        return standing(name, [finished[each] for each in names], baselines)

    each_run = means = ranked(judged(name, [name]) for name in finished)
    missing = {name: failed.get(name, "") for name in points if name not in finished}
    rows = [
        {"run": each.name, "status": "finished", **_cells(points[each.name]), **_figures(each)}
        | _own_figures(each.runs[0], out)
        for each in each_run
    ]
    for name, error in missing.items():
        status = "failed" if error else "unfinished"
        rows.append({"run": name, "status": status, **_cells(points[name]), "error": error})
    write_csv(out / "results.csv", rows)
    if "seed" in first:
        means = ranked(judged(name, names) for name, names in repeats.items())
        averaged = [{"settings": m.name, "seeds": len(m.runs), **_figures(m)} for m in means]
        write_csv(out / "means.csv", averaged)
    else:
        (out / "means.csv").unlink(missing_ok=True)
    _write_page(out / "report.html", points, means, each_run, missing)
    return means


def _repeats(points: Mapping[str, Point], finished: Mapping[str, Run]) -> dict[str, list[str]]:
    """The names of the runs that differ only in their seed."""
    found: dict[str, list[str]] = {}
    for name in finished:
        unseeded = {key: value for key, value in points[name].items() if key != "seed"}
        found.setdefault(point_name(unseeded), []).append(name)
    return found


def _cells(point: Point) -> dict[str, object]:
    return {
        key: value if type(value) in (int, float) else setting_text(value)
        for key, value in point.items()
    }


def _figures(each: Standing) -> dict[str, object]:
    figures: dict[str, object] = {"baseline": setting_text(each.is_baseline)}
    for split in SCORED:
        change = each.changes.get(split)
        found = [change["difference"], *change["interval"], change["p_value"]] if change else []
        names = (f"{split}_{name}" for name in ("change", "change_low", "change_high", "p"))
        figures |= {f"{split}_wer": each.wer(split), f"ml_{split}_wer": each.wer(split, "ml")}
        figures |= dict(zip_longest(names, found))
    return figures


def _own_figures(run: Run, out: Path) -> dict[str, object]:
    return {
        "iteration": run.results["final"]["iteration"],
        "cpu_s": sum(times["cpu_s"] for times in run.results["stages"].values()),
        "folder": str(run.folder.relative_to(out)),
        "error": "",
    }


def _write_page(
    path: Path,
    points: Mapping[str, Point],
    means: Sequence[Standing],
    each_run: Sequence[Standing],
    missing: Mapping[str, str],
) -> None:
    title, opening = f"A sweep of {len(points)} runs", ""
    reasons = [[name, error or "Not finished yet"] for name, error in missing.items()]
    sections = {"Without a result": page.table(Table(["Run", "Why"], reasons), "runs", "prose")}
    if missing:
        opening = page.warning(f"Without a result: {len(missing)} of the {len(points)} runs.")
    if means:
        title += f" on {side_by_side.corpora(means)}"
        opening += side_by_side.ranking(path, means)
        sections |= {
            "Each setting": _effects(points, each_run),
            "Each seed": "" if means is each_run else side_by_side.linked_ranking(path, each_run),
            **side_by_side.details(side_by_side.in_detail(each_run)),
        }
    page.write_page(path, title, opening, sections)


def _effects(points: Mapping[str, Point], each_run: Sequence[Standing]) -> str:
    """For each setting, the development error of every run at each of its values."""
    charts = []
    for key in next(iter(points.values())):
        rates: dict[str, list[float]] = {setting_text(point[key]): [] for point in points.values()}
        for each in each_run:
            rates[setting_text(points[each.name][key])].append(each.wer("dev"))
        rows = [Dots(value, found) for value, found in rates.items()]
        charts.append(dot_chart(key, rows, "Development WER of each run, %"))
    return page.grid(charts)
