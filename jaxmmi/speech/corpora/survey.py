"""A first look at each utterance before any long work: what is skipped, and what is refused."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.models.hmms import STATES_PER_PHONE
from jaxmmi.speech.features.front_end import NUMPY
from jaxmmi.speech.formats.audio import (
    MAX_SECONDS,
    has_separate_channels,
)
from jaxmmi.speech.formats.problems import Problem, Unsupported, report
from jaxmmi.speech.formats.sources import AUDIO, Description, Form, describe
from jaxmmi.speech.language.lexicon import Lexicon, shortest_pronunciations
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.utterances import Skipped, Span, Utterance

logger = logging.getLogger(__name__)

NO_FRAME = "the audio is shorter than one frame"
NO_SPEECH = "it holds no speech"
NO_NUMERATOR = "no path through its words, even with a wider beam"

_EXAMPLES = 3


class Lengths:
    """The fewest frames in which words can be said."""

    def __init__(self, lexicon: Lexicon) -> None:
        shortest = shortest_pronunciations(lexicon)
        self._phones = {lexicon.words[word]: len(each) for word, each in shortest.items()}

    def fault(self, words: Sequence[str], frames: int, is_silent: bool = False) -> str | None:
        """Say why a recording with so many frames outside pauses cannot hold these words."""
        needed = STATES_PER_PHONE * max(sum(self._phones.get(word, 1) for word in words), 1)
        if frames < needed:
            return f"has {frames} frames; its words need {needed}"
        return NO_SPEECH if is_silent else None


def warn_of_silence(silent: Sequence[Utterance], total: int) -> None:
    if silent:
        message = "%d of %d utterances are silent, such as %s in %s; check the files and channels"
        logger.warning(message, len(silent), total, silent[0].id, silent[0].audio)


def check_skips(kept: Sequence[Utterance], skipped: Sequence[Skipped]) -> None:
    """Apply `check_skipped` to a corpus. Untranscribed test audio is no loss to training."""
    lost = [each for each in skipped if each.split == "train"]
    check_skipped(lost, len(kept) + len(lost))


def check_skipped(skipped: Sequence[Skipped], total: int) -> None:
    """Stop if over a fifth of the training utterances cannot be used."""
    if not total:
        raise InputError("there are no training utterances")
    if 5 * len(skipped) > total:
        examples = "; ".join(map(str, skipped[:_EXAMPLES]))
        raise InputError(
            f"{len(skipped)} of {total} training utterances cannot be used, "
            f"which is over a fifth. For example, {examples}"
        )


class Survey(NamedTuple):
    form: Form
    descriptions: dict[str, Description]
    unreadable: list[Skipped]


def survey(
    utterances: Iterable[Utterance],
    model: Form | None = None,
    thorough: bool = False,
    max_seconds: float = MAX_SECONDS,
) -> Survey:
    """Describe each utterance, and list those that cannot be read.

    Refuses any that is too long, that is not in the `model`'s form (by default the commonest), or
    that would mix two speakers' channels.
    """

    def look(utterance: Utterance) -> tuple[Utterance, Description | InputError]:
        try:
            return utterance, describe(
                utterance, thorough, max_seconds, model.kind if model else ""
            )
        except InputError as error:
            return utterance, error.with_traceback(None)

    readable, unreadable = {}, []
    for utterance, found in in_parallel(look, utterances) if thorough else map(look, utterances):
        if isinstance(found, Unsupported):
            report(found)
        elif isinstance(found, InputError):
            unreadable.append(Skipped(utterance.id, found.cause, utterance))
        else:
            readable[utterance] = found
    forms = Counter(description.form for description in readable.values())
    form = model or max(forms, key=forms.__getitem__, default=AUDIO)
    whose = "the model takes" if model else "the rest of the corpus is"
    for utterance, description in readable.items():
        if not description.form.suits(form):
            cause = f"{utterance.id} is {description.form}, but {whose} {form}"
            remedy = "make all the features in one way"
            if description.form.kind == form.kind == NUMPY:
                remedy += ", with a row for each frame"
            report(Problem(cause, remedy, *utterance.place))
    _refuse_separate_channels(u for u, each in readable.items() if each.mixes_unasked)
    return Survey(form, {each.id: found for each, found in readable.items()}, unreadable)


def _refuse_separate_channels(utterances: Iterable[Utterance]) -> None:
    speakers: dict[tuple[Path, Span], list[str]] = defaultdict(list)
    for each in utterances:
        assert isinstance(each.within, Span)
        speakers[each.audio, replace(each.within, start=0.0, end=math.inf)].append(each.speaker)

    def is_separate(recording: tuple[Path, Span]) -> bool:
        try:
            return has_separate_channels(*recording)
        except InputError:  # damage is reported when the samples are needed
            return False

    for path, span in compress(speakers, in_parallel(is_separate, speakers)):
        names = list(dict.fromkeys(speakers[path, span]))
        whose = f"{names[0]}=A,{names[1]}=B" if len(names) > 1 else "A or --channel B"
        remedy = (
            f"choose with --channel {whose} (A is the left), "
            "decode both with --channel each, or give --channel mix"
        )
        report(Unsupported("has different speech on its channels", remedy, path))
