"""`jaxmmi adapt`."""

import argparse
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.cli.corpus_options import add_reading_options, reading_options
from jaxmmi.cli.model_options import add_model_options, open_model
from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.recognition.system import System
    from jaxmmi.speech.utterances import Utterance

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add = parser.add_argument
    add("--corpus", required=True, help="recordings with their transcripts, in any layout")
    add("--out", required=True, type=Path, metavar="MODEL_FILE", help="the new model")
    add("--lexicon", type=Path, metavar="F", help="pronunciations to add, or to use instead")
    add("--lm", type=Path, metavar="F", help="an ARPA model, in place of the run's")
    add("--tau", type=float, default=20.0, metavar="X", help="frames that an old mean counts for")
    add("--held-out", type=float, default=0.0, metavar="SHARE", help="of recordings, to test on")
    add_reading_options(parser)


def _check(arguments: argparse.Namespace) -> None:
    if not 0 < arguments.tau < math.inf:
        raise InputError("--tau must be a number above 0")
    if not 0 <= arguments.held_out < 1:
        raise InputError("--held-out must be at least 0 and below 1")


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)

    from jaxmmi.speech.corpora.layouts import read_corpus
    from jaxmmi.speech.corpora.named import locate_corpus
    from jaxmmi.speech.corpora.splits import recording_of, shuffle_key
    from jaxmmi.speech.files import guarded
    from jaxmmi.speech.recognition.recordings import open_features
    from jaxmmi.speech.recognition.vocabulary import with_vocabulary
    from jaxmmi.speech.runtime.process import start_runtime
    from jaxmmi.speech.training.supervised_adaptation import adapt_system, check_adaptable
    from jaxmmi.speech.utterances import Skipped

    start_runtime()
    system = open_model(arguments)
    check_adaptable(system)
    system = with_vocabulary(system, arguments.lexicon, arguments.lm)
    folder = locate_corpus(arguments.corpus)
    corpus = read_corpus(folder, **reading_options(arguments, system.front_end))
    utterances = sorted(corpus.utterances, key=lambda each: shuffle_key(each.id))
    recordings = list(dict.fromkeys(map(recording_of, utterances)))
    apart = set(recordings[: math.ceil(arguments.held_out * len(recordings))])
    held_out = [each for each in utterances if recording_of(each) in apart]
    used = [each for each in utterances if recording_of(each) not in apart]
    if not used:
        raise InputError("has no recording left to adapt to, as whole ones are held out", folder)

    with guarded([arguments.out], [arguments.model, arguments.lexicon, arguments.lm]):
        with open_features(system.front_end, used) as features:
            read = [(each, features(each)) for each in used]
        speech = [(each, frames) for each, frames in read if frames is not None]
        unread = [Skipped(each.id, features.faults[each.id]) for each, x in read if x is None]
        adapted, unaligned = adapt_system(system, speech, arguments.tau)
        for each in (*corpus.skipped, *unread, *unaligned):
            logger.warning("skipped %s", each)
        adapted.save(arguments.out)
    total = len(used) + len(corpus.skipped)
    print(f"Adapted to {len(speech) - len(unaligned)} of {total} utterances: {arguments.out}")
    if held_out:
        _compare(system, adapted, held_out)
    if unread:
        raise InputError(f"{len(unread)} of the utterances could not be read, such as {unread[0]}")


def _compare(before: "System", after: "System", utterances: Sequence["Utterance"]) -> None:
    from jaxmmi.speech.corpora.splits import speakers_or_recordings
    from jaxmmi.speech.recognition.decoding import adjusted, transcribe_all
    from jaxmmi.speech.scoring import score
    from jaxmmi.speech.significance import compare, significance

    references = {each.id: before.spell(each.words) for each in utterances}
    if not any(references.values()):
        raise InputError("the held-out utterances have no words to score")
    systems = (adjusted(system, lattice_beam=0.0) for system in (before, after))
    first, second = ({u.id: x.words for u, x in transcribe_all(s, utterances)} for s in systems)
    old, new = (score(references, words)["wer"] for words in (first, second))
    print(f"WER on {len(utterances)} held-out utterances: {old:.2f}% before, {new:.2f}% after.")
    unit, speakers = speakers_or_recordings(utterances)
    print(significance(compare(references, first, second, speakers, unit)))
