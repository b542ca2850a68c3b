"""Converting between word lattices and phone-marked ones, and moving words to nodes."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores, incoming, rewire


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
    tokens: Int[np.ndarray, "capacity 3"],
    sums: Float[np.ndarray, "capacity 4"],
) -> int:
    """Viterbi token passing within words. Returns the number of tokens, or NONE if they overflow.

    A node gets one token for each pair of a last word boundary and a word label by which it can be
    reached. A row of `tokens` holds that boundary, that word, and the previous token with the same
    boundary. The row of `sums` totals `scores` along the token's best path, which column 0 decides.
    Token 0 is the empty path, with which each word starts.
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
    """Replace the phone arcs of a lattice by word arcs.

    For each word between two word boundaries, the best of its paths under `scales` becomes one
    arc, with the sums of that path's scores. Silences become null arcs in the same way.
    """
    parts = lattice.acoustic, lattice.language, lattice.pronunciation
    scores = np.stack([arc_scores(lattice, scales), *parts], axis=1)
    graph = (*incoming(lattice), lattice.source, lattice.word, lattice.boundary)
    first_token = np.empty(len(lattice.time) + 1, np.int64)
    capacity, count = len(lattice.source) + 1, NONE
    while count == NONE:
        capacity *= 4
        newest = np.zeros(len(lattice.time), np.int64)
        tokens, sums = np.empty((capacity, 3), np.int32), np.empty((capacity, 4))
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


def with_one_word_per_node(lattice: Lattice) -> Lattice:
    """Make an equal word lattice in which all arcs into a node have one word, as HTK needs.

    Where they differ, and at the end node, each word gets a node of its own, which a null arc of
    no score joins to the old one.
    """
    nodes, arcs = len(lattice.time), len(lattice.source)
    pairs, pair = np.unique(np.c_[lattice.target, lattice.word], axis=0, return_inverse=True)
    node, word = pairs.T
    mixed = np.bincount(node, minlength=nodes) > 1
    mixed[-1] = True
    split = mixed[node] & (word != NONE)
    # The stable sort puts the new nodes just before the old one that they lead to.
    original = np.r_[node[split], :nodes]
    order = np.argsort(original, kind="stable")
    new, old = np.split(np.argsort(order), [split.sum()])
    entered = old[node]
    entered[split] = new

    def padded(column: np.ndarray, value: int) -> np.ndarray:
        return np.r_[column, np.full(len(new), value, column.dtype)]

    columns = {name: padded(getattr(lattice, name), NONE) for name in ("hmm", "word")}
    for name in "acoustic", "language", "pronunciation":
        columns[name] = padded(getattr(lattice, name), 0)
    source = np.r_[old[lattice.source], new]
    target = np.r_[entered[pair.ravel()], old[node[split]]]
    joined = lattice._replace(**columns)
    return rewire(joined, original[order], np.arange(arcs + len(new)), source, target)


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
