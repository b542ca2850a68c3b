"""What training skips, and when so much is skipped that carrying on would mislead."""

import logging
from collections.abc import Sequence

from jaxmmi.corpus.corpus import Skipped, Utterance
from jaxmmi.errors import InputError
from jaxmmi.language.lexicon import Lexicon, shortest_pronunciations
from jaxmmi.models.hmms import STATES_PER_PHONE

logger = logging.getLogger(__name__)

NO_FRAME = "the audio is shorter than one frame"
NO_NUMERATOR = "no path through its words, even with a wider beam"

_EXAMPLES = 3


class Lengths:
    """The fewest frames in which words can be said."""

    def __init__(self, lexicon: Lexicon) -> None:
        shortest = shortest_pronunciations(lexicon)
        self._phones = {lexicon.words[word]: len(each) for word, each in shortest.items()}

    def fault(self, words: Sequence[str], frames: int) -> str | None:
        needed = STATES_PER_PHONE * max(sum(self._phones.get(word, 1) for word in words), 1)
        return f"has {frames} frames; its words need {needed}" if frames < needed else None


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
