"""The `jaxmmi` command: picks a subcommand and turns its outcome into an exit status."""

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from jaxmmi.errors import InputError
from jaxmmi.speech.cache import cache_folder
from jaxmmi.speech.files import check_local, is_full

# Each is a module of this package with `add_arguments` and `run`. Only the one asked for is
# imported, and it imports its machinery inside `run`, so that --help is instant.
COMMANDS = {
    "train": "train an ML model, improve it discriminatively, and score both",
    "decode": "recognise audio with a trained model",
    "align": "find the times of words and phones",
    "adapt": "fit a trained model to a few minutes of transcribed speech",
    "check": "describe a corpus, and list all its problems",
    "score": "measure word errors, or test the difference between two systems",
    "lattice": "inspect, prune, rescore and draw SLF lattices",
    "lm": "estimate an n-gram model, or measure its perplexity",
    "reestimate": "one training step on HTK's own files, in place of HMMIRest",
    "export": "write a model, and its lattices, for HTK",
    "sweep": "train with every combination of some settings, and rank the runs",
    "report": "write one page about a run, or about several side by side",
}


class _Stderr(logging.Handler):
    """Looks up `sys.stderr` for each message, because progress bars redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


def _say(message: str) -> None:
    with suppress(OSError):  # a log on a full disk is no reason to stop training
        print(message, file=sys.stderr)


def exit_status(command: Callable[[], None]) -> int:
    """Run a command with its messages on standard error: 0, 2 for bad input, 130 for Ctrl-C."""
    logger = logging.getLogger("jaxmmi")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.INFO)
    try:
        try:
            command()
        finally:
            sys.stdout.flush()
    except InputError as error:
        _say(f"jaxmmi: {error}")
        return 2
    except KeyboardInterrupt:
        _say("jaxmmi: interrupted")
        return 130
    except BrokenPipeError:
        _abandon_output()
        return 1
    except OSError as error:
        if not is_full(error):
            raise
        _say(f"jaxmmi: {error.filename or 'the output'} cannot be written: {error.strerror}")
        _abandon_output()
        return 2
    finally:
        logger.handlers, logger.propagate = [], True
    return 0


def _abandon_output() -> None:
    """Discard standard output, or Python would complain again when it flushes that on exit."""
    with suppress(OSError):  # a stand-in for it has no descriptor
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit status."""
    return exit_status(lambda: _run(list(sys.argv[1:] if argv is None else argv)))


def _run(words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="jaxmmi",
        description="Discriminative training of HMM speech recognisers.",
        epilog=f"Compiled code and downloads are cached in {cache_folder()}\n"
        "It is safe to remove, and $JAXMMI_CACHE names another folder.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    version = _version() if words[:1] and words[0].startswith("--v") else ""  # slow to look up
    parser.add_argument("--version", action="version", version=f"jaxmmi {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    name = parser.parse_args(words[:1]).command

    module = importlib.import_module(f"jaxmmi.cli.{name}")
    command = argparse.ArgumentParser(prog=f"jaxmmi {name}", description=COMMANDS[name])
    module.add_arguments(command)
    # Options may stand between positional arguments, except where argparse has subcommands.
    parse = command.parse_args if command._subparsers else command.parse_intermixed_args
    arguments = parse(words[1:])
    for word in words[1:]:
        check_local(word)
        check_local(word.partition("=")[2])

    from jaxmmi.speech.formats.text import encoded_as

    with encoded_as(getattr(arguments, "encoding", None) or ""):
        module.run(arguments)


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version("jaxmmi")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def script() -> int:
    """Run `main` as a whole process."""
    # JAX and Numba make many objects that are never garbage, and Python would look through them
    # many times as it starts and once more as it ends.
    gc.set_threshold(20_000)
    try:
        return main()
    finally:
        gc.freeze()
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C in an exit handler prints a traceback
