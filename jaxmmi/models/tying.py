"""Which HMM a phone uses in each context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.models.hmms import HmmSet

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
