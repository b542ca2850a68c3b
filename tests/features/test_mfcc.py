import kaldi_native_fbank as knf
import numpy as np
import pytest
import scipy.signal
from kaldi_frames import kaldi_frames

from jaxmmi.speech.features.cepstra import fbank, frequency_warps, mfcc
from jaxmmi.speech.features.projection import add_deltas
from jaxmmi.speech.formats.audio import read_audio


def kaldi_mfcc(samples, rate):
    return kaldi_frames(knf.OnlineMfcc, knf.MfccOptions(), samples, rate)


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_noise_with_an_offset_agrees_with_kaldi(rate):
    samples = np.random.default_rng(0).normal(0.1, 0.05, 2 * rate).astype(np.float32)
    np.testing.assert_allclose(mfcc(samples, rate, dither=0), kaldi_mfcc(samples, rate), atol=2e-3)


def test_speech_agrees_with_kaldi(shared):
    samples = read_audio(shared / "corpora/an4/wav/an4test_clstk/fcaw/an406-fcaw-b.flac", 16000)
    np.testing.assert_allclose(mfcc(samples, 16000, 0), kaldi_mfcc(samples, 16000), atol=2e-3)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_filterbank_energies_agree_with_kaldi(rate):
    samples = np.random.default_rng(0).normal(0.1, 0.05, rate).astype(np.float32)
    expected = kaldi_frames(knf.OnlineFbank, knf.FbankOptions(), samples, rate, bins=40)
    np.testing.assert_allclose(fbank(samples, rate, dither=0), expected, atol=2e-3)


@pytest.mark.parametrize("speed", [0.9, 1.15])
def test_a_warp_moves_the_spectrum_as_playing_at_another_speed_does(shared, speed):
    samples = read_audio(shared / "corpora/an4/wav/an4test_clstk/fcaw/an406-fcaw-b.flac", 16000)
    played = fbank(scipy.signal.resample_poly(samples, 100, round(100 * speed)), 16000)[2:-2]
    same_times = np.rint((np.arange(len(played)) + 3.25) * speed - 1.25).astype(int)
    own = fbank(samples, 16000)[same_times]
    unchanged, warped = own @ frequency_warps(np.array([1, speed]), 16000)
    np.testing.assert_allclose(unchanged, own, atol=1e-4)
    before, after = ((each - played)[:, :36].var(axis=0).mean() for each in (own, warped))
    assert after < before / 3


def test_digital_silence_varies_but_repeats():
    silence = np.zeros(8000, np.float32)
    features = mfcc(silence, 16000)
    assert features.dtype == np.float32 and features.std(axis=0).min() > 0.1
    np.testing.assert_array_equal(features, mfcc(silence, 16000))


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (399, 0), (400, 1), (560, 2)])
def test_short_signals(samples, frames):
    assert add_deltas(mfcc(np.zeros(samples, np.float32), 16000)).shape == (frames, 39)


def test_deltas_are_the_derivatives_of_a_parabola():
    time = np.arange(12, dtype=np.float32)
    features = add_deltas(time[:, None] ** 2)
    assert features.dtype == np.float32
    np.testing.assert_allclose(features[4:-4], [[t * t, 2 * t, 2] for t in time[4:-4]])
    assert features[0, 1] == pytest.approx((1 + 2 * 4) / 10)
