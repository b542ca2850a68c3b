"""Gaussian mixtures scored on the host, one state and a few frames at a time.

This repeats `NaturalMixtures.__call__`, for speed. A search needs only some of the states, and
learns which only inside compiled code, which cannot call JAX.

Numba vectorises only simple loops, and keeps no running sums in registers across them. So sixteen
float32 values are made one type, which LLVM maps to whichever SIMD registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jaxmmi.models.gaussians import ABSENT
from jaxmmi.speech.kernels import at, inner_kernel, subroutine

WIDTH = 16

Vector = Any
"""It has +, -, * and /, with another vector or with a number."""

_IN_LLVM = ir.VectorType(ir.FloatType(), WIDTH)

_instruction: Callable[[Callable], Any] = intrinsic  # callers leave out the first argument


WINDOW = WIDTH
"""Frames at once. With more, the search has dropped the state before it needs most of them."""

_GROUP = 4  # Gaussians at once: as many sums as keep a processor's multipliers busy


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Each number among some arguments is repeated in every lane."""

    def repeated(value: Any, kind: Any) -> Any:
        number, lanes = context.cast(builder, value, kind, types.float32), ir.IntType(32)
        first = builder.insert_element(_IN_LLVM(ir.Undefined), number, lanes(0))
        return builder.shuffle_vector(first, first, ir.VectorType(lanes, WIDTH)(None))

    pairs = zip(values, signature.args, strict=True)
    return [value if kind == _VECTOR else repeated(value, kind) for value, kind in pairs]


def _define_operator(function: Callable, instruction: str) -> None:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        operands = _as_vectors(context, builder, *call)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in [(_VectorType,) * 2, (_VectorType, types.Float), (types.Float, _VectorType)]:
        lower_builtin(function, *kinds)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Find the address of the element that the first three arguments name: matrix, row, column."""
    kind, *kinds = signature.args[:3]
    pairs = zip(values[1:3], kinds, strict=True)
    place = [context.cast(builder, *pair, types.intp) for pair in pairs]
    matrix = context.make_array(kind)(context, builder, values[0])
    element = cgutils.get_item_pointer(context, builder, kind, matrix, place)
    return builder.bitcast(element, _IN_LLVM.as_pointer())


@_instruction
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Load WIDTH successive elements of a row."""

    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=4)

    return _VECTOR(matrix, row, column), emit


@_instruction
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=4)

    return types.void(matrix, row, column, vector), emit


@_instruction
def filled(_: Any, number: Any) -> Any:
    return _VECTOR(number), lambda *call: _as_vectors(*call)[0]


