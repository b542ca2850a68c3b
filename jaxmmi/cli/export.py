"""`jaxmmi export`."""

import argparse
from pathlib import Path

from jaxmmi.cli.model_options import add_model_options, open_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add = parser.add_argument
    add("--format", choices=("htk",), default="htk")
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add("--lattices", action="store_true", help="also the features and lattices, for HMMIRest")
    add("--corpus", help="for --lattices, if the run's corpus has moved")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.recipe.htk.export import export

    system = open_model(arguments)
    htk = export(system, arguments.model, arguments.out, arguments.lattices, arguments.corpus)
    sizes = f"{len(htk.state_names)} states and {len(htk.hmm_names)} HMMs"
    print(f"Wrote {sizes}, for {htk.kind} features, to {arguments.out}")
