"""The options of the commands that read a corpus."""

import argparse
from pathlib import Path


def add_corpus_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--corpus", required=True, help="a path, `demo` (synthetic) or `an4` (downloaded)")
    add("--lexicon", type=Path, metavar="F", help="in place of the corpus's own")
    add("--lm", type=Path, metavar="F", help="an ARPA model, in place of the corpus's own")
    add_run_commands(parser)


def add_run_commands(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--run-commands",
        action="store_true",
        help="run the shell commands in wav.scp or a manifest; only for data that you trust",
    )


def corpus_settings(arguments: argparse.Namespace) -> dict[str, object]:
    """The settings that these options stand for."""
    files = {"data.lexicon": arguments.lexicon, "data.lm": arguments.lm}
    given: dict[str, object] = {key: str(path.absolute()) for key, path in files.items() if path}
    return given | ({"data.run_commands": True} if arguments.run_commands else {})
