"""Utterances with their phone-marked lattices, and packing them as a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.criteria.criterion import Criterion, accuracy_name
from jaxmmi.denominators.denominator import Batch, folded, listing
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import ArcList, PackedLattices, PackedPhoneArcs
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.lattices.accuracy import (
    Accuracy,
    Arcs,
    PhoneArcs,
    arcs_of,
    frame_accuracy,
    phone_accuracy,
)
from jaxmmi.speech.lattices.lattice import Lattice, Scales, graph_scores, union
from jaxmmi.speech.lattices.paths import best_path
from jaxmmi.speech.packing.layout import NO_ARCS, AcyclicGraph, FrameBlocks, lay_lanes, lay_paths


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


BUILT_IN_ACCURACIES = ("phone_frames", "phones", "state_frames")


class Example(NamedTuple):
    """One utterance to train on. `System.example` makes one.

    Attributes:
        features: Its frames, before any encoder.
        numerator: The phone-marked lattice of the reference words.
        competitors: The phone-marked lattice of the other word sequences. It may have no path.
        hmms: The HMMs that the lattices' arcs refer to.
        scales: How the lattices' scores add up. The default κ is 1 / `scales.language`.
        id: The utterance's name.
        speaker: Its speaker's name, for an encoder.
        stride: How many frames of features make one frame of the lattices.
    """

    features: Float[np.ndarray, "frames dim"]
    numerator: Lattice
    competitors: Lattice
    hmms: HmmSet
    scales: Scales
    id: str = ""
    speaker: str = ""
    stride: int = 1

    @property
    def denominator(self) -> Lattice:
        """Both lattices side by side. It holds each path of the reference exactly once."""
        return union(self.numerator, self.competitors)


def pack(
    examples: Sequence[Example],
    criterion: Criterion | None = None,
    denominator: LatticeDenominator | None = None,
) -> Batch:
    """Put examples in one batch of padded arrays, on the host.

    Args:
        examples: One or more, from one system.
        criterion: Needed only if it has an `arc_accuracy` of its own, which is then worked out.
        denominator: How the lattices are to be summed. By default the batch serves every built-in
            criterion, and lists its arcs for `posteriors`.

    Example:
        >>> batch = jaxmmi.pack([system.example(features, words)])
    """
    examples = list(examples)
    _check(examples)
    first = examples[0]
    if denominator is None:
        scale = 1 / first.scales.language
        denominator = LatticeDenominator(
            scale, accuracies=all_accuracies(criterion), lists_arcs=True
        )
    ids = [each.id for each in examples]
    speakers = [each.speaker for each in examples]
    listed = listing(ids, speakers, [len(each.features) for each in examples], first.stride)
    return Batch(listed, pack_examples(examples, criterion, denominator), denominator)


def pack_examples(
    examples: Sequence[Example], criterion: Criterion | None, denominator: LatticeDenominator
) -> PackedLattices:
    """Lay out the examples' features and lattices. The arguments are those of `pack`."""
    first = examples[0]
    return pack_lattices(
        [folded(np.asarray(each.features), first.stride) for each in examples],
        [LatticePair(each.numerator, each.competitors) for each in examples],
        first.hmms,
        first.scales,
        float(np.asarray(denominator.acoustic_scale)),
        [_accuracy(name, first.hmms, first.scales, criterion) for name in denominator.accuracies],
        denominator.lists_arcs,
    )


def all_accuracies(criterion: Criterion | None, default: str = "phone_frames") -> tuple[str, ...]:
    """List the built-in kinds, with `default` first, and the criterion's own if it has one."""
    own = accuracy_name(criterion) if criterion else None
    return tuple(dict.fromkeys([default, *BUILT_IN_ACCURACIES, own or default]))


def _check(examples: Sequence[Example]) -> None:
    if not examples or not all(isinstance(each, Example) for each in examples):
        raise InputError("pack takes a list of one or more examples, from System.example")
    first = examples[0]
    for number, each in enumerate(examples):
        name, frames = each.id or f"example {number}", -(-len(each.features) // each.stride)
        same = each.hmms is first.hmms or all(map(np.array_equal, each.hmms, first.hmms))
        if not same or (each.scales, each.stride) != (first.scales, first.stride):
            raise InputError(f"{name} is from another system than the first example")
        for lattice in (each.numerator, each.competitors):
            if len(lattice.source) and lattice.time[-1] != frames:
                raise InputError(f"{name} has {frames} frames, but a lattice of {lattice.time[-1]}")


def _accuracy(name: str, hmms: HmmSet, scales: Scales, criterion: Criterion | None) -> ArcAccuracy:
    if name == "phones":
        return by_phone_arc(partial(phone_accuracy, hmms=hmms, silent=hmms.phone == SILENCE))
    if name in BUILT_IN_ACCURACIES:
        units = hmms.states if name == "state_frames" else hmms.phone[:, None]
        return by_phone_arc(partial(frame_accuracy, units=units, scales=scales))
    if not (criterion and criterion.arc_accuracy and name == accuracy_name(criterion)):
        raise InputError(f"{name!r} is not one of {BUILT_IN_ACCURACIES}, or the criterion's own")
    return partial(_own_accuracy, criterion.arc_accuracy, scales)


def _own_accuracy(
    accuracy: Callable[..., np.ndarray], scales: Scales, pair: LatticePair
) -> tuple[Float[np.ndarray, " arcs"], float]:
    sides = [arcs_of(lattice, scales) for lattice in pair]
    best = best_path(pair.numerator, scales)
    arcs = Arcs(*map(np.concatenate, zip(*sides, strict=True)))
    values = np.asarray(accuracy(arcs, Arcs(*(column[best] for column in arcs))), float)
    if values.shape != arcs.start.shape or not np.isfinite(values).all():
        raise InputError(
            f"arc_accuracy must give a finite value for each of {len(arcs.start)} arcs"
        )
    return values, float(values[best].sum())
