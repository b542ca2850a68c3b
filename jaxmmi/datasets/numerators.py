"""The state paths that an alignment gives to the reference."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import offsets
from jaxmmi.datasets.alignments import Aligned
from jaxmmi.inference.pack_transcripts import Transitions, state_path, trellis
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.topology import STATES_PER_PHONE
from jaxmmi.models.tying import Tying
from jaxmmi.packing.layout import AcyclicGraph
from jaxmmi.search.alignment import joined

_BAUM_WELCH_SLACK = 10  # frames by which a phone's boundaries may leave their alignment


def aligned_hmms(
    aligned: Aligned, tying: Tying, groups: Mapping[str, int]
) -> Int[np.ndarray, " phones"]:
    group = groups[aligned.utterance.speaker] if groups else 0
    return aligned.alignment.hmms(tying) + group * tying.hmms_per_group


def aligned_states(
    aligned: Aligned, tying: Tying, groups: Mapping[str, int]
) -> Int[np.ndarray, " frames"]:
    """Give each frame's emission state."""
    _, duration, position = aligned.alignment
    return tying.hmms.states[np.repeat(aligned_hmms(aligned, tying, groups), duration), position]


def joined_path(aligned: Sequence[Aligned], tying: Tying, groups: Mapping[str, int]) -> Transitions:
    """Give the utterances' state paths, end to end."""
    alignments = [each.alignment for each in aligned]
    whole = joined(alignments)
    group = np.array([groups[each.utterance.speaker] if groups else 0 for each in aligned])
    group = group.repeat([len(each.duration) for each in alignments])
    hmm = whole.hmms(tying) + group * tying.hmms_per_group
    return state_path(hmm, whole.duration, whole.state, STATES_PER_PHONE)[0]


def numerator_paths(
    aligned: Aligned,
    model: AcousticModel,
    tying: Tying,
    groups: Mapping[str, int],
    baum_welch: bool,
) -> tuple[Transitions, AcyclicGraph]:
    """List the alignment's one path, or all that stay near it.

    `groups` has each speaker's group, if there are groups.
    """
    hmm, alignment = aligned_hmms(aligned, tying, groups), aligned.alignment
    if not baum_welch:
        return state_path(hmm, alignment.duration, alignment.state, STATES_PER_PHONE)
    times = offsets(alignment.duration)
    earliest = np.maximum(times[:-1] - _BAUM_WELCH_SLACK, 0)
    latest = np.minimum(times[1:] + _BAUM_WELCH_SLACK, times[-1])
    allowed = np.asarray(model.transitions) > 0
    return trellis(hmm, earliest, latest, allowed[tying.hmms.transition])
