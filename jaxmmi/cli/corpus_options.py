"""The options of the commands that read a corpus."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmmi.speech.features.front_end import FrontEnd

_READING = ("run_commands", "columns", "tiers", "channel", "encoding")


def add_corpus_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--corpus", required=True, help="a path, `demo` (synthetic) or `an4` (downloaded)")
    add("--lexicon", type=Path, metavar="F", help="in place of the corpus's own")
    add("--lm", type=Path, metavar="F", help="an ARPA model, in place of the corpus's own")
    add_reading_options(parser)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that settle what a corpus's own files leave open."""
    add = parser.add_argument
    add("--columns", metavar="ROLE=NAME,...", help="a table's columns, as in text=txt,audio=3")
    add("--tiers", metavar="NAME,...", help="the tiers of TextGrids that hold speech")
    add(
        "--channel",
        metavar="WHICH",
        help="of stereo audio: A, B, mix, SPEAKER=A,SPEAKER=B, or each (to decode both)",
    )
    add_encoding(parser)
    add(
        "--run-commands",
        action="store_true",
        help="run the shell commands in wav.scp or a manifest; only for data that you trust",
    )


def add_encoding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="of text that is not Unicode: cp1252")


def corpus_settings(arguments: argparse.Namespace) -> dict[str, object]:
    """Return the settings that the options of `add_corpus_options` stand for."""
    files = {"data.lexicon": arguments.lexicon, "data.lm": arguments.lm}
    given: dict[str, object] = {key: str(path.absolute()) for key, path in files.items() if path}
    return given | {f"data.{name}": value for name, value in _given(arguments).items()}


def reading_options(arguments: argparse.Namespace, front_end: "FrontEnd") -> dict[str, Any]:
    """Return the keywords for `read_corpus` or `read_recordings`, for a model's front end."""
    wanted = {
        "prefers_features": front_end.takes_features,
        "frames_per_second": front_end.frame_rate,
    }
    return wanted | _given(arguments)


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _READING if (value := getattr(arguments, name))}
