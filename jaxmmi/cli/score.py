"""`jaxmmi score`: word errors of one system, or of two with a test of their difference."""

import argparse
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.evaluation.scoring import Score, Transcripts
    from jaxmmi.evaluation.significance import Comparison

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "reference", metavar="REF", type=Path, help="what was said: `ID WORD ...` on each line"
    )
    parser.add_argument("first", metavar="HYP", type=Path, help="what was recognised, likewise")
    parser.add_argument(
        "second", metavar="HYP2", type=Path, nargs="?", help="another system, to test against HYP"
    )
    parser.add_argument(
        "--utt2spk", metavar="FILE", type=Path, help="`ID SPEAKER` lines, for figures per speaker"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.evaluation.scoring import score
    from jaxmmi.evaluation.significance import compare

    references = _read_words(arguments.reference)
    if not any(references.values()):
        raise InputError("has no words to score against", arguments.reference)
    speakers = _read_speakers(arguments.utt2spk, references) if arguments.utt2spk else None
    paths = [path for path in (arguments.first, arguments.second) if path]
    systems = [_read_hypotheses(path, references) for path in paths]

    scores = [score(references, hypotheses, speakers) for hypotheses in systems]
    comparison = compare(references, *systems) if arguments.second else None
    if not arguments.json:
        _print_scores(paths, scores, comparison)
    elif comparison:
        both = {"first": scores[0], "second": scores[1], "comparison": comparison}
        print(json.dumps(both, indent=2))
    else:
        print(json.dumps(scores[0], indent=2))


def _read_words(path: Path) -> "Transcripts":
    from jaxmmi.formats.transcripts import read_transcripts
    from jaxmmi.language.spelling import Spelling, spell

    spelling = Spelling(())
    return {name: spell(tokens, spelling) for name, tokens in read_transcripts(path).items()}


def _read_hypotheses(path: Path, references: "Transcripts") -> "Transcripts":
    hypotheses = _read_words(path)
    if unknown := [name for name in hypotheses if name not in references]:
        raise InputError(f"has utterance IDs that the reference lacks: {_some(unknown)}", path)
    if missing := [name for name in references if name not in hypotheses]:
        logger.warning("%s: no hypothesis for %s; scored as deletions", path, _some(missing))
    return hypotheses


def _read_speakers(path: Path, references: "Transcripts") -> dict[str, str]:
    from jaxmmi.formats.transcripts import read_speakers

    speakers = read_speakers(path)
    if missing := [name for name in references if name not in speakers]:
        logger.warning("%s: no speaker for %s; counted in the totals only", path, _some(missing))
    return speakers


def _some(names: Sequence[str], shown: int = 3) -> str:
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(repr, names[:shown])) + rest


def _print_scores(
    paths: Sequence[Path], scores: Sequence["Score"], comparison: "Comparison | None"
) -> None:
    from jaxmmi.cli.terminal import print_table
    from jaxmmi.evaluation.summary import significance
    from jaxmmi.evaluation.tables import error_table, speaker_table

    named = dict(zip(("HYP", "HYP2"), scores, strict=False))
    for name, path in zip(named, paths, strict=True):
        print(f"{name}: {path}")
    print()
    print_table(error_table(named))
    if scores[0]["speakers"]:
        print()
        print_table(speaker_table(named))
    if comparison:
        low, high = comparison["interval"]
        print(
            f"\nHYP2 minus HYP: {comparison['difference']:+.2f} points of WER "
            f"(95% interval {low:+.2f} to {high:+.2f}).\n{significance(comparison)}"
        )
