"""Utterances with their lattices, and packing them as a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.criteria.criterion import Criterion, accuracy_name
from jaxmmi.denominators.denominator import Batch, folded, listing
from jaxmmi.denominators.lattices.denominator import LatticeDenominator
from jaxmmi.errors import InputError
from jaxmmi.inference.batch import PackedLattices
from jaxmmi.inference.pack_lattices import ArcAccuracy, LatticePair, by_phone_arc, pack_lattices
from jaxmmi.language.lexicon import SILENCE
from jaxmmi.lattice.accuracy import Arcs, arcs_of, frame_accuracy, phone_accuracy
from jaxmmi.lattice.lattice import Lattice, Scales, union
from jaxmmi.lattice.paths import best_path
from jaxmmi.models.hmms import HmmSet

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
