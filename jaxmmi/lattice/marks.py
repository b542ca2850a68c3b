"""From word arcs with phone marks to a phone-marked lattice."""

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE, offsets
from jaxmmi.lattice.lattice import Lattice, rewire


def fit_durations(frames: list[int], total: int) -> list[int]:
    """Make a word's phones last `total` frames, by HTK's rule.

    The last phone but one takes the difference, since the last is usually a pause. If it cannot,
    all are rescaled.
    """
    missing = total - sum(frames)
    if len(frames) > 1 and frames[-2] + missing > 0:
        return [*frames[:-2], frames[-2] + missing, frames[-1]]
    ends = np.cumsum(frames if any(frames) else np.ones(len(frames)))
    return np.diff(np.rint(ends * total / ends[-1]).astype(int), prepend=0).tolist()


def split_into_phones(
    words: Lattice,
    counts: Int[np.ndarray, " arcs"],
    hmms: Int[np.ndarray, " phones"],
    frames: Int[np.ndarray, " phones"],
) -> Lattice:
    """Replace each arc by a chain of `counts` arcs, the first of which has its word and scores."""
    first = offsets(counts)[:-1]
    arc = np.repeat(np.arange(len(counts)), counts)
    inner = np.ones(len(arc), bool)
    inner[first] = False

    # A new node starts each phone but the first, and is placed just after its word's source.
    nodes = np.r_[np.arange(len(words.time)), words.source[arc[inner]]]
    order = np.argsort(nodes, kind="stable")
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    source = words.source[arc]
    source[inner] = np.arange(len(words.time), len(nodes))
    target = np.roll(source, -1)
    target[first + counts - 1] = words.target

    elapsed = np.cumsum(frames) - frames
    starts = words.time[words.source[arc]] + elapsed - elapsed[first][arc]
    chains = Lattice(
        time=np.r_[words.time, starts[inner]].astype(np.int32),
        boundary=np.arange(len(nodes)) < len(words.time),
        source=source,
        target=target,
        hmm=hmms,
        word=np.where(inner, NONE, words.word[arc]),
        acoustic=np.where(inner, 0, words.acoustic[arc]),
        language=np.where(inner, 0, words.language[arc]),
        pronunciation=np.where(inner, 0, words.pronunciation[arc]),
    )
    return rewire(chains, order, np.arange(len(arc)), number[source], number[target])
