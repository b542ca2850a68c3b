"""What loudness adds to a forced alignment: where the pauses are, and where words beside them end.

An HMM's boundary with silence lies outside the word. Deltas and splicing let a frame see a word
40 ms before it starts. At its end, training gives the fading voice and the room's echo to the last
phone, since they are unlike silence. So those boundaries are moved in to where the sound is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.features.pauses import find_activity

_PROBE_FRAMES, _PROBE_MEMORY = 1500, 0.9
# These two were chosen on training and development speakers, against the waveforms' energy.
_FADED = 15.0  # decibels below a phone's peak
_ABOVE_PAUSE = 0.4  # of the way from the pause's level to that peak, in a noisy recording
_SHORTEST_PAUSE, _SHORTEST_PHONE, _PAUSE_FRAMES = 5, 3, 20


class Loudness(NamedTuple):
    """Each frame's level in decibels, and whether it lies well within a pause."""

    level: Float[np.ndarray, " frames"]
    pause: Bool[np.ndarray, " frames"]


class LevelMeter:
    """Finds loudness from finished features. A user's own features have one level throughout.

    The front end is linear, so a least-squares fit to what it makes of random cepstra undoes it:
    exactly with deltas, and to about 2 dB after LDA and a speaker's transform.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        if not front_end.takes_features:
            steps = np.random.default_rng(0).standard_normal((_PROBE_FRAMES, front_end.dim))
            memory = _PROBE_MEMORY ** np.arange(50)  # as speech changes slowly
            cepstra = np.apply_along_axis(np.convolve, 0, steps, memory).astype(np.float32)
            features = front_end(cepstra, front_end.prior_mean)
            inputs = np.column_stack([features, np.ones(len(features))])
            self._inverse = np.linalg.lstsq(inputs, cepstra, rcond=1e-6)[0].astype(np.float32)

    def __call__(self, features: Float[np.ndarray, "frames dim"]) -> Loudness:
        front_end = self._front_end
        if front_end.takes_features:
            return Loudness(np.zeros(len(features)), np.zeros(len(features), bool))
        cepstra = features @ self._inverse[:-1] + self._inverse[-1]
        activity = find_activity(cepstra, front_end.kind, front_end.sample_rate)
        return Loudness(activity.level, activity.pause > 0)


def trimmed_at_pauses(
    phones: Int[np.ndarray, "phones 2"], level: Float[np.ndarray, " frames"]
) -> Int[np.ndarray, "phones 2"]:
    """Take the quiet frames off each phone's start or end, where that borders a pause."""
    phones = phones.copy()
    gaps = np.r_[0, phones.ravel(), len(level)].reshape(-1, 2)
    for number in np.flatnonzero(gaps[:, 1] - gaps[:, 0] >= _SHORTEST_PAUSE):
        pause = level[slice(*gaps[number])]
        if number > 0:
            own = level[slice(*phones[number - 1])]
            phones[number - 1, 1] -= _quiet_frames(own[::-1], pause[:_PAUSE_FRAMES])
        if number < len(phones):
            own = level[slice(*phones[number])]
            phones[number, 0] += _quiet_frames(own, pause[-_PAUSE_FRAMES:])
    return phones


def _quiet_frames(phone: Float[np.ndarray, " frames"], pause: Float[np.ndarray, " near"]) -> int:
    """Count the frames at the start of `phone` that are far below its peak, or like the pause."""
    if len(phone) <= _SHORTEST_PHONE:
        return 0
    peak, floor = phone.max(), np.median(pause)
    threshold = max(peak - _FADED, floor + _ABOVE_PAUSE * (peak - floor))
    return min(int(np.argmax(phone >= threshold)), len(phone) - _SHORTEST_PHONE)
