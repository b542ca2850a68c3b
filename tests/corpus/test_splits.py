from collections import Counter
from pathlib import Path

import pytest

from jaxmmi.corpus.corpus import Corpus, Utterance
from jaxmmi.corpus.splits import hold_out, limit_hours
from jaxmmi.errors import InputError


def utterances(speakers, each):
    return tuple(
        Utterance(f"{s}-{n}", str(s), Path(), ()) for s in range(speakers) for n in range(each)
    )


def test_seeds_give_disjoint_folds_of_speakers_and_one_test_set():
    everything = utterances(20, 3)
    folds = [hold_out(Corpus(everything), 0.1, seed) for seed in range(9)]
    assert len({fold.test for fold in folds}) == 1
    held = [each for fold in folds for each in fold.dev] + list(folds[0].test)
    assert Counter(held) == Counter(everything)
    for fold in folds:
        speakers = [{each.speaker for each in part} for part in (fold.train, fold.dev, fold.test)]
        assert [len(names) for names in speakers] == [16, 2, 2]
    assert hold_out(Corpus(everything[::-1]), 0.1, 0).dev == folds[0].dev[::-1]


def test_folds_test_each_training_utterance_once():
    everything = utterances(20, 3)
    folds = [hold_out(Corpus(everything, test=utterances(1, 1)), 0.1, n, 3) for n in range(3)]
    assert Counter(each for fold in folds for each in fold.test) == Counter(everything)
    for fold in folds:
        speakers = [{each.speaker for each in part} for part in (fold.train, fold.dev, fold.test)]
        assert sum(map(len, speakers)) == len(set().union(*speakers)) == 20 and all(speakers)
    with pytest.raises(InputError, match="for 21 folds"):
        hold_out(Corpus(everything), 0.1, 0, 21)


def test_few_speakers_lose_utterances_and_a_given_split_stays():
    corpus = hold_out(Corpus(utterances(2, 10), test=utterances(1, 1)), 0.1, 0)
    assert (len(corpus.train), len(corpus.dev), corpus.test) == (18, 2, utterances(1, 1))
    with pytest.raises(InputError, match="too few"):
        hold_out(Corpus(utterances(1, 2)), 0.1, 0)


def test_a_limit_gives_each_speaker_equal_time():
    everything = utterances(2, 40)
    chosen = limit_hours(everything, [60] * 40 + [180] * 40, 1.0)
    assert Counter(each.speaker for each in chosen) == {"0": 30, "1": 10}
    assert list(chosen) == [each for each in everything if each in chosen]
    assert limit_hours(everything[::-1], [180] * 40 + [60] * 40, 1.0) == chosen[::-1]
    assert limit_hours(everything, [1] * 80, 1.0) == everything
