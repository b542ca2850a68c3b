"""The graphs of lattice-free MMI, against lists of phone sequences; and OpenFst's text form."""

from collections import Counter, defaultdict
from itertools import combinations, groupby, product

import numpy as np
import optax
import pytest

from jaxmmi import (
    Graph,
    InputError,
    ctc_graph,
    denominator_graph,
    log_total,
    phone_ngram,
    transcript_graph,
)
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
    """Follow the n-gram's own arcs, with no back-off."""
    source, target, label, weight, final = ngram.acceptor
    state, total = 0, 0.0
    for phone in phones:
        if not len(arc := np.flatnonzero((source == state) & (label == phone))):
            return -np.inf
        state, total = target[arc.item()], total + weight[arc.item()]
    return total + final[state]


def collapsed(labels, blank):
    return tuple(label for label, _ in groupby(labels) if label != blank)


@pytest.mark.parametrize(
    ("order", "histories", "counted", "labels"),
    [(1, 0, 1, BIPHONES), (2, 1, 2, BIPHONES), (4, 0, 3, None), (4, 99, 4, BIPHONES)],
)
def test_a_denominator_holds_each_alignment_of_each_sequence(order, histories, counted, labels):
    ngram = phone_ngram(SEQUENCES, order, histories, back_off=0)
    sequences = (each for n in range(1, FRAMES + 1) for each in product(range(3), repeat=n))
    probabilities = {phones: counted_probability(phones, counted) for phones in sequences}
    expected = alignments(probabilities, MONOPHONES if labels is None else labels)
    assert label_sequences(denominator_graph(ngram, labels)) == pytest.approx(expected, rel=1e-4)
    probabilities[()] = counted_probability((), counted)
    paths = product((0, 1, 2, 5), repeat=FRAMES)
    expected = {path: p for path in paths if (p := probabilities.get(collapsed(path, 5)))}
    found = label_sequences(denominator_graph(ngram, topology="ctc", blank=5))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(
    "options", [{}, {"labels": np.arange(40).reshape(5, 4, 2)}, {"topology": "ctc"}]
)
def test_any_transcript_has_paths_and_they_are_the_denominators(order, options):
    # Phone 2 is never seen, and few n-grams are.
    ngram = phone_ngram([[1, 3, 1], [3, 3]], order, back_off=0.1)
    whole = label_sequences(denominator_graph(ngram, **options))
    lexicon, parts = {n: [[n]] for n in (1, 2, 3)}, defaultdict(float)
    for words in (each for count in (1, 2, 3) for each in product(lexicon, repeat=count)):
        found = label_sequences(transcript_graph(words, lexicon, ngram, **options))
        assert (
            found
            and found.keys() <= label_sequences(transcript_graph(words, lexicon, **options)).keys()
        )
        for labels, probability in found.items():
            parts[labels] += probability
    assert all(part <= whole[labels] * (1 + 1e-4) for labels, part in parts.items())


def test_a_back_off_takes_a_frame_and_then_the_unigrams_weight():
    ngram = phone_ngram([[0, 1]], order=2, back_off=0.01)
    # The first 0 is certain. The unigram counts each of 0, 1 and the end twice.
    found = label_sequences(transcript_graph(["A"], {"A": [[0, 0, 1]]}, ngram))
    paths = [(0, 1, 1, 0, 2), (0, 1, 0, 1, 2), (0, 1, 0, 2, 3)]
    assert found == pytest.approx(dict.fromkeys(paths, 0.01 / 3))


def test_a_ctc_transcript_has_optaxs_loss():
    lexicon, words = {"A": [[0, 0]], "B": [[0, 1, 3]]}, ["A", "B", "A"]
    logits = np.random.default_rng(0).normal(size=(1, 14, 4)).astype(np.float32)
    scores = logits - np.log(np.exp(logits).sum(axis=2, keepdims=True))
    graph = transcript_graph(words, lexicon, topology="ctc", blank=2)
    said = np.array([[unit for word in words for unit in lexicon[word][0]]])
    expected = optax.ctc_loss(logits, np.zeros((1, 14)), said, np.zeros(said.shape), blank_id=2)
    np.testing.assert_allclose(-log_total(scores, np.array([14]), graph), expected, rtol=1e-5)


@pytest.mark.parametrize(("topology", "copies"), [("two_label", 1), ("ctc", 2)])
def test_a_bigram_over_thousands_of_units_has_about_an_arc_for_each_pair(topology, copies):
    sequences = np.random.default_rng(0).integers(1, 4000, (1000, 20))
    graph = denominator_graph(phone_ngram(sequences, order=2), topology=topology)
    assert graph.num_arcs < copies * (sequences.size + 4 * 4000)


def test_pruning_keeps_the_best_histories_and_a_distribution():
    ngrams = [phone_ngram(SEQUENCES, 4, histories, 0) for histories in (0, 3, 8, 99)]
    likelihoods = [sum(log_probability(ngram, each) for each in SEQUENCES) for ngram in ngrams]
    assert np.isfinite(likelihoods).all() and (np.diff(likelihoods) > 0).all()
    for source, _, _, weight, final in (ngram.acceptor for ngram in ngrams):
        assert np.bincount(source, np.exp(weight), len(final)) + np.exp(final) == pytest.approx(1)


