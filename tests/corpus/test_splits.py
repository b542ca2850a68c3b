from collections import Counter
from hashlib import sha256
from pathlib import Path

import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.splits import (
    count_speakers,
    hold_out,
    limit_hours,
    limit_speakers,
    speakers_or_recordings,
)
from jaxmmi.speech.utterances import Corpus, Span, Utterance


def utterances(speakers, each):
    return tuple(
        Utterance(f"{s}-{n}", str(s), Path(f"{s}-{n}"), ())
        for s in range(speakers)
        for n in range(each)
    )


def segments(recordings, speaker=lambda recording, turn: ""):
    """Six turns of each recording. With no speaker, a turn has its ID, as readers give it."""
    return tuple(
        Utterance(f"{r}-{n}", speaker(r, n) or f"{r}-{n}", Path(str(r)), (), Span(n, n + 1, n % 2))
        for r in range(recordings)
        for n in range(6)
    )


def shared(corpus, field):
    parts = [{getattr(u, field) for u in part} for part in (corpus.train, corpus.dev, corpus.test)]
    assert all(parts)
    return sum(map(len, parts)) - len(set().union(*parts))


@pytest.mark.parametrize(
    ("recordings", "speaker", "kind", "shares_speakers"),
    [
        (12, lambda r, n: "", "recordings", False),
        (4, lambda r, n: "", "recordings", False),
        (12, lambda r, n: f"s{r % 2}", "recordings", True),
        (24, lambda r, n: f"pair{r // 4}side{n % 2}", "groups of speakers", False),
        (12, lambda r, n: f"guest{r}" if n % 2 else "host", "recordings", True),
        (20, lambda r, n: f"guest{r}" if n % 2 or r > 9 else "host", "groups of speakers", False),
    ],
)
def test_held_out_sets_take_whole_recordings(recordings, speaker, kind, shares_speakers, caplog):
    caplog.set_level("INFO", "jaxmmi")
    everything = segments(recordings, speaker)
    for seed, folds in [(0, None), (1, None), (2, None), (0, 2), (1, 2)]:
        corpus = hold_out(Corpus(everything), 0.1, seed, folds)
        assert Counter(corpus.utterances) == Counter(everything)
        assert shared(corpus, "audio") == 0
        assert bool(shared(corpus, "speaker")) == shares_speakers
        assert hold_out(Corpus(everything[::-1]), 0.1, seed, folds).dev == corpus.dev[::-1]
    assert all(message.endswith(f"training {kind}") for message in caplog.messages)


@pytest.mark.parametrize(
    "speaker", [lambda r, n: "", lambda r, n: "ann", lambda r, n: f"{r}.{n % 2}"]
)
def test_with_overlap_allowed_the_splits_are_those_of_the_releases(speaker):
    """They held out the first tenth of the speakers, or else of the IDs, in the order of a hash."""
    everything = segments(10, speaker)
    field = "speaker" if len({u.speaker for u in everything}) >= 10 else "id"
    names = sorted(
        {getattr(u, field) for u in everything}, key=lambda x: sha256(x.encode()).digest()
    )
    size = len(names) // 10
    corpus = hold_out(Corpus(everything), 0.1, 0, allow_overlap=True)
    assert {getattr(u, field) for u in corpus.test} == set(names[:size])
    assert {getattr(u, field) for u in corpus.dev} == set(names[size : 2 * size])


def test_nothing_is_held_out_on_request_or_of_too_few_recordings():
    everything = utterances(3, 2)
    assert hold_out(Corpus(everything[:4], test=everything[4:]), 0, 0) == Corpus(everything)
    assert hold_out(Corpus(segments(2)), 0.1, 0) == Corpus(segments(2))
    with pytest.raises(InputError, match=r"too few training recordings \(1\).*held_out=0"):
        hold_out(Corpus(segments(1), test=everything), 0.1, 0)


def test_segments_are_not_speakers():
    unit, groups = speakers_or_recordings(segments(3))
    assert (unit, len(set(groups.values())), count_speakers(segments(3))) == ("recordings", 3, 3)
    assert speakers_or_recordings(segments(3)[::6]) == ("utterances", {})
    assert speakers_or_recordings(utterances(2, 1)) == ("speakers", {"0-0": "0", "1-0": "1"})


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


def test_fewer_speakers_are_whole_nested_and_chosen_by_the_seed():
    corpus = hold_out(Corpus(utterances(30, 2)), 0.1, 0)
    few, more, other = (limit_speakers(corpus, *x) for x in [(6, 0), (12, 0), (6, 1)])
    assert len(few.train) == 12 and count_speakers(few.train) == 6
    assert set(other.train) != set(few.train) < set(more.train) < set(corpus.train)
    assert (few.dev, few.test) == (corpus.dev, corpus.test)
    assert limit_speakers(corpus, None, 0) == corpus
    with pytest.raises(InputError, match="only 24 are left"):
        limit_speakers(corpus, 25, 0)


def test_a_limit_gives_each_speaker_equal_time():
    everything = utterances(2, 40)
    chosen = limit_hours(everything, [60] * 40 + [180] * 40, 1.0)
    assert Counter(each.speaker for each in chosen) == {"0": 30, "1": 10}
    assert list(chosen) == [each for each in everything if each in chosen]
    assert limit_hours(everything[::-1], [180] * 40 + [60] * 40, 1.0) == chosen[::-1]
    assert limit_hours(everything, [1] * 80, 1.0) == everything
