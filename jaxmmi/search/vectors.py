"""Sixteen float32 values as one number, for compiled code.

Numba vectorises only simple loops, and keeps no running sums in registers across them. LLVM maps
this type to whichever SIMD registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jaxmmi.kernels import subroutine

WIDTH = 16

Vector = Any
"""It has +, -, * and /, with another vector or with a number."""

_IN_LLVM = ir.VectorType(ir.FloatType(), WIDTH)

_instruction: Callable[[Callable], Any] = intrinsic  # callers leave out the first argument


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
