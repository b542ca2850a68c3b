"""The graphs of lattice-free MMI, against lists of phone sequences; and OpenFst's text form."""

from collections import Counter, defaultdict
from itertools import combinations, product

import numpy as np
import pytest

from jaxmmi import Graph, InputError, ctc_graph, denominator_graph, phone_ngram, transcript_graph
from jaxmmi.speech.language.lexicon import build_lexicon

RANDOM = np.random.default_rng(0)
SEQUENCES = [RANDOM.choice(3, n, p=[0.5, 0.3, 0.2]).tolist() for n in RANDOM.integers(1, 7, 25)]
BIPHONES = RANDOM.integers(7, size=(4, 3, 2))
MONOPHONES = np.tile(np.arange(6).reshape(3, 2), (4, 1, 1))
FRAMES = 5


def label_sequences(graph):
    """The total probability of each sequence of FRAMES labels."""
    paths = [((), 0, 0.0)]
    for _ in range(FRAMES):
        paths = [
            ((*labels, graph.label[arc]), graph.target[arc], weight + graph.weight[arc])
            for labels, state, weight in paths
            for arc in np.flatnonzero(graph.source == state)
        ]
    totals = defaultdict(float)
    for labels, state, weight in paths:
        totals[labels] += np.exp(weight + graph.final[state])
    return {labels: total for labels, total in totals.items() if total}


def alignments(probabilities, table):
    """The same, from the probabilities of phone sequences."""
    totals = defaultdict(float)
    for phones, probability in probabilities.items():
        for starts in combinations(range(1, FRAMES), len(phones) - 1):
            labels, durations = [], np.diff([0, *starts, FRAMES])
            for left, phone, frames in zip((-1, *phones), phones, durations, strict=False):
                labels += [table[left, phone, 0]] + [table[left, phone, 1]] * (frames - 1)
            totals[tuple(labels)] += probability
    return {labels: total for labels, total in totals.items() if total}


def counted_probability(phones, order):
    def ngrams(sequence):
        padded = ["start"] * (order - 1) + [*sequence, "end"]
        return [tuple(padded[n : n + order]) for n in range(len(sequence) + 1)]

    counts = Counter(ngram for sequence in SEQUENCES for ngram in ngrams(sequence))
    histories = Counter(ngram[:-1] for ngram in counts.elements())
    return np.prod([counts[each] / max(histories[each[:-1]], 1) for each in ngrams(phones)])


def log_probability(ngram, phones):
    state, total = 0, 0.0
    for phone in phones:
        total += ngram.log_probability[state, phone]
        state = ngram.successor[state, phone]
    return total + ngram.final[state]


@pytest.mark.parametrize(
    ("order", "histories", "counted", "labels"),
    [(1, 0, 1, BIPHONES), (2, 9, 2, BIPHONES), (4, 0, 3, None), (4, 99, 4, BIPHONES)],
)
def test_a_denominator_holds_each_alignment_of_each_sequence(order, histories, counted, labels):
    graph = denominator_graph(phone_ngram(SEQUENCES, order, histories), labels)
    sequences = (each for n in range(1, FRAMES + 1) for each in product(range(3), repeat=n))
    probabilities = {phones: counted_probability(phones, counted) for phones in sequences}
    expected = alignments(probabilities, MONOPHONES if labels is None else labels)
    assert label_sequences(graph) == pytest.approx(expected, rel=1e-4)


def test_pruning_keeps_the_best_histories_and_a_distribution():
    ngrams = [phone_ngram(SEQUENCES, 4, histories) for histories in (0, 3, 8, 99)]
    likelihoods = [sum(log_probability(ngram, each) for each in SEQUENCES) for ngram in ngrams]
    assert np.isfinite(likelihoods).all() and (np.diff(likelihoods) > 0).all()
    for ngram in ngrams:
        assert np.exp(ngram.log_probability).sum(axis=1) + np.exp(ngram.final) == pytest.approx(1)


def test_a_denominator_is_minimised_and_laid_out_for_the_fast_recursion():
    # With a unigram all contexts have the same future, so there is a state for each phone.
    graph = denominator_graph(phone_ngram([range(20)], order=1))
    assert (graph.num_states, graph.num_arcs) == (21, 21 * 20 + 20) and graph.layout is not None


