"""Sums over a large graph's arcs, as products of a sparse matrix in ELLPACK form.

Arcs that add to the same state are laid in rows of equal width. XLA sums a row in one fused loop,
so it scatters one value for each row and never stores a value for each arc.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE, offsets, ranges
from jaxmmi.models.acoustic import Tensor

_WIDTHS = (1, 2, 4, 8, 16)
_ROW_COST = 4  # of scattering a row's sum, in arcs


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


def _rows(arcs: Int[np.ndarray, " n"], state: Int[np.ndarray, " n"]) -> ArcRows:
    degree = np.bincount(state)
    width = min(_WIDTHS, key=lambda width: (-(-degree // width)).sum() * (width + _ROW_COST))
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


def product(
    matrix: SparseMatrix, vector: Float[Array, "states lanes"]
) -> Float[Array, "states lanes"]:
    sums = sum(
        value * vector.at[column].get(mode="promise_in_bounds")
        for column, value in zip(matrix.column, matrix.value, strict=True)
    )
    return jnp.zeros_like(vector).at[matrix.row].add(sums, mode="promise_in_bounds")
