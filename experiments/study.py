"""What the papers' modules share: their command line, and the runs of `configs/papers/`."""

import argparse
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from experiments.charts import Chart, charts_html, write_charts
from experiments.claims import Claim, findings, write_findings
from experiments.measures import NotMeasured, Runs
from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.cli.main import exit_status
from jaxmmi.cli.report import add_layout_options
from jaxmmi.errors import InputError
from jaxmmi.evaluation.publication import Layout, write_error_rates
from jaxmmi.recipe.sweep import run_sweep
from jaxmmi.settings.config_files import read_assignments, shipped_configs
from jaxmmi.settings.overrides import apply, overridden
from jaxmmi.settings.schema import Settings

Assignments = Mapping[str, object]


class Study(NamedTuple):
    name: str
    title: str
    claims: Sequence[Claim]
    charts: Sequence[Chart] = ()
    # For the runs that build on another: settings that only its result can give.
    following: Mapping[str, Callable[[Runs], Assignments]] = {}

    def main(self, argv: Sequence[str] | None = None) -> int:
        parser = argparse.ArgumentParser(
            prog=f"python -m experiments.{self.name}", description=f"Retest {self.title}."
        )
        add = parser.add_argument
        add_corpus_options(parser)
        add("--out", required=True, type=Path, metavar="DIR", help="the same one again resumes")
        add("--quick", action="store_true", help="fewer and shorter runs")
        add("--only", metavar="RUN,RUN", help="just these runs")
        add("--from", dest="donor", type=Path, metavar="RUN", help="reuse this run's equal stages")
        add_layout_options(parser)
        add("overrides", nargs="*", metavar="key=value", help="for every run")
        arguments = parser.parse_intermixed_args(argv)
        return exit_status(lambda: self._run(arguments))

    def planned(
        self, quick: bool, only: str | None, words: Sequence[str]
    ) -> dict[str, Assignments]:
        """Each run's settings. A run's own go over the study's, and the user's over both."""
        plan: dict[str, Any] = tomllib.loads(
            (shipped_configs() / "papers" / f"{self.name}.toml").read_text("utf-8")
        )
        names = only.split(",") if only else plan["quick_runs"] if quick else list(plan["runs"])
        if unknown := [name for name in names if name not in plan["runs"]]:
            raise InputError(f"there is no run {unknown[0]!r}, only {', '.join(plan['runs'])}")
        common = [*plan["all"], *plan["quick"] * quick]
        return {
            name: read_assignments(plan.get("config"), [*common, *plan["runs"][name], *words])
            for name in names
        }

    def _run(self, arguments: argparse.Namespace) -> None:
        own, out = self.planned(arguments.quick, arguments.only, arguments.overrides), arguments.out
        planned = {name: overridden(each, corpus_settings(arguments)) for name, each in own.items()}
        for assignments in planned.values():
            apply(Settings(), assignments)
        first = {name: each for name, each in planned.items() if name not in self.following}
        finished, failed = run_sweep(arguments.corpus, out, first, arguments.donor)
        if not failed and len(first) < len(planned):
            later = {
                name: overridden(planned[name], self._given(name, Runs(finished)))
                for name in planned
                if name not in first
            }
            finished, failed = run_sweep(arguments.corpus, out, first | later, arguments.donor)
        if runs := Runs(finished):
            found = findings(self.claims, runs)
            write_findings(out, self.title, found, runs, {"Curves": charts_html(self.charts, runs)})
            write_charts(out, self.charts, runs, arguments.figures)
            write_error_rates(out / "tables", runs, Layout(arguments.rows, arguments.columns))
            for finding in found:
                if finding.ours:
                    print(f"{finding.verdict}: {finding.claim.sentence}: {finding.ours}")
            print(f"Report: {out / 'report.html'}\nTable: {out / 'results.csv'}")
        for name, failure in failed.items():
            message = f"{len(failed)} of the runs failed; {name}: {failure.message}"
            raise InputError(message) if failure.bad_input else SystemExit(f"jaxmmi: {message}")

    def _given(self, name: str, runs: Runs) -> Assignments:
        try:
            return self.following[name](runs)
        except NotMeasured as lacking:
            raise InputError(f"{name} builds on {lacking}; add that to --only") from None
