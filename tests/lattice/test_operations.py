"""Each operation on a lattice against the list of its paths."""

import numpy as np
import pytest
from tiny_lattices import (
    WORDS,
    all_paths,
    check_invariants,
    describe,
    path_words,
    random_lattice,
    sentence_scores,
)

from jaxmmi.arrays import NONE, offsets
from jaxmmi.speech.language.grammar import Grammar, transcript_grammar, word_weights
from jaxmmi.speech.lattices.accuracy import count_word_arcs, oracle_errors, oracle_words
from jaxmmi.speech.lattices.compose import rescore, without_sentence
from jaxmmi.speech.lattices.lattice import NO_PATH, Scales, arc_scores, subset, union
from jaxmmi.speech.lattices.paths import best_path, best_words, best_words_under, prune
from jaxmmi.speech.lattices.words import word_lattice

SCALES = Scales(2.0, -0.5, 0.7)


@pytest.fixture(params=range(25))
def lattice(request):
    return random_lattice(request.param)


@pytest.fixture
def random(lattice):
    return np.random.default_rng(lattice.word + 1)


def random_grammar(random, states=12):
    """Sparse states that back off to earlier ones. Some words and some endings are forbidden."""
    has_arc = random.random((states, WORDS)) < 0.7
    arcs = has_arc.sum()
    final = np.where(random.random(states) < 0.8, -random.random(states), -np.inf)
    return Grammar(
        start=1,
        first_arc=offsets(has_arc.sum(axis=1)),
        word=np.nonzero(has_arc)[1].astype(np.int32),
        weight=-random.random(arcs, np.float32),
        target=random.integers(states, size=arcs, dtype=np.int32),
        backoff_state=random.integers(NONE, np.arange(states), dtype=np.int32),
        backoff_weight=-random.random(states, np.float32),
        final=final.astype(np.float32),
    )


def edit_distance(a, b):
    row = list(range(len(b) + 1))
    for word in a:
        above, row = row, [row[0] + 1]
        for j, other in enumerate(b):
            row.append(min(row[j] + 1, above[j + 1] + 1, above[j] + (word != other)))
    return row[-1]


def test_subset_keeps_the_paths_made_of_kept_arcs(lattice, random):
    check_invariants(lattice)
    keep = random.random(len(lattice.source)) < 0.8
    kept = subset(lattice, keep)
    check_invariants(kept)
    assert describe(kept) == describe(lattice, [p for p in all_paths(lattice) if keep[p].all()])


def test_union_has_the_paths_of_both(lattice):
    for other in lattice, prune(lattice, SCALES, 0.0), NO_PATH:
        for both in union(lattice, other), union(other, lattice):
            check_invariants(both)
            assert describe(both) == sorted(describe(lattice) + describe(other))


def test_best_path(lattice):
    scores = arc_scores(lattice, SCALES)
    best = max(all_paths(lattice), key=lambda path: scores[path].sum())
    assert best_path(lattice, SCALES).tolist() == best
    assert tuple(best_words(lattice, SCALES)) == path_words(lattice, best)


def test_best_words_under_many_scales(lattice):
    points = [Scales(weight, penalty, 2.0) for weight in range(9) for penalty in range(-6, 7, 3)]
    paths = all_paths(lattice)
    for scales, words in zip(points, best_words_under(lattice, points), strict=True):
        scores = arc_scores(lattice, scales)
        assert words == path_words(lattice, max(paths, key=lambda path: scores[path].sum()))
    assert set(best_words_under(NO_PATH, points)) == {()}


@pytest.mark.parametrize("beam", [0.0, 6.0, np.inf])
def test_prune_keeps_the_arcs_of_paths_within_the_beam(lattice, beam):
    scores, paths = arc_scores(lattice, SCALES), all_paths(lattice)
    best = max(scores[path].sum() for path in paths)
    arcs = {arc for path in paths if scores[path].sum() >= best - beam for arc in path}
    pruned = prune(lattice, SCALES, beam)
    check_invariants(pruned)
    assert describe(pruned) == describe(lattice, [path for path in paths if arcs >= set(path)])


