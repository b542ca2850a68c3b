"""Sums over a large graph's arcs, as products of a sparse matrix in ELLPACK form.

Arcs that add to the same state are laid in rows of equal width. XLA sums a row in one fused loop,
so it never stores a value for each arc. `product` then scatters one value for each row. `Groups`
lays the rows' sums in rows again, and so needs no scatter at all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.models.acoustic import Tensor

_WIDTHS = (1, 2, 4, 8, 16)
_ROW_COST = 4  # of scattering a row's sum, in arcs
_LEVEL_WIDTHS = (4, 8, 16)  # most groups are small, and each level is a launch on a GPU


class ArcRows(NamedTuple):
    state: Int[Tensor, " rows"]  # the state that the row adds to
    arc: Int[Tensor, "width rows"]  # NONE in padding


class SparseLayout(NamedTuple):
    """The arcs of a graph in which all those into a state have one label, but for a self-loop.

    A state's score can then be applied once, after the sum over its arcs.
    """

    entry: Int[Tensor, " states"]  # one of the arcs with the state's label
    self_loop: Int[Tensor, " states"]  # the arc with another label, or NONE
    by_target: ArcRows  # all the other arcs
    by_source: ArcRows


def lay_out(
    source: Int[np.ndarray, " arcs"],
    target: Int[np.ndarray, " arcs"],
    label: Int[np.ndarray, " arcs"],
    states: int,
) -> SparseLayout | None:
    """Lay a graph's arcs in rows, or give None if its labels do not allow it."""
    entry, self_loop = np.full((2, states), NONE, np.int32)
    for chosen in (source == target, source != target):
        entry[target[chosen]] = np.flatnonzero(chosen)
    differs = label != label[entry[target]]
    self_loop[target[differs]] = np.flatnonzero(differs)
    if (source != target)[differs].any() or (self_loop != NONE).sum() < differs.sum():
        return None
    arcs = np.flatnonzero(~differs)
    return SparseLayout(entry, self_loop, _rows(arcs, target[arcs]), _rows(arcs, source[arcs]))


def _rows(arcs: Int[np.ndarray, " n"], state: Int[np.ndarray, " n"], width: int = 0) -> ArcRows:
    degree = np.bincount(state)
    width = width or min(_WIDTHS, key=lambda n: (-(-degree // n)).sum() * (n + _ROW_COST))
    rows = -(-degree // width)
    table = np.full(rows.sum() * width, NONE, np.int32)
    table[ranges(width * offsets(rows)[:-1], degree)] = arcs[np.argsort(state, kind="stable")]
    owner = np.repeat(np.arange(len(rows), dtype=np.int32), rows)
    return ArcRows(owner, table.reshape(-1, width).T.copy())


class SparseMatrix(NamedTuple):
    row: Int[Array, " rows"]
    column: Int[Array, "width rows"]
    value: Float[Array, "width rows 1"]


def sparse_matrix(
    rows: ArcRows, far_end: Int[Array, " arcs"], probability: Float[Array, " arcs"]
) -> SparseMatrix:
    """Make the matrix with each arc's probability in its state's row and its `far_end`'s column."""
    value = jnp.where(rows.arc == NONE, 0, probability[rows.arc])
    return SparseMatrix(jnp.uint32(rows.state), jnp.uint32(far_end[rows.arc]), value[..., None])


def take(values: Tensor, index: Tensor) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds")


def product(
    matrix: SparseMatrix, vector: Float[Array, "states lanes"]
) -> Float[Array, "states lanes"]:
    terms = zip(matrix.column, matrix.value, strict=True)
    sums = sum(value * take(vector, column) for column, value in terms)
    return jnp.zeros_like(vector).at[matrix.row].add(sums, mode="promise_in_bounds")


class Groups(NamedTuple):
    """A way to sum groups of terms by gathers alone. Index 0 is padding, so term 0 must be nothing.

    The first level's rows sum terms, and each later level's sum rows of the level before it.
    """

    levels: tuple[Int[Tensor, "width rows"], ...]
    term: Int[Tensor, " groups"]  # the only term of a group that has no others
    row: Int[Tensor, " groups"]  # the last row of a larger group, among those of all levels

    def rows(self, terms: Array, add: Callable[[list], Any] = sum) -> Array:
        """Sum the rows of all levels. The barriers keep XLA from doing so for each reader."""
        sums: list[Array] = []
        for level in self.levels:
            if sums:
                terms = sums[-1] = jax.lax.optimization_barrier(sums[-1])
            sums.append(add([take(terms, index) for index in level]))
        return jax.lax.optimization_barrier(jnp.concatenate(sums))

    def sums(self, terms: Array) -> Callable[[Any], Array]:
        """Give a function that indexes the groups' sums, so that they need never be stored."""
        rows = self.rows(terms)
        return lambda which: take(terms, self.term[which]) + take(rows, self.row[which])


def groups_of(group: Int[np.ndarray, " terms"], count: int) -> Groups:
    """Lay out the sums of `count` groups, given each term's group."""
    term, row = np.zeros((2, count), np.uint32)
    levels: list[np.ndarray] = []
    group, place, first = group[1:], term, 0
    while True:
        index, alone = np.arange(len(group)) + 1, np.bincount(group)[group] == 1
        place[group[alone]] = first + index[alone]
        if levels and alone.all():
            return Groups(tuple(levels), term, row)
        width = _LEVEL_WIDTHS[min(len(levels), len(_LEVEL_WIDTHS) - 1)]
        group, table = map(np.asarray, _rows(index[~alone], group[~alone], width))
        place, first = row, sum(level.shape[1] for level in levels)
        levels.append(np.pad(table.clip(0), [(0, 0), (1, 0)]).astype(np.uint32))
