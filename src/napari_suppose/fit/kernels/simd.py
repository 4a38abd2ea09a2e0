"""Short float32 vectors for numba.

LLVM does not vectorise rows of a few dozen values, or a source's 4 x 4 footprint, by itself. These
functions say it outright, and LLVM maps them to whatever registers the processor has. Each has a
numpy body, which runs when the JIT is off. Indices count into the flattened array, unchecked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from napari_suppose.arrays import Floats

LANES = 16
Vector: TypeAlias = Any
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FAST = ("fast",)


def padded(size: int) -> int:
    """The next multiple of `LANES`."""
    return -(-size // LANES) * LANES


def load(array: Floats, index: int) -> Vector:
    """`LANES` neighbouring values."""
    return array.reshape(-1)[np.arange(index, index + LANES)]


def load4(array: Floats, index: int) -> Vector:
    return array.reshape(-1)[np.arange(index, index + 4)]


def store(array: Floats, index: int, vector: Vector) -> None:
    array.reshape(-1)[np.arange(index, index + len(vector))] = vector


def repeat(value: float) -> Vector:
    """`LANES` copies of a number."""
    return np.full(LANES, value, np.float32)


def quad(a: float, b: float, c: float, d: float) -> Vector:
    return np.array([a, b, c, d], np.float32)


def lane(vector: Vector, index: int) -> float:
    return float(vector[index])


def total(vector: Vector) -> float:
    return float(vector.sum())


def root(vector: Vector) -> Vector:
    return np.sqrt(vector)


def larger(a: Vector, b: Vector) -> Vector:
    return np.maximum(a, b)


def smaller(a: Vector, b: Vector) -> Vector:
    return np.minimum(a, b)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))  # type: ignore[no-untyped-call]


def _define(
    function: Any, typer: Callable[..., Any], emit: Callable[..., Any], *forms: tuple[Any, ...]
) -> None:
    """Teach numba a function: the type that it returns, and its code for each form of call."""
    type_callable(function)(lambda _: typer)
    for form in forms:
        lower_builtin(function, *form)(emit)


def _pack(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(values)), ir.Undefined)
    for index, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(index))
    return vector


def _floats(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with every number cast to float32."""
    return [
        value
        if isinstance(kind, _VectorType)
        else context.cast(builder, value, kind, types.float32)
        for value, kind in zip(args, signature.args, strict=True)
    ]


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_FLOAT, lanes).as_pointer())


def _is_row_major(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float32


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _address(context, builder, signature, args, signature.return_type.lanes)
    return builder.load(address, align=4)


def _emit_store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _address(context, builder, signature, args, signature.args[2].lanes)
    builder.store(args[2], address, align=4)
    return context.get_dummy_value()


def _emit_pack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    values = _floats(context, builder, signature, args)
    return _pack(builder, values * (signature.return_type.lanes // len(values)))


def _emit_total(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{signature.args[0].lanes}f32"
    kind = ir.FunctionType(_FLOAT, [_FLOAT, args[0].type])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [_FLOAT(-0.0), args[0]], fastmath=_FAST)


def _emit_root(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    name = f"llvm.sqrt.v{signature.args[0].lanes}f32"
    kind = ir.FunctionType(args[0].type, [args[0].type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _define_pairwise(function: Any, combine: Callable[[Any, Any, Any], Any]) -> None:
    """A lane-by-lane function of two vectors, or of a vector and a number."""

    def typer(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, _VectorType)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type.lanes
        a, b = (
            _pack(builder, [value] * lanes) if value.type == _FLOAT else value
            for value in _floats(context, builder, signature, args)
        )
        return combine(builder, a, b)

    vector, number = _VectorType, types.Number
    _define(function, typer, emit, (vector, vector), (vector, number), (number, vector))


_WIDE, _QUAD = _VectorType(LANES), _VectorType(4)
_AT = (types.Array, types.Integer)
_define(load, lambda array, index: _WIDE if _is_row_major(array) else None, _emit_load, _AT)
_define(load4, lambda array, index: _QUAD if _is_row_major(array) else None, _emit_load, _AT)
_define(
    store,
    lambda array, index, vector: types.none if _is_row_major(array) else None,
    _emit_store,
    (*_AT, _VectorType),
)
_define(repeat, lambda value: _WIDE, _emit_pack, (types.Number,))
_define(quad, lambda a, b, c, d: _QUAD, _emit_pack, (types.Number,) * 4)
_define(
    lane,
    lambda vector, index: types.float32,
    lambda context, builder, signature, args: builder.extract_element(*args),
    (_VectorType, types.Integer),
)
_define(total, lambda vector: types.float32, _emit_total, (_VectorType,))
_define(root, lambda vector: vector, _emit_root, (_VectorType,))
_define_pairwise(operator.add, lambda ir, a, b: ir.fadd(a, b, flags=_FAST))
_define_pairwise(operator.sub, lambda ir, a, b: ir.fsub(a, b, flags=_FAST))
_define_pairwise(operator.mul, lambda ir, a, b: ir.fmul(a, b, flags=_FAST))
_define_pairwise(operator.truediv, lambda ir, a, b: ir.fdiv(a, b))
_define_pairwise(larger, lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b))
_define_pairwise(smaller, lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), a, b))
