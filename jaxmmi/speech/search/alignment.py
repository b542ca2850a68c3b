"""Alignments: which phone, HMM and state each frame belongs to."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.hmms import STATES_PER_PHONE, WORD_END, WORD_START, Tying
from jaxmmi.speech.kernels import inner_kernel
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.search.acoustics import Acoustics, state_score
from jaxmmi.speech.search.traceback import Phones


class Alignment(NamedTuple):
    """An utterance's phones with their durations, and each frame's state within its phone.

    It names contexts and not HMMs, so that it carries over to a model with another tying.
    """

    context: Int[np.ndarray, "phones 4"]  # left, phone, right and position; NONE for a short pause
    duration: Int[np.ndarray, " phones"]
    state: Int[np.ndarray, " frames"]  # within its HMM, from 0

    def hmms(self, tying: Tying) -> Int[np.ndarray, " phones"]:
        pause = self.context[:, 1] == NONE
        return np.where(pause, tying.short_pause, tying.lookup(self.context)).astype(np.int32)


def joined(alignments: Sequence[Alignment]) -> Alignment:
    """Join several alignments end to end."""
    return Alignment(*map(np.concatenate, zip(*alignments, strict=True)))


def parted(alignment: Alignment, phones: Sequence[int]) -> list[Alignment]:
    """Undo `joined`, for alignments with these numbers of phones."""
    context, duration, state = alignment
    first = offsets(np.array(phones))
    spans = zip(pairwise(first.tolist()), pairwise(offsets(duration)[first].tolist()), strict=True)
    return [Alignment(context[a:b], duration[a:b], state[c:d]) for (a, b), (c, d) in spans]


def _contexts(
    phones: Int[np.ndarray, " n"], position: Int[np.ndarray, " n"], utterance: Int[np.ndarray, " n"]
) -> Int[np.ndarray, "n 4"]:
    """Give each phone's (left, phone, right, position), with silence beyond its utterance's ends.

    `phones` has NONE for a short pause, which is not a context of its neighbours.
    """
    context = np.full((len(phones), 4), NONE, np.int32)
    real = phones != NONE
    centre, edge = phones[real], np.diff(utterance[real], prepend=NONE, append=NONE) != 0
    left = np.where(edge[:-1], SILENCE, np.roll(centre, 1))
    right = np.where(edge[1:], SILENCE, np.roll(centre, -1))
    context[real] = np.stack([left, centre, right, position[real]], axis=1)
    context[phones == SILENCE, 2:] = SILENCE, 0
    return context


def even_alignment(words: list[tuple[int, ...]], frames: int) -> Alignment | None:
    """Divide the frames evenly among the states of the words' phones, for a flat start.

    There is silence at both ends if there are enough frames for it. With fewer frames than
    states there is no path.
    """
    if frames >= STATES_PER_PHONE * (sum(map(len, words)) + 2):
        words = [(SILENCE,), *words, (SILENCE,)]
    phones = np.concatenate(words or [(SILENCE,)])
    if frames < STATES_PER_PHONE * len(phones):
        return None
    state = np.arange(frames) * (STATES_PER_PHONE * len(phones)) // frames
    duration = np.bincount(state // STATES_PER_PHONE, minlength=len(phones))
    return Alignment(
        _contexts(phones, np.zeros_like(phones), np.zeros_like(phones)),
        duration.astype(np.int32),
        (state % STATES_PER_PHONE).astype(np.int8),
    )


@inner_kernel
def _best_states(
    acoustics: Acoustics,
    hmms: Int[np.ndarray, " phones"],
    starts: Int[np.ndarray, " phones"],
    durations: Int[np.ndarray, " phones"],
    score: Float[np.ndarray, "frames size"],
    out: Int[np.ndarray, " frames"],
) -> None:
    """Find the best state sequence within each phone, between its fixed boundaries."""
    size = len(acoustics.positions)
    for phone in range(len(hmms)):
        start, end = starts[phone], starts[phone] + durations[phone]
        transitions = acoustics.log_transitions[acoustics.transition[hmms[phone]]]
        for frame in range(start, end):
            for state in range(size):
                best = transitions[0, state + 1] if frame == start else -np.inf
                for previous in range(size if frame > start else 0):
                    best = max(
                        best, score[frame - 1, previous] + transitions[previous + 1, state + 1]
                    )
                if best > -np.inf:
                    best += state_score(acoustics, frame, acoustics.states[hmms[phone], state])
                score[frame, state] = best
        following = size
        for frame in range(end - 1, start - 1, -1):
            best = -np.inf
            for state in range(size):
                if score[frame, state] + transitions[state + 1, following + 1] > best:
                    best, out[frame] = (
                        score[frame, state] + transitions[state + 1, following + 1],
                        state,
                    )
            following = out[frame]


def best_states(
    acoustics: Acoustics,
    hmm: Int[np.ndarray, " phones"],
    duration: Int[np.ndarray, " phones"],
    start: Int[np.ndarray, " phones"] | None = None,
) -> Int[np.ndarray, " frames"]:
    """Find each frame's state within its HMM, on the best path through HMMs of fixed lengths.

    Unless each has a `start`, they follow one another from the first frame.
    """
    start = offsets(duration)[:-1] if start is None else start.astype(np.int32)
    state = np.empty(acoustics.frames, np.int8)
    scores = np.empty((acoustics.frames, len(acoustics.positions)))
    _best_states(acoustics, hmm, start, duration, scores, state)
    return state


def align_states(
    paths: Sequence[Phones | None],
    acoustics: Acoustics,
    times: Int[np.ndarray, " utterances+1"],
    tying: Tying,
) -> list[Alignment | None]:
    """Complete the result of `Searcher.best_phones` with the best states."""
    if not (found := list(filter(None, paths))):
        return [None] * len(paths)
    # All at once, because small steps in Python keep other threads waiting.
    hmm, duration, starts_word = map(np.concatenate, zip(*found, strict=True))
    has_path = np.repeat([each is not None for each in paths], np.diff(times))
    start = np.flatnonzero(has_path)[offsets(duration)[:-1]]
    state = best_states(acoustics, hmm, duration, start)[has_path]
    counts = [len(each[0]) for each in found]
    utterance = np.repeat(np.arange(len(counts)), counts)
    ends_word = np.roll(starts_word, -1) | np.diff(utterance, append=len(counts))
    position = WORD_START * starts_word + WORD_END * ends_word
    centre = np.where(hmm == tying.short_pause, NONE, tying.hmms.phone[hmm])
    whole = Alignment(_contexts(centre, position, utterance), duration, state)
    parts = iter(parted(whole, counts))
    return [next(parts) if each else None for each in paths]
