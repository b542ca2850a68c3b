"""Word graphs and N-best lists against the list of a lattice's word sequences."""

import numpy as np
import pytest
from tiny_lattices import (
    all_paths,
    check_invariants,
    describe,
    path_words,
    random_lattice,
    sentence_scores,
)

from jaxmmi.speech.language.grammar import word_weights
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales
from jaxmmi.speech.lattices.paths import best_words, nbest, nbest_lattice

SCALES = Scales(2.0, -0.5, 0.7)


@pytest.fixture(params=range(25))
def lattice(request):
    return random_lattice(request.param)


def accepted(grammar, state=0, words=()):
    if grammar.final[state] > -np.inf:
        yield words
    for arc in range(*grammar.first_arc[state : state + 2]):
        yield from accepted(grammar, grammar.target[arc], (*words, int(grammar.word[arc])))


def language_scores(lattice):
    return sentence_scores(lattice._replace(acoustic=0 * lattice.acoustic), Scales(1.0, 0.0, 0.0))


def test_word_graph_holds_each_sequence_once_with_its_language_score(lattice):
    # Word scores plus differences of node potentials: equal totals, spread differently by path.
    potential = np.random.default_rng(0).normal(size=len(lattice.time))
    language = potential[lattice.target] - potential[lattice.source] - np.sqrt(lattice.word + 1)
    lattice = lattice._replace(language=language.astype(np.float32))
    graph, expected = word_graph(lattice, SCALES), language_scores(lattice)
    assert sorted(accepted(graph)) == sorted(expected)
    for words, score in expected.items():
        assert word_weights(graph, words).sum() == pytest.approx(score, abs=1e-3)


def test_equal_node_sets_with_different_weights_stay_apart():
    # Words 0 and 1 both lead to nodes 1 and 2, but favour different ones.
    arcs = [[0, 0, 0, 0, 1, 2], [1, 2, 1, 2, 3, 3], [-1] * 6, [0, 0, 1, 1, 2, 3]]
    scores = [[0] * 6, [-1, -2, -5, -3, 0, 0], [0] * 6]
    nodes = np.arange(4, dtype=np.int32), np.ones(4, bool)
    lattice = Lattice(*nodes, *np.array(arcs, np.int32), *np.array(scores, np.float32))
    graph = word_graph(lattice, SCALES)
    assert {w: word_weights(graph, w).sum() for w in accepted(graph)} == language_scores(lattice)


def test_a_word_graph_that_is_too_large_is_pruned(lattice):
    graph = word_graph(lattice, SCALES, max_states=1)
    assert len(graph.final) <= lattice.boundary.sum()
    assert tuple(best_words(lattice, SCALES)) in set(accepted(graph))
    assert set(accepted(graph)) <= set(sentence_scores(lattice, SCALES))


@pytest.mark.parametrize("n", [1, 5, 1000])
def test_nbest(lattice, n):
    ranked = sorted(sentence_scores(lattice, SCALES).items(), key=lambda item: -item[1])[:n]
    found = nbest(lattice, SCALES, n)
    assert [tuple(words) for words, _ in found] == [words for words, _ in ranked]
    assert [score for _, score in found] == pytest.approx([score for _, score in ranked])

    reduced = nbest_lattice(lattice, SCALES, n)
    check_invariants(reduced)
    assert len({path_words(reduced, path) for path in all_paths(reduced)}) == len(describe(reduced))
    assert sentence_scores(reduced, SCALES) == pytest.approx(dict(ranked))
    originals = describe(lattice)
    assert all(path in originals for path in describe(reduced))


def test_nbest_is_quick_when_every_path_ties():
    source = np.repeat(np.arange(60, dtype=np.int32), 2)
    labels = np.full(120, -1, np.int32), np.arange(120, dtype=np.int32) % 2
    nodes = np.arange(61, dtype=np.int32), np.ones(61, bool)
    lattice = Lattice(*nodes, source, source + 1, *labels, *np.full((3, 120), -0.1, np.float32))
    assert len({tuple(words) for words, _ in nbest(lattice, SCALES, 50)}) == 50


def test_no_path_has_no_sentences():
    assert list(accepted(word_graph(NO_PATH, SCALES))) == nbest(NO_PATH, SCALES, 3) == []
    assert not len(nbest_lattice(NO_PATH, SCALES, 3).source)