@pytest.mark.parametrize("max_arcs", [0, 12])
def test_a_cap_on_arcs_spares_the_best_path_even_among_ties(lattice, max_arcs):
    tied = lattice._replace(acoustic=0 * lattice.acoustic), Scales(0.0, 0.0, 0.0)
    for full, scales in (lattice, SCALES), tied:
        best, pruned = best_path(full, scales), prune(full, scales, np.inf, max_arcs)
        assert len(pruned.source) <= max(max_arcs, len(best))
        assert describe(full, [best])[0] in describe(pruned)


def test_rescore_gives_each_path_the_grammars_weights(lattice, random):
    grammar = random_grammar(random)
    rescored = rescore(lattice, grammar)
    check_invariants(rescored)

    def weights(graph, path):
        return word_weights(grammar, path_words(graph, path))

    def blank(graph):
        return graph._replace(language=np.zeros_like(graph.language))

    allowed = [path for path in all_paths(lattice) if np.isfinite(weights(lattice, path)).all()]
    assert describe(blank(rescored)) == describe(blank(lattice), allowed)
    for path in all_paths(rescored):
        expected = np.zeros(len(path))
        expected[rescored.word[path] != NONE] = weights(rescored, path)[:-1]
        expected[-1] += weights(rescored, path)[-1]
        assert np.allclose(rescored.language[path], expected)


def test_without_sentence_removes_just_that_sentence(lattice):
    paths = all_paths(lattice)
    for words in [*list(sentence_scores(lattice, SCALES))[:4], (), (0, -2)]:
        rest = without_sentence(lattice, np.array(words, np.int32))
        check_invariants(rest)
        others = [path for path in paths if path_words(lattice, path) != words]
        assert describe(rest) == describe(lattice, others)


def test_removing_an_absent_sentence_splits_no_node(lattice):
    words = np.r_[best_words(lattice, SCALES), WORDS]
    assert len(without_sentence(lattice, words).source) == len(lattice.source)


def test_oracle(lattice, random):
    sentences = sentence_scores(lattice, SCALES)
    for length in range(7):
        words = random.choice([-2, *range(WORDS)], length)
        least = min(edit_distance(sentence, words) for sentence in sentences)
        closest = tuple(oracle_words(lattice, words))
        assert oracle_errors(lattice, words) == least
        assert closest in sentences and edit_distance(closest, words) == least


def test_word_lattice_has_the_best_of_each_stretch(lattice):
    scores, best = arc_scores(lattice, SCALES), {}
    for path in all_paths(lattice):
        cuts = np.flatnonzero(lattice.boundary[lattice.source[path]])
        for arcs in np.split(path, cuts[1:]):
            key = lattice.source[arcs[0]], lattice.target[arcs[-1]], lattice.word[arcs].max()
            best[key] = max(best.get(key, -np.inf), scores[arcs].sum())
    words, node = word_lattice(lattice, SCALES), np.flatnonzero(lattice.boundary)
    check_invariants(words)
    keys = zip(node[words.source], node[words.target], words.word, strict=True)
    assert len(words.source) == len(best)
    assert dict(zip(keys, arc_scores(words, SCALES), strict=True)) == pytest.approx(best, abs=1e-4)
    timed = {(lattice.time[s], lattice.time[t], word) for s, t, word in best if word != NONE}
    assert count_word_arcs(lattice) == len(timed)


def test_everything_takes_a_lattice_with_no_path():
    words = np.array([1, 2], np.int32)
    for result in (
        subset(NO_PATH, np.zeros(0, bool)),
        union(NO_PATH, NO_PATH),
        prune(NO_PATH, SCALES, np.inf, 0),
        rescore(NO_PATH, transcript_grammar(words)),
        without_sentence(NO_PATH, words),
        word_lattice(NO_PATH, SCALES),
    ):
        check_invariants(result)
        assert not len(result.source)
    assert len(best_words(NO_PATH, SCALES)) == len(oracle_words(NO_PATH, words)) == 0
    assert (oracle_errors(NO_PATH, words), count_word_arcs(NO_PATH)) == (2, 0)
