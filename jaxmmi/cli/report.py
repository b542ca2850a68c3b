"""`jaxmmi report`."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from jaxmmi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="of several, the first is the baseline")
    add("--out", type=Path, metavar="FILE", help="RUN/report.html, or comparison.html for several")
    add("--export", type=Path, metavar="DIR", help="also write tables and figures for a paper")
    add_layout_options(parser)


def add_layout_options(parser: argparse.ArgumentParser) -> None:
    for name in ("rows", "columns"):
        parser.add_argument(
            f"--{name}",
            type=lambda text: text.split(","),
            default=[],
            metavar="KEY,KEY",
            help=f"the settings that make the exported tables' {name}",
        )
    parser.add_argument("--figures", choices=("pdf", "png"), default="pdf", help="their format")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.cli.closing import print_closing_table, print_ranking
    from jaxmmi.recipe.reports.plots import MAIN_CURVES, write_curves
    from jaxmmi.recipe.reports.ranking import TableLayout, ranked, ranking_row, write_error_rates
    from jaxmmi.recipe.reports.report import write_comparison, write_run_report
    from jaxmmi.recipe.reports.run import SCORED
    from jaxmmi.recipe.runs.finished import read_run
    from jaxmmi.speech.files import guarded

    if arguments.out and arguments.out.is_dir():
        raise InputError("is a folder; --out takes the name of the page", arguments.out)
    layout = TableLayout(arguments.rows, arguments.columns)
    if any(layout) and not arguments.export:
        raise InputError("--rows and --columns are for the tables that --export DIR writes")
    # A run given twice counts once, so that a baseline can be named before a pattern.
    folders = list({folder.resolve(): folder for folder in arguments.runs}.values())
    runs = [read_run(folder) for folder in folders]
    named = dict(zip(_names(folders), runs, strict=True))
    path = arguments.out or (Path("comparison.html") if runs[1:] else folders[0] / "report.html")
    # A run's own page is made again from the run, as `train` does.
    is_own_page = not runs[1:] and path.resolve() == folders[0].resolve() / "report.html"
    outputs = [] if is_own_page else [path]
    if export := arguments.export:
        outputs += [export / f"tables/{s}_wer.{kind}" for s in SCORED for kind in ("md", "tex")]
        outputs += [export / f"figures/{name}.{arguments.figures}" for name in MAIN_CURVES]
    with guarded(outputs):
        if export:
            write_error_rates(export / "tables", {name: [named[name]] for name in named}, layout)
            write_curves(export / "figures", named, arguments.figures)
        if len(runs) == 1:
            write_run_report(path, runs[0])
            print_closing_table(runs[0].results)
        else:
            ranking = ranked(ranking_row(name, [each], [runs[0]]) for name, each in named.items())
            write_comparison(path, ranking)
            print_ranking(ranking)
    print(f"Report: {path}")
    if arguments.export:
        print(f"Tables and figures: {arguments.export}")


def _names(folders: Sequence[Path]) -> list[str]:
    """Name each run by as little of its path as tells it from the others."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    shared = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(shared)) for path in paths]
