"""Opening a recording, whether it is a file, an entry of an archive or what a command prints.

libsndfile reads ordinary files, because it is fast and seeks exactly. It knows no video or M4A, and
it believes a header's length. So those, and files whose length a pipe or a stopped recorder left
wrong, are decoded once by FFmpeg, through PyAV, into a temporary file that libsndfile then reads.
"""

import io
import mmap
import os
import re
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float
from soundfile import LibsndfileError, SoundFile

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.utterances import WHOLE, ArchivedSpan, Span

TRUNCATED = "the audio is truncated"

MAX_PRINTED = 1 << 30  # bytes from one command
MAX_DECODED = 1 << 33  # bytes of one recording, in its temporary file

# Given every demuxer, FFmpeg would also follow playlists to other files.
_DEMUXERS = "wav,flac,mp3,ogg,caf,aac,amr,asf,mov,matroska,avi,flv,mpeg,mpegts"
_UNKNOWN_SAMPLES = 2**63 - 1  # libsndfile's
_NOT_FOUND = 127  # the shell's exit status
_PADDING = 4096  # bytes after a file's samples that may be anything
_METADATA = re.compile(rb"\0?(ID3|TAG|[A-Za-z_][\w ]{3})|\0*\Z")
_MP3_MISCOUNT = 5 * 1152  # samples of delay and padding, which encoders count differently
_GAP = 0.1  # seconds by which time stamps may stray from the count of samples
_SHORTFALL = 0.25  # seconds by which a container's audio may end before its declared duration


class UnsupportedAudio(Unsupported):
    """A sound recording that has to be converted or cut first."""


class Recording(NamedTuple):
    sound: SoundFile
    samples: int  # in each channel


class _Source(NamedTuple):
    """The key under which work on a recording is remembered, since its segments come in a row."""

    path: Path
    command: str
    offset: int | None  # in a Kaldi archive
    stamp: tuple[int, ...]  # changes with the file, so that nothing stale is remembered

    @property
    def is_file(self) -> bool:
        return not self.command and self.offset is None


@contextmanager
def open_recording(path: Path, span: Span = WHOLE) -> Iterator[Recording]:
    """Open the whole recording that a span is part of. A fault in reading it is an `InputError`."""
    try:
        status = path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        offset = span.offset if isinstance(span, ArchivedSpan) else None
        source = _Source(path, span.command, offset, stamp)
        with ExitStack() as opened:
            if not (recording := _by_libsndfile(source, opened)):
                # A map has its own position, so threads can share the file.
                decoded: Any = mmap.mmap(_by_ffmpeg(source).fileno(), 0, access=mmap.ACCESS_READ)
                sound = opened.enter_context(SoundFile(opened.enter_context(decoded)))
                recording = Recording(sound, sound.frames)
            yield recording
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError("the audio file is missing", path) from error
    except OSError as error:
        raise unreadable(path, error) from error
    except LibsndfileError as error:
        cause = f"is truncated or damaged ({error.error_string.rstrip('.')})"
        raise InputError(cause, path) from error


@lru_cache(maxsize=4)
def _contents(source: _Source) -> bytes | mmap.mmap:
    path, at = source.path, source.offset
    data = _command_output(source.command, path) if source.command else _mapped(path)
    if at is not None:
        if data[at : at + 4] != b"RIFF":
            raise InputError(f"is cut short, or has no WAV recording at byte {at}", path)
        return data[at : at + 8 + int.from_bytes(data[at + 4 : at + 8], "little")]
    if not (header := data[:1024]):
        raise InputError("the audio file is empty", path)
    if header.startswith(b"NIST_1A") and b"embedded-shorten" in header:
        converted = path.with_suffix(".pcm.wav" if path.suffix.lower() == ".wav" else ".wav")
        remedy = shlex.join(["sph2pipe", "-f", "wav", str(path), str(converted)])
        raise UnsupportedAudio("is shorten-compressed SPHERE", f"convert it with: {remedy}", path)
    return data


def _mapped(path: Path) -> bytes | mmap.mmap:
    with path.open("rb") as file:
        try:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (ValueError, OSError):  # it is empty, or its file system cannot map it
            return file.read()


