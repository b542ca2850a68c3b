"""Finding speech and pauses, so that the length and kind of a pause do not change the words.

A pause harms recognition in two ways. It drags the cepstral mean, and it may be unlike any silence
that the model was trained on, as digital zeros are. So the mean is taken over speech alone, and a
pause is replaced by the training data's typical silence. Its frames are then all equal, which is
how `outside_pauses` finds them in finished features, for training and the search to pass over.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # it imports `ndimage` on first use
from jaxtyping import Bool, Float, Int

from jaxmmi.speech.features.cepstra import CEPSTRA, FBANK_BINS, MEL_BINS, fbank, lifter, mfcc, plp

ANALYSES = {"mfcc": mfcc, "plp": plp, "fbank": fbank}

_BANDS = 6
# In decibels.
_ABOVE_DITHER = 3.0  # a frame that is quieter holds digital silence
_STEADY = 6.0  # in a steady sound, no band's level varies by more
_UNSTEADY = 15.0  # the same, for a background that lies far below the speech
_QUIET = 10.0  # below the level of the speech
_SPEECH_RANGE = 20.0  # below the level of the speech, at most, for a frame to count in the mean
# In frames.
_SMOOTHING = 9
_EMPTY = 9  # a shorter stretch of digital silence is taken for the closure of a stop
_QUIET_PAUSE = 51  # a steady sound of this length is background if it is quiet
_ANY_PAUSE = 201  # and one of this length always is
_OVERLAP = 2  # frames on each side that share samples with a frame
_SHORTEST_PAUSE = 81  # of background, for it to be replaced
_MARGIN = 10  # of faint background that stays beside speech. A loud hiss would be heard as a word
_FADE = 4  # from there into a pause
_SPAN = 3001  # over which the level of the speech is taken, since it may change in a long recording
KEPT = 6  # at each end of a pause. Multiples of it are cut, so a network's stride keeps its phase

_ROUNDING = 1e-3  # a matrix product may round two equal frames differently


class Activity(NamedTuple):
    """What each frame of a recording holds.

    Attributes:
        speech: Whether it is loud enough to be speech.
        pause: How far to replace it by silence: 1 within a pause, and 0 in speech.
        level: In decibels.
    """

    speech: Bool[np.ndarray, " frames"]
    pause: Float[np.ndarray, " frames"]
    level: Float[np.ndarray, " frames"]


def band_levels(
    cepstra: Float[np.ndarray, "frames 13"], kind: str
) -> Float[np.ndarray, "bands frames"]:
    """The spectrum that the cepstra describe, as the mean decibels in a few bands."""
    return _to_bands(kind) @ cepstra.T


@cache
def _to_bands(kind: str) -> Float[np.ndarray, "bands dim"]:
    if kind == "fbank":
        shares = np.eye(_BANDS).repeat(FBANK_BINS, axis=1).reshape(_BANDS, FBANK_BINS, _BANDS)
        return (10 / np.log(10) * shares.sum(axis=2) / FBANK_BINS).astype(np.float32)
    order, edges = np.arange(CEPSTRA), np.linspace(0, np.pi, 8 * _BANDS + 1)
    cosines = np.cos(np.outer((edges[1:] + edges[:-1]) / 2, order))
    # MFCCs are an orthonormal cosine transform. PLP models the cube root of the power.
    scale = np.where(order, 2.0, 1.0)
    scale = 3 * scale if kind == "plp" else np.sqrt(scale / MEL_BINS)
    bands = cosines.reshape(_BANDS, -1, CEPSTRA).mean(axis=1)
    return (10 / np.log(10) * bands * scale / lifter()).astype(np.float32)


@cache
def _dither_level(kind: str, rate: int) -> float:
    return float(band_levels(ANALYSES[kind](np.zeros(rate, np.float32), rate), kind).mean())


def find_activity(
    cepstra: Float[np.ndarray, "frames 13"],
    kind: str,
    rate: int,
    music: Bool[np.ndarray, " frames"] | bool = False,
) -> Activity:
    """Tell speech from pauses, with no model.

    A pause is digital silence, or a sound whose spectrum holds steady for longer than speech does.
    Neither test, nor the level of the speech, depends on how much of the recording is pause.
    Frames that are known to hold `music` are a pause too.
    """
    bands = band_levels(cepstra, kind)
    level = bands.mean(axis=0)
    is_sound = level > _dither_level(kind, rate) + _ABOVE_DITHER
    empty = _in_long_runs(~is_sound, _EMPTY)
    smooth = scipy.ndimage.uniform_filter1d(bands, _SMOOTHING, mode="reflect")
    swing = _swing(smooth, _QUIET_PAUSE)
    steady, idle = _around(swing < _STEADY, _QUIET_PAUSE), empty | music
    is_brief = np.count_nonzero(~empty) < _QUIET_PAUSE  # a lone vowel may be steady throughout
    if steady.any() and not is_brief:
        idle |= _around(_swing(smooth, _ANY_PAUSE) < _STEADY, _ANY_PAUSE)
    rest = smooth[:, ~widened(idle, _SMOOTHING)]
    if not rest.size or (np.ptp(rest, axis=1).max() < _STEADY and not is_brief):
        return Activity(np.zeros(len(level), bool), np.ones(len(level), np.float32), level)
    changing = ~(idle | steady)  # in loud noise, speech itself may seem steady
    below = _speech_level(level, changing if changing.any() else ~idle) - level
    empty |= widened(empty, _OVERLAP) & (below > _QUIET)
    # The further a sound lies below the speech, the more it may vary and still be background.
    depth = scipy.ndimage.uniform_filter1d(below, _SMOOTHING)
    depth = scipy.ndimage.minimum_filter1d(depth, _QUIET_PAUSE)
    is_background = (depth > _QUIET) & (swing < np.clip(depth - _QUIET / 2, _STEADY, _UNSTEADY))
    idle |= empty | _around(is_background, _QUIET_PAUSE)
    # Weak sounds at a word's edge hide in the background, so short gaps and margins are left alone.
    pause = empty.astype(np.float32)
    if (replaced := _in_long_runs(idle & ~empty, _SHORTEST_PAUSE)).any():
        distance = scipy.ndimage.distance_transform_cdt(replaced | empty)
        distance = distance - _MARGIN * (below > _SPEECH_RANGE)
        pause = np.maximum(pause, np.clip(distance / _FADE, 0, 1))
    return Activity(~idle & (below < _SPEECH_RANGE), pause.astype(np.float32), level)


def loud_frames(cepstra: Float[np.ndarray, "frames cepstra"]) -> Bool[np.ndarray, " frames"]:
    """A rough test for speech, where all that is known is that the first value is a log energy."""
    return cepstra[:, 0] >= np.percentile(cepstra[:, 0], [5, 99]).mean()


def widened(mask: Bool[np.ndarray, " frames"], reach: int) -> Bool[np.ndarray, " frames"]:
    """The frames within `reach` of any that is true."""
    return scipy.ndimage.maximum_filter1d(mask, 2 * reach + 1)


def _in_long_runs(mask: Bool[np.ndarray, " frames"], length: int) -> Bool[np.ndarray, " frames"]:
    """Drop the runs of true values that are shorter than `length`, or half of it at either end."""
    return widened(~widened(~mask, length // 2), length // 2)


def _swing(bands: Float[np.ndarray, "bands frames"], length: int) -> Float[np.ndarray, " frames"]:
    """The most that any band's level varies in the `length` frames around each frame."""
    highest = scipy.ndimage.maximum_filter1d(bands, length)
    return (highest - scipy.ndimage.minimum_filter1d(bands, length)).max(axis=0)


