"""Tying triphone states by decision trees, with questions found from the data.

Many questions divide the contexts that were seen in the same way, and rounding must not choose
among them. So gains that differ by no more than rounding are tied, and the first of them wins.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmmi.models.hmms import POSITIONS, STATES_PER_PHONE, WORD_END, WORD_START
from jaxmmi.speech.language.lexicon import SILENCE

LEFT, PHONE, RIGHT, POSITION, STATE = range(5)
_ROUNDING = 1e-9  # of a log-likelihood in float64, for each frame and dimension, with room to spare

PooledSums = Float[np.ndarray, "*groups 2*dim+1"]  # Σ1, Σx and Σx²
Floor = Float[np.ndarray, " dim"]


class ContextSums(NamedTuple):
    """The frames of each (left, phone, right, position, state) that occurs."""

    context: Int[np.ndarray, "contexts 5"]
    sums: Float[np.ndarray, "contexts 2*dim+1"]


def group_sums(sums: PooledSums, group: Int[np.ndarray, " rows"], groups: int) -> PooledSums:
    rows = np.arange(len(group) + 1)
    return sparse.csc_array((np.ones(len(group)), group, rows), (groups, len(group))) @ sums


def by_context(context: Int[np.ndarray, "rows 5"], sums: PooledSums) -> ContextSums:
    """Add up the rows that have the same context."""
    key = np.ravel_multi_index(tuple(context.T), context.max(axis=0) + 1)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return ContextSums(context[first], group_sums(sums, group, len(first)))


def merged_sums(parts: Iterable[ContextSums]) -> ContextSums:
    """Add up the parts by context.

    They wait until they are as large as the total, so that it is not copied for each.
    """

    def merged() -> ContextSums:
        return by_context(*map(np.vstack, zip(*held, strict=True)))

    held: list[ContextSums] = []
    for part in parts:
        held.append(part)
        if sum(len(each.sums) for each in held) > 2 * len(held[0].sums):
            held = [merged()]
    return merged()


def frame_sums(features: Float[np.ndarray, "frames dim"]) -> PooledSums:
    """Give each frame's own [1, x, x²], in float64."""
    return np.hstack([np.ones((len(features), 1)), features, features**2])


def mean_and_variance(sums: PooledSums, floor: Floor) -> tuple[np.ndarray, np.ndarray]:
    average = sums / np.maximum(sums[..., :1], 1e-10)
    mean, square = np.split(average[..., 1:], 2, axis=-1)
    return mean, np.maximum(square - mean**2, floor)


def state_sums(data: ContextSums, phones: int) -> Float[np.ndarray, "phones*3 2*dim+1"]:
    """Add up the sums of each monophone state."""
    group = data.context[:, PHONE] * STATES_PER_PHONE + data.context[:, STATE]
    return group_sums(data.sums, group, phones * STATES_PER_PHONE)


def within_words(context: Int[np.ndarray, "*shape 4"]) -> Int[np.ndarray, "*shape 4"]:
    """Put silence beyond each end of the word, as word-internal triphones see their contexts."""
    seen, position = context.copy(), context[..., POSITION]
    seen[..., LEFT] *= (position & WORD_START == 0) & (context[..., PHONE] != SILENCE)
    seen[..., RIGHT] *= position & WORD_END == 0
    return seen


def _log_likelihood(sums: PooledSums, floor: Floor) -> Float[np.ndarray, "*groups"]:
    """Score frames under their own Gaussian, less a term that no split changes."""
    return -sums[..., 0] * np.log(mean_and_variance(sums, floor)[1]).sum(axis=-1) / 2


