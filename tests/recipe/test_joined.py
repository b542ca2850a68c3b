"""Joining single words into strings, with tones for words."""

from collections import Counter

import numpy as np
import pytest
import soundfile

from experiments import joined
from jaxmmi import stages

PITCHES = {"low": 500, "very high": 2000}


@pytest.fixture
def words(tmp_path):
    for word, pitch in PITCHES.items():
        (folder := tmp_path / "words" / word).mkdir(parents=True)
        tone = 0.1 * np.sin(2 * np.pi * pitch * np.arange(3200) / joined.RATE)
        for name in (f"{speaker}_NO_{n}.wav" for speaker in "ab" for n in range(6)):
            soundfile.write(folder / name, np.pad(tone, 6400), joined.RATE)
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).uniform(-1, 1, 999), 16000)
    return tmp_path / "words"


def test_strings_say_their_transcripts_and_noise_has_its_level(words, tmp_path):
    joined.main([str(words), "--out", str(tmp_path / "clean")])
    joined.main([str(words), "--out", str(tmp_path / "noisy"), "--noise", f"{tmp_path}/hiss.wav"])
    clean, noisy = (stages.read_corpus(tmp_path / name).train for name in ("clean", "noisy"))
    assert set(Counter((x.speaker, word) for x in clean for word in x.words).values()) == {6}
    for plain, mixed in zip(clean, noisy, strict=True):
        speech, both = joined.read(plain.audio), joined.read(mixed.audio)
        assert np.square(speech).sum() / np.square(both - speech).sum() == pytest.approx(10, 0.01)
        assert len(speech) == 16000 + 4800 * (len(plain.words) - 1)
        for place, word in enumerate(plain.words):
            spectrum = np.abs(np.fft.rfft(speech[6400 + 4800 * place :][:3200]))
            assert 5 * spectrum.argmax() == PITCHES[word.replace("_", " ")]
