"""Random lattices small enough to list every path of."""

import numpy as np

from jaxmmi.arrays import NONE
from jaxmmi.speech.lattices.lattice import Lattice, arc_scores

WORDS = 3


def random_lattice(seed, boundaries=5, hmms=4, min_frames=3):
    """A phone-marked lattice with null arcs, silences, and stretches that fork and join.

    Words are below `WORDS`, so many paths say the same. An HMM lasts `min_frames` or more.
    """
    random = np.random.default_rng(seed)
    # A node is (place in the topological order, time). Some boundaries share their time.
    steps = random.choice([0, 3, 3, 4], boundaries - 1) * min_frames
    steps[0] = 3 * min_frames
    ends = list(enumerate(np.r_[0, np.cumsum(steps)].tolist()))
    arcs = []

    def join(source, target, labelled):
        hmm = random.integers(hmms) if target[1] > source[1] else NONE
        word = random.integers(WORDS) if labelled and random.random() < 0.8 else NONE
        arcs.append((source, target, hmm, word))

    spans = [(first, first + 1) for first in range(boundaries - 1)]
    spans += [sorted(random.choice(boundaries, 2, replace=False)) for _ in range(boundaries)]
    for first, last in spans:
        start, end = ends[first], ends[last]
        if start[1] == end[1] or random.random() < 0.3:
            join(start, end, start[1] < end[1])
            continue
        time = int(random.integers(start[1] + min_frames, end[1] - min_frames + 1))
        place = last - 1 + random.uniform(0.1, 0.8)
        chain = [start, (place, time), (place + 0.1, time), end]
        labelled = random.integers(3)
        for step in range(3):
            for _ in range(1 + (random.random() < 0.2)):
                join(chain[step], chain[step + 1], step == labelled)
        if first > 0 and random.random() < 0.4:
            join(ends[first - 1], chain[1], labelled == 0)

    nodes = sorted({node for arc in arcs for node in arc[:2]})
    rows = sorted((nodes.index(s), nodes.index(t), hmm, word) for s, t, hmm, word in arcs)
    source, target, hmm, word = np.array(rows, np.int32).T.copy()
    acoustic, language, pronunciation = -random.exponential(size=(3, len(rows))).astype(np.float32)
    return Lattice(
        time=np.array([time for _, time in nodes], np.int32),
        boundary=np.array([node in ends for node in nodes]),
        source=source,
        target=target,
        hmm=hmm,
        word=word,
        acoustic=3 * acoustic * (hmm != NONE),
        language=language,
        pronunciation=pronunciation / 4,
    )


def all_paths(lattice, node=0):
    """Every path from `node` to the end, as a list of arcs."""
    if node == len(lattice.time) - 1:
        return [[]]
    return [
        [arc, *rest]
        for arc in np.flatnonzero(lattice.source == node).tolist()
        for rest in all_paths(lattice, lattice.target[arc])
    ]


def path_words(lattice, path):
    return tuple(word for word in lattice.word[path].tolist() if word != NONE)


def sentence_scores(lattice, scales):
    """The score of the best path of each word sequence."""
    scores, best = arc_scores(lattice, scales), {}
    for path in all_paths(lattice):
        words = path_words(lattice, path)
        best[words] = max(best.get(words, -np.inf), scores[path].sum())
    return best


def describe(lattice, paths=None):
    """All that paths say and score, in a form that does not depend on any numbering."""
    nodes = lattice.time[lattice.target], lattice.boundary[lattice.target]
    arcs = list(zip(*(field.tolist() for field in (*nodes, *lattice[4:])), strict=True))
    paths = all_paths(lattice) if paths is None else paths
    return sorted([arcs[arc] for arc in path] for path in paths)


def check_invariants(lattice):
    assert [field.dtype for field in lattice] == ["i4", "?", *["i4"] * 4, *["f4"] * 3]
    assert all(field.flags.c_contiguous for field in lattice)
    assert len({len(field) for field in lattice[2:]}) == 1
    assert len(lattice.time) == len(lattice.boundary)
    assert lattice.boundary[[0, -1]].all()
    assert (np.diff(lattice.source) >= 0).all() and (lattice.source < lattice.target).all()
    if len(lattice.source):
        assert set(lattice.source.tolist()) == set(range(len(lattice.time) - 1))
        assert set(lattice.target.tolist()) == set(range(1, len(lattice.time)))
    else:
        assert len(lattice.time) == 2
