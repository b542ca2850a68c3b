"""Searching a long recording a window at a time, so that memory does not grow with its length.

Each window's best path is kept up to a pause some way before the window's end, and the next window
starts in that pause. So every word is decided with the speech that follows it in view.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.arrays import NONE, offsets
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales, rewire, subset
from jaxmmi.speech.lattices.paths import best_path
from jaxmmi.speech.search.acoustics import Acoustics, Scorer

# In frames of features.
WHOLE = 4000  # an utterance of up to this length is searched at once
WINDOW = 1500
MARGIN = 200  # at a window's end, where the best path may still change

_SILENCE_FRAMES = 4  # the fewest on each side of a cut, so that a silence HMM fits there


class Piece(NamedTuple):
    """The part of one window that is kept. Times are the search's frames, from `start`."""

    start: int
    lattice: Lattice  # it ends where the next piece starts
    window: Lattice  # of the whole window


def search_in_windows(
    tying: Tying,
    stride: int,
    features: Float[np.ndarray, "frames dim"],
    speaker: str,
    scorer: Scorer,
    scales: Scales,
    search: Callable[[Acoustics, bool], Lattice],
) -> Iterator[Piece]:
    """The pieces of an utterance, in order. A short utterance is one piece.

    `search` takes a window and whether the speech goes on after it. It is not called for a window
    until the piece before has been taken, so it can start from that piece's last word. The encoder
    sees each window as an utterance.
    """
    start = 0
    size, margin = WINDOW // stride, MARGIN // stride
    while len(features) > WHOLE and len(features) > (start + size) * stride:
        acoustics = scorer(features[start * stride : (start + size) * stride], speaker)
        window = search(acoustics, True)
        kept = _up_to_a_pause(window, scales, tying, size - margin)
        yield Piece(start, kept, window)
        start += int(kept.time[-1])
    acoustics = scorer(features[start * stride :], speaker)
    window = search(acoustics, False)
    yield Piece(start, window, window)


def _up_to_a_pause(lattice: Lattice, scales: Scales, tying: Tying, latest: int) -> Lattice:
    """The start of a lattice, up to a time between half of `latest` and `latest`.

    It ends within the best path's last pause there. With no pause it ends between two words. If
    one word fills all that time, it is taken for noise and becomes silence.
    """
    arcs = best_path(lattice, scales)
    nodes = np.append(0, lattice.target[arcs])
    time, hmm = lattice.time[nodes], lattice.hmm[arcs]
    cuts = np.minimum(np.maximum((time[:-1] + time[1:]) // 2, time[1:] - 25), latest)
    fits = np.minimum(cuts - time[:-1], time[1:] - cuts) >= _SILENCE_FRAMES
    is_pause = (hmm != NONE) & (tying.hmms.phone[hmm] == SILENCE) & lattice.boundary[nodes[:-1]]
    is_pause &= lattice.boundary[nodes[1:]]
    if len(pauses := np.flatnonzero(is_pause & fits & (cuts >= latest // 2))):
        last, cut = pauses[-1], cuts[pauses[-1]]
    else:
        last = np.flatnonzero(lattice.boundary[nodes] & (time <= latest))[-1]
        if time[last] >= latest // 2:
            return _up_to(lattice, nodes[last])
        cut = latest * 3 // 4
    so_far = np.append(0, np.cumsum(lattice.acoustic[arcs], dtype=float))
    acoustic = np.interp(cut, time, so_far) - so_far[last]
    silence = tying.lookup(np.array([[SILENCE, SILENCE, SILENCE, 0]]))[0]
    return joined([_up_to(lattice, nodes[last]), _one_arc(silence, cut - time[last], acoustic)])


def _up_to(lattice: Lattice, node: int) -> Lattice:
    """The paths from the start to one node."""
    arcs = np.flatnonzero(lattice.target <= node)
    head = rewire(lattice, np.arange(node + 1), arcs, lattice.source[arcs], lattice.target[arcs])
    return subset(head, np.ones(len(arcs), bool))


def _one_arc(hmm: int, frames: int, acoustic: float) -> Lattice:
    indices = np.array([[0], [1], [hmm], [NONE]], np.int32)
    scores = np.array([[acoustic], [0], [0]], np.float32)
    return Lattice(np.array([0, frames], np.int32), NO_PATH.boundary, *indices, *scores)


def joined(lattices: Sequence[Lattice]) -> Lattice:
    """Lattices one after another in time, each starting at the last node of the one before."""
    if len(lattices) == 1:
        return lattices[0]
    first_node = offsets(np.array([len(each.time) - 1 for each in lattices]))
    first_frame = offsets(np.array([each.time[-1] for each in lattices]))
    shifted = []
    for number, each in enumerate(lattices):
        own = slice(1 if number else 0, None)
        shifted.append(
            each._replace(
                time=each.time[own] + first_frame[number],
                boundary=each.boundary[own],
                source=each.source + first_node[number],
                target=each.target + first_node[number],
            )
        )
    return Lattice(*map(np.concatenate, zip(*shifted, strict=True)))
