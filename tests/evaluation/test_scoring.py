import copy
import functools
import itertools
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_runs import make_run
from scipy import stats

from jaxmmi.recipe.migrate import upgraded_results
from jaxmmi.speech.scoring import bootstrap_interval, count_errors, score
from jaxmmi.speech.significance import compare

sentences = st.lists(st.integers(0, 3), max_size=7).map(tuple)


@functools.cache
def levenshtein(a, b):
    if not a or not b:
        return len(a) + len(b)
    matched = levenshtein(a[1:], b[1:]) + (a[0] != b[0])
    return min(matched, levenshtein(a[1:], b) + 1, levenshtein(a, b[1:]) + 1)


def with_errors(counts):
    """Five-word utterances with so many substitutions each."""
    return {str(n): ("X",) * count + ("A",) * (5 - count) for n, count in enumerate(counts)}


@given(sentences, sentences)
def test_errors_are_the_edit_distance(a, b):
    assert count_errors(a, b) == levenshtein(a, b)
    assert count_errors(np.array(a, np.int32), np.array(b, np.int32)) == levenshtein(a, b)


def test_worked_example():
    references = {"a": "ABCD", "b": "AB", "c": "ABC", "d": "A"}
    hypotheses = {"a": "AXCD", "b": "ABYZ", "d": "A"}
    speakers = {"a": "ann", "b": "bob", "c": "ann", "d": "bob"}
    result = json.loads(json.dumps(score(references, hypotheses, speakers)))
    del result["interval"]
    assert result == {
        "wer": 60,
        "errors": 6,
        "words": 10,
        "substitutions": 1,
        "insertions": 2,
        "deletions": 3,
        "sentences": 4,
        "sentence_errors": 3,
        "ser": 75,
        "unit": "speakers",
        "resampled": "utterances",
        "speakers": {
            "ann": {"wer": 400 / 7, "errors": 4, "words": 7},
            "bob": {"wer": 200 / 3, "errors": 2, "words": 3},
        },
    }


def test_no_words_give_finite_figures():
    assert score({}, {})["interval"] == [0, 0]
    assert score({"a": ()}, {"a": ("X",)})["interval"] == [100, 100]


def test_interval_matches_scipy_in_any_order():
    random = np.random.default_rng(1)
    words = random.integers(1, 20, 150)
    errors = random.binomial(words, 0.2)
    expected = stats.bootstrap(
        (errors, words),
        lambda e, w, axis: 100 * e.sum(axis) / w.sum(axis),
        paired=True,
        method="percentile",
        random_state=random,
    ).confidence_interval
    assert bootstrap_interval(errors, words) == pytest.approx(list(expected), abs=0.12)
    assert bootstrap_interval(errors, words) == bootstrap_interval(errors[::-1], words[::-1])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1] * 5, [0] * 5),
        ([1] * 6, [0] * 6),
        ([0, 2, 1, 3, 0, 0, 1, 4, 2], [1, 0, 1, 0, 0, 2, 0, 1, 1]),
        ([0, 1, 0, 0, 0, 0, 0, 0, 0], [3, 0, 2, 2, 4, 1, 1, 5, 2]),
    ],
)
def test_p_value_matches_enumeration(first, second):
    differences = np.subtract(second, first)
    totals = np.array(list(itertools.product([-1, 1], repeat=len(first)))) @ differences
    exact = np.mean(abs(totals) >= abs(differences.sum()))
    result = compare(with_errors([0] * len(first)), with_errors(first), with_errors(second))
    assert result["p_value"] == pytest.approx(exact, abs=0.005)
    assert result["significant"] is bool(exact < 0.05)
    assert result["difference"] == pytest.approx(20 * differences.mean())


def test_speakers_are_the_observations():
    """The second system mends every utterance of three speakers, and spoils those of one."""
    speakers = {str(n): f"s{n // 40}" for n in range(320)}
    first, second = with_errors([1] * 120 + [0] * 200), with_errors([0] * 280 + [1] * 40)
    systems = with_errors([0] * 320), first, second
    assert compare(*systems)["p_value"] < 0.001
    result = compare(*systems, speakers)
    assert result["p_value"] == pytest.approx(stats.binomtest(1, 4).pvalue, abs=0.005)
    assert (result["count"], result["resampled"]) == (8, "speakers")
    assert result["interval"][0] < -5 < 0 < result["interval"][1]
    # Repeating a speaker's utterances adds no evidence.
    once = score(with_errors([0] * 8), with_errors([1] * 3 + [0] * 5))["interval"]
    assert score(*systems[:2], speakers)["interval"] == once
    unnamed = {name: speaker for name, speaker in speakers.items() if speaker != "s0"}
    assert compare(*systems, unnamed) == result


def test_an_interval_over_eight_speakers_covers_the_truth():
    """The plain percentiles cover it about 88 times in 100."""
    random, words = np.random.default_rng(0), np.full(8, 200)
    drawn = (random.binomial(words, random.beta(8, 32, 8)) for _ in range(300))
    intervals = np.array([bootstrap_interval(errors, words) for errors in drawn])
    assert np.mean((intervals[:, 0] < 20) & (intervals[:, 1] > 20)) > 0.91


@pytest.mark.parametrize("voices", [0, 10])
def test_stored_results_over_utterances_are_restated(voices):
    run, plain = make_run(voices=voices), make_run(voices=50).results
    old = copy.deepcopy(run.results)
    for split in ("dev", "test"):
        for part in ("ml", "final", "comparison"):
            old[part][split] |= {"interval": plain[part][split]["interval"]}
            del old[part][split]["unit"], old[part][split]["resampled"]
        old["comparison"][split] |= {
            k: plain["comparison"][split][k] for k in ("p_value", "significant")
        }
    assert upgraded_results(old) == run.results == upgraded_results(run.results)


def test_ties():
    references, first = with_errors([0, 0]), with_errors([2, 0])
    same = {"difference": 0, "interval": [0, 0], "p_value": 1, "significant": False}
    same |= {"unit": "utterances", "count": 2, "resampled": "utterances"}
    assert compare(references, first, first) == same
    assert compare(references, first, with_errors([0, 2])) == same | {"interval": [-40, 40]}


def test_many_utterances_in_little_memory():
    references = with_errors([0] * 100_000)
    first = with_errors([1] * 1000 + [0] * 99_000)
    second = with_errors([0] * 99_060 + [1] * 940)
    tracemalloc.start()
    result = compare(references, first, second)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert result["p_value"] == pytest.approx(stats.binomtest(940, 1940).pvalue, abs=0.005)
