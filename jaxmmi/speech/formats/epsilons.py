"""Removing a weighted acceptor's epsilon arcs, with no sum over its paths changed.

Work is in the log semiring. kaldifst's `rmepsilon` has only the tropical one, which would
keep the best of several epsilon paths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE, ranges
from jaxmmi.errors import InputError

_MOST_ARCS = 100_000_000
_SQUARINGS, _NEGLIGIBLE = 50, -1e9  # a cycle's paths are summed until they weigh so little


class _Matrix(NamedTuple):
    """Sparse, with log-weights."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]


def _matches(
    left: Int[np.ndarray, " m"], right: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Find every i and j with left[i] equal to right[j]."""
    order = np.argsort(right, kind="stable")
    first, end = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    if (count := (end - first).sum()) > _MOST_ARCS:
        raise InputError(f"would need {count:,} arcs once its epsilon arcs are removed")
    return np.repeat(np.arange(len(left)), end - first), order[ranges(first, end - first)]


def _sum(*terms: _Matrix) -> _Matrix:
    row, column, weight = map(np.concatenate, zip(*terms, strict=True))
    kept = weight > _NEGLIGIBLE
    cells, cell = np.unique((row[kept] << 32) + column[kept], return_inverse=True)
    total = np.full(len(cells), -np.inf)
    np.logaddexp.at(total, cell, weight[kept])
    return _Matrix(cells >> 32, cells & 0xFFFFFFFF, total)


def _product(a: _Matrix, b: _Matrix) -> _Matrix:
    i, j = _matches(a.column, b.row)
    return _sum(_Matrix(a.row[i], b.column[j], a.weight[i] + b.weight[j]))


def _closure(epsilons: _Matrix, states: int) -> _Matrix:
    """Sum the epsilon paths between each two states, as (I + E)(I + E²)(I + E⁴)..."""
    total, power = _Matrix(np.arange(states), np.arange(states), np.zeros(states)), epsilons
    for _ in range(_SQUARINGS):
        if not len(power.row):
            return total
        total, power = _sum(total, _product(total, power)), _product(power, power)
    raise InputError("has a cycle of epsilon arcs whose paths sum to infinity")


def without_epsilons(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    label: Int[np.ndarray, " arcs"],
    weight: Float[np.ndarray, " arcs"],
    final: Float[np.ndarray, " states"],
) -> tuple[np.ndarray, ...]:
    """Remove the arcs whose label is NONE, and return the same five arrays.

    Epsilon paths join the arcs that follow them, or those that precede them if that gives fewer
    arcs. It does for back-off, where each history would otherwise get an arc for every word.
    """
    is_epsilon, states = label == NONE, len(final)
    if not is_epsilon.any():
        return source, target, label, weight, final
    paths = _closure(_Matrix(source[is_epsilon], target[is_epsilon], weight[is_epsilon]), states)
    source, target, label, weight = (x[~is_epsilon] for x in (source, target, label, weight))
    entering, leaving = (np.bincount(ends, minlength=states) for ends in (target, source))
    is_useful = ((leaving > 0) | (final > -np.inf))[paths.column]
    paths = _Matrix(*(column[is_useful] for column in paths))
    if entering[paths.row].sum() < leaving[paths.column].sum():
        arc, path = _matches(target, paths.row)
        source, label, weight = source[arc] + 1, label[arc], weight[arc] + paths.weight[path]
        target, final = paths.column[path] + 1, np.r_[-np.inf, final]
        # No arc precedes the paths from the start, so they lead from a new one.
        _, reached, gain = (column[paths.row == 0] for column in paths)
        own = np.arange(1, states + 1)
        paths = _Matrix(np.r_[0 * reached, own], np.r_[reached + 1, own], np.r_[gain, 0 * own])
    path, arc = _matches(paths.column, source)
    ending = np.full(len(final), -np.inf)
    np.logaddexp.at(ending, paths.row, paths.weight + final[paths.column])
    return paths.row[path], target[arc], label[arc], paths.weight[path] + weight[arc], ending
