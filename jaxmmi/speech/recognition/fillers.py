"""What lets forced alignment cope with a transcript that does not spell out all of its speech.

A word that cannot be pronounced gets a garbage phone, which fits any speech. Speech that is not
transcribed may be taken for silence, and words that are not said may be skipped. None of this
needs training: a filler scores a fixed amount below the best state on each frame.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.models.hmms import HmmSet, Tying
from jaxmmi.speech.language.grammar import Grammar, separate_transcripts
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.search.acoustics import Acoustics

# These were chosen on development speech, with words and sentences taken out of its transcripts.
GARBAGE_COST = 4.0
"""How far a frame of an unpronounceable word scores below the best state of speech."""
FILLER_COST = 8.0
"""How far a frame of untranscribed speech scores below the best state."""
_FIRST_SKIP, _FURTHER_SKIP = -400.0, -15.0


def with_garbage_phone(tying: Tying) -> Tying:
    """Add a last phone, whose HMM comes first in each group. As a context it counts as silence.

    Its states are another phone's until `with_fillers` gives it a score of its own.
    """
    hmms, size, garbage = tying.hmms, tying.hmms_per_group, tying.table.shape[1]
    model, first = np.argmax(hmms.phone != SILENCE), np.arange(0, len(hmms.phone), size)
    added = hmms.states[model], hmms.transition[model], garbage
    columns = (np.insert(old, first, new, axis=0) for old, new in zip(hmms, added, strict=True))
    table = np.insert(tying.table + 1, garbage, 0, axis=1)
    for axis in (0, 2):
        if table.shape[axis] > 1:
            table = np.concatenate([table, table.take([SILENCE], axis)], axis)
    return Tying(HmmSet(*columns), table)


def silent_states(hmms: HmmSet) -> Int[np.ndarray, " states"]:
    return np.setdiff1d(hmms.states[hmms.phone == SILENCE], NONE)


def of_speech(
    scores: Float[np.ndarray, "frames states"], hmms: HmmSet
) -> Float[np.ndarray, "frames states"]:
    """Return the scores with -inf for the states of silence."""
    scores = scores.copy()
    scores[:, silent_states(hmms)] = -np.inf
    return scores


def with_fillers(
    acoustics: Acoustics, tying: Tying, pause: Bool[np.ndarray, " frames"], lenient: bool
) -> Acoustics:
    """Return a table of all the scores, with a last state for the garbage phone.

    Args:
        acoustics: The model's scores.
        tying: From `with_garbage_phone`.
        pause: The frames on which silence is to beat every other state, whatever the model says.
        lenient: Whether silence also fits any other sound, at `FILLER_COST`.
    """
    hmms, silent = tying.hmms, silent_states(tying.hmms)
    scores = acoustics.all_scores(np.arange(acoustics.frames))
    table = np.column_stack([scores, of_speech(scores, hmms).max(axis=1) - GARBAGE_COST])
    best, count = scores.max(axis=1, keepdims=True), table.shape[1]
    if lenient:
        table[:, silent] = np.maximum(table[:, silent], best - FILLER_COST)
    table[pause] = np.minimum(table[pause], best[pause] - 2 * FILLER_COST)
    table[np.ix_(pause, silent)] = best[pause]
    is_garbage = (hmms.phone == tying.table.shape[1] - 1)[:, None] & (hmms.states != NONE)
    return acoustics._replace(
        states=np.where(is_garbage, count - 1, hmms.states).astype(hmms.states.dtype),
        table=np.ascontiguousarray(table),
        windows=acoustics.windows[:0],
        queue=np.empty(count + 1, np.uint32),
        asked_for=np.full(count, NONE, np.int32),
        current=np.zeros(count, np.float32),
    )


def skipping_grammar(labels: Int[np.ndarray, " words"]) -> Grammar:
    """Return a transcript in which runs of words may be left out, at a cost.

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