def test_a_denominator_is_minimised_and_laid_out_for_the_fast_recursion():
    # With a unigram all contexts have the same future, so there is a state for each phone.
    graph = denominator_graph(phone_ngram([range(20)], order=1))
    assert (graph.num_states, graph.num_arcs) == (21, 21 * 20 + 20) and graph.layout is not None
    assert denominator_graph(phone_ngram([range(20), range(19, 0, -1)])).layout is not None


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


def test_a_lexicon_an_empty_transcript_and_one_that_the_ngram_forbids(caplog):
    lexicon = build_lexicon({"A": {("X", "Y"): 0.0}, "B": {("Y",): 0.0}})
    found = label_sequences(transcript_graph(["B", "A"], lexicon))
    assert found == alignments({(2, 1, 2): 1}, MONOPHONES)
    assert label_sequences(transcript_graph([], lexicon, silence=0)) == {(0, 1, 1, 1, 1): 1}
    assert label_sequences(transcript_graph(["A"], lexicon, phone_ngram([[0, 1]]))) == {}
    assert "n-gram gives no path to ['A']" in caplog.text


@pytest.mark.parametrize("acceptor", [False, True])
def test_openfst_text_is_read_back(acceptor, tmp_path):
    graph = denominator_graph(phone_ngram(SEQUENCES), BIPHONES)
    graph.write_openfst(tmp_path / "graph.txt", acceptor)
    again = Graph.read_openfst(tmp_path / "graph.txt")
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


@pytest.mark.parametrize("seed", range(12))
def test_removing_epsilons_keeps_each_sequences_total(seed, tmp_path):
    random = np.random.default_rng(seed)
    source, target = np.sort(np.r_[0, random.integers(5, size=13)]), random.integers(5, size=14)
    label, cost = random.integers(3, size=14), random.uniform(1, 3, 14)
    lines = [f"{a} {b} {x} 9 {y}" for a, b, x, y in zip(source, target, label, cost, strict=True)]
    (path := tmp_path / "graph.txt").write_text("\n".join([*lines, "3 0.5", "4"]))
    steps = np.zeros((3, 5, 5))
    np.add.at(steps, (label, source, target), np.exp(-cost))
    closure, expected = sum(np.linalg.matrix_power(steps[0], n) for n in range(100)), {}
    for labels in product(range(2), repeat=FRAMES):
        reached = closure[0]
        for each in labels:
            reached = reached @ steps[each + 1] @ closure
        if total := reached[3] * np.exp(-0.5) + reached[4]:
            expected[labels] = total
    assert label_sequences(Graph.read_openfst(path)) == pytest.approx(expected, rel=1e-4)


def test_back_off_arcs_do_not_give_each_history_every_word(tmp_path):
    lines = [f"0 {n} {n} {n} 1.5\n{n} 0 0 0 0.5\n{n}\n" for n in range(1, 501)]
    (path := tmp_path / "graph.txt").write_text("".join(lines))
    assert Graph.read_openfst(path).num_arcs <= 2000


@pytest.mark.parametrize(
    "text",
    [
        "0\t1\t1\t0.5\n1\t1\t2\n1\t0.25\n",
        "0\t1\t1\t0.5\n1\t1\t2\t0\n1\t0.25\n",
        "0 1 0 0.5\n1 1 1 -0\n1 2 -1 0.25\n2\n",  # k2's, whose label 0 takes a frame
        "0 1 0 7 0.5\n1 1 1 0 0\n1 2 -1 -1 0.25\n2\n",
        "0 \n0 1 1 1 0.5\n1 1 2 2\n1 0.25\n\n",  # archives
        "1\n0 1 1 1 0.5\n1 1 2 2\n1 0.25\n",
        "utterance-a \n0 1 1 1 0.5\n1 1 2 2\n1 0.25\n\n",
        "7\n7 1 1 1 0.5\n1 1 2 2\n1 0.25\n",  # no key, but a start that is final
    ],
)
def test_each_dialect_is_recognised(text, tmp_path):
    (path := tmp_path / "graph.txt").write_text(text)
    found = label_sequences(Graph.read_openfst(path))
    assert found == pytest.approx({(0, 1, 1, 1, 1): np.exp(-0.75)})


def test_a_binary_graph_is_named(tmp_path):
    (path := tmp_path / "HCLG.fst").write_bytes(b"\xd6\xfd\xb2\x7e\x06\0\0\0vector")
    with pytest.raises(InputError, match="fstprint"):
        Graph.read_openfst(path)


def test_an_archive_is_read_by_key(tmp_path):
    (path := tmp_path / "graphs.ark").write_text("1001 \n0 0 1 1\n0\n\nb \n\nc \n0 0 3 0 1\n0\n\n")
    found = {key: label_sequences(graph) for key, graph in Graph.read_archive(path).items()}
    assert found == {"1001": {(0,) * 5: 1}, "b": {}, "c": pytest.approx({(2,) * 5: np.exp(-5)})}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 0 0\n1 0 0 0\n1\n", "cycle of epsilon arcs"),
        ("0 1 1 1 1\n1 2 1\n", "line 2: is no arc of a transducer, .* acceptor=True"),
        ("0 1 1 -0.5\n1 2 -1 0\n2\n", "k2's final arcs, .* openfst=True"),
        ("a \n0\n\nb \n0\n", "archive of 2 graphs"),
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
        (lambda: denominator_graph(phone_ngram(SEQUENCES), topology="ctc"), "0 is the blank"),
        (lambda: transcript_graph([1], {1: [[0]]}, topology="ctc"), "0 is the blank"),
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
