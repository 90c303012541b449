"""Dense symmetric matrices, without holding the GIL as SciPy's wrappers do."""

import ctypes

import numpy as np
from numba import njit
from numba.extending import get_cython_function_address

from spde_hydro.arrays import Floats

_INT = ctypes.POINTER(ctypes.c_int)
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _INT, ctypes.c_void_p, _INT, _INT)
_FACTORISE = _ROUTINE(get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"))
_INVERT = _ROUTINE(get_cython_function_address("scipy.linalg.cython_lapack", "dpotri"))
_STRIP_COLUMNS = 16


def inverse(matrix: Floats, diagonal: Floats | float = 0.0) -> tuple[Floats, float]:
    """The inverse and the log-determinant of a symmetric positive definite `matrix` plus a `diagonal`."""
    work = np.array(matrix, dtype=float, order="C")
    work.ravel()[:: len(work) + 1] += diagonal
    size = ctypes.c_int(len(work))
    info = ctypes.c_int()
    # LAPACK reads by columns, so its lower triangle is NumPy's upper one.
    _FACTORISE(b"L", size, work.ctypes.data, size, info)
    logdet = 2 * np.log(work.diagonal()).sum() if info.value == 0 else np.nan
    if not np.isfinite(logdet):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    _INVERT(b"L", size, work.ctypes.data, size, info)
    _mirror(work)
    return work, float(logdet)


@njit(cache=True, nogil=True)
def _mirror(matrix: Floats) -> None:
    """Copy the upper triangle to the lower, in strips that stay in the cache."""
    for first in range(0, len(matrix), _STRIP_COLUMNS):
        for i in range(first + 1, len(matrix)):
            for j in range(first, min(first + _STRIP_COLUMNS, i)):
                matrix[i, j] = matrix[j, i]


@njit(cache=True, nogil=True, fastmath=True)
def weighted_sums(weights: Floats, stack: Floats) -> Floats:
    """Σ_k weights[m, k] stack[k] for each mixture m, in one pass over half of the stack.

    `weights` has shape (mixtures, k), and `stack` holds k symmetric matrices of n × n. The sums have shape
    (mixtures, n, n).
    """
    size = stack.shape[1]
    sums = np.zeros((len(weights), size, size))
    for i in range(size):
        for k in range(len(stack)):
            row = stack[k, i, i:]
            for m in range(len(weights)):
                total = sums[m, i, i:]
                weight = weights[m, k]
                for j in range(len(row)):
                    total[j] += weight * row[j]
    for m in range(len(weights)):
        _mirror(sums[m])
    return sums


def positive_definite(matrix: Floats, least: float) -> Floats:
    """A symmetric matrix with its eigenvalues replaced by their absolute values, and none below `least`."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(abs(eigenvalues), least) @ axes.T
