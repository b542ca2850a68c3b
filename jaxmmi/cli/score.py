"""`jaxmmi score`: word errors of one system, or of two with a test of their difference."""

import argparse
import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.cli.corpus_options import add_encoding
from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.formats.transcripts import TranscriptFile
    from jaxmmi.speech.scoring import Readings, Score, Transcripts
    from jaxmmi.speech.significance import Comparison

    System = tuple[Transcripts, Transcripts]  # the references as read for it, and its hypotheses

Speller = Callable[[str], Sequence[str]]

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
        "--utt2spk",
        metavar="FILE",
        type=Path,
        help="`ID SPEAKER` lines, for tests over speakers; a run or a Kaldi folder has its own",
    )
    words = parser.add_mutually_exclusive_group()
    words.add_argument(
        "--lexicon", metavar="F", type=Path, help="read words as `train` does with this lexicon"
    )
    words.add_argument(
        "--exact", action="store_true", help="compare tokens as written, with case and symbols"
    )
    add_encoding(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.scoring import score

    paths = [path for path in (arguments.first, arguments.second) if path]
    systems = _read_systems(arguments, paths)
    references = systems[0][0]
    if not any(references.values()):
        raise InputError("has no words to score against", arguments.reference)
    speakers = _speakers(arguments, references)

    scores = [score(said, heard, speakers) for said, heard in systems]
    comparison = _compare(systems[0], systems[1], speakers) if arguments.second else None
    if not arguments.json:
        _print_scores(paths, scores, comparison)
    elif comparison:
        both = {"first": scores[0], "second": scores[1], "comparison": comparison}
        print(json.dumps(both, indent=2))
    else:
        print(json.dumps(scores[0], indent=2))


def _read_systems(arguments: argparse.Namespace, paths: Sequence[Path]) -> list["System"]:
    from jaxmmi.speech.formats.transcripts import read_transcript_file, with_ids_of
    from jaxmmi.speech.scoring import closest_readings

    files = [read_transcript_file(path) for path in (arguments.reference, *paths)]
    spell = _speller(arguments, files)
    references = _readings(arguments.reference, files[0], spell)
    if not references:
        raise InputError("has no words to score against", arguments.reference)
    references = with_ids_of((name for file in files[1:] for name in file.tokens), references)
    systems: list[System] = []
    for path, file in zip(paths, files[1:], strict=True):
        hypotheses = with_ids_of(references, _readings(path, file, spell))
        if unknown := [name for name in hypotheses if name not in references]:
            raise InputError(f"has utterance IDs that the reference lacks: {_some(unknown)}", path)
        if missing := [name for name in references if name not in hypotheses]:
            logger.warning("%s: no hypothesis for %s; scored as deletions", path, _some(missing))
        said, heard = {}, {}
        for name, readings in references.items():
            said[name], heard[name] = closest_readings(readings, hypotheses.get(name, [[]]))
        systems.append((said, heard))
    return systems


def _speller(arguments: argparse.Namespace, files: Sequence["TranscriptFile"]) -> Speller:
    """Make the function that turns text into words, in the same way for all the files."""
    from jaxmmi.speech.formats.vocabulary import Vocabulary, read_vocabulary
    from jaxmmi.speech.language.spelling import Spelling

    if arguments.exact:
        return lambda text: [token for token in text.split() if token not in ("<s>", "</s>")]
    vocabulary = read_vocabulary(arguments.lexicon) if arguments.lexicon else Vocabulary()
    lines = (" ".join(tokens) for file in files for tokens in file.tokens.values())
    spelling = Spelling(vocabulary.words, vocabulary.silent, lines)
    spelling.warn_of_unspaced(arguments.reference)
    return spelling


def _readings(path: Path, file: "TranscriptFile", spell: Speller) -> dict[str, "Readings"]:
    from jaxmmi.speech.scoring import parse_readings

    found = {}
    for name, tokens in file.tokens.items():
        try:
            found[name] = parse_readings(" ".join(tokens), spell, file.is_trn)
        except InputError as error:
            raise InputError(f"the utterance {name!r} {error.cause}", path) from error
    return found


def _compare(first: "System", second: "System", speakers: dict[str, str]) -> "Comparison":
    """Test two systems. Where their readings of a reference differ, the first's length counts."""
    import numpy as np

    from jaxmmi.speech.scoring import count_errors, sum_by_speaker
    from jaxmmi.speech.significance import paired_test

    counts = {}
    for name, words in first[0].items():
        before, after = (count_errors(said[name], heard[name]) for said, heard in (first, second))
        counts[name] = np.array([after - before, len(words)])
    return paired_test(counts, sum_by_speaker(counts, speakers))


def _speakers(arguments: argparse.Namespace, references: "Transcripts") -> dict[str, str]:
    """Read --utt2spk, or else the utt2spk beside a run's ref/*.txt or a Kaldi folder's `text`."""
    from jaxmmi.speech.formats.htk.names import file_stem
    from jaxmmi.speech.formats.transcripts import read_speakers

    path = arguments.utt2spk or arguments.reference.with_name("utt2spk")
    in_layout = arguments.reference.name == "text" or path.absolute().parent.name == "ref"
    if not (arguments.utt2spk or (in_layout and path.is_file())):
        return {}
    speakers = read_speakers(path)
    speakers = {file_stem(name): speaker for name, speaker in speakers.items()} | speakers
    missing = [name for name in references if name not in speakers]
    if not arguments.utt2spk:
        if missing:
            return {}
        logger.info("Speakers: %s", path)
    elif len(missing) == len(references):
        raise InputError(f"has none of the reference's IDs, such as {_some(missing)}", path)
    elif missing:
        message = "%s: no speaker for %s; counted in the totals, and resampled as one speaker"
        logger.warning(message, path, _some(missing))
    # Kaldi gives an utterance's own ID where its speaker is unknown.
    return {} if all(speakers.get(name) == name for name in references) else speakers


def _some(names: Sequence[str], shown: int = 3) -> str:
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(repr, names[:shown])) + rest


def _print_scores(
    paths: Sequence[Path], scores: Sequence["Score"], comparison: "Comparison | None"
) -> None:
    from jaxmmi.cli.terminal import print_table
    from jaxmmi.recipe.reports.tables import error_table, speaker_table
    from jaxmmi.speech.significance import significance

    named = dict(zip(("HYP", "HYP2"), scores, strict=False))
    for name, path in zip(named, paths, strict=True):
        print(f"{name}: {path}")
    print()
    print_table(error_table(named))
    if scores[0]["resampled"] == "speakers":
        print("Intervals resample the speakers.")
    else:
        print("Intervals resample the utterances, so they hold for these speakers only.")
    if scores[0]["speakers"]:
        print()
        print_table(speaker_table(named))
    if comparison:
        low, high = comparison["interval"]
        print(
            f"\nHYP2 minus HYP: {comparison['difference']:+.2f} points of WER "
            f"(95% interval {low:+.2f} to {high:+.2f}).\n{significance(comparison)}"
        )
