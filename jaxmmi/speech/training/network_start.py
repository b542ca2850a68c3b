"""What a network's training starts from: its own tree, and an output layer on an encoder."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.models.acoustic import AcousticModel, Encoder, encode_padded, speaker_codes
from jaxmmi.models.hmms import Tying, monophones, network_transitions, tie
from jaxmmi.models.tdnn import OutputLayer
from jaxmmi.speech.datasets.alignments import Aligned, AlignedShards
from jaxmmi.speech.hypotheses.chunks import left_biphones
from jaxmmi.speech.training.ml.trees import (
    ContextSums,
    by_context,
    frame_sums,
    grow_trees,
    merged_sums,
)

_SIZE = 2  # states in an HMM
_FIRST_FRAMES = 3  # of a phone, which its first state stands for
_FRAMES_PER_STATE = 300
_VARIANCE_FLOOR = 0.01


def network_tying(aligned: AlignedShards, phones: int, states: int) -> Tying:
    """Left biphones of two states each, tied by trees into about `states` states.

    With no more than two for each phone, they are monophones.
    """
    if states <= _SIZE * phones:
        return monophones(phones, _SIZE)

    def sums_of(found: list[Aligned]) -> ContextSums:
        contexts = []
        for _, features, alignment in found:
            context, starts = left_biphones(alignment)
            phone = np.searchsorted(starts, np.arange(len(features)), "right") - 1
            is_later = np.arange(len(features)) - starts[phone] >= _FIRST_FRAMES
            contexts.append(np.c_[context[phone], is_later])
        return by_context(np.vstack(contexts), frame_sums(np.vstack([x for _, x, _ in found])))

    data = merged_sums(aligned.summaries(sums_of))
    floor = _VARIANCE_FLOOR * aligned.moments[1] ** 2
    table, _ = grow_trees(data, phones, states, floor, _FRAMES_PER_STATE, _SIZE)
    return tie(table[:, :, :1, :1])


def network_model(encoder: Encoder, tying: Tying, dim: int) -> AcousticModel[OutputLayer]:
    """Put a new output layer for these HMMs on an encoder of features of `dim` dimensions."""
    features: Float[np.ndarray, "1 frames dim"] = np.zeros((1, 16 * encoder.stride, dim), "f")
    lengths = np.array([features.shape[1]], np.int32)
    encoded = eqx.filter_eval_shape(encode_padded, encoder, features, lengths, speaker_codes([""]))
    layer = OutputLayer.zeros(int(tying.hmms.states.max()) + 1, encoded.shape[-1])
    return AcousticModel(layer, network_transitions(tying.table.shape[1]), jax.device_get(encoder))
