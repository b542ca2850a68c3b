"""Packing HMM sequences: one state path for Viterbi training, or all for Baum-Welch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.inference.batch import PackedLattices, PackedPhoneArcs
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.packing.layout import (
    NO_ARCS,
    NO_GRAPH,
    AcyclicGraph,
    FrameBlocks,
    lay_paths,
    lay_tiles,
    no_lanes,
)


class Transitions(NamedTuple):
    """Transitions within HMMs. One that arrives in an emitting state also consumes `frame`."""

    hmm: Int[np.ndarray, " transitions"]
    before: Int[np.ndarray, " transitions"]  # a row of the HMM's transition matrix
    after: Int[np.ndarray, " transitions"]
    frame: Int[np.ndarray, " transitions"]

    def entries(self, hmms: HmmSet) -> Int[np.ndarray, " transitions"]:
        """Find each transition's place in the flattened transition matrices."""
        order = hmms.states.shape[1] + 2
        flat = (hmms.transition[self.hmm] * order + self.before) * order + self.after
        return flat.astype(np.int32)


def state_path(
    hmm: Int[np.ndarray, " phones"],
    duration: Int[np.ndarray, " phones"],
    state: Int[np.ndarray, " frames"],
    size: int,
) -> tuple[Transitions, AcyclicGraph]:
    """List the transitions along one alignment, whose `state` counts from 0 within each HMM.

    First come those that consume a frame, in order, and then each HMM's exit.
    """
    first, after = offsets(duration), state.astype(np.int32) + 1
    before = np.roll(after, 1)
    before[first[:-1]] = 0
    transitions = Transitions(
        hmm=np.append(np.repeat(hmm, duration), hmm),
        before=np.append(before, after[first[1:] - 1]),
        after=np.append(after, np.full_like(hmm, size + 1)),
        frame=np.append(np.arange(len(state)), first[1:]),
    )
    return transitions, NO_GRAPH


def trellis(
    hmm: Int[np.ndarray, " phones"],
    earliest: Int[np.ndarray, " phones"],
    latest: Int[np.ndarray, " phones"],
    allowed: Bool[np.ndarray, "hmms size+2 size+2"],
) -> tuple[Transitions, AcyclicGraph]:
    """List every state path through a sequence of HMMs that each stay between two times.

    The first HMM's `earliest` is 0, and the last one's `latest` is the number of frames.
    """
    order = allowed.shape[1]
    phone, before, after = np.nonzero(allowed[hmm])
    emits = after < order - 1
    counts = latest[phone] - earliest[phone] + ~emits
    time = ranges(earliest[phone], counts)
    phone, before, after, emits = (np.repeat(x, counts) for x in (phone, before, after, emits))

    # A node is a time and a place in the sequence, where one HMM's exit is the next one's entry.
    places = np.int64(len(hmm) * (order - 1) + 1)
    source = time * places + phone * (order - 1) + before
    target = (time + emits) * places + phone * (order - 1) + after
    ends = [0, (latest[-1] + 1) * places - 1]
    nodes, number = np.unique(np.concatenate([source, target, ends]), return_inverse=True)
    source, target = number[:-2].astype(np.int32).reshape(2, -1)
    arcs = np.argsort(source, kind="stable")
    transitions = Transitions(hmm[phone[arcs]], before[arcs], after[arcs], time[arcs])
    return transitions, AcyclicGraph(len(nodes), source[arcs], target[arcs])


def pack_transcripts(
    features: Sequence[Float[np.ndarray, "frames dim"]],
    transcripts: Sequence[tuple[Transitions, AcyclicGraph]],
    hmms: HmmSet,
) -> PackedLattices:
    """Pack the results of `state_path`, or those of `trellis`. Each transition is an arc."""
    frames = FrameBlocks(features)
    parts = [Transitions(*np.zeros((4, 1), np.int32)), *(each for each, _ in transcripts)]
    joined = Transitions(*map(np.concatenate, zip(*parts, strict=True)))
    utterance = np.repeat(np.arange(len(parts), dtype=np.int32), [len(each.hmm) for each in parts])
    states = np.pad(hmms.states, [(0, 0), (1, 1)], constant_values=NONE)
    tiles, cell = lay_tiles(
        frames.first[utterance] + joined.frame, states[joined.hmm, joined.after]
    )
    transition = joined.entries(hmms)
    transition[0] = 0
    graphs = [side for _, graph in transcripts for side in (graph, NO_GRAPH)]
    arcs = sum(len(graph.source) for graph in graphs)
    return PackedLattices(
        frames.features,
        frames.utterance,
        frames.counts,
        np.zeros((len(parts), 0), np.float32),
        tiles,
        PackedPhoneArcs(utterance, np.zeros_like(utterance), cell.astype(np.int32), transition),
        no_lanes(),
        lay_paths(graphs, np.arange(1, arcs + 1), np.zeros(arcs), np.zeros((arcs, 0)))[0],
        NO_ARCS,
    )
