"""HMM sequences as a batch: one state path for Viterbi training, or all for Baum-Welch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.inference.batch import Batch, Segments
from jaxmmi.inference.layout import NO_GRAPH, Frames, Graph, lay_paths, lay_tiles, no_lanes
from jaxmmi.models.hmms import HmmSet


class Moves(NamedTuple):
    """Transitions within HMMs. One that arrives in an emitting state also consumes `frame`."""

    hmm: Int[np.ndarray, " moves"]
    before: Int[np.ndarray, " moves"]  # a row of the HMM's transition matrix
    after: Int[np.ndarray, " moves"]
    frame: Int[np.ndarray, " moves"]

    def entries(self, hmms: HmmSet) -> Int[np.ndarray, " moves"]:
        """Where each is in the flattened transition matrices."""
        order = hmms.states.shape[1] + 2
        flat = (hmms.transition[self.hmm] * order + self.before) * order + self.after
        return flat.astype(np.int32)


def state_path(
    hmm: Int[np.ndarray, " phones"],
    duration: Int[np.ndarray, " phones"],
    state: Int[np.ndarray, " frames"],
    size: int,
) -> tuple[Moves, Graph]:
    """The moves along one alignment, whose `state` counts from 0 within each HMM.

    First come those that consume a frame, in order, and then each HMM's exit.
    """
    first, after = offsets(duration), state.astype(np.int32) + 1
    before = np.roll(after, 1)
    before[first[:-1]] = 0
    moves = Moves(
        hmm=np.append(np.repeat(hmm, duration), hmm),
        before=np.append(before, after[first[1:] - 1]),
        after=np.append(after, np.full_like(hmm, size + 1)),
        frame=np.append(np.arange(len(state)), first[1:]),
    )
    return moves, NO_GRAPH


def trellis(
    hmm: Int[np.ndarray, " phones"],
    earliest: Int[np.ndarray, " phones"],
    latest: Int[np.ndarray, " phones"],
    allowed: Bool[np.ndarray, "hmms size+2 size+2"],
) -> tuple[Moves, Graph]:
    """Every state path through a sequence of HMMs, each of which stays between its two times.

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
    moves = Moves(hmm[phone[arcs]], before[arcs], after[arcs], time[arcs])
    return moves, Graph(len(nodes), source[arcs], target[arcs])


def pack_transcripts(
    features: Sequence[Float[np.ndarray, "frames dim"]],
    transcripts: Sequence[tuple[Moves, Graph]],
    hmms: HmmSet,
) -> Batch:
    """Pack the results of `state_path`, or those of `trellis`. Each move is a segment."""
    frames = Frames(features)
    moves = [Moves(*np.zeros((4, 1), np.int32)), *(moves for moves, _ in transcripts)]
    joined = Moves(*map(np.concatenate, zip(*moves, strict=True)))
    utterance = np.repeat(np.arange(len(moves), dtype=np.int32), [len(m.hmm) for m in moves])
    states = np.pad(hmms.states, [(0, 0), (1, 1)], constant_values=NONE)
    tiles, cell = lay_tiles(
        frames.first[utterance] + joined.frame, states[joined.hmm, joined.after]
    )
    move = joined.entries(hmms)
    move[0] = 0
    segments = Segments(
        utterance,
        lane_end=np.zeros_like(utterance),
        cell=cell.astype(np.int32),
        move=move,
        accuracy=np.zeros(len(utterance), np.float32),
    )
    graphs = [side for _, graph in transcripts for side in (graph, NO_GRAPH)]
    arcs = sum(len(graph.source) for graph in graphs)
    paths = lay_paths(graphs, np.arange(1, arcs + 1), np.zeros(arcs))
    counts, reference = frames.counts, np.zeros(len(moves), np.float32)
    return Batch(
        frames.features, frames.utterance, counts, reference, tiles, segments, no_lanes(), paths
    )
