"""Finding music, so that decoding invents no words for it.

Notes hold their pitch, so the peaks of music's spectrum stay in place, where a voice's glide. And
its loudness and timbre swing less at the rate of syllables. Both must hold, since noise also
flattens the swing of speech, and a hum also has steady peaks. The limits lean towards speech.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy  # it imports `fft` and `ndimage` on first use
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmmi.speech.features.cepstra import SHIFT_MS
from jaxmmi.speech.features.pauses import band_levels, widened

Samples = Callable[[], Iterable[Float[np.ndarray, " samples"]]]
"""Reads a recording in blocks."""

_MOST_SWING = 6.0  # decibels
_LEAST_TONALITY, _EDGE_TONALITY = 0.45, 0.3  # correlations
_SPAN = 501  # frames over which both are averaged; a shorter recording has too few to tell by
_EDGE_SPAN = 45
_SYLLABLE = 7, 51  # frames: the shortest and longest swings that count
_STEP = 5  # frames between spectra
_LAG = 3  # spectra between those that are compared
_WINDOW_SECONDS = 0.128
_BINS = slice(12, 400)  # about 100 to 3,100 Hz
_ENVELOPE_BINS = 31
_BLOCK = 512  # spectra at a time


def find_music(
    cepstra: Float[np.ndarray, "frames 13"], kind: str, rate: int, samples: Samples
) -> Bool[np.ndarray, " frames"]:
    """The frames that hold music alone. Clean speech is told without reading its `samples`."""
    bands, mean = band_levels(cepstra, kind), scipy.ndimage.uniform_filter1d
    swing = (mean(bands, _SYLLABLE[0]) - mean(bands, _SYLLABLE[1])) ** 2
    is_flat = mean(swing.mean(axis=0), _SPAN) < _MOST_SWING**2
    if len(cepstra) < _SPAN // 2 or not is_flat.any():
        return np.zeros(len(cepstra), bool)
    tonality = np.concatenate([_tonality(block, rate) for block in samples()])

    def averaged(frames: int) -> Float[np.ndarray, " frames"]:
        return np.repeat(mean(tonality, frames // _STEP), _STEP)[: len(cepstra)]

    # So long an average cannot find where music stops, so what it finds is grown to its edges.
    music = is_flat & (averaged(_SPAN) > _LEAST_TONALITY)
    edges = widened(music, _SPAN // 2) & (averaged(_EDGE_SPAN) > _EDGE_TONALITY)
    return scipy.ndimage.binary_propagation(music, mask=music | edges)


def _tonality(samples: Float[np.ndarray, " samples"], rate: int) -> Float[np.ndarray, " spectra"]:
    """The correlation of each spectrum's peaks with those of a later one."""
    length, shift = round(_WINDOW_SECONDS * rate), rate * SHIFT_MS // 1000 * _STEP
    padded = np.pad(samples, (length // 2 + _LAG * shift // 2, length // 2 + _LAG * shift))
    windows = sliding_window_view(padded, length)[::shift]
    found = []
    for start in range(0, len(windows) - _LAG, _BLOCK):
        block = windows[start : start + _BLOCK + _LAG] * np.hanning(length).astype(np.float32)
        spectra = np.log(np.abs(scipy.fft.rfft(block)[:, _BINS]) + 1e-6)
        peaks = np.maximum(spectra - scipy.ndimage.uniform_filter1d(spectra, _ENVELOPE_BINS), 0)
        peaks -= peaks.mean(axis=1, keepdims=True)
        peaks /= np.linalg.norm(peaks, axis=1, keepdims=True) + 1e-3
        found.append((peaks[_LAG:] * peaks[:-_LAG]).sum(axis=1))
    return np.concatenate(found)[: -(-len(samples) // shift)]
