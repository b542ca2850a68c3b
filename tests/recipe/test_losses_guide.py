"""The manual's way from audio to a word error rate with a user's own network."""

import numpy as np
import pytest
from manual import examples

from jaxmmi import InputError


def test_the_guide_runs_and_its_network_recognises_words(corpus, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"corpus": corpus, "run": finished, "recording": min(corpus.glob("test/*/*/*.wav"))}
    exec("\n".join(examples("losses.md")), names)
    assert 0 <= names["history"][-1] < names["history"][0] / 5
    assert names["wer"] < 30
    assert names["ranked"][0].words == names["heard"].words == names["aligned"].words

    trained, frames = names["trained"], names["frames"]
    expected = trained.transcribe(frames)
    assert names["again"].words == expected.words != []
    np.testing.assert_allclose(names["again"].times, expected.times)
    np.testing.assert_equal(names["states"], trained.align(frames, expected.words).states)
    with pytest.raises(InputError, match=r"as \[frames, 80\]"):
        names["given"].transcribe(frames)