def _command_output(command: str, path: Path) -> bytes:
    """Run a command that the user has allowed. `path` is the file that it reads, for messages."""
    with (
        TemporaryFile() as errors,
        subprocess.Popen(
            command, shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
        ) as process,
    ):
        assert process.stdout
        printed = process.stdout.read(MAX_PRINTED + 1)
        if len(printed) > MAX_PRINTED:
            process.kill()
            cause = f"`{command}` prints more than the limit of {MAX_PRINTED >> 20} MiB"
            raise Unsupported(cause, "write the recording to a file, and list that", path)
        if status := process.wait():
            errors.seek(0)
            said = " ".join(errors.read(300).decode(errors="replace").split())
            cause = f"`{command}` failed with status {status}" + (f" ({said})" if said else "")
            if status == _NOT_FOUND:
                raise Unsupported(cause, "install the program, or put it on the PATH", path)
            raise InputError(cause, path)
    return printed


def _by_libsndfile(source: _Source, opened: ExitStack) -> Recording | None:
    """Open a recording; or return None if libsndfile would not read all of it."""
    data, path = _contents(source), source.path
    try:
        # As bytes, a name need not be valid in any encoding.
        file = os.fsencode(path) if source.is_file else io.BytesIO(data)
        sound = opened.enter_context(SoundFile(file))
    except LibsndfileError:
        return None
    except TypeError as error:  # soundfile asks for the rate of a file named .raw
        raise InputError("is raw audio, with no header to give its rate", path) from error
    samples = _true_length(sound, source)
    return Recording(sound, samples) if samples else None


def _true_length(sound: SoundFile, source: _Source) -> int | None:
    """Check libsndfile's count of samples against what the file declares and what it holds.

    Returns None if the file may hold more. Both libraries read whatever is left of a cut file
    without complaint, so that is refused here.
    """
    data, samples, is_cut = _contents(source), sound.frames, False
    if sound.format == "FLAC":
        # An encoder fills in the digest of the samples when it fills in their true number.
        at = data.find(b"fLaC")
        if samples == _UNKNOWN_SAMPLES or not any(data[at + 26 : at + 42]):
            return None
    elif sound.format == "OGG":
        if _has_several_streams(source):
            return None
        lacks_end = re.search(r"(?i)lacks an end.of.stream|junk after", sound.extra_info)
        is_cut = samples == _UNKNOWN_SAMPLES or bool(lacks_end)
    elif sound.format == "MP3":
        held, is_declared = _mp3_length(source, sound.samplerate)
        if held > samples + is_declared * _MP3_MISCOUNT:
            return None
        is_cut = is_declared and held < samples - _MP3_MISCOUNT
        samples = min(samples, held)
    elif sound.format == "NIST":
        declared = re.search(rb"sample_count -i (\d+)", data[:1024])
        is_cut = declared is not None and samples < int(declared[1])
    elif sizes := re.search(
        r"(data|SSND|Data Size) +: (\d+)(?: \(should be (\d+))?", sound.extra_info
    ):
        size, present = int(sizes[2]), int(sizes[3] or sizes[2])
        # Writers that cannot know the size declare about 1, 2 or 4 GiB, or on a pipe anything.
        is_unknown = size >= 0x7E000000 or abs(size - (1 << 30)) < _PADDING or source.command
        is_cut = present < size and not is_unknown
        if present >= size > 0 and _outgrows_header(source, sizes[1].encode(), size):
            return None
    if is_cut:
        raise InputError(TRUNCATED, source.path)
    return samples


def _outgrows_header(source: _Source, chunk: bytes, size: int) -> bool:
    """Whether more samples follow the `size` bytes that a chunk of WAV or AIFF declares."""
    data = _contents(source)
    at = data.find(chunk + size.to_bytes(4, "little" if data[:4] == b"RIFF" else "big"), 0, 1 << 16)
    if at < 0 or len(data) - (end := at + 8 + size) <= min(size, _PADDING):
        return False
    return not _METADATA.match(data, end)


@lru_cache(maxsize=4)
def _has_several_streams(source: _Source) -> bool:
    """libsndfile reads only the first stream of an Ogg file."""
    return _contents(source).find(b"OggS\0\2", 1) > 0


