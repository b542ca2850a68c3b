"""What the papers' modules share: their command line, and the runs of `configs/papers/`."""

import argparse
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from experiments.charts import Chart, charts_html, file_name, write_charts
from experiments.claims import Claim, findings
from experiments.findings import terminal_lines, write_findings
from experiments.measures import NotMeasured, Runs, fold_name
from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.cli.main import exit_status
from jaxmmi.cli.report import add_layout_options
from jaxmmi.errors import InputError
from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.ranking import TableLayout, corpus_phrase, write_error_rates
from jaxmmi.recipe.reports.run import Run
from jaxmmi.recipe.reports.tables import Table, write_typeset
from jaxmmi.recipe.settings.overrides import apply, overridden, read_assignments, shipped_configs
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.sweep import SweepOutcome, run_sweep

Assignments = Mapping[str, object]

# A paper runs a set number of iterations.
_EVERY_RUN = ("train.final=last", "diagnostics.last_objective=true")


class Basis(NamedTuple):
    """A run that another builds on, and the settings that only its result can give."""

    name: str
    gives: Callable[[Run], Assignments]


class Study(NamedTuple):
    name: str
    title: str
    claims: Sequence[Claim]
    charts: Sequence[Chart] = ()
    bases: Mapping[str, Basis] = {}
    kept: Mapping[str, Assignments] = {}  # settings of a run that go over even the user's
    tables: Mapping[str, Callable[[Runs], Table]] = {}
    figures: Callable[[Runs, Path, str], None] | None = None  # takes a folder and a suffix

    def main(self, argv: Sequence[str] | None = None) -> int:
        parser = argparse.ArgumentParser(
            prog=f"python -m experiments.{self.name}",
            description=f"Retest {self.title}.",
            conflict_handler="resolve",  # the corpus and the result tables both have --columns
        )
        add = parser.add_argument
        add_corpus_options(parser)
        add("--out", required=True, type=Path, metavar="DIR", help="the same one again resumes")
        add("--quick", action="store_true", help="fewer and shorter runs")
        add("--only", metavar="RUN,RUN", help="just these runs, and those that they build on")
        add("--from", dest="donor", type=Path, metavar="RUN", help="reuse this run's equal stages")
        add_layout_options(parser)
        add(
            "--columns",
            action="append",
            default=[],
            dest="either_columns",
            metavar="KEY,KEY|ROLE=NAME,...",
            help="the settings that make the tables' columns, or those of a corpus's table",
        )
        add("overrides", nargs="*", metavar="key=value", help="for every run")
        arguments = parser.parse_intermixed_args(argv)
        given = [item for text in arguments.either_columns for item in text.split(",")]
        arguments.columns = ",".join(item for item in given if "=" in item)
        arguments.layout = TableLayout(arguments.rows, [item for item in given if "=" not in item])
        return exit_status(lambda: self._run(arguments))

    def planned(
        self, quick: bool, only: str | None, words: Sequence[str]
    ) -> dict[str, Assignments]:
        """List each run's settings. Its own override the study's, and the user's override both."""
        plan: dict[str, Any] = tomllib.loads(
            (shipped_configs() / "papers" / f"{self.name}.toml").read_text("utf-8")
        )
        known = plan["runs"] | plan.get("other_runs", {})
        names = only.split(",") if only else plan["quick_runs"] if quick else list(plan["runs"])
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"there is no run {unknown[0]!r}, only {', '.join(known)}")
        while lacking := {self.bases[n].name for n in names if n in self.bases} - set(names):
            names = [*sorted(lacking), *names]
        common, planned = [*_EVERY_RUN, *plan["all"], *plan["quick"] * quick], {}
        for name in names:
            given = read_assignments(plan.get("config"), [*common, *known[name], *words])
            kept = dict(self.kept.get(name, {}))
            if "train.iterations=0" in known[name]:
                kept["train.iterations"] = 0
            planned[name] = overridden(given, kept)
        return dict(planned)

    def _run(self, arguments: argparse.Namespace) -> None:
        own = self.planned(arguments.quick, arguments.only, arguments.overrides)
        planned: dict[str, Assignments] = {}
        for name, given in own.items():
            assignments = overridden(given, corpus_settings(arguments))
            data = apply(Settings(), assignments).data
            if not data.held_out:
                raise InputError("a study needs error rates, and data.held_out=0 gives none")
            if folds := data.folds:
                planned |= {fold_name(name, n): assignments | {"seed": n} for n in range(folds)}
            else:
                planned[name] = assignments
        finished, failed = self._train(arguments, planned)
        if finished:
            self._report(arguments, Runs({n: finished[n] for n in planned if n in finished}))
        for name, failure in failed.items():
            message = f"{len(failed)} of the runs failed; {name}: {failure.message}"
            raise InputError(message) if failure.bad_input else SystemExit(f"jaxmmi: {message}")

    def _train(
        self, arguments: argparse.Namespace, planned: Mapping[str, Assignments]
    ) -> SweepOutcome:
        """Train the runs in rounds, so that a run comes after the one that it builds on."""
        outcome, waiting = SweepOutcome({}, {}), dict(planned)
        while True:
            ready = {}
            for key, assignments in waiting.items():
                name, space, fold = key.partition(" ")
                if not (basis := self.bases.get(name)):
                    ready[key] = assignments
                elif run := outcome.finished.get(basis.name + space + fold):
                    ready[key] = overridden(assignments, basis.gives(run))
            if not ready:
                return outcome
            finished, failed = run_sweep(arguments.corpus, arguments.out, ready, arguments.donor)
            outcome = SweepOutcome(outcome.finished | finished, outcome.failed | failed)
            waiting = {key: each for key, each in waiting.items() if key not in ready}

    def _report(self, arguments: argparse.Namespace, runs: Runs) -> None:
        out, found = arguments.out, findings(self.claims, runs)
        sections = {"Curves": charts_html(self.charts, runs)}
        for title, make in self.tables.items():
            with suppress(NotMeasured):
                table, name = make(runs), file_name(title)
                write_typeset(out / "tables", name, table, f"{title}, on {corpus_phrase(runs)}.")
                sections[title] = page.table(table, name, "named")
        write_findings(out, self.title, found, runs, sections)
        write_charts(out, self.charts, runs, arguments.figures)
        if self.figures:
            with suppress(NotMeasured):
                self.figures(runs, out / "figures", arguments.figures)
        write_error_rates(out / "tables", runs, arguments.layout)
        print(*terminal_lines(found, runs), sep="\n")
        print(f"Report: {out / 'report.html'}\nTable: {out / 'results.csv'}")
