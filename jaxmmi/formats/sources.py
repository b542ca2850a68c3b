"""What an utterance's file holds: audio, or features that HTK or Kaldi computed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.corpus.corpus import HtkFrames, KaldiMatrix, Span, Utterance
from jaxmmi.features.front_end import FRAMES_PER_SECOND, KALDI
from jaxmmi.features.mfcc import count_frames
from jaxmmi.formats.audio import MAX_SECONDS, audio_info
from jaxmmi.formats.htk.features import ScriptEntry, read_htk_features
from jaxmmi.formats.kaldi_features import read_matrix
from jaxmmi.formats.problems import Unsupported

MAX_DIM = 2048


class Form(NamedTuple):
    """What all of a model's utterances must have in common."""

    kind: str
    dim: int = 0

    def __str__(self) -> str:
        return f"{self.kind} features of dimension {self.dim}" if self.dim else self.kind


AUDIO = Form("audio")


class Description(NamedTuple):
    form: Form
    seconds: float
    frames: int
    rate: int | None = None


def describe(utterance: Utterance, thorough: bool = False) -> Description:
    if isinstance(utterance.within, Span):
        rate, seconds = audio_info(utterance.audio, utterance.within, thorough)
        return Description(AUDIO, seconds, count_frames(seconds), rate)
    frames, kind = read_stored(utterance)
    return Description(Form(kind, frames.shape[1]), len(frames) / FRAMES_PER_SECOND, len(frames))


def read_stored(utterance: Utterance) -> tuple[Float[np.ndarray, "frames dim"], str]:
    """An utterance's stored features, and their kind."""
    path, within = utterance.audio, utterance.within
    if isinstance(within, KaldiMatrix):
        frames, kind = read_matrix(path, within), KALDI
    else:
        assert isinstance(within, HtkFrames)
        frames, kind = read_htk_features(ScriptEntry(utterance.id, path, within.rows))
    if len(frames) > (most := MAX_SECONDS * FRAMES_PER_SECOND):
        cause = f"{utterance.id} has {len(frames):,} frames, over the limit of {most:,}"
        raise Unsupported(cause, "cut it into utterances", path)
    if frames.shape[1] > MAX_DIM:
        cause = f"the features have dimension {frames.shape[1]:,}, over the limit of {MAX_DIM:,}"
        raise Unsupported(cause, "a row must be one frame", path)
    return frames, kind
