"""The choice between the factorisations, and reuse of a symbolic analysis."""

from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.errors import InputError, check_choice
from spde_hydro.linalg.factor import Factor, QdldlFactor

BACKENDS = ("auto", "qdldl", "supernodal", "cholmod")
_ENTRIES = 20_000
"""With fewer, supernodes are too small to pay."""


@cache
def has_cholmod() -> bool:
    """False also if scikit-sparse cannot load its libraries, or is 0.5.0, whose updates are simplicial."""
    try:
        import sksparse.cholmod  # noqa: F401

        return version("scikit-sparse") != "0.5.0"
    except ImportError:
        return False


def factorize(matrix: Any, backend: str = "auto") -> Factor:
    """Factorise a sparse symmetric positive definite matrix; raises `LinAlgError` if it is not one."""
    check_choice("the back end", backend, BACKENDS)
    if backend == "cholmod" and not has_cholmod():
        raise InputError("the back end cholmod needs scikit-sparse, and not 0.5.0: see docs/install.md")
    if backend == "cholmod":
        from spde_hydro.linalg.cholmod import CholmodFactor

        return CholmodFactor(matrix)
    if backend == "supernodal" or (backend == "auto" and matrix.nnz > _ENTRIES):
        from spde_hydro.linalg.supernodal import SupernodalFactor

        return SupernodalFactor(matrix)
    return QdldlFactor(matrix)


class Factorizer:
    """Factorises one matrix after another, analysing again only when the pattern changes.

    Each call overwrites the factor that the last one returned.
    """

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend
        self._last: tuple[sparse.csc_array, Factor] | None = None

    def __call__(self, matrix: Any) -> Factor:
        matrix = sparse.csc_array(matrix)
        matrix.sort_indices()
        if not np.isfinite(matrix.data).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        last, self._last = self._last, None
        if (
            last
            and np.array_equal(last[0].indptr, matrix.indptr)
            and np.array_equal(last[0].indices, matrix.indices)
        ):
            factor = last[1]
            if not np.array_equal(last[0].data, matrix.data):
                factor.update(matrix)
        else:
            factor = factorize(matrix, self.backend)
        self._last = matrix, factor
        return factor
