"""The vector operations of the blocked solves.

Numba unrolls a loop of constant length before it would vectorise it, so the vector type is spelt out.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spde_hydro.arrays import Floats

LANES = 16
"""Right-hand sides solved at a time."""


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def zero_lanes(rows: int) -> Floats:
    """Zeros of shape (rows, LANES), starting on a cache line."""
    buffer = np.zeros(rows * LANES + 8)
    offset = -buffer.ctypes.data % 64 // 8
    return buffer[offset : offset + rows * LANES].reshape(rows, LANES)


def _data(context: Any, builder: Any, signature: Any, arguments: Any, at: int) -> Any:
    return context.make_array(signature.args[at])(context, builder, arguments[at]).data


def _row(builder: Any, data: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _product(builder: Any, scale: Any, row: Any) -> Any:
    first = ir.Constant(ir.IntType(32), 0)
    scales = builder.insert_element(ir.Constant(_VECTOR, None), scale, first)
    scales = builder.shuffle_vector(scales, scales, ir.Constant(ir.VectorType(first.type, LANES), None))
    return builder.fmul(scales, builder.load(row, align=8), flags=["contract"])


def _add_scaled(_: Any, y: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """`y[i] += a * x[j]`, for C-contiguous float64 arrays of `LANES` columns. Rows are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (
            _row(builder, _data(context, builder, signature, arguments, at), arguments[index])
            for at, index in ((0, 1), (3, 4))
        )
        product = _product(builder, arguments[2], source)
        builder.store(
            builder.fadd(builder.load(target, align=8), product, flags=["contract"]), target, align=8
        )
        return context.get_dummy_value()

    return types.void(y, types.intp, types.float64, x, types.intp), generate


def _add_product(_: Any, y: Any, i: Any, a: Any, k: Any, x: Any, j: Any) -> Any:
    """`y[i] += a[k] * x[j]`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [
            _row(builder, _data(context, builder, signature, arguments, at), arguments[at + 1])
            for at in (0, 2, 4)
        ]
        total, first, second = (builder.load(row, align=8) for row in rows)
        product = builder.fmul(first, second, flags=["contract"])
        builder.store(builder.fadd(total, product, flags=["contract"]), rows[0], align=8)
        return context.get_dummy_value()

    return types.void(y, types.intp, a, types.intp, x, types.intp), generate


def _add_four(_: Any, y: Any, i: Any, a: Any, b: Any, c: Any, d: Any, x: Any, j: Any) -> Any:
    """`y[i] += a * x[j] + b * x[j + 1] + c * x[j + 2] + d * x[j + 3]`, which stores a quarter as often."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _row(builder, _data(context, builder, signature, arguments, 0), arguments[1])
        first = _row(builder, _data(context, builder, signature, arguments, 6), arguments[7])
        total = builder.load(target, align=8)
        for k in range(4):
            row = builder.gep(first, [ir.Constant(arguments[7].type, k)])
            total = builder.fadd(total, _product(builder, arguments[2 + k], row), flags=["contract"])
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(y, types.intp, *4 * [types.float64], x, types.intp), generate


def _eliminate(_: Any, x: Any, i: Any, rows: Any, weights: Any, start: Any, stop: Any) -> Any:
    """`x[i] = -Σ weights[p] * x[rows[p]]` for p from start to stop, summed in registers. `rows` is uint32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, indices, scales = (_data(context, builder, signature, arguments, at) for at in (0, 2, 3))
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, arguments[5], arguments[4]) as loop:
            index = builder.zext(builder.load(builder.gep(indices, [loop.index])), loop.index.type)
            product = _product(
                builder, builder.load(builder.gep(scales, [loop.index])), _row(builder, values, index)
            )
            builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), _row(builder, values, arguments[1]), align=8)
        return context.get_dummy_value()

    return types.void(x, types.intp, rows, weights, types.intp, types.intp), generate


add_scaled: Any = intrinsic(_add_scaled)
add_product: Any = intrinsic(_add_product)
add_four: Any = intrinsic(_add_four)
eliminate: Any = intrinsic(_eliminate)
