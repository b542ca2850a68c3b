"""From a recording or an array to one channel of samples at a model's rate."""

import math
from collections.abc import Iterator
from itertools import combinations, pairwise
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from numpy.typing import ArrayLike
from soundfile import SoundFile

from jaxmmi.errors import InputError
from jaxmmi.speech.files import find_files
from jaxmmi.speech.formats.audio_files import TRUNCATED, Recording, UnsupportedAudio, open_recording
from jaxmmi.speech.utterances import WHOLE, Span

SUFFIXES = (
    *(".wav", ".flac", ".sph", ".nist", ".aiff", ".aif", ".opus", ".ogg", ".mp3"),
    *(".aifc", ".au", ".caf", ".w64", ".oga", ".m4a", ".aac", ".webm", ".mka", ".wma", ".amr"),
    *(".mp4", ".3gp", ".m4v", ".mov", ".mkv", ".avi", ".flv", ".mpg", ".mpeg", ".mts", ".wmv"),
)
"""In the order of preference among copies of one recording."""

MAX_SECONDS = 600
MAX_SAMPLES = 1 << 28  # of one utterance, over all channels

MIXED = -1
"""The `Span.channel` of a recording whose channels the user has asked to have mixed."""

SILENCE = 8 / 32768
"""Samples that span no more than this hold only dither."""

# The length of MPEG audio that is not a plain MP3 file is an estimate from its bit rate.
_MPEG_SHORTFALL = 0.05
_BLOCK = 1 << 21  # samples of a long recording that are read at a time, over all channels
_OVERSHOOT = 0.5  # seconds by which a segment may pass the end of its recording, as in Kaldi
_OPPOSED = -0.5  # the correlation below which a channel is taken to be wired in reverse
_NARROW = 0.85  # of a model's rate, below which audio leaves the highest mel filters empty

# Telling a speaker on each channel from ordinary stereo.
_LEVEL_SECONDS = 0.1  # over which a level is measured; longer than the delay between microphones
_SWING_DB = 18  # by which the balance of two channels must move between their speakers' turns
_FEWEST_FRAMES = 3  # of speech on a channel
_EXCERPTS, _EXCERPT_SECONDS = 10, 30


class AudioInfo(NamedTuple):
    rate: int
    seconds: float
    mixes_unasked: bool = False  # it has several channels, and none has been chosen


def audio_info(path: Path, span: Span = WHOLE, max_seconds: float = MAX_SECONDS) -> AudioInfo:
    """Find a span's rate and length. Damage to its samples shows only when they are read."""
    with open_recording(path, span) as recording:
        rate, count = recording.sound.samplerate, len(_samples(recording, span, path, max_seconds))
        mixes = recording.sound.channels > 1 and span.channel is None
        return AudioInfo(min(rate, span.rate or rate), count / rate, mixes)


def read_audio(path: Path, rate: int, span: Span = WHOLE) -> Float[np.ndarray, " samples"]:
    """Read a span in mono at `rate`, as float32 in [-1, 1]."""
    return np.concatenate(list(read_blocks(path, rate, span, MAX_SECONDS)))


def read_blocks(
    path: Path, rate: int | None, span: Span = WHOLE, max_seconds: float = math.inf
) -> Iterator[Float[np.ndarray, " samples"]]:
    """Read as `read_audio` does, but in blocks if the span is long, to bound the memory.

    With no `rate`, the samples are at the file's own.
    """
    with open_recording(path, span) as recording:
        sound, wanted = recording.sound, _samples(recording, span, path, max_seconds)
        is_long = len(wanted) > MAX_SECONDS * sound.samplerate
        size = _BLOCK // sound.channels if is_long else len(wanted)
        peak = 1.0  # float files may have any scale, and one scale must serve every block
        if is_long and sound.subtype in ("FLOAT", "DOUBLE"):
            blocks = _channels(sound, wanted, size, span.channel, path)
            peak = max(peak, *(np.abs(block).max() for block in blocks))
        blocks = (_mixed(each, peak) for each in _channels(sound, wanted, size, span.channel, path))
        rates = (sound.samplerate, min(span.rate or rate, rate), rate) if rate else ()
        for old, new in pairwise(rates):
            if old != new:
                blocks = _resampled(blocks, old, new, is_long)
        yield from blocks