@lru_cache(maxsize=4)
def _mp3_length(source: _Source, rate: int) -> tuple[int, bool]:
    """Count an MP3's samples without decoding them, and say whether a Xing tag declares a number.

    Without that tag, libsndfile estimates the length from the first frame's bit rate.
    """
    with _container(source) as (container, stream):
        packets = [(each.pos, each.duration) for each in container.demux(stream) if each.duration]
        seconds = sum(duration for _, duration in packets) * stream.time_base
        start = packets[0][0] if packets else 0
        before = _contents(source)[max(start - 1500, 0) : start]
        return round(seconds * rate), bool(re.search(rb"(Xing|Info)\0\0\0[^\0]", before))


@contextmanager
def _container(source: _Source) -> Iterator[tuple[Any, Any]]:
    """Open a recording in PyAV, with the audio track that a player would choose."""
    import av  # slow to import, and most corpora never need it

    options = {"format_whitelist": _DEMUXERS}
    if _contents(source)[8:12] == b"WAVE":
        options["ignore_length"] = "1"
    # Before version 19, PyAV fails on a tag that is not UTF-8 unless it is told otherwise.
    lenient: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with (
            source.path.open("rb") if source.is_file else io.BytesIO(_contents(source)) as file,
            av.open(file, "r", container_options=options, **lenient) as container,
        ):
            if not (tracks := container.streams.audio):
                raise InputError("holds no audio stream", source.path)
            default = av.stream.Disposition.default
            yield container, max(tracks, key=lambda track: bool(track.disposition & default))
    except (av.FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"is truncated, damaged or not audio ({cause})", source.path) from error


@lru_cache(maxsize=4)
def _by_ffmpeg(source: _Source) -> IO[bytes]:
    """Decode a recording into a temporary file, which lasts for as long as it is remembered."""
    decoded = TemporaryFile()  # noqa: SIM115
    with _container(source) as (container, stream):
        for rate, block in _blocks(container, stream, source.path):
            if not decoded.tell():
                # Sun's AU header, for floats, which may leave the length unknown.
                fields = [24, 0xFFFFFFFF, 6, rate, block.shape[1]]
                decoded.write(b".snd" + np.array(fields, ">u4").tobytes())
            if decoded.tell() + block.nbytes > MAX_DECODED:
                cause = f"decodes to more than the limit of {MAX_DECODED >> 30} GiB"
                raise Unsupported(cause, "convert it to one channel at 16 kHz", source.path)
            decoded.write(block.astype(">f4").tobytes())
    if not decoded.tell():
        raise InputError("the audio is empty", source.path)
    decoded.flush()
    return decoded


def _blocks(
    container: Any, stream: Any, path: Path
) -> Iterator[tuple[int, Float[np.ndarray, "samples channels"]]]:
    """Yield the rate and the samples, with silence wherever the container's clock shows a gap.

    A video's clock starts with its earliest track, so sound that starts late keeps its times.
    """
    import av

    is_alone = len(container.streams) == 1
    origin = None if is_alone else max(container.start_time or 0, 0) / av.time_base
    seconds = 0.0
    for frame in _frames(container, stream):
        rate, channels, time = frame.sample_rate, frame.layout.nb_channels, frame.time or 0.0
        origin = time if origin is None else origin
        while (gap := time - origin - seconds) > (_GAP if seconds else 0.01):
            silence = np.zeros((min(round(gap * rate), 1 << 20), channels), np.float32)
            seconds += len(silence) / rate
            yield rate, silence
        seconds += frame.samples / rate
        yield rate, frame.to_ndarray().reshape(-1, channels)
    if stream.duration:
        declared = float(stream.duration * stream.time_base)
    else:  # the whole file's may be that of its video
        declared = (container.duration or 0) / av.time_base if is_alone else 0
    is_reliable = container.format.name.startswith(("mov", "matroska"))
    if is_reliable and max(origin or 0, 0) + seconds < declared - _SHORTFALL:
        raise InputError(TRUNCATED, path)


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    import av

    to_floats = av.AudioResampler("flt")
    for packet in container.demux(stream):
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if container.format.name == "mp3":  # files that were joined have tags between frames
                continue
            raise
        for frame in frames:
            yield from to_floats.resample(frame)
