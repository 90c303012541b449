"""The one vector operation of the blocked solves.

Numba unrolls a loop of constant length before it would vectorise it, so the vector type is spelt out.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16
"""Right-hand sides solved at a time."""


def _add_scaled(_: Any, y: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """`y[i] += a * x[j]`, for C-contiguous float64 arrays of `LANES` columns. Rows are not checked."""
    vector = ir.VectorType(ir.DoubleType(), LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(at: int, index: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[index]])

        first = ir.Constant(ir.IntType(32), 0)
        scale = builder.insert_element(ir.Constant(vector, None), arguments[2], first)
        scale = builder.shuffle_vector(scale, scale, ir.Constant(ir.VectorType(first.type, LANES), None))
        target = row(0, 1)
        product = builder.fmul(scale, builder.load(row(3, 4), align=8), flags=["contract"])
        builder.store(
            builder.fadd(builder.load(target, align=8), product, flags=["contract"]), target, align=8
        )
        return context.get_dummy_value()

    return types.void(y, types.intp, types.float64, x, types.intp), generate


add_scaled: Any = intrinsic(_add_scaled)