def mono_samples(samples: ArrayLike, rate: float, model_rate: int) -> Float[np.ndarray, " samples"]:
    """Mix and resample `[samples]` or `[samples, channels]` exactly as a file of them would be."""
    if not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
        raise InputError("expected (samples, rate), with the rate in hertz")
    given = np.asarray(samples)
    is_upright = given.ndim == 1 or (given.ndim == 2 and given.shape[1] < len(given))
    if not (is_upright and given.size and given.dtype.kind in "fi"):
        found = f"{given.dtype} of shape {given.shape}"
        raise InputError(f"expected [samples] or [samples, channels] of audio, not {found}")
    if not np.isfinite(given).all():
        raise InputError("the audio holds NaN or infinite samples")
    channels = given.astype(np.float32, order="C").reshape(len(given), -1)
    # No audio has 64 bits. Such integers come from a Python list, and are scaled by their peak.
    if given.dtype.kind == "i" and given.itemsize < 8:
        channels /= -np.iinfo(given.dtype).min
    if is_narrowband(rate, model_rate):
        raise narrowband_error("the audio", rate, model_rate)
    if channels.shape[1] > 1 and _are_apart(_levels(channels, rate)):
        cause = "the audio has different speech on its channels"
        raise UnsupportedAudio(cause, "give one channel at a time, or their mean")
    mixed = _mixed(channels, 1.0)
    return mixed if rate == model_rate else soxr.resample(mixed, rate, model_rate).clip(-1, 1)


def is_narrowband(rate: float, model_rate: int) -> bool:
    """Whether audio lacks part of the band that a model was trained on."""
    return rate < _NARROW * model_rate


def narrowband_error(what: str, rate: float, model_rate: int) -> UnsupportedAudio:
    cause = (
        f"{what} is sampled at {rate:g} Hz and the model at {model_rate} Hz, "
        "and the missing band would multiply the errors"
    )
    remedy = f"use a model that was trained with features.sample_rate={max(rate, 8000):g}"
    return UnsupportedAudio(cause, remedy)


