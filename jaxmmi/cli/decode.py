"""`jaxmmi decode`."""

import argparse
import math
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.cli.corpus_options import add_reading_options, reading_options
from jaxmmi.cli.model_options import add_model_options, open_model
from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.recognition.outputs import Decoded
    from jaxmmi.speech.recognition.system import System
    from jaxmmi.speech.utterances import Utterance

_FORMATS = ("text", "ctm", "json", "textgrid", "srt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("audio", nargs="+", type=Path, metavar="AUDIO", help="files, folders or a corpus's split")
    add_model_options(parser)
    add("--lm", type=Path, metavar="F", help="an ARPA model, in place of the run's")
    add("--lexicon", type=Path, metavar="F", help="pronunciations to add, or to use instead")
    add("--utt2spk", type=Path, metavar="F", help="lines of `ID SPEAKER`")
    add("--no-adapt", action="store_true", help="use a speaker-adaptive model's first pass alone")
    add("--format", choices=_FORMATS, default="text", help="all but text have times")
    add("--out", type=Path, metavar="DIR", help="write files there, in place of printing")
    ranked = "up to N hypotheses each, as ID-1, ID-2, ...; json has their acoustic and LM scores"
    add("--nbest", type=int, metavar="N", help=ranked)
    add("--lattices", type=Path, metavar="DIR", help="also write word lattices, in SLF")
    add_reading_options(parser)
    tuned = parser.add_argument_group("to override the run's own values")
    for flag in ("--lm-weight", "--word-penalty", "--beam", "--lattice-beam"):
        tuned.add_argument(flag, type=float, metavar="X")
    tuned.add_argument("--max-active", type=int, metavar="N")


def _check(arguments: argparse.Namespace) -> None:
    for name in ("nbest", "lm_weight", "beam", "lattice_beam", "max_active"):
        if (value := getattr(arguments, name)) is not None and not 0 < value < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be a number above 0")
    if not math.isfinite(arguments.word_penalty or 0):
        raise InputError("--word-penalty must be a finite number")
    if arguments.nbest and arguments.format not in ("text", "json"):
        raise InputError("--nbest gives words without times, so it needs --format text or json")


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)

    from jaxmmi.recipe.loading import warn_of_unfit_model
    from jaxmmi.speech.corpora.layouts import read_recordings
    from jaxmmi.speech.files import guarded, write_text
    from jaxmmi.speech.formats.htk.names import file_stem
    from jaxmmi.speech.formats.htk.slf import lattice_path
    from jaxmmi.speech.recognition.decoding import adjusted, transcribe_all
    from jaxmmi.speech.recognition.outputs import DOCUMENTS, LISTINGS, json_listing, nbest_listing
    from jaxmmi.speech.runtime.process import start_runtime

    form, out = arguments.format, arguments.out
    names = ("lm", "lexicon", "lm_weight", "word_penalty", "beam", "lattice_beam", "max_active")
    changes = {name: getattr(arguments, name) for name in names}
    if form in ("text", "srt") and not (arguments.nbest or arguments.lattices):
        changes["lattice_beam"] = 0.0  # these need only the best path
    start_runtime()
    system = open_model(arguments)
    system = adjusted(system.unadapted() if arguments.no_adapt else system, **changes)
    warn_of_unfit_model(arguments.model, arguments.stage)
    reading = reading_options(arguments, system.front_end)
    utterances = read_recordings(arguments.audio, arguments.utt2spk, **reading)
    if form in DOCUMENTS and not out and len(utterances) > 1:
        raise InputError(f"--format {form} makes a file for each utterance; give --out DIR")

    def file_name(utterance: "Utterance") -> str:
        if form in LISTINGS:
            return LISTINGS[form][0]
        return file_stem(utterance.id) + DOCUMENTS[form][0]

    def put(name: str, parts: Iterable[str]) -> None:
        if out:
            write_text(out / name, "".join(parts))
        else:
            sys.stdout.writelines(parts)

    def noting_failures(decoded: "Decoded") -> "Decoded":
        for utterance, heard in decoded:
            if not heard.duration:
                failed.append(utterance)
            yield utterance, heard

    failed: list[Utterance] = []
    outputs = sorted({out / file_name(each) for each in utterances}) if out else []
    if arguments.lattices:
        outputs += [lattice_path(arguments.lattices, each.id) for each in utterances]
    inputs = {path for each in utterances for path in (each.audio, each.place.path)}
    named = arguments.model, arguments.lm, arguments.lexicon, arguments.utt2spk
    with guarded(outputs, [*named, *inputs]):
        decoded = noting_failures(transcribe_all(system, utterances))
        if arguments.lattices:
            decoded = _writing_lattices(decoded, system, arguments.lattices)
        if form in DOCUMENTS:
            for utterance, heard in decoded:
                if heard.duration:
                    put(file_name(utterance), [DOCUMENTS[form][1](utterance, heard)])
        elif arguments.nbest:
            ranked = json_listing if form == "json" else nbest_listing
            put(LISTINGS[form][0], ranked(decoded, partial(system.nbest, n=arguments.nbest)))
        else:
            name, listing = LISTINGS[form]
            put(name, listing(decoded))
    if out:
        done = len(utterances) - len(failed)
        print(f"Decoded {done} utterance{'s' * (done != 1)} into {out}")
    if failed:
        cause = f"{len(failed)} of the utterances could not be read; the others were decoded"
        raise InputError(f"{cause}. The first is {failed[0].id}, at {failed[0].audio}")


def _writing_lattices(decoded: "Decoded", system: "System", folder: Path) -> "Decoded":
    from jaxmmi.speech.formats.htk.slf import lattice_path, write_slf
    from jaxmmi.speech.lattices.compose import rescore
    from jaxmmi.speech.lattices.words import word_lattice

    for utterance, heard in decoded:
        # The search charges a back-off as soon as it is certain, often a word early.
        lattice = word_lattice(rescore(heard.lattice, system.grammar), system.scales)
        lattice = lattice._replace(time=lattice.time * system.stride)
        words, name, rate = system.lexicon.words, utterance.id, system.front_end.frame_rate
        write_slf(lattice_path(folder, name), lattice, words, system.scales, name, rate)
        yield utterance, heard
