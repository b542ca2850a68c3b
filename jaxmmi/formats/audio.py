"""Reading recordings."""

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

from jaxmmi.errors import InputError
from jaxmmi.formats.folders import find_files

SUFFIXES = (".wav", ".flac", ".sph", ".nist", ".aiff", ".aif", ".opus", ".ogg", ".mp3")
"""Lossless ones first, which is the order of preference among copies of one recording."""

MAX_SECONDS = 600

# A program that writes WAV to a pipe cannot know the length, and declares about 2 or 4 GB.
_UNKNOWN_WAV_BYTES = 0x7FFF0000
_UNKNOWN_FRAMES = 2**63 - 1
# The length of an MP3 file can be an estimate from its bit rate.
_MP3_SHORTFALL = 0.05


class UnsupportedAudio(InputError):
    """A sound recording in a coding that has to be converted first."""


class AudioInfo(NamedTuple):
    rate: int
    seconds: float


def audio_info(path: Path) -> AudioInfo:
    """What the header says. Damage further into the file shows only in `read_audio`."""
    with _open(path) as sound:
        return AudioInfo(sound.samplerate, sound.frames / sound.samplerate)


def read_audio(path: Path, rate: int) -> Float[np.ndarray, " samples"]:
    """The recording in mono at `rate`, as float32 in [-1, 1]."""
    with _open(path) as sound:
        channels = sound.read(sound.frames, dtype="float32", always_2d=True)
        if len(channels) < sound.frames * (1 - _MP3_SHORTFALL if sound.format == "MP3" else 1):
            raise InputError("the audio is truncated", path)
        own_rate = sound.samplerate
    peak = np.abs(channels).max()
    if not np.isfinite(peak):
        raise InputError("the audio holds NaN or infinite samples", path)
    if peak > 1:  # float files may have any scale, and clipping would distort them
        channels /= peak
    samples = channels[:, 0] if channels.shape[1] == 1 else channels.mean(axis=1)
    if own_rate != rate:
        samples = soxr.resample(samples, own_rate, rate).clip(-1, 1)
    return samples


def find_audio(folder: Path) -> list[Path]:
    """The recordings in a folder and below it, sorted."""
    return find_files(folder, SUFFIXES)


@contextmanager
def _open(path: Path) -> Iterator[soundfile.SoundFile]:
    try:
        with path.open("rb") as file:
            header = file.read(1024)
        if not header:
            raise InputError("the audio file is empty", path)
        _refuse_shorten(header, path)
        with soundfile.SoundFile(path) as sound:
            _check_length(sound, header, path)
            yield sound
    except FileNotFoundError as error:
        raise InputError("the audio file is missing", path) from error
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from error
    except soundfile.LibsndfileError as error:
        cause = f"is truncated, damaged or not audio ({error.error_string.rstrip('.')})"
        raise InputError(cause, path) from error


def _refuse_shorten(header: bytes, path: Path) -> None:
    if header.startswith(b"NIST_1A") and b"embedded-shorten" in header:
        converted = path.with_suffix(".pcm.wav" if path.suffix.lower() == ".wav" else ".wav")
        command = shlex.join(["sph2pipe", "-f", "wav", str(path), str(converted)])
        raise UnsupportedAudio(f"is shorten-compressed SPHERE; convert it with: {command}", path)


def _check_length(sound: soundfile.SoundFile, header: bytes, path: Path) -> None:
    if _is_truncated(sound, header):
        raise InputError("the audio is truncated", path)
    if sound.frames == 0:
        raise InputError("the audio is empty", path)
    if sound.frames == _UNKNOWN_FRAMES:
        raise InputError("the audio is truncated, or its header gives no length", path)
    if (seconds := sound.frames / sound.samplerate) > MAX_SECONDS:
        cause = f"lasts {seconds:.0f} s, over the limit of {MAX_SECONDS} s; cut it into utterances"
        raise InputError(cause, path)


def _is_truncated(sound: soundfile.SoundFile, header: bytes) -> bool:
    """libsndfile reads whatever is left of a cut file, and at most notes the fact in its log."""
    if sound.format == "NIST":
        declared = re.search(rb"sample_count -i (\d+)", header)
        return declared is not None and sound.frames < int(declared[1])
    if sound.format == "OGG":
        return re.search(r"(?i)lacks an end.of.stream|junk after", sound.extra_info) is not None
    sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
    return sizes is not None and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_WAV_BYTES
