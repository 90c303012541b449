"""CHOLMOD's supernodal factorisation, through scikit-sparse 0.4 or 0.5."""

import ctypes
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sksparse import cholmod
from threadpoolctl import ThreadpoolController

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.symbolic import filled

_OPENMP = [library.dynlib for library in ThreadpoolController().select(user_api="openmp").lib_controllers]
_LIBRARY = ctypes.CDLL(cholmod.__file__)
_PRINTER = None
if hasattr(_LIBRARY, "SuiteSparse_config_printf_func_get"):  # from SuiteSparse 7
    _LIBRARY.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
    _PRINTER = ctypes.c_void_p(_LIBRARY.SuiteSparse_config_printf_func_get())


@contextmanager
def _quietly() -> Iterator[None]:
    """An indefinite matrix is an ordinary event in a search, but CHOLMOD prints a warning of it."""
    if _PRINTER:
        _LIBRARY.SuiteSparse_config_printf_func_set(None)
    try:
        with warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning):
            yield
    finally:
        if _PRINTER:
            _LIBRARY.SuiteSparse_config_printf_func_set(_PRINTER)


@contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD asks for four threads in its smallest loops, whatever the cores, which can double its time."""
    levels = [library.omp_get_max_active_levels() for library in _OPENMP]
    for library in _OPENMP:
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, level in zip(_OPENMP, levels, strict=True):
            library.omp_set_max_active_levels(level)


class CholmodFactor:
    """Supernodal even where CHOLMOD would not choose it: only that form refuses an indefinite matrix."""

    def __init__(self, matrix: Any) -> None:
        self._is_new, self._first = hasattr(cholmod, "CholeskyFactor"), sparse.csc_array(matrix)
        if self._is_new:
            self._factor = cholmod.CholeskyFactor(
                self._convert(matrix), lower=True, supernodal_mode="supernodal"
            )
        else:
            self._factor = cholmod.analyze(self._convert(matrix), mode="supernodal")
        self.update(matrix)

    @cached_property
    def size(self) -> int:
        return len(self.triangular().data)

    def update(self, matrix: Any) -> None:
        try:
            with _quietly(), _without_openmp():
                if self._is_new:
                    self._factor.factorize(self._convert(matrix), ldl=False)
                else:
                    self._factor.cholesky_inplace(self._convert(matrix))
        except cholmod.CholmodNotPositiveDefiniteError:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None

    def solve(self, rhs: Floats) -> Floats:
        with _quietly():
            return self._factor.solve(rhs) if self._is_new else self._factor.solve_A(rhs)

    def logdet(self) -> float:
        return float(self._factor.logdet())

    def triangular(self) -> Triangular:
        # Reading a factor turns it into the simplicial form, so a copy is read.
        copy = self._factor.copy()
        lower = copy.get_factor("LL", True) if self._is_new else copy.L()
        lower.sort_indices()
        diagonal, counts = lower.indptr[:-1], np.diff(lower.indptr)
        root = lower.data[diagonal]
        data = np.delete(lower.data / np.repeat(root, counts), diagonal)
        indptr, indices = lower.indptr - np.arange(len(root) + 1), np.delete(lower.indices, diagonal)
        if not self._is_new:
            return Triangular(indptr, indices, data, root**2, np.array(copy.P()))
        # scikit-sparse 0.5 drops the zeros, and with them the pattern that selected inversion needs.
        order, pattern, places = self._whole
        whole = np.zeros(len(places))
        whole[np.searchsorted(places, _places(indptr, indices)[data != 0])] = data[data != 0]
        return Triangular(*pattern, whole, root**2, order)

    @cached_property
    def _whole(self) -> tuple[Ints, tuple[Ints, Ints], Ints]:
        pattern = filled(self._first, order := np.array(self._factor.get_perm()))
        return order, pattern, _places(*pattern)

    def _convert(self, matrix: Any) -> Any:
        converted = (sparse.csc_array if self._is_new else sparse.csc_matrix)(matrix, dtype=float)
        converted.indptr, converted.indices = (
            a.astype(np.int32, copy=False) for a in (converted.indptr, converted.indices)
        )
        return converted if converted.has_sorted_indices else converted.sorted_indices()


def _places(indptr: Ints, indices: Ints) -> Ints:
    return np.repeat(len(indptr) * np.arange(len(indptr) - 1), np.diff(indptr)) + indices
