"""A lattice's best paths: pruning to them, N-best lists, and their words' times and posteriors."""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.lattices.lattice import (
    NO_PATH,
    Lattice,
    Scales,
    arc_scores,
    best_scores,
    outgoing,
    rewire,
    subset,
)
from jaxmmi.speech.lattices.words import word_lattice

_POINTS_AT_ONCE = 36  # bounds the memory for a long recording


_FLATTENING = 0.6  # it told right words from wrong better than 1 did, on development speech


@kernel
def _trace(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    backward: Float[np.ndarray, " nodes"],
    path: Int[np.ndarray, " nodes"],
) -> int:
    """Fill `path` with the arcs of the best path, and return their number."""
    node = length = 0
    for arc in range(len(source)):
        # This repeats the sum that gave `backward`, so the best arc matches it exactly.
        if source[arc] == node and scores[arc] + backward[target[arc]] == backward[node]:
            path[length] = arc
            length += 1
            node = target[arc]
    return length


def _best_arcs(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], backward: Float[np.ndarray, " nodes"]
) -> Int[np.ndarray, " length"]:
    path = np.empty(len(backward), np.int32)
    return path[: _trace(lattice.source, lattice.target, scores, backward, path)].copy()


def best_path(lattice: Lattice, scales: Scales) -> Int[np.ndarray, " length"]:
    """Find the arcs of the path with the highest sum of `arc_scores`; none if there is no path."""
    scores = arc_scores(lattice, scales)
    return _best_arcs(lattice, scores, best_scores(lattice, scores)[1])


def best_words(lattice: Lattice, scales: Scales) -> Int[np.ndarray, " words"]:
    """Give the word labels on `best_path`, in order."""
    labels = lattice.word[best_path(lattice, scales)]
    return labels[labels >= 0]


@kernel
def _trace_each(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    parts: Float[np.ndarray, "3 arcs"],
    scales: Float[np.ndarray, "3 points"],
    backward: Float[np.ndarray, "nodes points"],
    choice: Int[np.ndarray, "nodes points"],
    sentences: Int[np.ndarray, "points nodes"],
) -> None:
    """Fill `sentences` with the best path's words under each column of `scales`, ended by NONE.

    The columns are the inner loop, so that it is vectorised.
    """
    end = len(backward) - 1
    for node in range(end - 1, -1, -1):
        for arc in range(first_out[node], first_out[node + 1]):
            acoustic, language, pronunciation = parts[0, arc], parts[1, arc], parts[2, arc]
            after, is_word = target[arc], word[arc] >= 0
            for n in range(len(sentences)):
                graph = scales[0, n] * language + scales[2, n] * pronunciation
                score = acoustic + (graph + scales[1, n] * is_word) + backward[after, n]
                better = score > backward[node, n]
                choice[node, n] = arc if better else choice[node, n]
                backward[node, n] = score if better else backward[node, n]
    for n in range(len(sentences)):
        node = count = 0
        while node < end and backward[node, n] > -np.inf:
            sentences[n, count], node = word[choice[node, n]], target[choice[node, n]]
            count += sentences[n, count] >= 0
        sentences[n, count] = NONE


def best_words_under(lattice: Lattice, points: Sequence[Scales]) -> Iterator[tuple[int, ...]]:
    """Find `best_words` under each of many scales, in fewer passes than one for each."""
    parts = np.stack([lattice.acoustic, lattice.language, lattice.pronunciation])
    graph = outgoing(lattice), lattice.target, lattice.word, parts
    for first in range(0, len(points), _POINTS_AT_ONCE):
        scales = np.array(points[first : first + _POINTS_AT_ONCE], float).T.copy()
        backward = np.full((len(lattice.time), scales.shape[1]), -np.inf)
        backward[-1] = 0
        choice, sentences = np.empty(backward.shape, np.int32), np.empty(backward.T.shape, np.int32)
        _trace_each(*graph, scales, backward, choice, sentences)
        for labels, count in zip(sentences, (sentences == NONE).argmax(axis=1), strict=True):
            yield tuple(labels[:count].tolist())


