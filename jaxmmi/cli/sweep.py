"""`jaxmmi sweep`."""

import argparse
import re
from pathlib import Path

from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_corpus_options(parser)
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="the sweep's folder")
    add("--config", metavar="NAME|FILE", help="the settings that every run starts from")
    add("--grid", type=Path, metavar="FILE", help="settings in TOML, with a list for each to vary")
    add("--from", dest="donor", type=Path, metavar="RUN", help="reuse this run's equal stages")
    add("--job", type=_job, default=(0, 1), metavar="I/N", help="take one of N shares of the runs")
    add("overrides", nargs="*", metavar="key=a,b,c", help="the first values are the baseline")


def _job(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if not found or not int(found[2]) or int(found[1]) > int(found[2]):
        raise argparse.ArgumentTypeError(f"expected I/N, with I from 0 or 1 to N, not {text!r}")
    return int(found[1]), int(found[2])


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.recipe.sweep import read_grid

    fixed, points = read_grid(arguments.config, arguments.grid, arguments.overrides)
    given = corpus_settings(arguments)
    runs = {name: {**fixed, **given, **point} for name, point in points.items()}

    from jaxmmi.cli.closing import print_ranking
    from jaxmmi.recipe.reports.report import write_sweep_report
    from jaxmmi.recipe.sweep import SweepOutcome, run_sweep

    def summarise(outcome: SweepOutcome) -> None:
        messages = {name: failure.message for name, failure in outcome.failed.items()}
        if ranking := write_sweep_report(out, points, outcome.finished, messages):
            print_ranking(ranking)
        print(f"Runs finished: {len(outcome.finished)} of {len(runs)}.")
        print(f"Report: {out / 'report.html'}\nTable: {out / 'results.csv'}")

    out, job = arguments.out, arguments.job
    failed = run_sweep(arguments.corpus, out, runs, arguments.donor, job, summarise).failed
    if not all(failure.bad_input for failure in failed.values()):
        raise SystemExit(f"jaxmmi: {len(failed)} of the {len(runs)} runs failed")
    if failed:
        name, (message, _) = next(iter(failed.items()))
        raise InputError(f"{len(failed)} of the {len(runs)} runs failed; {name}: {message}")
