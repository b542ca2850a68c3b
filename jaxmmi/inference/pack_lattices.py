"""Packing phone-marked lattices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.inference.batch import ArcList, PackedLattices, PackedPhoneArcs
from jaxmmi.lattice.accuracy import Accuracy, PhoneArcs, arcs_of
from jaxmmi.lattice.lattice import Lattice, Scales, graph_scores
from jaxmmi.models.hmms import HmmSet
from jaxmmi.packing.layout import NO_ARCS, AcyclicGraph, FrameBlocks, lay_lanes, lay_paths


class LatticePair(NamedTuple):
    """An utterance's two lattices. Its denominator is the two side by side."""

    numerator: Lattice
    competitors: Lattice


ArcAccuracy = Callable[[LatticePair], tuple[Float[np.ndarray, " arcs"], float]]
"""Gives the accuracy of each arc of both lattices, and that of a hypothesis with no errors."""


def merge_arcs(lattices: Sequence[Lattice]) -> tuple[PhoneArcs, Int[np.ndarray, " arcs"]]:
    """Find the distinct (start, end, HMM) in an utterance's lattices, and which each arc is."""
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


def by_phone_arc(accuracy: Accuracy) -> ArcAccuracy:
    """Extend an accuracy that depends only on an arc's HMM and times to all of a pair's arcs."""

    def accuracy_of(pair: LatticePair) -> tuple[Float[np.ndarray, " arcs"], float]:
        arcs, which = merge_arcs(pair)
        values, best = accuracy(arcs, pair.numerator)
        return np.append(values, 0)[which], best

    return accuracy_of


def pack_lattices(
    features: Sequence[Float[np.ndarray, "frames dim"]],
    pairs: Sequence[LatticePair],
    hmms: HmmSet,
    scales: Scales,
    acoustic_scale: float,
    accuracies: Sequence[ArcAccuracy] = (),
    list_arcs: bool = False,
) -> PackedLattices:
    """Pack utterances with their phone-marked lattices.

    An arc's log-weight will be `acoustic_scale` times its score under `scales`.
    """
    frames, size = FrameBlocks(features), hmms.states.shape[1]
    null = np.zeros(1, np.int32)
    merged, phone_arc, count = [PhoneArcs(null, null, null)], [], 1
    for pair in pairs:
        arcs, which = merge_arcs(pair)
        merged.append(arcs)
        phone_arc.append(np.where(which == NONE, 0, which + count))
        count += len(arcs.hmm)

    start, end, hmm = map(np.concatenate, zip(*merged, strict=True))
    utterance = np.repeat(np.arange(len(merged), dtype=np.int32), [len(m.hmm) for m in merged])
    matrix, length = hmms.transition[hmm], end - start
    tiles, lanes, lane_end = lay_lanes(frames.first[utterance] + start, length, hmm, hmms)
    # An HMM that takes no time goes straight from its entry to its exit.
    skip = np.where((length == 0) & (utterance > 0), matrix * (size + 2) ** 2 + size + 1, 0)

    lattices = [lattice for pair in pairs for lattice in pair]
    accuracy = np.zeros((sum(map(len, phone_arc)), len(accuracies)))
    best_accuracy = np.zeros((len(merged), len(accuracies)), np.float32)
    for kind, accuracy_of in enumerate(accuracies):
        by_arc, best_accuracy[1:, kind] = zip(*map(accuracy_of, pairs), strict=True)
        accuracy[:, kind] = np.concatenate(by_arc)
    paths, place = lay_paths(
        [AcyclicGraph(len(each.time), each.source, each.target) for each in lattices],
        np.concatenate(phone_arc),
        acoustic_scale * np.concatenate([graph_scores(each, scales) for each in lattices]),
        accuracy,
    )
    listed = NO_ARCS
    if list_arcs:
        labels = [np.column_stack(arcs_of(each, scales)) for each in lattices]
        listed = ArcList(place + 1, np.vstack(labels).astype(np.int32))
    phone_arcs = PackedPhoneArcs(
        utterance, lane_end, np.zeros_like(utterance), skip.astype(np.int32)
    )
    arrays = frames.features, frames.utterance, frames.counts, best_accuracy
    return PackedLattices(*arrays, tiles, phone_arcs, lanes, paths, listed)
