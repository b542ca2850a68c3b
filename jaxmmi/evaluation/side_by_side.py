"""Several runs on one page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxmmi.evaluation import page, sections
from jaxmmi.evaluation.curves import overlaid_curves
from jaxmmi.evaluation.plots import COLOURS, Dots, dot_chart
from jaxmmi.evaluation.ranking import Standing, conclusion, ranking_table
from jaxmmi.evaluation.run import SCORED, Run, shared_references
from jaxmmi.evaluation.tables import Table, error_table

_MOST_DOT_ROWS = 24


def write_comparison(path: Path, standings: Sequence[Standing]) -> None:
    """Of ranked standings with one run each."""
    title = f"{len(standings)} runs on {corpora(standings)}"
    page.write_page(path, title, ranking(path, standings), details(in_detail(standings)))


def corpora(standings: Sequence[Standing]) -> str:
    return ", ".join(dict.fromkeys(each.runs[0].results["corpus"]["name"] for each in standings))


def ranking(path: Path, standings: Sequence[Standing]) -> str:
    """The result, for the top of the page at `path`."""
    baselines = [("baseline", each) for each in standings if each.is_baseline]
    shown = [*baselines, ("best on dev", standings[0])]
    figures = {f"Test WER, {label}": f"{each.wer('test'):.2f}%" for label, each in shown}
    charts = []
    for split, label in zip(SCORED, ("Development", "Test"), strict=True):
        rows = [
            Dots(each.name, [change["difference"]], change["interval"])
            for each in standings[:_MOST_DOT_ROWS]
            if (change := each.changes.get(split))
        ]
        title = f"{label} WER against the baseline"
        charts.append(dot_chart(title, rows, "Points, with 95% interval", rule=0))
    drifts = (
        page.warning(f"{each.name}: {text}")
        for each in standings
        for run in each.runs
        if (text := run.results.get("drift_warning"))
    )
    return (
        page.headline(figures, conclusion(standings))
        + "".join(drifts)
        + linked_ranking(path, standings)
        + page.note(
            "Ranked by development word error (WER), in percent. A change is from the baseline, "
            "in points, and p is from a paired test over utterances. It is not adjusted for the "
            "number of runs, so among many some will pass by chance."
        )
        + page.grid(charts)
    )


def linked_ranking(path: Path, standings: Sequence[Standing]) -> str:
    """A lone run's name leads to its own report."""
    headings, rows = ranking_table(standings)
    linked = [
        [page.Link.to(each.runs[0].folder / "report.html", path, name), *figures]
        if len(each.runs) == 1
        else [name, *figures]
        for each, (name, *figures) in zip(standings, rows, strict=True)
    ]
    return page.table(Table(headings, linked), "runs", "named")


def in_detail(standings: Sequence[Standing]) -> dict[str, Run]:
    """A baseline, then the best of the rest: as many as can be told apart in a chart."""
    first = next((each for each in standings if each.is_baseline), standings[0])
    chosen = [first, *(each for each in standings if each is not first)]
    return {each.name: each.runs[0] for each in chosen[: len(COLOURS)]}


def details(named: Mapping[str, Run]) -> dict[str, str]:
    """Sections by heading. Names can be long, so columns go by number."""
    runs = {f"Run {n}": run for n, run in enumerate(named.values(), 1)}
    both = {f"{short}: {name}": runs[short] for short, name in zip(runs, named, strict=True)}
    first, (training, diagnostics) = runs["Run 1"], overlaid_curves(both)
    scores = error_table({name: run.results["final"]["test"] for name, run in both.items()})
    before = (f"{run.results['ml']['test']['wer']:.2f}" for run in runs.values())
    rows = [[*row, wer] for row, wer in zip(scores.rows, before, strict=True)]
    references = {name: shared_references(first, run, "test") for name, run in runs.items()}
    spoken = next(filter(None, references.values()), None)
    systems = {
        name: run.hypotheses["final", "test"]
        for name, run in runs.items()
        if spoken and run.references.get("test", spoken) == spoken
        if set(run.hypotheses["final", "test"]) == set(spoken)
    }
    times = {name: sections.seconds(run.results, "cpu_s") for name, run in runs.items()}
    return {
        "Test errors": page.table(Table([*scores.headings, "ML WER %"], rows), layout="named"),
        "Training": training,
        "Diagnostics": diagnostics,
        "Errors per speaker": _speakers(runs),
        **sections.mistakes(spoken, systems),
        "Lattice quality": sections.lattices(runs),
        "Skipped utterances": sections.skipped(runs),
        "Time per stage": page.table(sections.by_key("CPU seconds", times))
        + page.note("A stage that runs share is counted in each, though it was computed once."),
        "Settings": sections.settings(runs),
        "Versions": sections.versions(runs),
    }


def _speakers(runs: Mapping[str, Run]) -> str:
    html = ""
    for split in reversed(SCORED):
        columns = {
            name: {
                speaker: f"{rate['wer']:.2f}"
                for speaker, rate in run.results["final"][split]["speakers"].items()
            }
            for name, run in runs.items()
        }
        table = sections.by_key(f"{split.capitalize()} WER %", columns)
        html += page.table(table, f"{split} speakers", "named")
    return html