def has_separate_channels(path: Path, span: Span = WHOLE) -> bool:
    """Whether a span's whole recording has different speech on its channels, as a call does.

    A long recording is judged on excerpts.
    """
    with open_recording(path, span) as (sound, samples):
        size = _EXCERPT_SECONDS * sound.samplerate
        levels = [
            _levels(block, sound.samplerate)
            for start in range(0, samples, max(size, samples // _EXCERPTS))
            for block in _channels(
                sound, range(start, min(start + size, samples)), size, None, path
            )
        ]
    return _are_apart(np.concatenate(levels))


def _levels(
    channels: Float[np.ndarray, "samples channels"], rate: float
) -> Float[np.ndarray, "frames channels"]:
    """Measure each channel's power in decibels, frame by frame."""
    size = max(round(_LEVEL_SECONDS * rate), 1)
    frames = channels[: len(channels) // size * size].reshape(-1, size, channels.shape[1])
    return 10 * np.log10(frames.var(axis=1, dtype=float) + 1e-10)


def _are_apart(levels: Float[np.ndarray, "frames channels"]) -> bool:
    """Whether two channels each have speech at times when the others have little.

    The channels of ordinary stereo rise and fall together, whatever their gains and phases, and a
    channel that holds only noise never rises.
    """
    if not len(levels):
        return False
    floor, peak = np.percentile(levels, [10, 98], axis=0)
    is_speech = levels > np.maximum(floor + 10, peak - 15)
    live = np.flatnonzero((is_speech.sum(axis=0) >= _FEWEST_FRAMES) & (peak > peak.max() - 30))

    def lead(own: int, other: int) -> float:
        return np.percentile((levels[:, own] - levels[:, other])[is_speech[:, own]], 90)

    return any(lead(a, b) + lead(b, a) > _SWING_DB for a, b in combinations(live.tolist(), 2))


def is_silent(path: Path, span: Span = WHOLE) -> bool:
    """Whether a span holds only dither. It reads every sample, so it finds any damage."""
    return bool(max(map(np.ptp, read_blocks(path, None, span))) <= SILENCE)


def find_audio(folder: Path) -> list[Path]:
    """List the recordings in a folder and below it, sorted."""
    return find_files(folder, SUFFIXES)


def _channels(
    sound: SoundFile, wanted: range, size: int, channel: int | None, path: Path
) -> Iterator[Float[np.ndarray, "samples channels"]]:
    """Yield the wanted samples, `size` at a time, and refuse a file that has fewer."""
    if wanted.start or sound.seekable() and sound.tell():
        sound.seek(wanted.start)
    count = 0
    for start in wanted[::size]:
        block = sound.read(min(size, wanted.stop - start), "float32", always_2d=True)
        count += len(block)
        if not np.isfinite(block).all():
            raise InputError("the audio holds NaN or infinite samples", path)
        if len(block):
            yield block if channel in (None, MIXED) else block[:, channel, None]
    if count < len(wanted) * (1 - _MPEG_SHORTFALL if sound.subtype.startswith("MPEG") else 1):
        raise InputError(TRUNCATED, path)


def _resampled(
    blocks: Iterator[Float[np.ndarray, " samples"]], old: int, new: int, are_several: bool
) -> Iterator[Float[np.ndarray, " samples"]]:
    if not are_several:
        yield from (soxr.resample(block, old, new).clip(-1, 1) for block in blocks)
        return
    stream = soxr.ResampleStream(old, new, 1)
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block)).clip(-1, 1)
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True).clip(-1, 1)


def _mixed(
    channels: Float[np.ndarray, "samples channels"], peak: float
) -> Float[np.ndarray, " samples"]:
    """Average the channels. One in opposite phase is inverted first, or they would cancel."""
    if (peak := max(peak, np.abs(channels).max())) > 1:
        channels /= peak
    if channels.shape[1] == 1:
        return channels[:, 0]
    centred = channels - channels.mean(axis=0, dtype=float).astype(np.float32)
    power = np.einsum("sc,sc->c", centred, centred, dtype=float)
    lead = np.argmax(power >= power.max() / 2)
    products = np.einsum("s,sc->c", centred[:, lead], centred, dtype=float)
    channels[:, products < _OPPOSED * np.sqrt(power[lead] * power)] *= -1
    return channels.mean(axis=1)


def _samples(recording: Recording, span: Span, path: Path, max_seconds: float) -> range:
    sound = recording.sound
    rate, length = sound.samplerate, recording.samples / sound.samplerate
    if span.channel is not None and not MIXED <= span.channel < sound.channels:
        raise InputError(f"the audio has no channel {span.channel + 1}", path)
    if span.start >= length or length + _OVERSHOOT < span.end < math.inf:
        raise InputError(f"the segment goes past the recording's end, at {length:.2f} s", path)
    samples = range(round(max(span.start, 0) * rate), round(min(max(span.end, 0), length) * rate))
    if not samples:
        raise InputError("the segment is empty", path)
    if (seconds := len(samples) / rate) > max_seconds:
        cause = f"lasts {seconds:.0f} s, over the limit of {max_seconds:.0f} s"
        raise UnsupportedAudio(cause, "cut it into utterances, or list them as segments", path)
    if seconds <= MAX_SECONDS and len(samples) * sound.channels > MAX_SAMPLES:
        cause = f"{sound.channels} channels at {rate} Hz pass the limit of {MAX_SAMPLES:,} samples"
        raise UnsupportedAudio(cause, "convert it to one channel at 16 kHz", path)
    return samples
