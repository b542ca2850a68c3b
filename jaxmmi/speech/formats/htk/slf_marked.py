"""Writing phone-marked lattices that HMMIRest weighs as we do.

HTK puts words on nodes. HMMIRest drops any arc with no phones, ignores the weights of a path's
first arc, and charges the word penalty on silences too.
"""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxmmi.arrays import NONE, ranges
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_bytes
from jaxmmi.speech.formats.htk.names import escape
from jaxmmi.speech.formats.htk.slf import in_seconds
from jaxmmi.speech.formats.htk.slf_syntax import NULL
from jaxmmi.speech.lattices.lattice import Lattice, Scales, outgoing


class _Paths(NamedTuple):
    """Paths through a lattice, each within one word or one silence."""

    source: Int[np.ndarray, " n"]
    target: Int[np.ndarray, " n"]
    word: Int[np.ndarray, " n"]
    scores: Float[np.ndarray, "n 3"]  # acoustic, language, pronunciation
    marks: Shaped[np.ndarray, " n"]  # text, as in "a,0.05:b,0.12:"

    def take(self, which: np.ndarray) -> "_Paths":
        return _Paths(*(column[which] for column in self))


def _joined(parts: Sequence[_Paths]) -> _Paths:
    return _Paths(*map(np.concatenate, zip(*parts, strict=True)))


def _following(
    first: Int[np.ndarray, " nodes+1"], nodes: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """List each arc out of each of `nodes`, as that node's position in `nodes` and the arc."""
    counts = np.diff(first)[nodes]
    return np.repeat(np.arange(len(nodes)), counts), ranges(first[nodes], counts)


def _paths_between(lattice: Lattice, arcs: _Paths, cuts: np.ndarray) -> _Paths:
    """List every path from one node in `cuts` to the next, merging null arcs into phones."""
    first, end = outgoing(lattice), len(lattice.time) - 1
    cuts = cuts & (lattice.time < lattice.time[-1])
    growing, finished = arcs.take(cuts[arcs.source]), []
    while len(growing.source):
        done = (cuts[growing.target] & (growing.marks != "")) | (growing.target == end)
        finished.append(growing.take(done))
        before, after = _following(first, growing.target[~done])
        head, tail = growing.take(np.flatnonzero(~done)[before]), arcs.take(after)
        word = np.where(tail.word == NONE, head.word, tail.word)
        sums = head.scores + tail.scores, head.marks + tail.marks
        growing = _Paths(head.source, tail.target, word, *sums)
    found = _joined(finished)
    # A cut that only null arcs enter has been passed over.
    return found.take(np.isin(found.source, np.r_[0, found.target]))


def _word_arcs(lattice: Lattice, hmms: Sequence[str], scales: Scales, rate: float) -> _Paths:
    """Make the file's arcs, each with its `d=` marks, sorted by source."""
    frames = lattice.time[lattice.target] - lattice.time[lattice.source]
    phones = zip(lattice.hmm.tolist(), frames.tolist(), strict=True)
    marks = ["" if hmm == NONE else f"{hmms[hmm]},{in_seconds(n, rate)}:" for hmm, n in phones]
    penalty = scales.word_penalty / scales.language * (lattice.word != NONE)
    scores = np.stack([lattice.acoustic, lattice.language + penalty, lattice.pronunciation], axis=1)
    arcs = _Paths(lattice.source, lattice.target, lattice.word, scores, np.array(marks, object))
    found = _paths_between(lattice, arcs, lattice.boundary)
    if ((found.source == 0) & (found.target == len(lattice.time) - 1)).any():
        # A word that fills the utterance needs a second arc to carry its weights.
        cuts = lattice.boundary.copy()
        cuts[lattice.target[(lattice.time[lattice.source] == 0) & (lattice.hmm != NONE)]] = True
        found = _paths_between(lattice, arcs, cuts)
    return found.take(np.argsort(found.source, kind="stable"))


def _with_words_on_nodes(arcs: _Paths, nodes: int) -> tuple[_Paths, np.ndarray]:
    """Copy a node for each word that enters it, and move the first arcs' weights onto the second.

    Also gives each copy's (node, word). Copy 0 is the start.
    """
    moved = np.where(((arcs.source == 0) & (arcs.target < nodes - 1))[:, None], arcs.scores, 0)
    moved[:, 0] = 0
    keys = np.vstack([[0, NONE, 0, 0, 0], np.column_stack([arcs.target, arcs.word, moved])])
    copies, target = np.unique(keys, axis=0, return_inverse=True)
    first = np.searchsorted(arcs.source, np.arange(nodes + 1))
    source, arc = _following(first, copies[:, 0].astype(int))
    scores = (arcs.scores - moved)[arc] + copies[source, 2:]
    copied = _Paths(source, target.ravel()[1:][arc], arcs.word[arc], scores, arcs.marks[arc])
    return copied, copies[:, :2].astype(int)


def write_marked_slf(
    path: Path,
    lattice: Lattice,
    words: Sequence[str],
    hmms: Sequence[str],
    scales: Scales,
    utterance: str,
    denominator: bool = False,
    frame_rate: float = FRAMES_PER_SECOND,
) -> None:
    """Write a phone-marked lattice, gzipped. It must have a path. The word penalty goes into `l=`.

    The words of a `denominator` share their phones, as they do in the search: whole words would
    take ten times as many. It starts with an arc that has no phones, because HMMIRest adds the
    numerator to it unless an inexact test finds it there, and that arc always fails the test.
    """
    end, shift = len(lattice.time) - 1, int(denominator)
    if denominator:
        degree = np.bincount(np.r_[lattice.source, lattice.target])
        lattice = lattice._replace(boundary=lattice.boundary | (degree > 2))
    arcs, copies = _with_words_on_nodes(_word_arcs(lattice, hmms, scales, frame_rate), end + 1)
    names = [NULL if word == NONE else escape(words[word]) for word in copies[:, 1].tolist()]
    finals = np.flatnonzero(copies[:, 0] == end)
    for marker, chosen in ("<s>", arcs.target[arcs.source == 0]), ("</s>", finals):
        for copy in chosen[copies[chosen, 1] == NONE].tolist():
            names[copy] = marker
    times = (lattice.time[np.r_[[0] * shift, copies[:, 0], end].astype(int)]).tolist()
    names = [*[NULL] * shift, *names, NULL]
    columns = arcs.source + shift, arcs.target + shift, *arcs.scores.T, arcs.marks
    links = ["S=0 E=1"] * shift + [
        f"S={source} E={target} a={a:.2f} l={lm:.5f}{f' r={r:.5f}' if r else ''} d=:{marks}"
        for source, target, a, lm, r, marks in zip(*(c.tolist() for c in columns), strict=True)
    ]
    links += [f"S={copy + shift} E={len(names) - 1}" for copy in finals.tolist()]
    lines = [
        f"VERSION=1.0\nUTTERANCE={escape(utterance)}",
        f"lmscale={scales.language:f} wdpenalty=0.00 prscale={scales.pronunciation:f}",
        f"N={len(names)} L={len(links)}",
        *(f"I={n} t={in_seconds(times[n], frame_rate)} W={name}" for n, name in enumerate(names)),
        *(f"J={number} {link}" for number, link in enumerate(links)),
    ]
    write_bytes(path, gzip.compress("\n".join([*lines, ""]).encode(), 3, mtime=0))
