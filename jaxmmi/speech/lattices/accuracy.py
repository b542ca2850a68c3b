"""A lattice against the reference: its phone arcs' accuracies, its oracle errors and density."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, ranges
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import kernel
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores, best_scores, outgoing
from jaxmmi.speech.lattices.paths import best_path
from jaxmmi.speech.lattices.words import word_lattice

Labels = Int[np.ndarray, " n"] | Sequence[int]


class Arcs(NamedTuple):
    """Phone arcs. Times are in frames, and an end is the first frame after.

    On any path, exactly one arc of each word has the word's label. Paths through an arc can differ
    in where its word starts and ends, so those times are the ones on the best such path.

    Attributes:
        start: When the arc starts.
        end: When it ends.
        hmm: Its HMM, or -1 for an arc that takes no time and has none.
        word: The index in the lexicon of the word that it is labelled with, or -1.
        word_start: When the word or silence that the arc is part of starts.
        word_end: When that ends.
    """

    start: Int[np.ndarray, " arcs"]
    end: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]
    word_start: Int[np.ndarray, " arcs"]
    word_end: Int[np.ndarray, " arcs"]


@kernel
def _nearest_boundary(
    near: Int[np.ndarray, " arcs"],
    far: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    boundary: Bool[np.ndarray, " nodes"],
    time: Int[np.ndarray, " nodes"],
) -> Int[np.ndarray, " nodes"]:
    """Find the time of the first word boundary from each node, along the arcs with the best scores.

    Every arc with a node as its `near` end must come before any with that node as its `far` end.
    """
    found, best = time.copy(), np.full(len(time), -np.inf)
    for arc in range(len(near)):
        if not boundary[near[arc]] and scores[arc] >= best[near[arc]]:
            best[near[arc]], found[near[arc]] = scores[arc], found[far[arc]]
    return found


def arcs_of(lattice: Lattice, scales: Scales) -> Arcs:
    """List a lattice's arcs in its own order, with their words' times on the best paths."""
    source, target, time = lattice.source, lattice.target, lattice.time
    scores = arc_scores(lattice, scales)
    forward, backward = best_scores(lattice, scores)
    before = _nearest_boundary(target, source, forward[source] + scores, lattice.boundary, time)
    near, far, onward = (each[::-1].copy() for each in (source, target, scores + backward[target]))
    after = _nearest_boundary(near, far, onward, lattice.boundary, time)
    return Arcs(
        time[source], time[target], lattice.hmm, lattice.word, before[source], after[target]
    )


class PhoneArcs(NamedTuple):
    """HMMs, each with its first frame and the frame after its last."""

    start: Int[np.ndarray, " arcs"]
    end: Int[np.ndarray, " arcs"]
    hmm: Int[np.ndarray, " arcs"]


Accuracy = Callable[[PhoneArcs, Lattice], tuple[Float[np.ndarray, " arcs"], float]]
"""Gives each arc's accuracy, and that of a whole hypothesis with no errors."""


def _phone_arcs(lattice: Lattice, arcs: Int[np.ndarray, " n"]) -> PhoneArcs:
    start, end = lattice.time[lattice.source[arcs]], lattice.time[lattice.target[arcs]]
    real = (lattice.hmm[arcs] != NONE) & (end > start)
    return PhoneArcs(start[real], end[real], lattice.hmm[arcs][real])


