"""`jaxmmi train`."""

import argparse
from pathlib import Path

from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_corpus_options(parser)
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="RUN", help="the run folder, new or to resume")
    add("--config", metavar="NAME|FILE", help="settings in TOML, or the name of a shipped config")
    add("--from", dest="donor", type=Path, metavar="RUN", help="reuse this run's equal stages")
    add("overrides", nargs="*", metavar="key=value", help="settings, such as ml.gaussians=1")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.recipe.migrate import upgraded_assignments
    from jaxmmi.recipe.settings.overrides import apply, overridden, read_assignments
    from jaxmmi.recipe.settings.schema import Settings

    assignments = upgraded_assignments(read_assignments(arguments.config, arguments.overrides))
    settings = apply(Settings(), overridden(assignments, corpus_settings(arguments)))

    from jaxmmi.cli.closing import print_closing_table
    from jaxmmi.recipe.pipeline import run_pipeline

    print_closing_table(run_pipeline(arguments.corpus, arguments.out, settings, arguments.donor))
    plain = settings.features.adaptation == "none" and settings.model.emission == "gmm"
    if plain and not (arguments.config or settings.htk.has_model):
        print("For fewer errors, add --config sat, which adapts to each speaker, or --config tdnn.")
    print(f"Report: {arguments.out / 'report.html'}")