def _around(centres: Bool[np.ndarray, " frames"], length: int) -> Bool[np.ndarray, " frames"]:
    """The frames that went into the `_swing` of any of these."""
    return widened(centres, length // 2 + _SMOOTHING // 2)


def _speech_level(
    level: Float[np.ndarray, " frames"], counted: Bool[np.ndarray, " frames"]
) -> Float[np.ndarray, " frames"]:
    """The mean level of the nearest counted frames, weighted by amplitude so that quiet ones have
    little say."""
    own = level[counted].astype(float)
    weights = 10 ** (own / 20)
    if len(own) <= _SPAN:
        return np.full(len(level), weights @ own / weights.sum())
    sums = scipy.ndimage.uniform_filter1d(np.stack([weights * own, weights]), _SPAN)
    return (sums[0] / sums[1])[np.maximum(np.cumsum(counted) - 1, 0)]


def outside_pauses(frames: Float[np.ndarray, "frames dim"]) -> Int[np.ndarray, " kept"]:
    """The numbers of the frames that remain when the middle is cut from each run of equal ones."""
    is_repeat = np.abs(np.diff(frames[:, 0])) < _ROUNDING  # a quick test that rules out nearly all
    likely = np.flatnonzero(is_repeat)
    is_repeat[likely] = np.abs(frames[likely + 1] - frames[likely]).max(axis=1) < _ROUNDING
    is_kept = np.ones(len(frames), bool)
    for start, end in runs(is_repeat):
        cut = max(end - start - 2 * KEPT, 0) // KEPT * KEPT
        is_kept[start + KEPT : start + KEPT + cut] = False
    return np.flatnonzero(is_kept)


def spans_with_pauses(
    spans: Int[np.ndarray, "spans 2"], kept: Int[np.ndarray, " kept"]
) -> Int[np.ndarray, "spans 2"]:
    """Starts and ends among the `kept` frames, as they are in the whole recording.

    A span that crosses a cut keeps the side that holds its middle, so none stretches over a pause.
    """
    spans = np.minimum(spans, len(kept))
    edges = np.r_[0, np.flatnonzero(np.diff(kept) > 1) + 1, len(kept)]
    side = np.searchsorted(edges[1:-1], spans.sum(axis=1) // 2, "right")[:, None]
    return spans.clip(edges[side], edges[side + 1]) + kept[edges[side]] - edges[side]


def runs(mask: Bool[np.ndarray, " frames"]) -> Int[np.ndarray, "runs 2"]:
    """The start and end of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