def _overlaps(arcs: PhoneArcs, reference: PhoneArcs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List each overlap's arc, its reference arc, and how many frames they have in common.

    The reference arcs must be sorted by their starts.
    """
    low = np.searchsorted(np.maximum.accumulate(reference.end), arcs.start, side="right")
    counts = np.maximum(np.searchsorted(reference.start, arcs.end) - low, 0)
    arc, other = np.repeat(np.arange(len(counts)), counts), ranges(low, counts)
    end = np.minimum(arcs.end[arc], reference.end[other])
    shared = end - np.maximum(arcs.start[arc], reference.start[other])
    return arc[shared > 0], other[shared > 0], shared[shared > 0]


def phone_accuracy(
    arcs: PhoneArcs,
    numerator: Lattice,
    hmms: HmmSet,
    silent: Bool[np.ndarray, " hmms"],
    insertion: float = -1.0,
) -> tuple[Float[np.ndarray, " arcs"], float]:
    """Compute Povey's approximate phone accuracy, as HTK has it.

    With e the fraction of a reference phone that the arc covers, it is the best over the reference
    of -1 + 2e for the same phone and -1 + e for another. Silence scores 0. With another accuracy i
    for an `insertion`, those are i + (1 - i)e and i - ie, but never below -1.
    """
    reference = _phone_arcs(numerator, np.argsort(numerator.time[numerator.source], kind="stable"))
    arc, other, shared = _overlaps(arcs, reference)
    same = hmms.phone[arcs.hmm[arc]] == hmms.phone[reference.hmm[other]]
    accuracy = np.full(len(arcs.hmm), -1.0)
    lengths = (reference.end - reference.start)[other]
    np.maximum.at(accuracy, arc, (same - insertion) * shared / lengths + insertion)

    # HTK counts the phones of the path that always takes the last arc out of a node.
    last_arc = np.searchsorted(numerator.source, np.arange(len(numerator.time)), side="right") - 1
    node, phones = 0, 0
    while len(numerator.source) and node < len(numerator.time) - 1:
        hmm, node = numerator.hmm[last_arc[node]], numerator.target[last_arc[node]]
        phones += bool(hmm != NONE and not silent[hmm])
    return np.where(silent[arcs.hmm], 0, accuracy), phones


def frame_accuracy(
    arcs: PhoneArcs, numerator: Lattice, units: Int[np.ndarray, "hmms parts"], scales: Scales
) -> tuple[Float[np.ndarray, " arcs"], float]:
    """Count the frames on which an arc has the same unit as the numerator's best path.

    An HMM's `units` are its phone, or its states. Phone marks do not fix the state boundaries, so
    each arc's frames are shared evenly among its units.
    """

    def split(phones: PhoneArcs) -> tuple[PhoneArcs, Int[np.ndarray, " parts"]]:
        counts = (units[phones.hmm] != NONE).sum(axis=1)
        owner, part = np.repeat(np.arange(len(counts)), counts), ranges(0 * counts, counts)
        start, each = phones.start[owner], ((phones.end - phones.start) / counts)[owner]
        unit = units[phones.hmm[owner], part]
        return PhoneArcs(start + part * each, start + (part + 1) * each, unit), owner

    parts, owner = split(arcs)
    reference, _ = split(_phone_arcs(numerator, best_path(numerator, scales)))
    part, other, shared = _overlaps(parts, reference)
    right = shared * (parts.hmm[part] == reference.hmm[other])
    return np.bincount(owner[part], right, len(arcs.hmm)), float(numerator.time[-1])


@kernel
def _fill_errors(
    first_out: Int[np.ndarray, " nodes+1"],
    target: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    words: Int[np.ndarray, " n"],
    errors: Int[np.ndarray, "nodes n+1"],
) -> None:
    count = len(words)
    for node in range(len(errors) - 2, -1, -1):
        here = errors[node]
        for arc in range(first_out[node], first_out[node + 1]):
            after, label = errors[target[arc]], word[arc]
            insertion = label != NONE
            for done in range(count + 1):
                here[done] = min(here[done], after[done] + insertion)
            if insertion:
                for done in range(count):
                    here[done] = min(here[done], after[done + 1] + (words[done] != label))
        for done in range(count - 1, -1, -1):
            here[done] = min(here[done], here[done + 1] + 1)


def _errors_to_end(lattice: Lattice, words: Labels) -> Int[np.ndarray, "nodes n+1"]:
    """Find the least edit distance between a path from each node and each suffix of `words`."""
    errors = np.full((len(lattice.time), len(words) + 1), 2**30, np.int32)
    errors[-1] = np.arange(len(words), -1, -1)
    _fill_errors(outgoing(lattice), lattice.target, lattice.word, np.array(words, np.int32), errors)
    return errors


def oracle_errors(lattice: Lattice, words: Labels) -> int:
    """Count the fewest substitutions, deletions and insertions of any path against `words`.

    `words` are the reference's labels. Give a negative one for a word that has no label: it matches
    nothing. In a lattice with no path, every word counts as deleted.
    """
    return int(_errors_to_end(lattice, words)[0, 0]) if len(lattice.source) else len(words)


def oracle_words(lattice: Lattice, words: Labels) -> Int[np.ndarray, " found"]:
    """Give the word labels of a path that is closest to the reference `words`.

    See `oracle_errors`.
    """
    errors, first_out = _errors_to_end(lattice, words), outgoing(lattice)
    found, node, done = [], 0, 0
    while first_out[node] < first_out[node + 1]:
        arcs = slice(first_out[node], first_out[node + 1])
        labels, targets, left = lattice.word[arcs], lattice.target[arcs], errors[node, done]
        fits = errors[targets, done] + (labels != NONE) == left  # a null arc or an insertion
        if not fits.any():
            fits = (labels != NONE) & (errors[targets, done + 1] + (labels != words[done]) == left)
            done += 1
        if fits.any():  # or else the word was deleted
            found.append(labels[fits][0])
            node = targets[fits][0]
    return np.array([label for label in found if label != NONE], np.int32)


def count_word_arcs(lattice: Lattice) -> int:
    """Count the distinct (word, start, end). Per reference word, that is the lattice's density."""
    words = word_lattice(lattice, Scales())
    times, frames = words.time.astype(np.int64), int(words.time.max()) + 1
    keys = (times[words.source] * frames + times[words.target]) * (words.word.max(initial=0) + 1)
    return len(np.unique((keys + words.word)[words.word != NONE]))
