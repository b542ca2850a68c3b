"""MFCCs, mel-frequency PLP and filterbank energies, equal to Kaldi's with `--use-energy=false`."""

from functools import cache

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

FRAME_MS = 25
SHIFT_MS = 10
CEPSTRA = 13

MEL_BINS = 23
FBANK_BINS = 40
_LOWEST_HZ = 20.0
_LIFTER = 22
_PREEMPHASIS = 0.97
_INT16_SCALE = 32768
_BLOCK = 128  # frames at a time, so that their spectra stay in the processor's cache


def mfcc(
    samples: Float[np.ndarray, " samples"], rate: int, dither: float = 1.0
) -> Float[np.ndarray, "frames 13"]:
    """The cepstra of samples in [-1, 1], in float32, for each frame that fits whole.

    `dither` is the deviation of added noise in 16-bit steps. The noise is the same on every call.
    """
    log_energies = np.log(mel_energies(samples, rate, dither))
    return scipy.fft.dct(log_energies, norm="ortho")[:, :CEPSTRA] * lifter()


def fbank(
    samples: Float[np.ndarray, " samples"], rate: int, dither: float = 1.0
) -> Float[np.ndarray, "frames 40"]:
    """The log energies in 40 mel bands. The arguments are those of `mfcc`."""
    return np.log(mel_energies(samples, rate, dither, FBANK_BINS))


def frequency_warps(
    factors: Float[np.ndarray, " warps"], rate: int
) -> Float[np.ndarray, "warps 40 40"]:
    """Make the matrices that turn `fbank`'s frames into those with every frequency so much higher.

    They read the spectrum between the bands from its cosine series, since straight lines would
    blur it. Beyond the outer bands it is taken to be flat.
    """
    centres, step = _mel_grid(rate, FBANK_BINS)
    source = np.log1p(np.expm1(centres) / factors[:, None])
    band = ((source - centres[0]) / step).clip(0, FBANK_BINS - 1)
    cosines = np.cos(np.pi / FBANK_BINS * np.arange(FBANK_BINS)[:, None] * (band[:, None] + 0.5))
    return scipy.fft.idct(cosines, axis=1).astype(np.float32) * 2


def lifter() -> Float[np.ndarray, " 13"]:
    return 1 + _LIFTER / 2 * np.sin(np.pi * np.arange(CEPSTRA, dtype=np.float32) / _LIFTER)


def count_frames(seconds: float) -> int:
    return max((round(1e6 * seconds) - 1000 * FRAME_MS) // (1000 * SHIFT_MS) + 1, 0)


def mel_energies(
    samples: Float[np.ndarray, " samples"], rate: int, dither: float, bins: int = MEL_BINS
) -> Float[np.ndarray, "frames bins"]:
    length, shift = rate * FRAME_MS // 1000, rate * SHIFT_MS // 1000
    if len(samples) < length:
        return np.zeros((0, bins), np.float32)
    signal = np.asarray(samples, np.float32) * _INT16_SCALE
    if dither:
        signal += dither * np.resize(_noise(), len(signal))

    # Kaldi centres and pre-emphasises each frame. Both are linear, and the window is 0 at the one
    # sample with no predecessor, so the signal is filtered once and each frame's offset removed.
    offsets = sliding_window_view(signal, length)[::shift].mean(axis=1) * (1 - _PREEMPHASIS)
    signal[1:] -= _PREEMPHASIS * signal[:-1]
    frames = sliding_window_view(signal, length)[::shift]

    size = 1 << (length - 1).bit_length()
    window, filters = _povey_window(length), _mel_filters(rate, size, bins)
    padded = np.zeros((_BLOCK, size), np.float32)
    energies = np.empty((len(frames), bins), np.float32)
    for start in range(0, len(frames), _BLOCK):
        block = slice(start, start + _BLOCK)
        count = len(frames[block])
        np.multiply(frames[block] - offsets[block, None], window, out=padded[:count, :length])
        spectrum = scipy.fft.rfft(padded[:count])
        energies[block] = (spectrum.real**2 + spectrum.imag**2) @ filters
    return np.maximum(energies, np.finfo(np.float32).eps)


@cache
def _noise() -> Float[np.ndarray, " period"]:
    """Drawing fresh noise would cost as much as the Fourier transforms."""
    return np.random.default_rng(0).standard_normal(65_537, np.float32)


@cache
def _povey_window(length: int) -> Float[np.ndarray, " length"]:
    return (np.hanning(length) ** 0.85).astype(np.float32)


@cache
def _mel_filters(rate: int, size: int, bins: int) -> Float[np.ndarray, "frequencies bins"]:
    """Triangles of equal width on the mel scale, each overlapping half of the next."""
    mels = np.log1p(scipy.fft.rfftfreq(size, 1 / rate) / 700)
    centres, step = _mel_grid(rate, bins)
    return np.maximum(0, 1 - np.abs(mels[:, None] - centres) / step).astype(np.float32)


def mel_centres(rate: int) -> Float[np.ndarray, " 23"]:
    """Give the centre of each mel filter, in hertz."""
    return 700 * np.expm1(_mel_grid(rate, MEL_BINS)[0])


def _mel_grid(rate: int, bins: int) -> tuple[Float[np.ndarray, " bins"], float]:
    lowest, highest = np.log1p(np.array([_LOWEST_HZ, rate / 2]) / 700)
    edges, step = np.linspace(lowest, highest, bins + 2, retstep=True)
    return edges[1:-1], float(step)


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
