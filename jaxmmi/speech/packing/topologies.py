"""From an acceptor of phones to a `Graph` of frames.

A phone takes one frame or more. In the two-label topology it has one label for its first frame and
another for the rest, and both may depend on the phone before it. In CTC's it is its own label.
"""

from collections.abc import Collection
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.errors import InputError
from jaxmmi.inference.graph import Graph
from jaxmmi.speech.formats.openfst import Acceptor
from jaxmmi.speech.packing.phone_ngram import BACK_OFF, joined_arcs
from jaxmmi.speech.packing.state_graph import END, START, StateGraph, merged, without_dead_ends

PhoneLabels = Int[np.ndarray, "phones 2"] | Int[np.ndarray, "phones+1 phones 2"]

_SMALL = 1 << 14  # arcs


def _split(
    graph: Acceptor, key: Int[np.ndarray, " arcs"], max_arcs: float
) -> tuple[Acceptor, Int[np.ndarray, " states"]]:
    """Copy each state for each key among its incoming arcs. Also gives each new state's key, which
    is NONE for the start. Arcs must be sorted by source, and they stay so."""
    width = np.int64(key.max(initial=0) + 1)
    pairs, target = np.unique(graph.target * width + key, return_inverse=True)
    original = np.r_[0, pairs // width]
    degree = np.bincount(graph.source, minlength=len(graph.final))
    _check_size(degree[original].sum(), max_arcs)
    arc = ranges(offsets(degree)[original], degree[original])
    source = np.repeat(np.arange(len(original)), degree[original])
    copied = Acceptor(
        source, target[arc] + 1, graph.label[arc], graph.weight[arc], graph.final[original]
    )
    return copied, np.r_[NONE, pairs % width]


def _check_size(arcs: int, max_arcs: float) -> None:
    if arcs > max_arcs:
        raise InputError(
            f"the graph needs at least {arcs:,} arcs before it is minimised, more than"
            f" max_arcs={max_arcs}. Raise that, or bring order and max_histories nearer a bigram's"
        )


def label_table(
    topology: str, labels: PhoneLabels | None, blank: int, used: Collection[Any]
) -> Int[np.ndarray, "#left phones 2"]:
    """Check a topology's arguments, and give the labels of each phone's first and later frames."""
    phones = int(max(used, default=0)) + 1
    if topology not in ("ctc", "two_label"):
        raise InputError(f'topology must be "ctc" or "two_label", not {topology!r}')
    if topology == "ctc":
        if labels is not None:
            raise InputError('labels needs topology="two_label"; in CTC a unit is its own label')
        if not (isinstance(blank, Integral) and blank >= 0):
            raise InputError(f"blank must be a label numbered from 0, not {blank!r}")
        if blank in used:
            raise InputError(f"unit {blank} is the blank, so no word or silence may use it")
        labels = np.arange(phones).repeat(2).reshape(-1, 2)
    table = np.arange(2 * phones).reshape(-1, 2) if labels is None else np.asarray(labels)
    given = table.shape
    table = table[None] if table.ndim == 2 else table
    if table.ndim != 3 or table.shape[2] != 2 or len(given) == 3 and given[0] != given[1] + 1:
        raise InputError(f"labels must be [phones, 2] or [phones + 1, phones, 2], not {given}")
    if table.shape[1] < phones:
        raise InputError(f"there is a phone {phones - 1}, but labels has {table.shape[1]} phones")
    if table.dtype.kind not in "iu" or table.min() < 0:
        raise InputError("labels must be integers from 0")
    return table.astype(np.int64)


def with_labels(
    phones: Acceptor, table: Int[np.ndarray, "#left phones 2"], max_arcs: float = np.inf
) -> Graph:
    """Make the two-label graph, whose labels may depend on the phone before."""
    left = np.zeros(len(phones.final), int)
    if len(table) > 1:
        # The second split carries each left context across a back-off.
        phones, left = _split(phones, phones.label.clip(0), max_arcs)
        last = np.where(phones.label == BACK_OFF, left[phones.source], phones.label)
        phones, left = _split(phones, last, max_arcs)
    pairs = table[left[phones.source], phones.label]
    pairs[phones.label == BACK_OFF] = BACK_OFF
    return two_label_graph(phones, pairs, max_arcs)


def two_label_graph(
    phones: Acceptor, labels: Int[np.ndarray, "arcs 2"], max_arcs: float = np.inf
) -> Graph:
    """Turn an acceptor of phones, with arcs sorted by source, into a minimised one of frames.

    `labels` are those of each arc's first frame and of its later ones. Each new state is inside one
    phone: the arcs that enter it have the first label, and its self-loop has the other.
    """
    width = np.int64(labels.max(initial=0) + 2)
    graph, pair = _split(phones, (labels + 1) @ [width, 1], max_arcs)
    _check_size(len(graph.source) + len(graph.final) - 1, max_arcs)
    graph, first, later = _minimised(graph, pair // width - 1, pair % width - 1)
    backs_off = first[graph.target] == BACK_OFF
    label = np.where(backs_off, later[graph.source], first[graph.target])
    graph = graph._replace(label=label)
    if backs_off.any():
        # Sums are fastest if the arcs into a state have one label. With thousands that is too dear.
        with suppress(InputError):
            key = np.where(backs_off, width + label, later[graph.target])
            graph, key = _split(graph, key, min(2 * len(label) + _SMALL, max_arcs))
            later = np.where(key < width, key, NONE)
    return _with_self_loops(graph, later)


def with_blanks(phones: Acceptor, blank: int, max_arcs: float = np.inf) -> Graph:
    """Make CTC's graph. Each state gets a copy for after a blank, and no arc repeats a label."""
    states = len(phones.final)
    # A back-off already ends in a blank.
    has_copy = ~np.isin(np.arange(states), phones.target[phones.label == BACK_OFF])
    # The n-gram backs off to every number up to its last phone, and the blank may be one.
    source, target, label, weight = (column[phones.label != blank] for column in phones[:4])
    label = np.where(label == BACK_OFF, blank, label)
    copied, again = np.flatnonzero(has_copy), has_copy[source]
    own, blanks = (source, target, label, weight), (copied, copied + states, blank, 0)
    after_blank = source[again] + states, target[again], label[again], weight[again]
    columns = joined_arcs([own, blanks, after_blank])
    order = np.argsort(columns[0], kind="stable")
    both = Acceptor._make([*(column[order] for column in columns), np.tile(phones.final, 2)])
    graph, entry = _split(both, both.label, max_arcs)
    is_new = graph.label != entry[graph.source]
    graph = Acceptor._make([*(column[is_new] for column in graph[:4]), graph.final])
    graph, entry, _ = _minimised(graph, entry, entry)
    return _with_self_loops(graph._replace(label=entry[graph.target]), entry)


def _minimised(
    graph: Acceptor, first: Int[np.ndarray, " states"], later: Int[np.ndarray, " states"]
) -> tuple[Acceptor, Int[np.ndarray, " fewer"], Int[np.ndarray, " fewer"]]:
    """Merge states, which have two labels each, and keep arcs in order of source but unlabelled."""
    # A `StateGraph` has its end as vertex 1, and markers below 0 among its `state`s.
    vertex = np.r_[0, 2 : len(first) + 1]
    ending = np.flatnonzero(graph.final > -np.inf)
    whole = StateGraph(
        state=np.r_[START, END, first[1:] + 1].astype(np.int32),
        self_loop=np.r_[0, 0, later[1:] + 1].astype(np.int32),
        source=vertex[np.r_[graph.source, ending]].astype(np.int32),
        target=np.r_[vertex[graph.target], np.ones_like(ending)].astype(np.int32),
        transition=np.zeros(len(graph.source) + len(ending), np.int32),
        weight=np.r_[graph.weight, graph.final[ending]],
    )
    whole = merged(without_dead_ends(whole))
    state = np.r_[0, NONE, 1 : len(whole.state) - 1]
    source, target, ends = state[whole.source], state[whole.target], whole.target == 1
    final = np.full(len(state) - 1, -np.inf)
    np.logaddexp.at(final, source[ends], whole.weight[ends])
    arcs = np.flatnonzero(~ends)[np.argsort(source[~ends], kind="stable")]
    graph = Acceptor(source[arcs], target[arcs], np.zeros_like(arcs), whole.weight[arcs], final)
    return graph, np.r_[NONE, whole.state[2:] - 1], np.r_[NONE, whole.self_loop[2:] - 1]


def _with_self_loops(graph: Acceptor, label: Int[np.ndarray, " states"]) -> Graph:
    """Give each state a self-loop with its label, unless that is NONE."""
    state = np.flatnonzero(label != NONE)
    source, target, label, weight = joined_arcs([graph[:4], (state, state, label[state], 0)])
    return Graph.from_arcs(source, target, label, weight, graph.final)
