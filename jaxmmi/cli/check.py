"""`jaxmmi check`."""

import argparse
import json
from collections.abc import Iterator, Mapping
from typing import Any

from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.errors import InputError

_WORDS_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_corpus_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with every word listed")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.recipe.checking import REFUSED, check_corpus
    from jaxmmi.recipe.settings.schema import DataSettings

    given: dict[str, Any] = corpus_settings(arguments)
    data = DataSettings(**{key.removeprefix("data."): value for key, value in given.items()})
    found = check_corpus(arguments.corpus, data)
    if arguments.json:
        print(json.dumps(found, indent=2))
    else:
        _print(found)
    if refused := [each for each in found["problems"] if each["effect"] == REFUSED]:
        first = refused[0]
        cause = f"{first['cause']} (problems that would stop training: {len(refused):,})"
        raise InputError(cause, first["file"], first["line"])


def _print(found: Mapping[str, Any]) -> None:
    from jaxmmi.cli.terminal import print_table
    from jaxmmi.recipe.reports.tables import Table, printable

    if found["utterances"]:
        sizes = {name: size for name, size in found["splits"].items() if size["utterances"]}
        rows = [
            [
                name,
                f"{s['utterances']:,}",
                f"{s['hours']:.2f}",
                f"{s['speakers']:,}",
                f"{s['words']:,}",
            ]
            for name, s in (sizes | {"all": found}).items()
        ]
        print_table(Table(["", "Utterances", "Hours", "Speakers", "Words"], rows))
        print()
    for line in (*(_facts(found) if found["layout"] else ()), *_problems(found["problems"])):
        print(printable(line))


def _facts(found: Mapping[str, Any]) -> Iterator[str]:
    from jaxmmi.speech.corpora.splits import Overlap

    rates = ", ".join(f"{rate} Hz ({count:,})" for rate, count in found["sample_rates"].items())
    yield f"Layout: {found['layout']}"
    yield f"Sample rates: {rates}" if rates else f"Input: {found['input'] or 'none can be read'}"
    yield f"Lexicon: {found['lexicon'] or 'none, so letters serve as phones'}"
    yield f"Language model: {found['language_model'] or 'none, so the transcripts give one'}"
    yield f"Words outside the lexicon: {_counts(found['unknown_words'])}"
    if found["language_model"]:
        yield f"Words outside the language model: {_counts(found['outside_language_model'])}"
    if silent := found["silent"]:
        yield f"Silent utterances: {len(silent):,}, such as {silent[0]}"
    for overlap in found["overlaps"]:
        yield f"Overlap: {Overlap(**overlap)}"
    if not found["overlaps"]:
        yield "Overlap: none"
    yield ""


def _counts(words: Mapping[str, int]) -> str:
    if not words:
        return "none"
    shown = ", ".join(f"{word} {count:,}" for word, count in list(words.items())[:_WORDS_SHOWN])
    more = ", ..." if len(words) > _WORDS_SHOWN else ""
    return f"{len(words):,} ({sum(words.values()):,} as spoken): {shown}{more}"


def _problems(problems: list[dict[str, Any]]) -> Iterator[str]:
    yield f"Problems: {len(problems):,}" if problems else "Problems: none"
    for each in problems:
        cause = f"{each['id']}: {each['cause']}" if each["id"] else each["cause"]
        yield f"[{each['effect']}] {InputError(cause, each['file'], each['line'])}"
        yield f"    Remedy: {each['remedy']}"