def _tolerance(sums: PooledSums) -> float:
    """Give the difference in these frames' log-likelihood that rounding could account for."""
    return _ROUNDING * max(sums[..., 0].sum(), 1) * (sums.shape[-1] // 2)


def _first_best(gains: Float[np.ndarray, " choices"], tolerance: float) -> int:
    """Find the first choice whose gain is within `tolerance` of the largest."""
    return int(np.argmax(gains >= gains.max() - tolerance))


def _clusters(sums: Float[np.ndarray, "phones states 2*dim+1"], floor: Floor) -> list[np.ndarray]:
    """Merge the two most alike sets of phones again and again, and list every set met."""
    members, found = np.eye(len(sums), dtype=bool), []
    while len(sums) > 2:
        alone = _log_likelihood(sums, floor).sum(axis=-1)
        loss = alone[:, None] + alone - _log_likelihood(sums[:, None] + sums, floor).sum(axis=-1)
        np.fill_diagonal(loss, np.inf)
        pair = list(np.unravel_index(_first_best(-loss.ravel(), _tolerance(sums)), loss.shape))
        found.append(members[pair[0]] | members[pair[1]])
        sums = np.concatenate([np.delete(sums, pair, 0), sums[pair].sum(axis=0, keepdims=True)])
        members = np.vstack([np.delete(members, pair, 0), found[-1]])
    return found


def find_questions(data: ContextSums, phones: int, floor: Floor) -> Bool[np.ndarray, "sets phones"]:
    """List single phones, and sets that sound alike at their start, middle, end or throughout."""
    sums = state_sums(data, phones).reshape(phones, STATES_PER_PHONE, -1)
    # Equal counts, so that phones are merged for being alike and not for being rare.
    sums /= np.maximum(sums[..., :1], 1)
    views = [sums, *(sums[:, [state]] for state in range(STATES_PER_PHONE))]
    sets = [members for view in views for members in _clusters(view, floor)]
    return np.unique(np.vstack([np.eye(phones, dtype=bool), *sets]), axis=0)


class _Leaf(NamedTuple):
    phone: int
    state: int
    rows: Int[np.ndarray, " rows"]
    allowed: dict[int, Bool[np.ndarray, " values"]]  # by LEFT, RIGHT and POSITION


def _best_split(
    leaf: _Leaf, data: ContextSums, questions: dict[int, np.ndarray], floor: Floor, least: float
) -> tuple[float, list[_Leaf]]:
    """Find the split that gains most and leaves `least` frames on each side, with its gain."""
    context, sums = data.context[leaf.rows], data.sums[leaf.rows]
    total, best, sides = sums.sum(axis=0), 0.0, []
    tolerance = _tolerance(total)
    least *= 1 - _ROUNDING  # a side with just enough frames has enough, however they were added
    for column, sets in questions.items() if total[0] >= 2 * least else ():
        yes = sets @ group_sums(sums, context[:, column], sets.shape[1])
        gain = _log_likelihood(yes, floor) + _log_likelihood(total - yes, floor)
        gain[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < least] = -np.inf
        gain -= _log_likelihood(total, floor)
        if gain.max() > best + tolerance:
            best, members = gain.max(), sets[_first_best(gain, tolerance)]
            sides = [
                leaf._replace(
                    rows=leaf.rows[side[context[:, column]]],
                    allowed=leaf.allowed | {column: leaf.allowed[column] & side},
                )
                for side in (members, ~members)
            ]
    return best, sides


def _first_context(leaf: _Leaf) -> tuple[int, ...]:
    """Find the lowest (phone, state, left, right, position) that reaches a leaf and no other."""
    return leaf.phone, leaf.state, *(int(allowed.argmax()) for allowed in leaf.allowed.values())


def grow_trees(
    data: ContextSums,
    phones: int,
    states: int,
    floor: Floor,
    least_frames: float,
    size: int = STATES_PER_PHONE,
) -> tuple[Int[np.ndarray, "phones phones phones positions size"], PooledSums]:
    """Split the best leaf of any phone's and state's tree, until there are `states` leaves.

    A phone has `size` states. Returns the tied state of every context, seen or not, and each tied
    state's sums. States are numbered in the order of their first contexts, whatever the order in
    which they were split.
    """
    phone_sets, position = find_questions(data, phones, floor), np.arange(POSITIONS)
    position_sets = np.vstack([position & WORD_START, position & WORD_END, np.eye(POSITIONS)]) > 0
    questions = {LEFT: phone_sets, RIGHT: phone_sets, POSITION: position_sets}
    everything = {column: np.ones(sets.shape[1], bool) for column, sets in questions.items()}
    leaves: list[_Leaf] = []
    gains: list[float] = []
    splits: list[list[_Leaf]] = []

    def add(leaf: _Leaf) -> None:
        gain, sides = _best_split(leaf, data, questions, floor, least_frames)
        leaves.append(leaf)
        gains.append(gain if sides else -np.inf)
        splits.append(sides)

    for phone, state in np.ndindex(phones, size):
        mine = (data.context[:, PHONE] == phone) & (data.context[:, STATE] == state)
        add(_Leaf(phone, state, np.flatnonzero(mine), everything))
    tolerance = _tolerance(data.sums) / len(leaves)  # that of an average root
    while len(leaves) < states and any(splits):
        best = _first_best(np.array(gains), tolerance)
        del leaves[best], gains[best]
        for side in splits.pop(best):
            add(side)

    leaves.sort(key=_first_context)
    table = np.empty((phones, phones, phones, POSITIONS, size), np.int32)
    for number, leaf in enumerate(leaves):
        table[:, leaf.phone, :, :, leaf.state][np.ix_(*leaf.allowed.values())] = number
    return table, np.array([data.sums[leaf.rows].sum(axis=0) for leaf in leaves])
