import kaldi_native_fbank as knf
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from kaldi_frames import kaldi_frames

from jaxmmi.speech.features.cepstra import plp


def band_energies(samples, rate):
    options = knf.FbankOptions()
    options.use_log_fbank = False
    return kaldi_frames(knf.OnlineFbank, options, samples, rate)


def from_the_definition(energies, rate):
    """Solves the normal equations outright, and takes the cepstrum of the model's spectrum."""
    mels = np.linspace(1127 * np.log(1 + 20 / 700), 1127 * np.log(1 + rate / 1400), 25)[1:-1]
    square = (700 * (np.exp(mels / 1127) - 1)) ** 2
    weights = square**2 * (square + 1.44e6) / ((square + 1.6e5) ** 2 * (square + 9.61e6))
    loudness = (energies * weights)[[0, *range(23), 22]] ** (1 / 3)
    angles = np.linspace(0, np.pi, 25)
    lags = np.trapezoid(loudness * np.cos(np.arange(13)[:, None] * angles), angles) / np.pi
    weights = np.linalg.solve(scipy.linalg.toeplitz(lags[:-1]), lags[1:])
    spectrum = (lags[0] - weights @ lags[1:]) / np.abs(np.fft.rfft([1, *-weights], 4096)) ** 2
    return np.fft.irfft(np.log(spectrum))[:13] * (1 + 11 * np.sin(np.pi * np.arange(13) / 22))


@pytest.mark.parametrize("rate", [8000, 16000])
def test_a_resonance_agrees_with_the_definition(rate):
    noise = np.random.default_rng(0).normal(0, 0.01, rate // 4)
    samples = scipy.signal.lfilter([1], [1, -1.4, 0.9], noise).astype(np.float32)
    expected = [from_the_definition(frame, rate) for frame in band_energies(samples, rate)]
    np.testing.assert_allclose(plp(samples, rate, dither=0), expected, atol=5e-4)


@pytest.mark.parametrize("dither", [0, 1])
@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (400, 1), (800, 3)])
def test_digital_silence_and_short_signals(samples, frames, dither):
    features = plp(np.zeros(samples, np.float32), 16000, dither)
    assert features.shape == (frames, 13) and features.dtype == np.float32
    assert np.isfinite(features).all()
