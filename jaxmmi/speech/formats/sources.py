"""What an utterance's file holds: audio, or features that another program computed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError, unreadable
from jaxmmi.speech.features.cepstra import count_frames
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND, KALDI, NUMPY, TICKS_PER_SECOND, USER
from jaxmmi.speech.formats.audio import MAX_SECONDS, audio_info, is_silent, read_audio
from jaxmmi.speech.formats.htk.features import USUAL_PERIOD, ScriptEntry, read_for_model
from jaxmmi.speech.formats.kaldi_features import read_matrix
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.utterances import HtkFrames, KaldiMatrix, NumpyFrames, Span, Utterance

NUMPY_SUFFIX = ".npy"

_ROWS_OVERSHOOT = 50  # as with audio, a segment may pass the end by half a second


MAX_DIM = 2048


def read_array(path: Path, where: NumpyFrames) -> Float[np.ndarray, "frames dim"]:
    """Read some rows of a file as float32. An array of Python objects is never unpickled."""
    try:
        stored = np.lib.format.open_memmap(path, "r")
    except FileNotFoundError as error:
        raise InputError("the file of features is missing", path) from error
    except OSError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # a damaged header can fail anywhere in Python's own parser
        raise InputError(f"is truncated, or not an array of numbers ({error})", path) from error
    if stored.ndim == 3 and len(stored) == 1:  # a batch of one
        stored = stored[0]
    if stored.ndim != 2 or stored.dtype.kind not in "fiu":
        cause = f"holds an array of {stored.dtype} with shape {stored.shape}"
        raise Unsupported(cause, "save real numbers, with a row for each frame", path)
    if (where.stop or 0) > len(stored) + _ROWS_OVERSHOOT or where.start < 0:
        raise InputError(f"the segment is outside the file's {len(stored):,} frames", path)
    with np.errstate(over="ignore"):
        frames = np.array(stored[where.start : where.stop], np.float32, order="C")
    if not frames.size:
        raise InputError("the features are empty", path)
    if not np.isfinite(frames).all():
        raise InputError("holds values that are NaN or infinite", path)
    return frames


class Form(NamedTuple):
    """What all of a model's utterances must have in common."""

    kind: str
    dim: int = 0

    @property
    def is_bare(self) -> bool:
        """Whether these are stored features whose files do not say what they are."""
        return self.kind in (KALDI, NUMPY)

    def suits(self, model: "Form") -> bool:
        """Whether a model can take this. Bare features are at whatever frame rate it has."""
        takes_bare = model.kind.partition(" ")[0] in (self.kind, USER) and model.dim == self.dim
        return self == model or (self.is_bare and takes_bare)

    def __str__(self) -> str:
        return f"{self.kind} features of dimension {self.dim}" if self.dim else self.kind


AUDIO = Form("audio")


class Description(NamedTuple):
    form: Form
    seconds: float
    frames: int
    rate: int | None = None
    silent: bool = False  # known only after a thorough look
    mixes_unasked: bool = False  # it has several channels, and none has been chosen


def describe(
    utterance: Utterance, thorough: bool = False, max_seconds: float = MAX_SECONDS, kind: str = ""
) -> Description:
    """Find an utterance's form and length.

    A `thorough` look reads every sample, and so finds any damage that training would.
    HTK's features are described as converted to the front end's `kind`, if they can be.
    """
    path, within = utterance.audio, utterance.within
    if isinstance(within, Span):
        rate, seconds, mixes_unasked = audio_info(path, within, max_seconds)
        silent = thorough and is_silent(path, within)
        return Description(AUDIO, seconds, count_frames(seconds), rate, silent, mixes_unasked)
    period = int(kind.partition("TARGETRATE=")[2] or USUAL_PERIOD)
    frames, kind = read_stored(utterance, kind)
    if len(frames) > (most := max_seconds * FRAMES_PER_SECOND):
        cause = f"{utterance.id} has {len(frames):,} frames, over the limit of {most:,}"
        raise Unsupported(cause, "cut it into utterances", path)
    return Description(
        Form(kind, frames.shape[1]), len(frames) * period / TICKS_PER_SECOND, len(frames)
    )


def read_samples(utterance: Utterance, rate: int) -> Float[np.ndarray, " samples"]:
    """Read an utterance's audio in mono at `rate` hertz, as float32 in [-1, 1]."""
    if not isinstance(utterance.within, Span):
        raise InputError("holds features, but audio is needed", utterance.audio)
    return read_audio(utterance.audio, rate, utterance.within)


def read_stored(
    utterance: Utterance, kind: str = ""
) -> tuple[Float[np.ndarray, "frames dim"], str]:
    """Read an utterance's stored features, and their kind. HTK's become `kind` if they can."""
    path, within = utterance.audio, utterance.within
    if isinstance(within, KaldiMatrix):
        frames, kind = read_matrix(path, within), KALDI
    elif isinstance(within, NumpyFrames):
        frames, kind = read_array(path, within), NUMPY
    else:
        assert isinstance(within, HtkFrames)
        frames, kind = read_for_model(ScriptEntry(utterance.id, path, within.rows), kind)
    if frames.shape[1] > MAX_DIM:
        cause = f"the features have dimension {frames.shape[1]:,}, over the limit of {MAX_DIM:,}"
        raise Unsupported(cause, "a row must be one frame", path)
    return frames, kind
