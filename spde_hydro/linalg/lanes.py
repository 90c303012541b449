"""The vector operations of the blocked solves.

Numba unrolls a loop of constant length before it would vectorise it, so the vector type is spelt out. Each
operation is a Numba intrinsic: a function of its arguments' types, which returns the signature and a
function that writes the LLVM code. Arrays must be C-contiguous float64 with `LANES` columns, and their
row numbers are not checked.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from spde_hydro.arrays import Floats

LANES = 16
"""Right-hand sides solved at a time."""

Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]]
"""What Numba asks of an intrinsic: its signature, and the function that writes its code."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLOAT_BYTES = 8
_CACHE_LINE_BYTES = 64
_MAY_FUSE = ["contract"]
"""LLVM's flags that let a product and a sum be one instruction."""


def zero_lanes(rows: int) -> Floats:
    """Zeros of shape (rows, LANES), starting on a cache line."""
    buffer = np.zeros(rows * LANES + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -buffer.ctypes.data % _CACHE_LINE_BYTES
    offset = bytes_to_next_line // _FLOAT_BYTES
    return buffer[offset : offset + rows * LANES].reshape(rows, LANES)


def for_kernels(definition: Callable[..., Intrinsic]) -> Callable:
    """Turn an intrinsic's definition into a function that kernels call with values in place of the types."""
    return intrinsic(definition)


def _unboxed(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> list[ir.Value]:
    """The arguments of an intrinsic, with each array replaced by the pointer to its data."""
    values = []
    for argument_type, argument in zip(signature.args, arguments, strict=True):
        if isinstance(argument_type, types.Array):
            values.append(context.make_array(argument_type)(context, builder, argument).data)
        else:
            values.append(argument)
    return values


def _row_pointer(builder: ir.IRBuilder, data: ir.Value, row: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _load_row(builder: ir.IRBuilder, data: ir.Value, row: ir.Value) -> ir.Value:
    return builder.load(_row_pointer(builder, data, row), align=_FLOAT_BYTES)


def _store_row(builder: ir.IRBuilder, data: ir.Value, row: ir.Value, vector: ir.Value) -> None:
    builder.store(vector, _row_pointer(builder, data, row), align=_FLOAT_BYTES)


def _times(builder: ir.IRBuilder, scalar: ir.Value, vector: ir.Value) -> ir.Value:
    """Emit the LLVM code for `scalar * vector`, which first copies the scalar to every vector element."""
    first_lane = ir.Constant(ir.IntType(32), 0)
    in_first_lane = builder.insert_element(ir.Constant(_VECTOR, None), scalar, first_lane)
    all_from_first = ir.Constant(ir.VectorType(first_lane.type, LANES), None)
    in_all_lanes = builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)
    return builder.fmul(in_all_lanes, vector, flags=_MAY_FUSE)


def _add_scaled(
    _: Context, y: types.Array, i: types.Integer, a: types.Float, x: types.Array, j: types.Integer
) -> Intrinsic:
    """Define the Numba intrinsic for `y[i] += a * x[j]`, where a is a number and y[i] and x[j] are rows.

    The arguments are Numba's types, after its typing context, which is not needed. `generate` emits the code.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        y, i, a, x, j = _unboxed(context, builder, signature, arguments)
        product = _times(builder, a, _load_row(builder, x, j))
        total = builder.fadd(_load_row(builder, y, i), product, flags=_MAY_FUSE)
        _store_row(builder, y, i, total)
        return context.get_dummy_value()

    return types.void(y, types.intp, types.float64, x, types.intp), generate


def _add_product(
    _: Context, y: types.Array, i: types.Integer,
    a: types.Array, k: types.Integer, x: types.Array, j: types.Integer,
) -> Intrinsic:  # fmt: skip
    """Define the Numba intrinsic for `y[i] += a[k] * x[j]`, an elementwise product of rows.

    The arguments are Numba's types, after its typing context, which is not needed. `generate` emits the code.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        y, i, a, k, x, j = _unboxed(context, builder, signature, arguments)
        total = _load_row(builder, y, i)
        product = builder.fmul(_load_row(builder, a, k), _load_row(builder, x, j), flags=_MAY_FUSE)
        _store_row(builder, y, i, builder.fadd(total, product, flags=_MAY_FUSE))
        return context.get_dummy_value()

    return types.void(y, types.intp, a, types.intp, x, types.intp), generate


def _add_four(
    _: Context, y: types.Array, i: types.Integer,
    a: types.Float, b: types.Float, c: types.Float, d: types.Float, x: types.Array, j: types.Integer,
) -> Intrinsic:  # fmt: skip
    """Define the Numba intrinsic for `y[i] += a * x[j] + b * x[j + 1] + c * x[j + 2] + d * x[j + 3]`.

    y[i] and x[j] are rows, and y[i] is stored only once. The arguments are Numba's types, after its typing
    context, which is not needed. `generate` emits the code.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        y, i, *scales, x, j = _unboxed(context, builder, signature, arguments)
        from_row_j = _row_pointer(builder, x, j)
        total = _load_row(builder, y, i)
        for step, scale in enumerate(scales):
            row = _load_row(builder, from_row_j, ir.Constant(j.type, step))
            total = builder.fadd(total, _times(builder, scale, row), flags=_MAY_FUSE)
        _store_row(builder, y, i, total)
        return context.get_dummy_value()

    scale_types = [types.float64] * 4
    return types.void(y, types.intp, *scale_types, x, types.intp), generate


def _eliminate(
    _: Context, x: types.Array, i: types.Integer,
    rows: types.Array, weights: types.Array, start: types.Integer, stop: types.Integer,
) -> Intrinsic:  # fmt: skip
    """Define the Numba intrinsic for `x[i] = -Σ weights[p] * x[rows[p]]`, for p from start up to stop.

    x[i] is a row, and the sum is kept in registers. `rows` is a vector of uint32, and `weights` one of
    float64. The arguments are Numba's types, after its typing context, which is not needed. `generate` emits
    the code.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        x, i, rows, weights, start, stop = _unboxed(context, builder, signature, arguments)
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, stop, start) as loop:
            p = loop.index
            row = builder.zext(builder.load(builder.gep(rows, [p])), p.type)
            weight = builder.load(builder.gep(weights, [p]))
            product = _times(builder, weight, _load_row(builder, x, row))
            builder.store(builder.fsub(builder.load(total), product, flags=_MAY_FUSE), total)
        _store_row(builder, x, i, builder.load(total))
        return context.get_dummy_value()

    return types.void(x, types.intp, rows, weights, types.intp, types.intp), generate


add_scaled = for_kernels(_add_scaled)
add_product = for_kernels(_add_product)
add_four = for_kernels(_add_four)
eliminate = for_kernels(_eliminate)
