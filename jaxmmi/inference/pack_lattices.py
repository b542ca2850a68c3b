"""Phone-marked lattices as a batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.inference.batch import Batch, Segments
from jaxmmi.inference.layout import Frames, Graph, lay_lanes, lay_paths
from jaxmmi.lattice.accuracy import Accuracy, PhoneArcs
from jaxmmi.lattice.lattice import Lattice, Scales, graph_scores
from jaxmmi.models.hmms import HmmSet


class LatticePair(NamedTuple):
    """The denominator lattice is the two side by side."""

    numerator: Lattice
    competitors: Lattice


def merge_arcs(lattices: Sequence[Lattice]) -> tuple[PhoneArcs, Int[np.ndarray, " arcs"]]:
    """The distinct (start, end, HMM) in one utterance's lattices, and which each arc is, if any."""
    start = np.concatenate([lattice.time[lattice.source] for lattice in lattices])
    end = np.concatenate([lattice.time[lattice.target] for lattice in lattices])
    hmm = np.concatenate([lattice.hmm for lattice in lattices])
    real = np.flatnonzero(hmm != NONE)
    key = (start[real].astype(np.int64) << 42) | (end[real].astype(np.int64) << 22) | hmm[real]
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    which = np.full(len(hmm), NONE, np.int32)
    which[real] = inverse
    distinct = real[first]
    return PhoneArcs(start[distinct], end[distinct], hmm[distinct]), which


def pack_lattices(
    features: Sequence[Float[np.ndarray, "frames dim"]],
    pairs: Sequence[LatticePair],
    hmms: HmmSet,
    scales: Scales,
    acoustic_scale: float,
    accuracy: Accuracy | None = None,
) -> Batch:
    """An arc's log-weight will be `acoustic_scale` times its score under `scales`."""
    frames, size = Frames(features), hmms.states.shape[1]
    null = np.zeros(1, np.int32)
    merged, arc_segments, references = [PhoneArcs(null, null, null)], [], [0.0]
    accuracies = [np.zeros(1)]
    count = 1
    for pair in pairs:
        arcs, which = merge_arcs(pair)
        merged.append(arcs)
        arc_segments.append(np.where(which == NONE, 0, which + count))
        count += len(arcs.hmm)
        values, best = accuracy(arcs, pair.numerator) if accuracy else (np.zeros(len(arcs.hmm)), 0)
        accuracies.append(values)
        references.append(best)

    start, end, hmm = map(np.concatenate, zip(*merged, strict=True))
    utterance = np.repeat(np.arange(len(merged), dtype=np.int32), [len(m.hmm) for m in merged])
    matrix, length = hmms.transition[hmm], end - start
    tiles, lanes, lane_end = lay_lanes(frames.first[utterance] + start, length, hmm, hmms)
    # An HMM that takes no time goes straight from its entry to its exit.
    move = np.where((length == 0) & (utterance > 0), matrix * (size + 2) ** 2 + size + 1, 0)
    segments = Segments(
        utterance,
        lane_end,
        cell=np.zeros_like(utterance),
        move=move.astype(np.int32),
        accuracy=np.concatenate(accuracies).astype(np.float32),
    )
    lattices = [lattice for pair in pairs for lattice in pair]
    paths = lay_paths(
        [Graph(len(lattice.time), lattice.source, lattice.target) for lattice in lattices],
        np.concatenate(arc_segments),
        acoustic_scale * np.concatenate([graph_scores(lattice, scales) for lattice in lattices]),
    )
    reference = np.array(references, np.float32)
    return Batch(
        frames.features, frames.utterance, frames.counts, reference, tiles, segments, lanes, paths
    )
