"""SciPy's BLAS and LAPACK for kernels, on blocks inside one column-major square of `size` rows.

A block is given by its address. The routines are linked by name, so the kernels that call them can be cached.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address

from spde_hydro.arrays import Ints
from spde_hydro.linalg.lanes import Intrinsic, for_kernels

_LOWER = _LEFT = ord("L")
_RIGHT = ord("R")
_PLAIN = _NON_UNIT = ord("N")
_TRANSPOSED = ord("T")
_FLOAT_BYTES = 8


def _routine(library: str, name: str, argument_count: int) -> Callable[..., None]:
    """Make one of SciPy's Fortran routines callable from kernels. All its arguments are addresses."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"spde_hydro_{name}", address)
    argument_types = [types.intp] * argument_count
    return types.ExternalFunction(f"spde_hydro_{name}", types.void(*argument_types))


def _by_reference(_: Context, value: types.Type) -> Intrinsic:
    """Define a Numba intrinsic that copies a number to the stack, and gives its address.

    Fortran takes every argument by reference. A float becomes a double. Anything else becomes a C int, whose
    first byte serves where Fortran wants a letter. Numba passes its typing context first, which is not
    needed.
    """
    stored_type = types.float64 if isinstance(value, types.Float) else types.int32

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        copy = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(copy, cgutils.intp_t)

    return types.intp(stored_type), generate


_ref = for_kernels(_by_reference)
_potrf = _routine("lapack", "dpotrf", 5)
_lauum = _routine("lapack", "dlauum", 5)
_trtri = _routine("lapack", "dtrtri", 6)
_trsm = _routine("blas", "dtrsm", 11)
_trmm = _routine("blas", "dtrmm", 11)
_syrk = _routine("blas", "dsyrk", 10)
_symm = _routine("blas", "dsymm", 12)
_gemm = _routine("blas", "dgemm", 13)


@njit(cache=True, nogil=True)
def eliminate_front(address: int, size: int, width: int, info: Ints) -> None:
    """Take Cholesky steps on the first w = `width` columns of the n × n square at `address`, in place.

    Its lower triangle is [A; B C], with A of w × w. That becomes [L; M S], where L Lᵀ = A, M = B L⁻ᵀ, and S =
    C - M Mᵀ is the Schur complement. `info` is one int32, which is left at 0 unless a pivot fails.

    `_ref(x)` is the address of a copy of x, as the Fortran routines need.
    """
    top = np.int64(address)
    n = _ref(size)
    w = _ref(width)
    rest = _ref(size - width)
    one = _ref(1.0)
    _potrf(_ref(_LOWER), w, top, n, info.ctypes.data)
    if size > width:
        below = top + _FLOAT_BYTES * width
        corner = top + _FLOAT_BYTES * width * (size + 1)
        _trsm(_ref(_RIGHT), _ref(_LOWER), _ref(_TRANSPOSED), _ref(_NON_UNIT), rest, w, one, top, n, below, n)
        _syrk(_ref(_LOWER), _ref(_PLAIN), rest, w, _ref(-1.0), below, n, one, corner, n)


@njit(cache=True, nogil=True)
def invert_front(address: int, size: int, width: int, panel: int) -> None:
    """Compute the first w = `width` columns of an inverse from its other columns, in place.

    The lower triangle of the n × n square at `address` is [L; · Z]: the Cholesky factor's w × w diagonal
    block, and the known part of the inverse. At the address `panel` are the factor's rows M below L.
    With Y = M L⁻¹, which overwrites M, the block below L becomes -Z Y, and L becomes L⁻ᵀ L⁻¹ + Yᵀ Z Y.
    """
    top = np.int64(address)
    below = top + _FLOAT_BYTES * width
    corner = top + _FLOAT_BYTES * width * (size + 1)
    n = _ref(size)
    w = _ref(width)
    rest = _ref(size - width)
    one = _ref(1.0)
    _trtri(_ref(_LOWER), _ref(_NON_UNIT), w, top, n, _ref(0))
    if size > width:
        _trmm(_ref(_RIGHT), _ref(_LOWER), _ref(_PLAIN), _ref(_NON_UNIT), rest, w, one, top, n, panel, rest)
        _symm(_ref(_LEFT), _ref(_LOWER), rest, w, _ref(-1.0), corner, n, panel, rest, _ref(0.0), below, n)
    _lauum(_ref(_LOWER), w, top, n, _ref(0))
    if size > width:
        _gemm(_ref(_TRANSPOSED), _ref(_PLAIN), w, w, rest, _ref(-1.0), panel, rest, below, n, one, top, n)