@_instruction
def larger(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        a, b = _as_vectors(context, builder, *call)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _VECTOR(first, second), emit


@_instruction
def summed(_: Any, vector: Any) -> Any:
    """Add up a vector's elements, in any order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _IN_LLVM])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [ir.FloatType()(-0.0), *values], fastmath=["reassoc"])

    return types.float32(vector), emit


@_instruction
def _root(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_IN_LLVM, [_IN_LLVM]), f"llvm.sqrt.v{WIDTH}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _VECTOR(vector), emit


@subroutine
def exp_below_zero(x: Vector) -> Vector:
    """exp(x) to within 3e-6, as exp(x / 32) to the 32nd power."""
    y = larger(x, -20.0) * (1 / 32)
    power = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24))))
    for _ in range(5):
        power = power * power
    return power


@subroutine
def log_above_one(x: Vector) -> Vector:
    """log(x) to within 1e-5 up to 256, by the series for 16 artanh((r - 1) / (r + 1)), r⁸ = x."""
    root = _root(_root(_root(x)))
    z = (root - 1.0) / (root + 1.0)
    square = z * z
    return z * (
        16.0 + square * (16 / 3 + square * (16 / 5 + square * (16 / 7 + square * (16 / 9))))
    )


class HostMixtures(NamedTuple):
    """Each state's Gaussians, in groups. In a group, row d has θ for x_d and then for x_d², and the
    last row starts with the constants."""

    first_group: Int[np.ndarray, " states+1"]
    groups: Float[np.ndarray, "groups dim+1 2*_GROUP"]
    best_only: bool


NO_MIXTURES = HostMixtures(np.zeros(1, np.int32), np.zeros((0, 0, 0), np.float32), False)


def host_mixtures(
    natural: Float[np.ndarray, "states mix 2*dim+1"], best_only: bool
) -> HostMixtures:
    states, mix, powers = natural.shape
    dim = powers // 2
    padded = np.zeros((states, mix + -mix % _GROUP, 2, dim + 1), np.float32)
    padded[:, :, 0, dim] = ABSENT
    padded[:, :mix, 0, dim] = natural[..., 0]
    padded[:, :mix, :, :dim] = natural[..., 1:].reshape(states, mix, 2, dim)
    groups = padded.reshape(states, -1, _GROUP, 2, dim + 1).transpose(0, 1, 4, 3, 2)
    wanted = groups[:, :, dim, 0].max(axis=-1) > ABSENT / 2
    wanted[:, 0] = True
    first = np.append(0, np.cumsum(wanted.sum(axis=1))).astype(np.int32)
    kept = np.ascontiguousarray(groups[wanted]).reshape(-1, dim + 1, 2 * _GROUP)
    return HostMixtures(first, kept, best_only)


def by_dimension(features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "dim padded"]:
    """Lay out the features as `score_window` reads them, with the last frame repeated."""
    frames, dim = features.shape
    # Rows an odd number of cache lines apart do not evict each other.
    columns = np.empty((dim, (((frames + WINDOW) // WIDTH + 1) | 1) * WIDTH), np.float32)
    columns[:, :frames] = features.T
    columns[:, frames:] = features[-1:].T if frames else 0
    return columns


@subroutine
def _score_vector(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    state: int,
    frame: int,
) -> Vector:
    dim, theta = len(columns), mixtures.groups
    top, total = filled(2 * ABSENT), filled(0.0)
    for number in range(mixtures.first_group[state], mixtures.first_group[state + 1]):
        n = at(number)
        a, b = filled(theta[n, dim, 0]), filled(theta[n, dim, 1])
        c, d = filled(theta[n, dim, 2]), filled(theta[n, dim, 3])
        for row in range(dim):
            x = load(columns, row, frame)
            a = a + (theta[n, row, 0] + theta[n, row, 4] * x) * x
            b = b + (theta[n, row, 1] + theta[n, row, 5] * x) * x
            c = c + (theta[n, row, 2] + theta[n, row, 6] * x) * x
            d = d + (theta[n, row, 3] + theta[n, row, 7] * x) * x
        best = larger(larger(larger(a, b), larger(c, d)), top)
        first = exp_below_zero(a - best) + exp_below_zero(b - best)
        second = exp_below_zero(c - best) + exp_below_zero(d - best)
        top, total = best, total * exp_below_zero(top - best) + (first + second)
    return top if mixtures.best_only else top + log_above_one(total)


@inner_kernel
def score_window(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    state: int,
    frame: int,
    out: Float[np.ndarray, "states width"],
    place: int,
) -> None:
    """Write a state's log-likelihoods on WINDOW frames, from `frame` on, at `out[state, place]`."""
    store(out, state, place, _score_vector(mixtures, columns, state, frame))


@inner_kernel
def _score_all(
    mixtures: HostMixtures,
    columns: Float[np.ndarray, "dim padded"],
    out: Float[np.ndarray, "states width"],
) -> None:
    for state in range(len(out)):
        for frame in range(0, out.shape[1], WINDOW):
            score_window(mixtures, columns, state, frame, out, frame)


def score_all(
    mixtures: HostMixtures, features: Float[np.ndarray, "frames dim"]
) -> Float[np.ndarray, "frames states"]:
    frames = len(features)
    out = np.empty((len(mixtures.first_group) - 1, frames + -frames % WINDOW), np.float32)
    _score_all(mixtures, by_dimension(features), out)
    return out[:, :frames].T
