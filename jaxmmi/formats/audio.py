"""Reading recordings."""

import io
import math
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jaxmmi.corpus.corpus import WHOLE, Span
from jaxmmi.errors import InputError, unreadable
from jaxmmi.formats.commands import command_output
from jaxmmi.formats.folders import find_files
from jaxmmi.formats.problems import Unsupported

SUFFIXES = (".wav", ".flac", ".sph", ".nist", ".aiff", ".aif", ".opus", ".ogg", ".mp3")
"""Lossless ones first, which is the order of preference among copies of one recording."""

MAX_SECONDS = 600
MAX_SAMPLES = 1 << 28  # of one utterance, over all channels

# A program that writes WAV to a pipe cannot know the length, and declares about 2 or 4 GB.
_UNKNOWN_WAV_BYTES = 0x7FFF0000
_UNKNOWN_FRAMES = 2**63 - 1
# The length of an MP3 file can be an estimate from its bit rate.
_MP3_SHORTFALL = 0.05
_OVERSHOOT = 0.5  # seconds by which a segment may pass the end of its recording, as in Kaldi


class UnsupportedAudio(Unsupported):
    """A sound recording that has to be converted or cut first."""


class AudioInfo(NamedTuple):
    rate: int
    seconds: float


def audio_info(path: Path, span: Span = WHOLE, thorough: bool = False) -> AudioInfo:
    """What the header says. A `thorough` look also finds what little more reading can."""
    with _open(path, span) as (sound, samples):
        if thorough and sound.subtype in ("FLOAT", "DOUBLE"):
            _read(sound, samples, path)
        elif thorough and sound.format in ("FLAC", "MP3"):
            last = (
                len(samples) - 1 if sound.format == "FLAC" else len(samples) * (1 - _MP3_SHORTFALL)
            )
            _read(sound, samples[int(last) :][:1], path)
        rate = min(sound.samplerate, span.rate or sound.samplerate)
        return AudioInfo(rate, len(samples) / sound.samplerate)


def read_audio(path: Path, rate: int, span: Span = WHOLE) -> Float[np.ndarray, " samples"]:
    """The recording in mono at `rate`, as float32 in [-1, 1]."""
    with _open(path, span) as (sound, wanted):
        channels, own_rate = _read(sound, wanted, path), sound.samplerate
    if span.channel is not None:
        channels = channels[:, span.channel, None]
    if (peak := np.abs(channels).max()) > 1:  # float files may have any scale
        channels /= peak
    samples = channels[:, 0] if channels.shape[1] == 1 else channels.mean(axis=1)
    for next_rate in (min(span.rate or rate, rate), rate):
        if own_rate != next_rate:
            samples, own_rate = soxr.resample(samples, own_rate, next_rate).clip(-1, 1), next_rate
    return samples


def find_audio(folder: Path) -> list[Path]:
    """The recordings in a folder and below it, sorted."""
    return find_files(folder, SUFFIXES)


def is_shorten(header: bytes) -> bool:
    return header.startswith(b"NIST_1A") and b"embedded-shorten" in header


def _read(
    sound: soundfile.SoundFile, wanted: range, path: Path
) -> Float[np.ndarray, "samples channels"]:
    if wanted.start:
        sound.seek(wanted.start)
    channels = sound.read(len(wanted), dtype="float32", always_2d=True)
    if len(channels) < len(wanted) * (1 - _MP3_SHORTFALL if sound.format == "MP3" else 1):
        raise InputError("the audio is truncated", path)
    if not np.isfinite(channels).all():
        raise InputError("the audio holds NaN or infinite samples", path)
    return channels


@contextmanager
def _open(path: Path, span: Span) -> Iterator[tuple[soundfile.SoundFile, range]]:
    """The recording, and the samples of the span."""
    try:
        printed = command_output(span.command, path) if span.command else None
        with path.open("rb") if printed is None else io.BytesIO(printed) as file:
            header = file.read(1024)
        if not header:
            raise InputError("the audio file is empty", path)
        _refuse_shorten(header, path)
        # As bytes, a name need not be valid in any encoding.
        source = os.fsencode(path) if printed is None else io.BytesIO(printed)
        with soundfile.SoundFile(source) as sound:
            _check_length(sound, header, path)
            yield sound, _samples(sound, span, path)
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError("the audio file is missing", path) from error
    except OSError as error:
        raise unreadable(path, error) from error
    except soundfile.LibsndfileError as error:
        cause = f"is truncated, damaged or not audio ({error.error_string.rstrip('.')})"
        raise InputError(cause, path) from error
    except TypeError as error:  # soundfile asks for the rate of a file named .raw
        raise InputError("is raw audio, with no header to give its rate", path) from error


def _refuse_shorten(header: bytes, path: Path) -> None:
    if is_shorten(header):
        converted = path.with_suffix(".pcm.wav" if path.suffix.lower() == ".wav" else ".wav")
        command = shlex.join(["sph2pipe", "-f", "wav", str(path), str(converted)])
        raise UnsupportedAudio("is shorten-compressed SPHERE", f"convert it with: {command}", path)


def _check_length(sound: soundfile.SoundFile, header: bytes, path: Path) -> None:
    if _is_truncated(sound, header):
        raise InputError("the audio is truncated", path)
    if sound.frames == 0:
        raise InputError("the audio is empty", path)
    if sound.frames == _UNKNOWN_FRAMES:
        raise InputError("the audio is truncated, or its header gives no length", path)


def _samples(sound: soundfile.SoundFile, span: Span, path: Path) -> range:
    rate, length = sound.samplerate, sound.frames / sound.samplerate
    if span.channel is not None and not 0 <= span.channel < sound.channels:
        raise InputError(f"the audio has no channel {span.channel + 1}", path)
    if span.start >= length or length + _OVERSHOOT < span.end < math.inf:
        raise InputError(f"the segment goes past the recording's end, at {length:.2f} s", path)
    samples = range(round(max(span.start, 0) * rate), round(min(max(span.end, 0), length) * rate))
    if not samples:
        raise InputError("the segment is empty", path)
    if (seconds := len(samples) / rate) > MAX_SECONDS:
        cause = f"lasts {seconds:.0f} s, over the limit of {MAX_SECONDS} s"
        raise UnsupportedAudio(cause, "cut it into utterances, or list them as segments", path)
    if len(samples) * sound.channels > MAX_SAMPLES:
        cause = f"{sound.channels} channels at {rate} Hz pass the limit of {MAX_SAMPLES:,} samples"
        raise UnsupportedAudio(cause, "convert it to one channel at 16 kHz", path)
    return samples


def _is_truncated(sound: soundfile.SoundFile, header: bytes) -> bool:
    """libsndfile reads whatever is left of a cut file, and at most notes the fact in its log."""
    if sound.format == "NIST":
        declared = re.search(rb"sample_count -i (\d+)", header)
        return declared is not None and sound.frames < int(declared[1])
    if sound.format == "OGG":
        return re.search(r"(?i)lacks an end.of.stream|junk after", sound.extra_info) is not None
    sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
    return sizes is not None and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_WAV_BYTES
