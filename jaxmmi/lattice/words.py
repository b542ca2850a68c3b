"""From a phone-marked lattice to a word lattice."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, kernel, ranges
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores, incoming


@kernel
def _pass_tokens(
    first_in: Int[np.ndarray, " nodes+1"],
    arcs_in: Int[np.ndarray, " arcs"],
    source: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    boundary: Bool[np.ndarray, " nodes"],
    scores: Float[np.ndarray, "arcs 4"],
    first_token: Int[np.ndarray, " nodes+1"],
    newest: Int[np.ndarray, " nodes"],
    tokens: Int[np.ndarray, "room 3"],
    sums: Float[np.ndarray, "room 4"],
) -> int:
    """Give each node a token for each (last boundary, word since then) that reaches it.

    A token is (that boundary, that word, the token before it with the same boundary), and `sums`
    adds up `scores` along its best path by column 0. Token 0 is the empty stretch. Returns the
    number of tokens, or NONE if out of room.
    """
    count = first_token[0] = first_token[1] = 1
    for node in range(1, len(boundary)):
        for position in range(first_in[node], first_in[node + 1]):
            arc = arcs_in[position]
            origin = source[arc]
            low, high = first_token[origin], first_token[origin + 1]
            if boundary[origin]:
                tokens[0, 0], low, high = origin, 0, 1
            for old in range(low, high):
                start = tokens[old, 0]
                label = tokens[old, 1] if word[arc] == NONE else word[arc]
                new = newest[start]
                while new >= first_token[node] and tokens[new, 1] != label:
                    new = tokens[new, 2]
                if new < first_token[node]:
                    if count == len(tokens):
                        return NONE
                    new = count
                    tokens[new, 0], tokens[new, 1], tokens[new, 2] = start, label, newest[start]
                    newest[start] = new
                    count += 1
                elif sums[old, 0] + scores[arc, 0] <= sums[new, 0]:
                    continue
                for column in range(4):
                    sums[new, column] = sums[old, column] + scores[arc, column]
        first_token[node + 1] = count
    return count


def word_lattice(lattice: Lattice, scales: Scales) -> Lattice:
    """One arc for the best stretch of each word, or of none, between two boundaries."""
    parts = lattice.acoustic, lattice.language, lattice.pronunciation
    scores = np.stack([arc_scores(lattice, scales), *parts], axis=1)
    graph = (*incoming(lattice), lattice.source, lattice.word, lattice.boundary)
    first_token = np.empty(len(lattice.time) + 1, np.int64)
    room, count = len(lattice.source) + 1, NONE
    while count == NONE:
        room *= 4
        newest = np.zeros(len(lattice.time), np.int64)
        tokens, sums = np.empty((room, 3), np.int32), np.empty((room, 4))
        tokens[0], sums[0] = NONE, 0.0
        count = _pass_tokens(*graph, scores, first_token, newest, tokens, sums)

    counts = np.diff(first_token)[lattice.boundary]
    ended = ranges(first_token[:-1][lattice.boundary], counts)
    source = (np.cumsum(lattice.boundary, dtype=np.int32) - 1)[tokens[ended, 0]]
    order = np.argsort(source, kind="stable")
    ended = ended[order]
    return Lattice(
        time=lattice.time[lattice.boundary],
        boundary=np.ones(len(counts), bool),
        source=source[order],
        target=np.repeat(np.arange(len(counts), dtype=np.int32), counts)[order],
        hmm=np.full(len(ended), NONE, np.int32),
        word=tokens[ended, 1],
        acoustic=sums[ended, 1].astype(np.float32),
        language=sums[ended, 2].astype(np.float32),
        pronunciation=sums[ended, 3].astype(np.float32),
    )
