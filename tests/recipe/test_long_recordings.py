"""Searching a window at a time, against one search of the whole recording."""

import numpy as np
import pytest

import jaxmmi
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.lattices.lattice import best_scores
from jaxmmi.speech.lattices.paths import best_words
from jaxmmi.speech.recognition import windows
from jaxmmi.speech.scoring import count_errors
from jaxmmi.speech.search import searcher
from jaxmmi.speech.search.acoustics import Scorer


@pytest.fixture(scope="module")
def speech(corpus, finished):
    """A system, a minute or more of speech, and the words of each of its sentences."""
    system, sentences = jaxmmi.load(finished), read_corpus(corpus, False).train[:40]
    features = np.vstack([system.features(each.audio) for each in sentences])
    assert len(features) > windows.WHOLE + windows.WINDOW
    return system, features, [list(each.words) for each in sentences]


def test_windows_find_what_one_search_does(speech, monkeypatch):
    system, features, sentences = speech
    words, lengths, score = sum(sentences, []), [], Scorer.__call__
    monkeypatch.setattr(Scorer, "__call__", lambda *x: lengths.append(len(x[1])) or score(*x))
    monkeypatch.setattr(searcher, "_LARGE_GRAPH", 1 << 10)  # so that it is emptied on the way
    heard, aligned = system.transcribe(features), system.align(features, words)
    assert max(lengths) == windows.WINDOW and sum(lengths) < 2 * 1.4 * len(features)

    monkeypatch.setattr(windows, "WHOLE", len(features))
    assert count_errors(system.transcribe(features).words, heard.words) <= 1
    whole = system.align(features, words)
    assert (whole.states == aligned.states).mean() > 0.98
    assert (np.abs(whole.times - aligned.times) < 0.015).mean() > 0.98

    lattice = heard.lattice
    assert [system.lexicon.words[n] for n in best_words(lattice, system.scales)] == heard.words
    assert lattice.time[-1] == len(features) and (np.diff(lattice.source) >= 0).all()
    assert np.isfinite(best_scores(lattice, lattice.acoustic)).all()
    assert (np.diff(heard.times.ravel()) >= 0).all() and heard.times[-1, 1] > heard.duration - 1


def test_a_minute_of_silence_is_crossed(speech):
    system, features, sentences = speech
    words = sum(sentences, [])
    plain = system.align(features, words)
    padded = np.vstack([np.tile(features[:8], (750, 1)), features])
    np.testing.assert_allclose(system.align(padded, words).times, plain.times + 60, atol=0.1)
    assert system.transcribe(padded).times[0, 0] > 60


def test_alignment_finds_its_place_again_after_a_wrong_stretch(speech):
    system, features, sentences = speech
    right = system.align(features, sum(sentences, []))
    start, unsaid = sum(sentences[:5], []), sum(sentences[30:], [])
    added = system.align(features, start + unsaid + sum(sentences[5:], []))
    lacking = system.align(features, start + sum(sentences[15:], []))
    assert abs((np.diff(added.times) == 0).sum() - len(unsaid)) <= 3
    # With so small a vocabulary, the next few sentences' words also occur in the untold speech.
    for wrong, sentence in ((added, 6), (lacking, 21)):
        after = -sum(map(len, sentences[sentence:]))
        assert (np.abs(wrong.times[after:] - right.times[after:]) < 0.05).mean() > 0.95
    with pytest.raises(jaxmmi.InputError, match="words are found"):
        system.align(features, 20 * right.words)


def test_words_that_sound_like_nothing_known_are_still_placed(speech):
    system, features, sentences = speech
    right = system.align(features, sum(sentences, []))
    start, end = np.rint(100 * right.times[[40, 49], [0, 1]]).astype(int)
    garbled = features.copy()
    garbled[start:end] = features[2000 : 2000 + end - start][::-1]
    found = system.align(garbled, right.words)
    assert (np.diff(found.times) > 0).all() and (np.diff(found.phone_times.ravel()) >= 0).all()
    assert start < 100 * found.worst_time < end
    np.testing.assert_allclose(found.times[52:], right.times[52:], atol=0.1)
