"""`jaxmmi.Study`: named runs, as a command that ends with tables, figures and verdicts."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxmmi.cli.closing import print_ranking
from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.cli.main import exit_status
from jaxmmi.cli.report import add_layout_options
from jaxmmi.errors import InputError
from jaxmmi.recipe.own_parts import split_request
from jaxmmi.recipe.reports import page
from jaxmmi.recipe.reports.plots import MAIN_CURVES, line_chart, write_figure, write_panels
from jaxmmi.recipe.reports.ranking import (
    RankingRow,
    TableLayout,
    ranked,
    ranking_row,
    speech_phrase,
    spreadsheet_figures,
    write_error_rates,
)
from jaxmmi.recipe.reports.report import Opening, ranking_html, write_report
from jaxmmi.recipe.reports.run import SYNTHETIC, Run
from jaxmmi.recipe.reports.tables import Table, printable, write_csv, write_typeset
from jaxmmi.recipe.settings.overrides import FileKey, overridden, read_assignments
from jaxmmi.recipe.sweep import Failure, run_sweep
from jaxmmi.studies.charts import Chart, by_iteration
from jaxmmi.studies.claims import RULE, Claim, claims_table, judged, spreadsheet_row
from jaxmmi.studies.measures import NotMeasured, Runs

Assignments = Mapping[str, object]


class Basis(NamedTuple):
    """The name of a run that another builds on, and the settings that only its result can give."""

    name: str
    gives: Callable[[Run], Assignments]


@dataclass(frozen=True)
class Study:
    """An experiment module: `main` trains the runs, and writes their tables, figures and verdicts.

    A run's settings are the `config`'s, then the study's, `quick`, its own, the command line's and
    those in `kept`, each over the one before. A run with no iterations stays so.

    Attributes:
        title: What the study asks.
        runs: Each run's settings, and any "criterion", "update", "emission" or "encoder", as for
            `jaxmmi.sweep`. The first run is the baseline.
        settings: Those of all the runs.
        config: A config's name or file.
        claims: The main claims to judge. `other_claims` go only into results.csv.
        charts: By default, the objective and the development error by iteration.
        tables: By title, functions that make a `Table` of the runs.
        figures: A function of the runs, a folder and a suffix, which writes any other figures.
        quick: The settings for `--quick`, which makes only the `quick_runs` if there are any.
        other_runs: Runs that are made only if `--only` names them.
        bases: The runs that wait for another's result.
        kept: For some runs, settings that even the command line does not change.

    Example:
        >>> runs = {"plain": {}, "boosted": {"criterion": criteria.mmi(boost=0.3)}}
        >>> study = jaxmmi.Study("Does the boost help?", runs)  # then SystemExit(study.main())
    """

    title: str
    runs: Mapping[str, Assignments]
    settings: Assignments = field(default_factory=dict)
    _: KW_ONLY
    config: str | Path | None = None
    claims: Sequence[Claim] = ()
    other_claims: Sequence[Claim] = ()
    charts: Sequence[Chart] = ()
    tables: Mapping[str, Callable[[Runs], Table]] = field(default_factory=dict)
    figures: Callable[[Runs, Path, str], None] | None = None
    quick: Assignments = field(default_factory=lambda: {"train.iterations": 2})
    quick_runs: Sequence[str] = ()
    other_runs: Mapping[str, Assignments] = field(default_factory=dict)
    bases: Mapping[str, Basis] = field(default_factory=dict)
    kept: Mapping[str, Assignments] = field(default_factory=dict)

    def main(self, argv: Sequence[str] | None = None) -> int:
        """Run the study with a command line, by default this process's. Give the exit status."""
        # The corpus and the result tables both have --columns.
        parser = argparse.ArgumentParser(description=self.title, conflict_handler="resolve")
        add = parser.add_argument
        add_corpus_options(parser)
        add("--out", required=True, type=Path, metavar="DIR", help="the same one again resumes")
        add("--quick", action="store_true", help="fewer and shorter runs")
        add("--only", metavar="RUN,RUN", help="just these runs, and those that they build on")
        add("--seeds", type=int, metavar="N", help="make each run with the seeds 0 to N - 1")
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
        if arguments.seeds is not None and arguments.seeds < 1:
            parser.error("--seeds must be at least 1")
        given = [item for text in arguments.either_columns for item in text.split(",")]
        arguments.columns = ",".join(item for item in given if "=" in item)
        arguments.layout = TableLayout(arguments.rows, [item for item in given if "=" not in item])
        return exit_status(lambda: self._run(arguments))

    def planned(
        self, quick: bool = False, only: str | None = None, words: Sequence[str] = ()
    ) -> dict[str, Assignments]:
        """Give each run's settings, but for those that its basis will give."""
        known = {**self.runs, **self.other_runs}
        names = list(quick and self.quick_runs or self.runs)
        if only:
            names = [only] if only in known else only.split(",")
        needed = *names, *(basis.name for basis in self.bases.values())
        if unknown := [name for name in needed if name not in known]:
            raise InputError(f"there is no run {unknown[0]!r}, only {', '.join(known)}")
        if not names:
            raise InputError("a study needs at least one run")
        while lacking := {self.bases[n].name for n in names if n in self.bases} - set(names):
            names += lacking
        planned: dict[str, Assignments] = {}
        for name in filter(names.__contains__, known):
            own, given = known[name], read_assignments(str(self.config or "") or None, [])
            untrained = {"train.iterations": 0} if own.get("train.iterations") == 0 else {}
            layers = self.settings, self.quick if quick else {}, own, read_assignments(None, words)
            for layer in (*layers, self.kept.get(name, {}), untrained):
                given = overridden(given, layer)
            planned[name] = given
        return planned

    def _run(self, arguments: argparse.Namespace) -> None:
        planned = self.planned(arguments.quick, arguments.only, arguments.overrides)
        repeats = {
            name: _repeats(overridden(given, corpus_settings(arguments)), arguments.seeds)
            for name, given in planned.items()
        }
        finished, failed = self._train(arguments, repeats)
        keys = {name: [name + suffix for suffix in each] for name, each in repeats.items()}
        # A mean over the folds that happened to finish could not be set beside the others.
        whole = {name: each for name, each in keys.items() if finished.keys() >= set(each)}
        if whole:
            runs = Runs({name: [finished[key] for key in each] for name, each in whole.items()})
            self._report(arguments, runs, next(iter(planned)))
        for name, failure in failed.items():
            message = f"{len(failed)} of the runs failed; {name}: {failure.message}"
            raise InputError(message) if failure.bad_input else SystemExit(f"jaxmmi: {message}")

    def _train(
        self, arguments: argparse.Namespace, repeats: Mapping[str, Mapping[str, Assignments]]
    ) -> tuple[dict[str, Run], dict[str, Failure]]:
        """Train the runs in rounds, so that a run comes after the one that it builds on."""
        finished: dict[str, Run] = {}
        failed: dict[str, Failure] = {}
        waiting = [(name, suffix) for name, each in repeats.items() for suffix in each]
        while True:
            ready = {}
            for name, suffix in waiting:
                if not (basis := self.bases.get(name)):
                    ready[name + suffix] = repeats[name][suffix]
                elif run := finished.get(basis.name + suffix):
                    ready[name + suffix] = overridden(repeats[name][suffix], basis.gives(run))
            if not ready:
                return finished, failed
            outcome = run_sweep(arguments.corpus, arguments.out, ready, arguments.donor)
            finished, failed = finished | outcome.finished, failed | outcome.failed
            waiting = [(name, suffix) for name, suffix in waiting if name + suffix not in ready]

    def _report(self, arguments: argparse.Namespace, runs: Runs, baseline: str) -> None:
        out, ranking = arguments.out, _ranking(runs, baseline)
        named = {
            name + f" seed={run.settings['seed']}" * (len(each) > 1): run
            for name, each in runs.items()
            for run in each
        }
        speech = speech_phrase(list(runs.values()), "test")
        is_synthetic = any(run.results["corpus"]["synthetic"] for run in named.values())
        kind = {"speech": "synthetic" if is_synthetic else "real"}
        means = [{"run": x.name, "runs": len(x.runs)} | spreadsheet_figures(x) for x in ranking]
        write_csv(out / "means.csv", [row | kind for row in means])
        findings = [judged(claim, runs) for claim in (*self.claims, *self.other_claims)]
        rows = [*map(spreadsheet_row, findings)] or means
        write_csv(out / "results.csv", [row | kind for row in rows])

        opening = ranking_html(out / "report.html", ranking)
        sections = {"Curves": self._draw(out, runs, arguments.figures)}
        if main := findings[: len(self.claims)]:
            table, counts = claims_table(main), Counter(x.verdict.capitalize() for x in main)
            write_typeset(out / "tables", "claims", table, f"{self.title}, on {speech}.", True)
            scope = f"Measured on {speech}. {SYNTHETIC * is_synthetic}"
            sections["The runs"], opening = (
                opening,
                page.headline({verdict: str(count) for verdict, count in counts.items()}, scope)
                + page.table(table, "claims", "prose")
                + page.note(RULE),
            )
        for title, make in self.tables.items():
            with suppress(NotMeasured):
                table, name = make(runs), _file_name(title)
                write_typeset(out / "tables", name, table, f"{title}, of runs tested on {speech}.")
                sections[title] = page.table(table, name, "named")
        write_report(out / "report.html", Opening(self.title, opening, sections), named)
        write_error_rates(out / "tables", runs, arguments.layout)
        print_ranking(ranking)
        for finding in main:
            print(printable(f"{finding.verdict}: {finding.claim.sentence}: {finding}"))
        print(f"Report: {out / 'report.html'}\nTable: {out / 'results.csv'}")

    def _draw(self, out: Path, runs: Runs, suffix: str) -> str:
        """Write the charts as one picture and as a figure each, and give them as HTML."""
        usual = [by_iteration(title, metric, list(runs)) for metric, title in MAIN_CURVES.items()]
        panels = {}
        for chart in self.charts or usual:
            if lines := chart.drawn(runs):
                name = chart.title + f" by {chart.across}" * (chart.across != "Iteration")
                path = out / "figures" / f"{_file_name(name)}.{suffix}"
                write_figure(path, chart.title, lines, chart.across)
                panels[chart.title, chart.across] = lines
        if panels:
            write_panels(out / "curves.png", panels)
        if self.figures:
            with suppress(NotMeasured):
                self.figures(runs, out / "figures", suffix)
        return page.grid(line_chart(title, x, across) for (title, across), x in panels.items())


def _repeats(given: Assignments, seeds: int | None) -> dict[str, Assignments]:
    """Give a run's settings for each of its folds or seeds, by what that adds to its name."""
    data = split_request(given)[0].data
    if not data.held_out:
        raise InputError("a study needs error rates, and data.held_out=0 gives none")
    if seeds and data.folds:
        raise InputError("with data.folds the seed picks the fold, so --seeds cannot be given too")
    if count := seeds or data.folds:
        if "seed" in given and not isinstance(next(k for k in given if k == "seed"), FileKey):
            raise InputError("seed would have no effect, since each fold or repeat has its own")
        keys = ["seed", "ml.seed"] if seeds else ["seed"]
        return {f" seed={n}": overridden(given, dict.fromkeys(keys, n)) for n in range(count)}
    return {"": given}


def _ranking(runs: Runs, baseline: str) -> list[RankingRow]:
    """Rank the runs, each tested against the baseline's with the same seed."""
    baselines = {run.settings["seed"]: run for run in runs.get(baseline, ())}
    return ranked(
        ranking_row(name, each, [baselines.get(run.settings["seed"]) for run in each])
        for name, each in runs.items()
    )


def _file_name(title: str) -> str:
    return "-".join(re.findall(r"\w+", title.lower()))
