"""Aligning a window of a long recording whose transcript does not match all of its speech.

A strict search would lose its place there for good. A lenient one may leave out words that are not
said, and may take speech that is not transcribed for silence.
"""

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.language.grammar import Grammar, separate_transcripts
from jaxmmi.language.lexicon import SILENCE
from jaxmmi.models.hmms import HmmSet
from jaxmmi.search.acoustics import Acoustics
from jaxmmi.search.tokens import Beams

# These were chosen on development speech, with sentences added to its transcript or taken out.
FILLER_COST = 8.0
"""How far a frame of untranscribed speech scores below the best state."""
BEAMS = Beams(beam=3000.0, max_active=2000)
_FIRST_SKIP, _FURTHER_SKIP = -400.0, -15.0


def skipping_grammar(labels: Int[np.ndarray, " words"]) -> Grammar:
    """A transcript in which runs of words may be left out, at a cost.

    It has two copies of the transcript's states. The first copy's state n follows n words, and the
    second's follows a skip to there. Each state backs off to the second copy's next one.
    """
    count = len(labels)
    grammar, _ = separate_transcripts([labels, labels])
    after_skip = np.append(count + 2 + np.arange(count), NONE)
    weight = np.repeat([_FIRST_SKIP, _FURTHER_SKIP], count + 1)
    left = np.tile(np.arange(count, -1, -1), 2)
    return grammar._replace(
        target=np.tile(grammar.target[:count], 2),
        backoff_state=np.tile(after_skip, 2).astype(np.int32),
        backoff_weight=weight.astype(np.float32),
        final=np.where(left, weight + _FURTHER_SKIP * (left - 1), 0).astype(np.float32),
    )


def with_filler(acoustics: Acoustics, hmms: HmmSet) -> Acoustics:
    """A table of scores in which silence also fits any other sound, at `FILLER_COST`."""
    silent = np.setdiff1d(hmms.states[hmms.phone == SILENCE], NONE)
    acoustics = acoustics.tabulated()
    table = acoustics.table
    table[:, silent] = np.maximum(table[:, silent], table.max(axis=1)[:, None] - FILLER_COST)
    return acoustics
