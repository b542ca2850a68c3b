"""The HMMs: their states and transitions, their tying by context, and their topologies.

Training leaves this structure as it is. A phone has three states, or two under a network.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE


class HmmSet(NamedTuple):
    """The physical HMMs. An HMM's index here is its label in lattices."""

    states: Int[np.ndarray, "hmms size"]  # emission states; a shorter HMM is padded with NONE
    transition: Int[np.ndarray, " hmms"]  # index of its transition matrix
    phone: Int[np.ndarray, " hmms"]  # centre phone

    def state_phones(self, states: int) -> Int[np.ndarray, " states"]:
        """Give the centre phone of each emission state."""
        phones = np.zeros(states, np.int32)
        hmm, position = np.nonzero(self.states != NONE)
        phones[self.states[hmm, position]] = self.phone[hmm]
        return phones


# A phone's position in its word is a sum of these: 0 inside it, and 3 for a word of one phone.
WORD_START, WORD_END = 1, 2
POSITIONS = 4


class Tying(NamedTuple):
    """The HMMs, and the map to them from (left phone, phone, right phone, position).

    An axis of `table` has length 1 if the choice does not depend on it. After the HMMs that it maps
    to comes the short pause between words. Parallel models for groups of speakers repeat all of
    these, a group after another.
    """

    hmms: HmmSet
    table: Int[np.ndarray, "#left phones #right #positions"]

    @property
    def short_pause(self) -> int:
        # It alone has the last transition matrix.
        return int(self.hmms.transition.argmax())

    @property
    def hmms_per_group(self) -> int:
        return self.short_pause + 1

    def for_groups(self, groups: int, states: int) -> "Tying":
        """Copy the HMMs for each group, with emission states of its own and shared transitions."""
        own, transition, phone = self.hmms
        copies = [np.where(own == NONE, NONE, own + group * states) for group in range(groups)]
        hmms = HmmSet(np.vstack(copies), np.tile(transition, groups), np.tile(phone, groups))
        return Tying(hmms, self.table)

    def lookup(self, contexts: Int[np.ndarray, "n 4"]) -> Int[np.ndarray, " n"]:
        return self.table[tuple((contexts % self.table.shape).T)]


STATES_PER_PHONE = 3

_PHONE = [
    [0, 1.0, 0.0, 0.0, 0.0],
    [0, 0.6, 0.4, 0.0, 0.0],
    [0, 0.0, 0.6, 0.4, 0.0],
    [0, 0.0, 0.0, 0.6, 0.4],
    [0, 0.0, 0.0, 0.0, 0.0],
]
# Silence may skip and loop back, so that a breath or a click does not use it up.
_SILENCE = [
    [0, 1.0, 0.0, 0.0, 0.0],
    [0, 0.6, 0.3, 0.1, 0.0],
    [0, 0.0, 0.8, 0.2, 0.0],
    [0, 0.1, 0.0, 0.6, 0.3],
    [0, 0.0, 0.0, 0.0, 0.0],
]
_SHORT_PAUSE = [[0, 1.0, 0, 0, 0], [0, 0.5, 0, 0, 0.5], *[[0.0] * 5] * 3]
# One state for the first frame, and one for any later ones. Every frame costs the same.
_NETWORK_PHONE = [[0, 1.0, 0, 0, 0], *[[0, 0, 0.5, 0, 0.5]] * 2, *[[0.0] * 5] * 2]


def initial_transitions(phones: int) -> Float[np.ndarray, "phones+1 5 5"]:
    """Make a transition matrix for each phone, silence first, and then the short pause's."""
    return np.array([_SILENCE, *[_PHONE] * (phones - 1), _SHORT_PAUSE], np.float32)


def network_transitions(phones: int) -> Float[np.ndarray, "phones+1 5 5"]:
    """Make a network's matrices, whose phones can pass in one frame (Povey et al., 2016)."""
    return np.array([*[_NETWORK_PHONE] * phones, _SHORT_PAUSE], np.float32)


def tie(states: Int[np.ndarray, "#left phones #right #positions size"]) -> Tying:
    """Make one HMM of all the contexts that have the same states, of which each has two or three.

    The short pause shares the second state of silence, as in Valtchev et al. (1997).
    """
    phones, base = states.shape[1], np.int64(states.max() + 1)
    unused = [(0, 0)] * 4 + [(0, STATES_PER_PHONE - states.shape[-1])]
    states = np.pad(states, unused, constant_values=NONE)
    codes = (states[..., 0] * base + states[..., 1]) * base + states[..., 2]
    _, first, table = np.unique(codes, return_index=True, return_inverse=True)
    phone = np.unravel_index(first, codes.shape)[1]
    pause = [states[0, 0, 0, 0, 1], NONE, NONE]
    hmms = HmmSet(
        states=np.vstack([states.reshape(-1, STATES_PER_PHONE)[first], pause]).astype(np.int32),
        transition=np.append(phone, phones).astype(np.int32),
        phone=np.append(phone, 0).astype(np.int32),
    )
    return Tying(hmms, table.reshape(codes.shape).astype(np.int32))


def monophones(phones: int, size: int = STATES_PER_PHONE) -> Tying:
    return tie(np.arange(phones * size).reshape(1, phones, 1, 1, size))
