import itertools
import math

import numpy as np
import pytest

from jaxmmi.speech.formats.arpa import read_arpa
from jaxmmi.speech.language.grammar import to_grammar, with_words, word_weights
from jaxmmi.speech.language.ngram import Listing, estimate, from_listings, perplexity

WORDS = ("<s>", "</s>", "a", "b", "c")


def random_table(seed):
    """N-gram -> (log-probability, back-off), with gaps, zeros and no regard for sums."""
    random = np.random.default_rng(seed)
    order, density = 1 + seed % 4, random.choice([0.03, 0.2, 0.6])

    def weight():
        return -math.inf if random.random() < 0.05 else random.uniform(-3, 0)

    table = {(word,): (weight(), weight()) for word in WORDS}
    for length in range(2, order + 1):
        for ngram in itertools.product(WORDS, repeat=length):
            if random.random() < density:
                table[ngram] = (weight(), weight())
    return table, order


def model_of(table, order):
    listings = []
    for length in range(1, order + 1):
        ngrams = [ngram for ngram in table if len(ngram) == length][::-1]
        rows = np.array([[WORDS.index(word) for word in ngram] for ngram in ngrams], np.int32)
        values = np.array([table[ngram] for ngram in ngrams]).reshape(-1, 2)
        listings.append(Listing(rows.reshape(-1, length), *values.T))
    return from_listings(WORDS, listings)


def naive(table, ngram):
    if ngram in table:
        return table[ngram][0]
    return table.get(ngram[:-1], (0, 0))[1] + naive(table, ngram[1:])


def naive_sentence(table, order, sentence):
    tokens = ("<s>", *sentence, "</s>")
    ends = range(2, len(tokens) + 1)
    return sum(naive(table, tokens[max(0, end - order) : end]) for end in ends)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("labels", [("c", "a", "b"), ("B", "</s>", "b", "new", "<s>", "a")])
def test_grammar_scores_every_sentence_as_the_arpa_rule_does(seed, labels):
    table, order = random_table(seed)
    grammar = to_grammar(model_of(table, order), labels)
    known = [label for label, word in enumerate(labels) if word.lower() in "abc"]
    assert set(grammar.word) <= set(known)
    for length in range(5):
        for sentence in itertools.product(known, repeat=length):
            expected = naive_sentence(table, order, [labels[n].lower() for n in sentence])
            assert word_weights(grammar, sentence).sum() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_perplexity_follows_the_arpa_rule(seed):
    table, order = random_table(seed)
    sentences = [["a", "b", "c", "a"], [], ["c"]]
    total = sum(naive_sentence(table, order, sentence) for sentence in sentences)
    result = perplexity(model_of(table, order), sentences)
    assert result == (pytest.approx(math.exp(-total / 8), rel=1e-5), 5, 0)


def test_unknown_words_are_counted_and_left_out():
    table = {(word,): (-1.0, -0.5) for word in WORDS} | {("a", "b"): (-0.1, 0)}
    result = perplexity(model_of(table, 2), [["<s>", "A", "what", "b", "</s>"]])
    assert result == (pytest.approx(math.exp((1.5 + 1 + 1.5) / 3)), 3, 1)


def test_an_exact_match_wins_over_one_that_ignores_case():
    grammar = to_grammar(estimate([["us", "us", "us", "US"]], 1), ["US", "us"])
    assert len(grammar.final) == 1
    assert grammar.weight[0] < grammar.weight[1]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_added_words_are_possible_everywhere_and_sums_stay_one(order):
    model = estimate([list("abab"), list("aabb"), list("ba"), list("b")], order)
    assert with_words(model, ["A", "b", "<s>"]) is model
    model = with_words(model, ["a", "x", "y", "x"])
    assert model.words[-2:] == ("x", "y")
    rows = np.array(list(itertools.product(range(6), repeat=order)))
    probability = np.exp(model.log_probability(rows)).reshape(-1, 6)
    np.testing.assert_allclose(probability.sum(1), 1, atol=1e-5)
    assert 0 < probability[:, -2:].min() <= probability[:, -2:].max() < 0.03


def test_an4_is_nearly_a_unigram(shared):
    model = with_words(read_arpa(shared / "corpora/an4/etc/an4.lm"), ["NEW"])
    grammar = to_grammar(model, ["yes", "new"])
    assert len(grammar.final) == 2
    np.testing.assert_allclose(word_weights(grammar, [0, 1]), -2.0253 * math.log(10), atol=0.02)
