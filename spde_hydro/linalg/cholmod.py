"""CHOLMOD's supernodal factorisation, through scikit-sparse 0.4 or 0.5."""

import ctypes
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sksparse import cholmod
from threadpoolctl import ThreadpoolController

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.symbolic import Pattern, factor_pattern

_HAS_NEW_INTERFACE = hasattr(cholmod, "CholeskyFactor")
"""True from scikit-sparse 0.5."""
_OPENMP = [library.dynlib for library in ThreadpoolController().select(user_api="openmp").lib_controllers]
_LIBRARY = ctypes.CDLL(cholmod.__file__)
_PRINTER = None
if hasattr(_LIBRARY, "SuiteSparse_config_printf_func_get"):  # from SuiteSparse 7
    _LIBRARY.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
    _PRINTER = ctypes.c_void_p(_LIBRARY.SuiteSparse_config_printf_func_get())


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence CHOLMOD, which warns of an indefinite matrix: an ordinary event in a search."""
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
    """Turn off OpenMP's parallel regions, so that CHOLMOD runs on one thread.

    CHOLMOD asks for four threads even in its smallest loops, which can double its time.
    """
    levels = [library.omp_get_max_active_levels() for library in _OPENMP]
    for library in _OPENMP:
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, level in zip(_OPENMP, levels, strict=True):
            library.omp_set_max_active_levels(level)


class _WholePattern(NamedTuple):
    """A factor's order and its whole symbolic pattern, with the `_entry_keys` of that."""

    order: Ints
    pattern: Pattern
    keys: Ints


class CholmodFactor:
    """A `Factor` by CHOLMOD. It is always supernodal, since only that form refuses an indefinite matrix."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self._first_matrix = sparse.csc_array(matrix)
        if _HAS_NEW_INTERFACE:
            self._factor = cholmod.CholeskyFactor(
                _converted(matrix), lower=True, supernodal_mode="supernodal"
            )
        else:
            self._factor = cholmod.analyze(_converted(matrix), mode="supernodal")
        self.update(matrix)

    @cached_property
    def size(self) -> int:
        return len(self.triangular().data)

    def update(self, matrix: sparse.sparray) -> None:
        """Factorise new values on the same pattern; raises `LinAlgError` unless positive definite."""
        try:
            with _quietly(), _without_openmp():
                if _HAS_NEW_INTERFACE:
                    self._factor.factorize(_converted(matrix), ldl=False)
                else:
                    self._factor.cholesky_inplace(_converted(matrix))
        except cholmod.CholmodNotPositiveDefiniteError:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None

    def solve(self, rhs: Floats) -> Floats:
        with _quietly():
            return self._factor.solve(rhs) if _HAS_NEW_INTERFACE else self._factor.solve_A(rhs)

    def logdet(self) -> float:
        return float(self._factor.logdet())

    def triangular(self) -> Triangular:
        """Convert CHOLMOD's Cholesky factor to the form (I + L) diag(d) (I + L)ᵀ, with L strictly lower.

        L keeps its whole symbolic pattern, including the entries that happen to be zero.
        """
        # Reading a factor turns it into the simplicial form, so a copy is read.
        copy = self._factor.copy()
        lower = copy.get_factor("LL", True) if _HAS_NEW_INTERFACE else copy.L()
        lower.sort_indices()

        # The Cholesky factor is (I + L) diag(roots), and each of its columns starts at the diagonal.
        diagonal_entries = lower.indptr[:-1]
        roots = lower.data[diagonal_entries]
        data = np.delete(lower.data / np.repeat(roots, np.diff(lower.indptr)), diagonal_entries)
        indices = np.delete(lower.indices, diagonal_entries)
        # Each column has lost its diagonal entry, so column j starts j entries earlier.
        indptr = lower.indptr - np.arange(len(roots) + 1)
        if not _HAS_NEW_INTERFACE:
            return Triangular(indptr, indices, data, d=roots**2, order=np.array(copy.P()))

        # scikit-sparse 0.5 drops the zeros, and with them the pattern that selected inversion needs.
        whole = self._whole_pattern
        is_nonzero = data != 0
        whole_data = np.zeros(len(whole.keys))
        positions_in_whole = np.searchsorted(whole.keys, _entry_keys(indptr, indices)[is_nonzero])
        whole_data[positions_in_whole] = data[is_nonzero]
        return Triangular(
            whole.pattern.indptr, whole.pattern.indices, whole_data, d=roots**2, order=whole.order
        )

    @cached_property
    def _whole_pattern(self) -> _WholePattern:
        order = np.array(self._factor.get_perm())
        pattern = factor_pattern(self._first_matrix, order)
        return _WholePattern(order, pattern, _entry_keys(*pattern))


def _converted(matrix: sparse.sparray) -> sparse.csc_array | sparse.csc_matrix:
    """A matrix as scikit-sparse takes it: CSC of floats, with sorted 32-bit indices."""
    csc_class = sparse.csc_array if _HAS_NEW_INTERFACE else sparse.csc_matrix
    converted = csc_class(matrix, dtype=float)
    converted.indptr = converted.indptr.astype(np.int32, copy=False)
    converted.indices = converted.indices.astype(np.int32, copy=False)
    return converted if converted.has_sorted_indices else converted.sorted_indices()


def _entry_keys(indptr: Ints, indices: Ints) -> Ints:
    """A number for each entry of a square CSC pattern, which ascends by column and then by row."""
    column_keys = len(indptr) * np.arange(len(indptr) - 1)
    return np.repeat(column_keys, np.diff(indptr)) + indices
