"""`jaxmmi reestimate`."""

import argparse
import logging
from pathlib import Path

from jaxmmi.cli.corpus_options import add_encoding
from jaxmmi.errors import InputError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def path(flag: str, name: str, text: str, action: str = "store") -> None:
        parser.add_argument(flag, type=Path, required=True, metavar=name, help=text, action=action)

    path("--model", "MMF", "the model; repeat it for macros in several files", "append")
    path("--hmm-list", "F", "the HMM list, or tied list")
    path("--features", "SCP", "feature files, relative to the working directory")
    path("--num", "DIR", "phone-marked numerator lattices")
    path("--den", "DIR", "phone-marked denominator lattices")
    path("--out", "MMF", "where to write the new model")
    parser.add_argument("--htk-config", type=Path, metavar="F", help="settings, as HMMIRest's")
    parser.add_argument(
        "--update",
        default="tmvw",
        metavar="tmvw",
        help="which of transitions, means, variances and weights to update (default: all)",
    )
    parser.add_argument(
        "--append-numerator",
        action="store_true",
        help="add the numerator to the denominator as HTK does, even if it is there already",
    )
    add_encoding(parser)


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.recipe.htk.hmmirest import HtkData, reestimate
    from jaxmmi.speech.files import guarded
    from jaxmmi.speech.formats.htk.config import HtkConfig, read_htk_config
    from jaxmmi.speech.formats.htk.features import read_script
    from jaxmmi.speech.formats.htk.model import read_htk_model, write_htk_model
    from jaxmmi.speech.runtime.process import start_runtime

    if not arguments.update or set(arguments.update) - set("tmvw"):
        raise InputError(f"--update takes letters from tmvw, not {arguments.update!r}")
    for folder in (arguments.num, arguments.den):
        if not folder.is_dir():
            raise InputError("no such folder", folder)
    config = read_htk_config(arguments.htk_config) if arguments.htk_config else HtkConfig()
    script = read_script(arguments.features)
    inputs = [*arguments.model, arguments.hmm_list, arguments.features, arguments.htk_config]
    with guarded([arguments.out], inputs):
        devices = start_runtime()
        htk = read_htk_model(arguments.model, arguments.hmm_list)
        data = HtkData(script, arguments.num, arguments.den, arguments.append_numerator)
        done = reestimate(htk, data, config, arguments.update, devices)
        for skipped in done.skipped:
            logger.warning("skipped %s: %s", skipped.id, skipped.reason)
        write_htk_model(arguments.out, done.model)
    for name, value in done.result.metrics.items():
        print(name, f"{value:.6f}" if isinstance(value, float) else value)