def prune(
    lattice: Lattice, scales: Scales, beam: float = np.inf, max_arcs: int | None = None
) -> Lattice:
    """Prune by forward-backward. The best path always survives.

    Args:
        lattice: a word lattice or a phone-marked one.
        scales: how paths are scored.
        beam: an arc is kept if the best path through it is within this of the best of all.
        max_arcs: the beam is narrowed until no more arcs than this are left.
    """
    scores = arc_scores(lattice, scales)
    forward, backward = best_scores(lattice, scores)
    through = forward.take(lattice.source) + scores + backward.take(lattice.target)
    # Rounding and ties could otherwise cut the best path.
    best = _best_arcs(lattice, scores, backward)
    through[best] = np.inf
    keep = through >= backward[0] - beam
    if max_arcs is not None and np.count_nonzero(keep) > max_arcs:
        keep = through > np.partition(through, -max_arcs - 1)[-max_arcs - 1]
        keep[best] = True
    return subset(lattice, keep)


@kernel
def _search(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    losses: Float[np.ndarray, " arcs"],
    n: int,
) -> tuple[list[int], list[int]]:
    """Run A* search, whose states are pairs of a node and the word sequence that led to it.

    Returns the arcs of the best paths in one list, each path backwards, and where each ends in it.
    `losses` say how much each arc falls short of the best continuation from its source.
    Among equal losses the latest step is extended first, so ties cost no more than a clear winner.
    """
    end, vocabulary = len(first_out) - 2, word.max() + 1
    steps = [(NONE, NONE, 0)]  # (step before, arc, words so far)
    prefixes = {NONE: 0}  # a prefix and a word, to the longer prefix
    visited = {NONE: 0}
    queue = [(losses[arc], 0, arc) for arc in range(first_out[1])]
    heapq.heapify(queue)
    arcs, ends = [0][:0], [0][:0]  # empty, with a type that Numba can infer
    while len(queue) and len(ends) < n:
        loss, minus_step, arc = heapq.heappop(queue)
        node, prefix = target[arc], steps[-minus_step][2]
        if word[arc] != NONE:
            key = prefix * vocabulary + word[arc]
            if key not in prefixes:
                prefixes[key] = len(prefixes)
            prefix = prefixes[key]
        if prefix * (end + 1) + node in visited:
            continue
        step = visited[prefix * (end + 1) + node] = len(steps)
        steps.append((-minus_step, arc, prefix))
        for onward in range(first_out[node], first_out[node + 1]):
            heapq.heappush(queue, (loss + losses[onward], -step, onward))
        if node == end:
            while step:
                arcs.append(steps[step][1])
                step = steps[step][0]
            ends.append(len(arcs))
    return arcs, ends


def _best_paths(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], n: int
) -> list[Int[np.ndarray, " length"]]:
    if not len(lattice.source):
        return []
    backward = best_scores(lattice, scores)[1]
    # What taking an arc loses against the best way on from its source: exactly 0 for that way.
    losses = backward[lattice.source] - (scores + backward[lattice.target])
    first_out = outgoing(lattice).astype(np.int64)
    arcs, ends = _search(first_out, lattice.target, lattice.word, losses, n)
    return [path[::-1] for path in np.split(np.array(arcs), ends)[:-1]]


def nbest(lattice: Lattice, scales: Scales, n: int) -> list[tuple[Int[np.ndarray, " _"], float]]:
    """Find the `n` best distinct word sequences, or all if there are fewer.

    Returns:
        A list, best first, of each sequence's labels and the score of its best path.
    """
    scores = arc_scores(lattice, scales)
    return [
        (lattice.word[path[lattice.word[path] != NONE]], float(scores[path].sum()))
        for path in _best_paths(lattice, scores, n)
    ]


class Hypothesis(NamedTuple):
    """A word sequence, with the parts of its best path's score as unscaled natural logarithms.

    Attributes:
        words: The words.
        score: The sum of the parts under some `Scales`, with any word penalty.
        acoustic: The acoustic log-likelihood.
        language: The language model's log-probability, with that of the sentence's end.
        pronunciation: The log-probability of the pronunciations and silences.
    """

    words: list[str]
    score: float
    acoustic: float
    language: float
    pronunciation: float


