"""SciPy's BLAS and LAPACK for kernels, on blocks inside one column-major square of `size` rows.

A block is given by its address. The routines are linked by name, so the kernels that call them can be cached.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from spde_hydro.arrays import Ints


def _routine(library: str, name: str, count: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"spde_hydro_{name}", address)
    return types.ExternalFunction(f"spde_hydro_{name}", types.void(*count * [types.intp]))


def _by_reference(_: Any, value: Any) -> Any:
    """The address of a copy on the stack: a double, or a C int, whose first byte serves as a letter."""
    kind = types.float64 if isinstance(value, types.Float) else types.int32

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, arguments[0]), cgutils.intp_t)

    return types.intp(kind), generate


_ref: Any = intrinsic(_by_reference)
_potrf, _lauum = (_routine("lapack", name, 5) for name in ("dpotrf", "dlauum"))
_trtri = _routine("lapack", "dtrtri", 6)
_trsm, _trmm = (_routine("blas", name, 11) for name in ("dtrsm", "dtrmm"))
_syrk, _symm, _gemm = (
    _routine("blas", "dsyrk", 10),
    _routine("blas", "dsymm", 12),
    _routine("blas", "dgemm", 13),
)
_L, _R, _N, _T = b"LRNT"


@njit(cache=True, nogil=True)
def eliminate_front(square: Any, size: int, width: int, info: Ints) -> None:
    """Cholesky steps on the first `width` columns of the lower triangle; the rest is their Schur complement.

    `info` is one int32, which is left at 0 unless a pivot fails.
    """
    square = np.int64(square)
    n, w, rest, one = _ref(size), _ref(width), _ref(size - width), _ref(1.0)
    _potrf(_ref(_L), w, square, n, info.ctypes.data)
    if size > width:
        below, corner = square + 8 * width, square + 8 * width * (size + 1)
        _trsm(_ref(_R), _ref(_L), _ref(_T), _ref(_N), rest, w, one, square, n, below, n)
        _syrk(_ref(_L), _ref(_N), rest, w, _ref(-1.0), below, n, one, corner, n)


@njit(cache=True, nogil=True)
def invert_front(square: Any, size: int, width: int, panel: int) -> None:
    """The first `width` columns of an inverse's lower triangle, from the other columns.

    They start as the diagonal block of the Cholesky factor, whose rows below that are in `panel`.
    """
    square = np.int64(square)
    n, w, rest, one = _ref(size), _ref(width), _ref(size - width), _ref(1.0)
    below, corner = square + 8 * width, square + 8 * width * (size + 1)
    _trtri(_ref(_L), _ref(_N), w, square, n, _ref(0))
    if size > width:
        _trmm(_ref(_R), _ref(_L), _ref(_N), _ref(_N), rest, w, one, square, n, panel, rest)
        _symm(_ref(_L), _ref(_L), rest, w, _ref(-1.0), corner, n, panel, rest, _ref(0.0), below, n)
    _lauum(_ref(_L), w, square, n, _ref(0))
    if size > width:
        _gemm(_ref(_T), _ref(_N), w, w, rest, _ref(-1.0), panel, rest, below, n, one, square, n)
