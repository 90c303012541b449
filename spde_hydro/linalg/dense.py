"""Dense symmetric matrices, without holding the GIL as SciPy's wrappers do."""

import ctypes

import numpy as np
from numba import njit
from numba.extending import get_cython_function_address

from spde_hydro.arrays import Floats

_INT = ctypes.POINTER(ctypes.c_int)
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _INT, ctypes.c_void_p, _INT, _INT)
_FACTORISE, _INVERT = (
    _ROUTINE(get_cython_function_address("scipy.linalg.cython_lapack", name)) for name in ("dpotrf", "dpotri")
)


def inverse(matrix: Floats, diagonal: Floats | float = 0.0) -> tuple[Floats, float]:
    """The inverse and the log-determinant of a symmetric positive definite `matrix` plus a `diagonal`."""
    work = np.array(matrix, dtype=float, order="C")
    work.ravel()[:: len(work) + 1] += diagonal
    size, info = ctypes.c_int(len(work)), ctypes.c_int()
    _FACTORISE(b"L", size, work.ctypes.data, size, info)
    if info.value or not np.isfinite(logdet := 2 * np.log(work.diagonal()).sum()):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    _INVERT(b"L", size, work.ctypes.data, size, info)
    _mirror(work)
    return work, float(logdet)


@njit(cache=True, nogil=True)
def _mirror(matrix: Floats) -> None:
    """From the upper triangle to the lower, in strips that stay in the cache."""
    for first in range(0, len(matrix), 16):
        for i in range(first + 1, len(matrix)):
            for j in range(first, min(first + 16, i)):
                matrix[i, j] = matrix[j, i]


@njit(cache=True, nogil=True, fastmath=True)
def mixed(weights: Floats, stack: Floats) -> Floats:
    """Σ_k weights[:, k] stack[k], in one pass over half of a stack of symmetric matrices."""
    size = stack.shape[1]
    found = np.zeros((len(weights), size, size))
    for i in range(size):
        for k in range(len(stack)):
            row = stack[k, i, i:]
            for r in range(len(weights)):
                total, weight = found[r, i, i:], weights[r, k]
                for j in range(len(row)):
                    total[j] += weight * row[j]
    for r in range(len(weights)):
        _mirror(found[r])
    return found
