import itertools
from collections import Counter

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.language.ngram import estimate


def zipf_text(sentences=150):
    random = np.random.default_rng(0)
    lengths = random.integers(1, 9, sentences)
    return [[f"w{n}" for n in random.zipf(1.4, length) % 200] for length in lengths]


def naive_model(sentences, order):
    """Chen and Goodman's recursion, on dictionaries."""
    padded = [("<s>", *sentence, "</s>") for sentence in sentences]
    seen = Counter(
        tokens[start : start + length]
        for tokens in padded
        for length in range(1, order + 1)
        for start in range(len(tokens) - length + 1)
    )
    del seen["<s>",]
    contexts = Counter(ngram[1:] for ngram in seen)
    counts = {g: c if len(g) == order or g[0] == "<s>" else contexts[g] for g, c in seen.items()}
    n = Counter((len(ngram), count) for ngram, count in counts.items())

    def discount(ngram):
        length, k = len(ngram), min(counts[ngram], 3)
        y = n[length, 1] / (n[length, 1] + 2 * n[length, 2])
        return k - (k + 1) * y * n[length, k + 1] / n[length, k]

    def probability(ngram):
        if not ngram:
            return 1 / sum(len(other) == 1 for other in counts)
        siblings = [other for other in counts if other[:-1] == ngram[:-1]]
        if not siblings:
            return probability(ngram[1:])
        own = counts[ngram] - discount(ngram) if ngram in counts else 0
        shared = sum(map(discount, siblings)) * probability(ngram[1:])
        return (own + shared) / sum(counts[other] for other in siblings)

    return probability


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_equals_the_textbook_recursion(order):
    sentences = zipf_text(400)
    model, expected = estimate(sentences, order), naive_model(sentences, order)
    unseen = np.random.default_rng(1).integers(1, len(model.words), (10, order))
    rows = np.concatenate([model.rows(order)[1::40], unseen])
    np.testing.assert_allclose(
        np.exp(model.log_probability(rows)),
        [expected(tuple(model.words[word] for word in row)) for row in rows],
        rtol=1e-5,
    )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("cutoffs", [(), (1,), (0, 2, 1), (1000,)])
@pytest.mark.parametrize("sentences", [[], [[]], [["w1"]], [["w1", "w2"]] * 50, zipf_text()])
def test_every_history_sums_to_one(sentences, cutoffs, order):
    model = estimate(sentences, order, ["w1", "w2", "w3", "unseen"], cutoffs[: order - 1])
    size = len(model.words)
    rows = np.array(list(itertools.product(range(size), repeat=order)))
    probability = np.exp(model.log_probability(rows)).reshape(-1, size)
    np.testing.assert_allclose(probability.sum(1), 1, atol=1e-5)
    assert (probability[:, 1:] > 0).all()


def test_cutoffs_drop_rare_ngrams():
    model = estimate([["a", "b"], ["a", "b"], ["a", "c"]], 3, cutoffs=[1])
    assert [len(ngrams.key) for ngrams in model.ngrams] == [5, 3, 2]


def test_unknown_is_a_word_only_where_needed():
    assert estimate([["<s>", "a", "</s>"]], 2, ["A", "B"]).words == ("<s>", "</s>", "A", "B")
    assert estimate([["a", "c"]], 2, ["a"]).words == ("<s>", "</s>", "a", "<UNK>")
    assert estimate([["a", "c"]], 2, ["a", "<unk>"]).words == ("<s>", "</s>", "<unk>", "a")


@pytest.mark.parametrize(("order", "cutoffs"), [(0, ()), (5, ()), (2, (0, 1)), (2, (-1,))])
def test_senseless_settings_are_refused(order, cutoffs):
    with pytest.raises(InputError):
        estimate([["a"]], order, cutoffs=cutoffs)
