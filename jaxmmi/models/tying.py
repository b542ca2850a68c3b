"""Which HMM a phone uses in each context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmmi.models.hmms import HmmSet

# A phone's position in its word is a sum of these: 0 inside it, and 3 for a word of one phone.
WORD_START, WORD_END = 1, 2
POSITIONS = 4


class Tying(NamedTuple):
    """The HMMs, and the map to them from (left phone, phone, right phone, position).

    An axis of `table` has length 1 if the choice does not depend on it. The last HMM is the short
    pause between words, which no context maps to.
    """

    hmms: HmmSet
    table: Int[np.ndarray, "#left phones #right #positions"]

    @property
    def short_pause(self) -> int:
        return len(self.hmms.phone) - 1

    def lookup(self, contexts: Int[np.ndarray, "n 4"]) -> Int[np.ndarray, " n"]:
        return self.table[tuple((contexts % self.table.shape).T)]
