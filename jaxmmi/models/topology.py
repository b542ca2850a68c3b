"""The shape of the HMMs that we train. A phone has three states, or two under a network."""

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.models.hmms import HmmSet
from jaxmmi.models.tying import Tying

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
