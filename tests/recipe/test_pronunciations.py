"""Pronunciation and silence probabilities: their formulas, and a run that uses them."""

import math

import numpy as np
import pytest
from command_line import TINY, jaxmmi, metrics
from manual import examples

from jaxmmi import load
from jaxmmi.arrays import NONE
from jaxmmi.speech.datasets.pronunciations import (
    aligned_tokens,
    estimate_pronunciations,
    estimate_silences,
)
from jaxmmi.speech.language.lexicon import build_lexicon
from jaxmmi.speech.search.alignment import Alignment

# The phones are SIL, a and b. C begins with silence.
LEXICON = build_lexicon(
    {
        "A": {("a",): 0.0, ("a", "b"): 0.0},
        "B": {("b",): 0.0, ("b", "a"): math.log(0.25)},
        "C": {("SIL", "b"): 0.0},
    }
)
TOKENS = [(0, (1,), False)] * 7 + [(0, (1, 2), True)] * 3 + [(2, (2,), False)] * 2


def test_an_alignment_gives_each_words_phones_and_the_silence_after_it():
    phones = [0, 1, 2, NONE, 2, 0, 1, 0]
    positions = [0, 1, 2, NONE, 3, 0, 3, 0]
    context = np.column_stack([phones, phones, phones, positions])
    tokens = [(0, (1, 2), False), (1, (2,), True), (0, (1,), True)]
    assert aligned_tokens([0, 1, 0], Alignment(context, None, None)) == tokens
    assert aligned_tokens([0, 1, 0], Alignment(context[1:-1], None, None))[2] == (0, (1,), False)
    assert aligned_tokens([], Alignment(context[:1], None, None)) == []


def test_pronunciations_follow_their_counts_and_unseen_words_keep_their_own():
    entries = estimate_pronunciations(LEXICON, TOKENS).pronunciations
    assert np.exp([each.log_probability for each in entries]) == pytest.approx([1, 0.5, 1, 0.25, 1])


def test_silences_follow_their_counts_and_unseen_words_get_the_overall_rate():
    found = np.array(
        [e.silence_probability for e in estimate_silences(LEXICON, TOKENS).pronunciations]
    )
    overall = 4 / 14
    exact = np.array([2 * overall / 9, (3 + 2 * overall) / 5, overall, overall, 2 * overall / 4])
    assert np.log(found / (1 - found)) == pytest.approx(np.log(exact / (1 - exact)), abs=0.25)


def test_the_page_example_runs():
    names = {"lexicon": LEXICON}
    exec(examples("inputs.md", "Words")[0], names)
    assert names["lexicon"].pronunciations[1].log_probability == pytest.approx(math.log(0.5))


def test_a_run_trains_decodes_and_exports_with_them(corpus, finished, tmp_path):
    run, settings = tmp_path / "run", (*TINY, "train.iterations=1")
    wanted = "data.pronunciation_probabilities=true", "data.silence_probabilities=true"
    assert (
        jaxmmi("train", "--corpus", corpus, "--out", run, "--from", finished, *settings, *wanted)
        == 0
    )
    assert metrics(run, "ml") == metrics(finished, "ml")
    ours, plain = (metrics(each, "discriminative")[0]["objective"] for each in (run, finished))
    assert ours != plain

    system = load(run)
    silences = [entry.silence_probability for entry in system.lexicon.pronunciations]
    assert 0.1 < np.median(silences) < 0.6
    assert {entry.silence_probability for entry in load(finished).lexicon.pronunciations} == {None}
    heard = system.transcribe(system.features(min((corpus / "test").rglob("*.wav"))))
    assert heard.lattice.pronunciation.min() < 0

    assert jaxmmi("export", "--model", run, "--format", "htk", "--out", tmp_path / "htk") == 0
    lines = [line.split() for line in (tmp_path / "htk/dict.hvite").read_text().splitlines()]
    entry = system.lexicon.pronunciations[0]
    joined, silent = [each for each in lines if each[0] == system.lexicon.words[entry.word]][:2]
    assert (joined[-1], silent[-1]) == ("sp", "sil")
    share = float(silent[1]) / (float(joined[1]) + float(silent[1]))
    assert share == pytest.approx(entry.silence_probability)
