"""Finding training utterances that are copies of held-out ones, by what they sound like.

A copy may be in another container, codec or sample rate, at another level, trimmed or padded, so
bytes say nothing. Its cepstra, though, move as the original's do from frame to frame, down to the
chance detail that the same speaker saying the same words never repeats. A short window around each
loud peak proposes pairs and their offset in time, and the frames that they then share decide.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # it imports `ndimage` on first use
from jaxtyping import Float, Int

from jaxmmi.errors import InputError
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.utterances import Corpus, Skipped, Utterance

Cepstra = Float[np.ndarray, "frames cepstra"]
Reader = Callable[[Utterance], Cepstra | None]
"""Gives an utterance's cepstra, with the energy first, or None if they cannot be read."""

_CEPSTRA = 13
_SMOOTHED = 5  # frames
_PEAKS_APART = 20  # frames
_WINDOW = np.arange(-12, 13, 3)  # the frames of a peak's signature
_SIMILAR = 0.7  # the least cosine of two signatures that is worth a closer look
_SAME = 0.6  # the least mean cosine of two copies' changes from frame to frame
_STEP = 2  # frames over which a change is taken, so that half a frame's offset matters little
_FEWEST_SHARED = 30  # frames
_SLACK = 3  # frames by which a broad peak may move in a copy


class _Peaks(NamedTuple):
    frames: Int[np.ndarray, " peaks"]
    signatures: Float[np.ndarray, "peaks size"]  # of unit length


def training_copies(corpus: Corpus, read: Reader) -> list[Skipped]:
    """List the training utterances whose audio is also in the development or test set.

    Two utterances are copies if at least half of the shorter is in the other. Silence, tones and
    steady noise are never copies, as they are no one's speech.
    """
    held = [(split, each) for split in ("test", "dev") for each in getattr(corpus, split)]
    peaks = [_peaks(read(each)) for _, each in held]
    if not any(map(_has_any, peaks)):
        return []
    owners = np.repeat(np.arange(len(held)), [len(each.frames) for each in peaks])
    frames, signatures = (np.concatenate(x) for x in zip(*filter(_has_any, peaks), strict=True))

    def copy_of(utterance: Utterance) -> Skipped | None:
        cepstra = read(utterance)
        if cepstra is None or not _has_any(ours := _peaks(cepstra)):
            return None
        similarity = ours.signatures @ signatures.T
        nearest = similarity.argmax(axis=1)
        close = similarity[np.arange(len(nearest)), nearest] > _SIMILAR
        offsets = ours.frames - frames[nearest]
        for owner, offset in sorted(set(zip(owners[nearest[close]], offsets[close], strict=True))):
            split, original = held[owner]
            theirs = read(original)
            if theirs is not None and _agreement(cepstra, theirs, offset) > _SAME:
                reason = f"its audio is a copy of the {split} utterance {original.id}"
                return Skipped(utterance.id, reason, utterance)
        return None

    return [found for found in in_parallel(copy_of, corpus.train) if found]


def without_copies(corpus: Corpus, copies: Sequence[Skipped]) -> Corpus:
    """Move copies from the training set to the list of what is skipped."""
    names = {each.id for each in copies}
    train = tuple(utterance for utterance in corpus.train if utterance.id not in names)
    if not train:
        raise InputError(f"every training utterance is also held out. For example, {copies[0]}")
    return replace(corpus, train=train, skipped=(*corpus.skipped, *copies))


def _has_any(peaks: _Peaks) -> bool:
    return len(peaks.frames) > 0


def _peaks(cepstra: Cepstra | None) -> _Peaks:
    """Find the loud peaks of an utterance, and the shape of its cepstra around each."""
    if cepstra is None or len(cepstra) < _FEWEST_SHARED or not _is_like_speech(cepstra[:, 0]):
        return _Peaks(np.zeros(0, int), np.zeros((0, 0), np.float32))
    smooth = scipy.ndimage.uniform_filter1d(cepstra[:, :_CEPSTRA], _SMOOTHED, 0, mode="nearest")
    energy = smooth[:, 0]
    highest = scipy.ndimage.maximum_filter1d(energy, 2 * _PEAKS_APART + 1, mode="nearest")
    frames = np.flatnonzero((energy == highest) & (energy > np.median(energy)))
    windows = smooth[np.clip(frames[:, None] + _WINDOW, 0, len(smooth) - 1)]
    # Without its mean, a window is the same at any level and through any steady filter.
    windows -= windows.mean(axis=1, keepdims=True)
    windows /= np.maximum(windows.std(axis=1, keepdims=True), 1e-6)
    return _Peaks(frames, _unit(windows.reshape(len(frames), windows[:1].size or 1)))


def _is_like_speech(energy: Float[np.ndarray, " frames"]) -> bool:
    """Tell whether energy rises and falls smoothly, where that of a steady sound only flickers."""
    return bool(np.diff(energy).var() < energy.var() / 2)


def _agreement(first: Cepstra, second: Cepstra, offset: int) -> float:
    """Compute how alike two utterances' changes are, if `second` starts about `offset` frames in.

    It is the mean cosine over the louder half of the frames that they share, since codecs discard
    the detail of quiet ones.
    """
    least = max(min(len(first), len(second)) / 2, _FEWEST_SHARED)
    start, end = max(offset, 0), min(len(first), len(second) + offset)
    if end - start + _SLACK < least:
        return 0.0
    ours = _changes(first, slice(start, end))
    theirs = _changes(second, slice(start - offset, end - offset))
    loud = start + np.flatnonzero(first[start:end, 0] >= np.median(first[start:end, 0]))
    loud = loud[loud < len(ours)]
    partners = (loud - offset + np.arange(-_SLACK, _SLACK + 1)[:, None]).clip(0, len(theirs) - 1)
    return float(np.einsum("fc,sfc->s", ours[loud], theirs[partners]).max()) / max(len(loud), 1)


def _changes(cepstra: Cepstra, shared: slice) -> Float[np.ndarray, "changes cepstra"]:
    """Give the direction of each frame's change, with each cepstrum scaled by its `shared` part."""
    changes = cepstra[_STEP:, :_CEPSTRA] - cepstra[:-_STEP, :_CEPSTRA]
    return _unit(changes / np.maximum(changes[shared].std(axis=0), 1e-6))


def _unit(rows: Float[np.ndarray, "*rows size"]) -> Float[np.ndarray, "*rows size"]:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-6)
