"""Which states and transitions each HMM uses. Training leaves this structure as it is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class HmmSet(NamedTuple):
    """The physical HMMs. An HMM's index here is its label in lattices."""

    states: Int[np.ndarray, "hmms size"]  # emission states; a shorter HMM is padded with NONE
    transition: Int[np.ndarray, " hmms"]  # index of its transition matrix
    phone: Int[np.ndarray, " hmms"]  # centre phone