def scored_nbest(
    lattice: Lattice, words: Sequence[str], scales: Scales, n: int
) -> list[Hypothesis]:
    """Find the sequences of `nbest`, with their scores kept apart. `words` names the labels."""
    scores = arc_scores(lattice, scales)
    parts = np.stack([scores, lattice.acoustic, lattice.language, lattice.pronunciation])
    return [
        Hypothesis(
            [words[label] for label in lattice.word[path] if label != NONE],
            *parts[:, path].sum(axis=1).tolist(),
        )
        for path in _best_paths(lattice, scores, n)
    ]


def nbest_lattice(lattice: Lattice, scales: Scales, n: int) -> Lattice:
    """Make a lattice of parallel paths: the best one for each word sequence of `nbest`."""
    paths = _best_paths(lattice, arc_scores(lattice, scales), n)
    if not paths:
        return NO_PATH
    arcs, end = np.concatenate(paths), len(lattice.time) - 1
    inner = lattice.target[arcs] != end
    nodes = np.r_[0, lattice.target[arcs[inner]], end]
    number = np.cumsum(inner)
    source = np.where(lattice.source[arcs] == 0, 0, number - inner)
    return rewire(lattice, nodes, arcs, source, np.where(inner, number, len(nodes) - 1))


def words_on_path(
    lattice: Lattice, arcs: Int[np.ndarray, " length"]
) -> tuple[Int[np.ndarray, " words"], Int[np.ndarray, "words 2"]]:
    """Give the labels of a path's words, and the frames at which each starts and ends."""
    nodes = np.append(0, lattice.target[arcs])
    boundaries = np.flatnonzero(lattice.boundary[nodes])
    labelled = np.flatnonzero(lattice.word[arcs] != NONE)
    after = np.searchsorted(boundaries, labelled, "right")
    around = boundaries[np.column_stack([after - 1, after])]
    return lattice.word[arcs[labelled]], lattice.time[nodes[around]]


@kernel
def _forward_backward(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    alpha: Float[np.ndarray, " nodes"],
    beta: Float[np.ndarray, " nodes"],
) -> None:
    # On the host: `inference` would compile for each size of lattice, which takes seconds.
    for arc in range(len(source)):
        alpha[target[arc]] = np.logaddexp(alpha[target[arc]], alpha[source[arc]] + scores[arc])
    for arc in range(len(source) - 1, -1, -1):
        beta[source[arc]] = np.logaddexp(beta[source[arc]], scores[arc] + beta[target[arc]])


def arc_posteriors(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"]
) -> Float[np.ndarray, " arcs"]:
    """Compute each arc's posterior, where a path weighs exp(the sum of its `scores`)."""
    alpha, beta = np.full((2, len(lattice.time)), -np.inf)
    alpha[0] = beta[-1] = 0.0
    _forward_backward(lattice.source, lattice.target, scores, alpha, beta)
    return np.exp(alpha[lattice.source] + scores + beta[lattice.target] - beta[0])


def word_posteriors(
    lattice: Lattice,
    scales: Scales,
    labels: Int[np.ndarray, " words"],
    spans: Int[np.ndarray, "words 2"],
    flatten: bool = True,
) -> Float[np.ndarray, " words"]:
    """Compute the posterior of each word of a path, as `words_on_path` gives them.

    A word's posterior on a frame is the sum over all its arcs that cover the frame, whatever their
    start and end. This gives the mean over the word's frames. Scores are divided by the language
    model's weight if that is over 1, and `flatten` shrinks them further.
    """
    if not len(labels):
        return np.zeros(0)
    words = word_lattice(lattice, scales)
    scale = (_FLATTENING if flatten else 1) / max(scales.language, 1)
    posteriors = arc_posteriors(words, arc_scores(words, scales) * scale)
    start, end = words.time[words.source], words.time[words.target]
    frames = ranges(start, end - start)
    arcs = np.repeat(np.arange(len(start)), end - start)

    lengths = spans[:, 1] - spans[:, 0]
    own_frames = ranges(spans[:, 0], lengths)
    said = np.full(lattice.time[-1], NONE)
    said[own_frames] = np.repeat(labels, lengths)
    agreeing = np.bincount(frames, posteriors[arcs] * (words.word[arcs] == said[frames]))
    return np.add.reduceat(agreeing[own_frames], offsets(lengths)[:-1]) / lengths