@pytest.mark.parametrize("weighted", [False, True])
def test_a_transcript_counts_each_phone_sequence_once(weighted):
    # 1 2 1 can be cut in two places, and a word may end in the silence phone.
    lexicon = {"A": [[1], [1, 2], [1], [1, 0]], "B": [[2, 1], [1]]}
    ngram = phone_ngram(SEQUENCES, 3, 4) if weighted else None
    pause = [[], [0]]
    spellings = product(pause, lexicon["A"], pause, lexicon["B"], pause)
    sequences = {tuple(sum(parts, [])) for parts in spellings}
    weights = {x: np.exp(log_probability(ngram, x)) if weighted else 1.0 for x in sequences}
    found = label_sequences(transcript_graph(["A", "B"], lexicon, ngram, BIPHONES, silence=0))
    assert found and found == pytest.approx(alignments(weights, BIPHONES), rel=1e-4)
    if weighted:
        whole = label_sequences(denominator_graph(ngram, BIPHONES))
        assert all(found[labels] <= whole[labels] * (1 + 1e-4) for labels in found)


def test_a_lexicon_an_empty_transcript_and_one_that_the_ngram_forbids():
    lexicon = build_lexicon({"A": {("X", "Y"): 0.0}, "B": {("Y",): 0.0}})
    found = label_sequences(transcript_graph(["B", "A"], lexicon))
    assert found == alignments({(2, 1, 2): 1}, MONOPHONES)
    assert label_sequences(transcript_graph([], lexicon, silence=0)) == {(0, 1, 1, 1, 1): 1}
    assert label_sequences(transcript_graph(["A"], lexicon, phone_ngram([[0, 1]]))) == {}


@pytest.mark.parametrize("acceptor", [False, True])
def test_openfst_text_is_read_back(acceptor, tmp_path):
    graph = denominator_graph(phone_ngram(SEQUENCES), BIPHONES)
    graph.write_openfst(tmp_path / "graph.txt", acceptor)
    again = Graph.read_openfst(tmp_path / "graph.txt", acceptor)
    assert label_sequences(again) == pytest.approx(label_sequences(graph), rel=1e-9)
    np.testing.assert_array_equal(again.final, graph.final)


def test_openfst_text_has_costs_labels_from_one_and_its_start_first(tmp_path):
    (path := tmp_path / "graph.txt").write_text("7 2 3 9 0.5\n\n2\t7\t1\t0\n2 1.5\n900000000\n")
    graph = Graph.read_openfst(str(path))
    arrays = graph.source, graph.target, graph.label, graph.weight, graph.final
    expected = [[0, 1], [1, 0], [2, 0], [-0.5, 0], [-np.inf, -1.5, 0]]
    assert [each.tolist() for each in arrays] == expected
    Graph.from_arcs([1], [1], [4], [-2], [-np.inf, 0]).write_openfst(path)
    assert path.read_text() == "0\tInfinity\n1\t1\t5\t5\t2\n1\t0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 1 1\n1 2 0 5\n", "line 2: has label 0, epsilon"),
        ("0 1 1\n", "line 1: has 3 fields, .* acceptor=True"),
        ("0 1 a a\n", "line 1: has 'a' where the number"),
        ("0 1 1 1 nan\n", "line 1: has 'nan' where a cost"),
        ("\n", "holds no arc"),
    ],
)
def test_bad_openfst_text_is_named(text, message, tmp_path):
    (path := tmp_path / "graph.txt").write_text(text)
    with pytest.raises(InputError, match=f"graph.txt.*{message}"):
        Graph.read_openfst(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ctc_graph([1, 0]), "without padding or the blank"),
        (lambda: phone_ngram([[]]), "no phones"),
        (lambda: phone_ngram([[0], ["AA"]]), "sequence 1 is not a list of phones"),
        (lambda: denominator_graph(phone_ngram(SEQUENCES), max_arcs=30), "more than max_arcs=30"),
        (lambda: denominator_graph(phone_ngram(SEQUENCES), [[0, 1]]), "phone 2, but labels has 1"),
        (lambda: denominator_graph(phone_ngram(SEQUENCES), BIPHONES[1:]), r"not \(3, 3, 2\)"),
        (lambda: transcript_graph(["B"], {"A": [[0]]}), "'B' is not in the lexicon"),
        (lambda: transcript_graph(["A"], {"A": [0, 1]}), "a list of pronunciations"),
        (lambda: transcript_graph("A", {"A": [[0]]}), "not one string"),
    ],
)
def test_bad_input_to_a_builder_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
