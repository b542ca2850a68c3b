"""How good and how large a lattice is: oracle errors and word density."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE
from jaxmmi.kernels import kernel
from jaxmmi.lattice.lattice import Lattice, Scales, outgoing
from jaxmmi.lattice.words import word_lattice

Labels = Int[np.ndarray, " n"] | Sequence[int]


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
