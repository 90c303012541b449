"""The inverse of a dense positive definite matrix, without holding the GIL as SciPy's wrappers do."""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

from spde_hydro.arrays import Floats

_INT = ctypes.POINTER(ctypes.c_int)
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _INT, ctypes.c_void_p, _INT, _INT)
_FACTORISE, _INVERT = (
    _ROUTINE(get_cython_function_address("scipy.linalg.cython_lapack", name)) for name in ("dpotrf", "dpotri")
)


def inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse of a symmetric positive definite matrix, and the matrix's log-determinant."""
    work = np.array(matrix, dtype=float, order="C")
    size, info = ctypes.c_int(len(work)), ctypes.c_int()
    _FACTORISE(b"L", size, work.ctypes.data, size, info)
    if info.value or not np.isfinite(logdet := 2 * np.log(work.diagonal()).sum()):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    _INVERT(b"L", size, work.ctypes.data, size, info)
    return np.where(np.tri(len(work), dtype=bool), work.T, work), float(logdet)
