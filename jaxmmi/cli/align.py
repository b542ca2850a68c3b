"""`jaxmmi align`."""

import argparse
import logging
import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.cli.corpus_options import add_reading_options, reading_options
from jaxmmi.cli.model_options import add_model_options, open_model
from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.recognition.results import ForcedAlignment
    from jaxmmi.speech.utterances import Skipped

logger = logging.getLogger(__name__)

_SHOWN = 10
_REPORTS = "skipped.txt", "scores.txt", "unknown_words.txt", "not_found.txt", "untranscribed.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add = parser.add_argument
    add("--corpus", required=True, help="recordings with their transcripts, in any layout")
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    default = "default: ctm, or textgrid with --per-recording"
    add("--format", choices=("ctm", "textgrid", "mlf"), help=default)
    add("--per-recording", action="store_true", help="place segments in their whole recordings")
    add("--lexicon", type=Path, metavar="F", help="pronunciations to add, or to use instead")
    add("--no-adapt", action="store_true", help="use a speaker-adaptive model's first pass alone")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    form = arguments.format or ("textgrid" if arguments.per_recording else "ctm")
    if arguments.per_recording and form == "mlf":
        raise InputError("--per-recording writes textgrid or ctm, since speakers may overlap")

    from jaxmmi.recipe.loading import warn_of_unfit_model
    from jaxmmi.speech.corpora.layouts import read_corpus
    from jaxmmi.speech.corpora.named import locate_corpus
    from jaxmmi.speech.files import guarded, write_text
    from jaxmmi.speech.recognition.decoding import align_all
    from jaxmmi.speech.recognition.outputs import AlignmentFiles
    from jaxmmi.speech.recognition.vocabulary import with_vocabulary
    from jaxmmi.speech.runtime.process import start_runtime
    from jaxmmi.speech.utterances import Skipped

    out, folder = arguments.out, locate_corpus(arguments.corpus)
    if out.resolve() == (folder if folder.is_dir() else folder.parent).resolve():
        raise InputError("is the corpus's own folder, whose files could be overwritten", out)
    start_runtime()
    system = with_vocabulary(open_model(arguments), arguments.lexicon, None)
    system = system.unadapted() if arguments.no_adapt else system
    warn_of_unfit_model(arguments.model, arguments.stage)
    corpus = read_corpus(folder, **reading_options(arguments, system.front_end))
    # In a folder of the corpus, this command's own reports look like transcripts with no audio.
    reports = {out.resolve() / name for name in _REPORTS}
    skipped = [
        each
        for each in corpus.skipped
        if not (each.utterance and each.utterance.place.path.resolve() in reports)
    ]
    listed = [*corpus.utterances, *(each.utterance for each in skipped if each.utterance)]
    files = AlignmentFiles(out, form, listed, arguments.per_recording)
    inputs = {path for each in listed for path in (each.audio, each.place.path)}
    outputs = [*files.paths, *(out / name for name in _REPORTS)]

    with guarded(outputs, [arguments.model, arguments.lexicon, *inputs]):
        aligned = {}
        for result in align_all(system, corpus.utterances):
            if isinstance(result, Skipped):
                skipped.append(result)
            else:
                aligned[result.utterance.id] = result
        write_text(out / "skipped.txt", "".join(f"{each.id} {each.reason}\n" for each in skipped))
        if not aligned:
            raise InputError(f"no utterance could be aligned. For example, {skipped[0]}", folder)
        for each in skipped[:_SHOWN]:
            logger.warning("skipped %s", each)
        _write_reports(out, {name: each.alignment for name, each in aligned.items()})
        files.write(aligned)
    rest = f"; {out / 'skipped.txt'} lists the rest" if skipped else ""
    print(f"Aligned {len(aligned)} of {len(aligned) + len(skipped)} utterances into {out}{rest}")
    if failed := [each for each in skipped if _is_unreadable(each)]:
        cause = f"{len(failed)} of the utterances could not be read; the others were aligned"
        raise InputError(f"{cause}. The first is {failed[0]}")


def _is_unreadable(skipped: "Skipped") -> bool:
    """Say whether a recording is damaged, or is missing though a listing names it."""
    from jaxmmi.speech.recognition.decoding import UNREADABLE

    utterance = skipped.utterance
    is_missing = utterance and utterance.place.line and not os.access(utterance.audio, os.F_OK)
    return skipped.reason == UNREADABLE or bool(is_missing)


def _write_reports(out: Path, found: dict[str, "ForcedAlignment"]) -> None:
    """Write the lists that show where to check the transcripts and the lexicon."""
    from jaxmmi.speech.files import write_text
    from jaxmmi.speech.language.new_words import some_of

    ranked = sorted((each.score, name, each.worst_time) for name, each in found.items())
    write_text(out / "scores.txt", "".join(f"{n} {s:.2f} {t:.2f}\n" for s, n, t in ranked))

    guessed = {word: said for each in found.values() for word, said in each.guessed.items()}
    counts = Counter(word for each in found.values() for word in each.words if word in guessed)
    words, path = [word for word, _ in counts.most_common()], out / "unknown_words.txt"
    write_text(path, "".join(f"{word} {' '.join(guessed[word])}\n" for word in words))
    if words:
        advice = f"{path} has guesses for them, and a corrected copy can be given as --lexicon"
        logger.warning("words outside the lexicon: %s; %s", some_of(words), advice)

    path = out / "not_found.txt"
    absent = [
        f"{name} {start:.2f} {word}\n"
        for name, each in found.items()
        for word, (start, end) in zip(each.words, each.times.tolist(), strict=True)
        if start == end
    ]
    write_text(path, "".join(absent))
    if absent:
        logger.warning("%d words were not found in the speech; %s lists them", len(absent), path)

    path = out / "untranscribed.txt"
    stretches = [(name, a, b) for name, each in found.items() for a, b in each.untranscribed]
    write_text(path, "".join(f"{name} {start:.2f} {end:.2f}\n" for name, start, end in stretches))
    if stretches:
        name, start, end = max(stretches, key=lambda each: each[2] - each[1])
        longest = f"the longest is from {start:.2f} to {end:.2f} s in {name}"
        message = "stretches of speech with no transcript: %d, of which %s; %s lists them"
        logger.warning(message, len(stretches), longest, path)
