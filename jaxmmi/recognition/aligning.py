"""Aligning a corpus, on every core."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxmmi.corpus.corpus import Skipped, Utterance
from jaxmmi.errors import InputError
from jaxmmi.language.spelling import Spelling
from jaxmmi.recognition.adapting import aligned_transforms
from jaxmmi.recognition.aligner import ForcedAligner
from jaxmmi.recognition.outputs import Aligned
from jaxmmi.recognition.recordings import open_features
from jaxmmi.recognition.system import System
from jaxmmi.runtime.progress import track
from jaxmmi.runtime.shards import in_parallel

UNREADABLE = "its recording cannot be read"


def align_all(system: System, utterances: Sequence[Utterance]) -> Iterator[Aligned | Skipped]:
    """Yield each utterance with its alignment, or why it has none. Its `states` are not kept."""
    lines = [" ".join(each.words) for each in utterances]
    spelling = Spelling(system.lexicon.words, system.lexicon.silent, lines)
    spelling.warn_of_doubts("transcripts")
    spelling.warn_of_round_brackets(lines, "transcripts")
    spelled = [replace(u, words=spelling(x)) for u, x in zip(utterances, lines, strict=True)]
    aligner = ForcedAligner(system, {word for each in spelled for word in each.words})
    with open_features(system.front_end, spelled) as features:
        transforms = aligned_transforms(system, spelled, features)

        def align(number: int) -> Aligned | Skipped:
            utterance = spelled[number]
            if (frames := features(utterance, transforms)) is None:
                return Skipped(utterance.id, UNREADABLE, utterance)
            try:
                found = aligner(frames, utterance.words, utterance.speaker)
            except InputError as error:
                return Skipped(utterance.id, error.cause)
            found = found._replace(states=found.states[:0].copy())
            return Aligned(utterances[number], found, spelling.as_written(lines[number]))

        yield from track(in_parallel(align, range(len(lines))), "Aligning", len(lines))
