"""What a training run prints when it ends."""

import shutil
import textwrap

from jaxmmi.cli.terminal import print_table
from jaxmmi.evaluation.summary import Results, verdict
from jaxmmi.evaluation.tables import lattice_table, rescoring_table, result_table


def print_closing_table(results: Results) -> None:
    print_table(result_table(results))
    if results.get("rescored"):
        print()
        print_table(rescoring_table(results))
    if results.get("lattices"):
        print()
        print_table(lattice_table(results))
    print()
    print(textwrap.fill(verdict(results), min(shutil.get_terminal_size().columns, 80)))
    skipped = len(results["skipped"])
    print(f"Utterances skipped: {skipped:,}" + (" (results.json says why)." if skipped else "."))
