"""The choice between the factorisations, and reuse of a symbolic analysis."""

from functools import cache
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.errors import InputError, check_choice
from spde_hydro.linalg.factor import Factor, QdldlFactor

BACKENDS = ("auto", "qdldl", "supernodal", "cholmod")
_SUPERNODAL_ENTRIES = 20_000
"""With fewer, supernodes are too small to pay."""


@cache
def has_cholmod() -> bool:
    """Whether CHOLMOD can be used: scikit-sparse must load, with its libraries, and not be 0.5.0.

    That version refactorises in the simplicial form instead of the supernodal one.
    """
    try:
        import sksparse.cholmod  # noqa: F401

        return version("scikit-sparse") != "0.5.0"
    except ImportError:
        return False


def factorize(matrix: sparse.sparray, backend: str = "auto") -> Factor:
    """Factorise a sparse symmetric positive definite matrix; raises `LinAlgError` if it is not one."""
    check_choice("the back end", backend, BACKENDS)
    if backend == "cholmod" and not has_cholmod():
        raise InputError("the back end cholmod needs scikit-sparse, and not 0.5.0: see docs/install.md")
    if backend == "cholmod":
        from spde_hydro.linalg.cholmod import CholmodFactor

        return CholmodFactor(matrix)
    if backend == "supernodal" or (backend == "auto" and matrix.nnz > _SUPERNODAL_ENTRIES):
        from spde_hydro.linalg.supernodal import SupernodalFactor

        return SupernodalFactor(matrix)
    return QdldlFactor(matrix)


class _Factorised(NamedTuple):
    matrix: sparse.csc_array
    factor: Factor


class Factorizer:
    """Factorises one matrix after another, analysing again only when the pattern changes.

    Each call overwrites the factor that the last one returned.
    """

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend
        self._last: _Factorised | None = None

    def __call__(self, matrix: sparse.sparray) -> Factor:
        """Factorise the matrix, reusing the last one's symbolic analysis if the pattern is the same.

        If the values are the same too, the last factor is returned as it is.
        """
        matrix = sparse.csc_array(matrix)
        matrix.sort_indices()
        if not np.isfinite(matrix.data).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        last = self._last
        self._last = None  # a factor whose update fails must not be used again
        if last is not None and _have_same_pattern(last.matrix, matrix):
            factor = last.factor
            if not np.array_equal(last.matrix.data, matrix.data):
                factor.update(matrix)
        else:
            factor = factorize(matrix, self.backend)
        self._last = _Factorised(matrix, factor)
        return factor


def _have_same_pattern(first: sparse.csc_array, second: sparse.csc_array) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
