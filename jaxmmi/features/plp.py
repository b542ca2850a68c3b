"""Mel-frequency perceptual linear prediction, as Kaldi's `compute-plp-feats --use-energy=false`."""

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxmmi.features.mfcc import CEPSTRA, lifter, mel_centres, mel_energies


def plp(
    samples: Float[np.ndarray, " samples"], rate: int, dither: float = 1.0
) -> Float[np.ndarray, "frames 13"]:
    """The cepstra of an all-pole model of each frame's loudness in the mel bands."""
    energies = mel_energies(samples, rate, dither).astype(float)
    loudness = np.cbrt(energies * _equal_loudness(mel_centres(rate)))
    spectrum = np.pad(loudness, [(0, 0), (1, 1)], "edge")  # out to 0 Hz and to half the rate
    predictor, error = _levinson(scipy.fft.irfft(spectrum).T[:CEPSTRA])
    cepstra = np.zeros_like(predictor)
    cepstra[0] = np.log(error)
    for n in range(1, CEPSTRA):
        earlier = np.arange(1, n) @ (cepstra[1:n] * predictor[n - 1 : 0 : -1])
        cepstra[n] = -predictor[n] - earlier / n
    return np.ascontiguousarray(cepstra.T * lifter(), np.float32)


def _equal_loudness(hertz: Float[np.ndarray, " bands"]) -> Float[np.ndarray, " bands"]:
    """Hermansky's curve of the ear's sensitivity."""
    square = hertz**2
    return (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6)


def _levinson(
    correlation: Float[np.ndarray, "lags frames"],
) -> tuple[Float[np.ndarray, "lags frames"], Float[np.ndarray, " frames"]]:
    """The coefficients of A(z) = 1 + a₁/z + ..., and the power that they leave unpredicted."""
    predictor, error = np.zeros_like(correlation), correlation[0].copy()
    predictor[0] = 1
    for order in range(1, len(correlation)):
        reflection = -(predictor[:order] * correlation[order:0:-1]).sum(axis=0) / error
        predictor[1 : order + 1] += reflection * predictor[order - 1 :: -1]
        error *= 1 - reflection**2
    return predictor, error
