"""Which states and transitions each HMM uses. Training leaves this structure as it is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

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
