"""What a training run, or a sweep of them, prints when it ends."""

import shutil
import textwrap
from collections.abc import Sequence

from jaxmmi.cli.terminal import print_table
from jaxmmi.recipe.reports.ranking import RankingRow, conclusion, ranking_table
from jaxmmi.recipe.reports.run import Results, scored_splits, verdict
from jaxmmi.recipe.reports.tables import lattice_table, printable, rescoring_table, result_table


def print_closing_table(results: Results) -> None:
    if scored_splits(results):
        print_table(result_table(results))
    if results.get("rescored"):
        print()
        print_table(rescoring_table(results))
    if results.get("lattices") and scored_splits(results):
        print()
        print_table(lattice_table(results))
    print()
    _print_prose(verdict(results))
    if warning := results.get("drift_warning"):
        _print_prose(warning)
    skipped = len(results["skipped"])
    print(f"Utterances skipped: {skipped:,}" + (" (results.json says why)." if skipped else "."))


def print_ranking(ranking: Sequence[RankingRow]) -> None:
    print_table(ranking_table(ranking))
    print()
    _print_prose(conclusion(ranking))
    for each in ranking:
        for warning in filter(None, (run.results.get("drift_warning") for run in each.runs)):
            _print_prose(f"{each.name}: {warning}")


def _print_prose(text: str) -> None:
    print(textwrap.fill(printable(text), min(shutil.get_terminal_size().columns, 80)))
