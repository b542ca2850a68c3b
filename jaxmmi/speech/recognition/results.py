"""What a system finds in an utterance. Times are in seconds from the utterance's start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.speech.lattices.lattice import Lattice


class Transcription(NamedTuple):
    """The result of `System.transcribe`.

    Attributes:
        words: The recognised words. There are none if the search found no path.
        times: When each word starts and ends.
        confidences: The estimated probability that each word is right.
        lattice: The phone-marked lattice. Its labels index the system's `lexicon.words`, and its
            times count the encoder's frames. That of a long recording is pruned further.
        duration: The length of the utterance's features.
    """

    words: list[str]
    times: Float[np.ndarray, "words 2"]
    confidences: Float[np.ndarray, " words"]
    lattice: Lattice
    duration: float


class ForcedAlignment(NamedTuple):
    """The result of `System.align`. Silence is left out of the words and the phones.

    Attributes:
        states: The emission state of each frame of the features. With an encoder's stride above
            1, the frames that give one output have the same state. These are the model's own best
            path, so a phone's states may reach a little further into a pause than its times do.
        words: The transcript's words, spelled as the lexicon has them.
        times: When each word starts and ends. In a long recording, a word that was not found
            takes no time.
        phones: The phones of the pronunciations that fit best. A word that cannot be guessed, such
            as a number in figures, has the one phone SPN.
        phone_times: When each phone starts and ends.
        score: How well the words fit where they fit worst. It is the aligned state's log-likelihood
            less that of the best of all states, averaged over the worst half second. It is at most
            0, and lower for a wrong transcript.
        worst_time: The middle of that half second.
        duration: The length of the utterance's features.
        guessed: The phones that were used for each word that the lexicon lacks.
        untranscribed: When each stretch of speech that the words do not cover starts and ends.
    """

    states: Int[np.ndarray, " frames"]
    words: list[str]
    times: Float[np.ndarray, "words 2"]
    phones: list[str]
    phone_times: Float[np.ndarray, "phones 2"]
    score: float
    worst_time: float
    duration: float
    guessed: dict[str, list[str]]
    untranscribed: Float[np.ndarray, "stretches 2"]
