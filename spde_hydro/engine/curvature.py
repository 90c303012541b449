"""The posterior's precision Q + Aᵀ W A, on one pattern, so that it is analysed only once."""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.backends import Factorizer
from spde_hydro.linalg.factor import Factor

_Compressed = tuple[Ints, Ints, Floats]
"""A sparse matrix's starts, indices and values. Numba takes a plain tuple far quicker than a named one."""


class Curvature:
    """It assembles and factorises sparse precisions Q + Aᵀ diag(weights) A. One thread may use it.

    All are stored on one sparsity `pattern`, so that the symbolic analysis is reused. The pattern is replaced
    by a larger one when a matrix needs that, and never changed in place.
    """

    def __init__(self, backend: str = "auto") -> None:
        self.pattern = sparse.csc_array((0, 0))
        self._factorizer = Factorizer(backend)
        self._last_rows: sparse.csr_array | None = None
        self._by_row: _Compressed
        self._by_column: _Compressed

    def matrix(
        self, precision: sparse.csc_array, rows: sparse.csr_array, weights: Floats
    ) -> sparse.csc_array:
        """Assemble Q + Aᵀ diag(weights) A, for the `precision` Q (n, n) and the `rows` A (m, n).

        If the sum has entries that the sparsity pattern lacks, the pattern is widened first.
        """
        if rows is not self._last_rows:
            self._last_rows = rows
            self._by_row = _compressed(rows)
            self._by_column = _compressed(rows.tocsc())
        if self.pattern.shape != precision.shape:
            self.pattern = sparse.csc_array(precision.shape)
        weights = np.array(weights, dtype=float)
        matrix = self._on_pattern(precision, weights)
        if matrix is None:
            used = _ones_like(rows[weights != 0])
            wider = _ones_like(self.pattern) + _ones_like(precision) + used.T @ used
            self.pattern = sparse.csc_array(wider).sorted_indices()
            matrix = self._on_pattern(precision, weights)
        return matrix

    def factor(self, precision: sparse.csc_array, rows: sparse.csr_array, weights: Floats) -> Factor:
        """Factorise Q + Aᵀ diag(weights) A. This overwrites the factor that the last call returned."""
        return self._factorizer(self.matrix(precision, rows, weights))

    def _on_pattern(self, precision: sparse.csc_array, weights: Floats) -> sparse.csc_array | None:
        """Assemble Q + Aᵀ diag(weights) A for the last rows A; None if the pattern lacks an entry."""
        pattern = self.pattern
        total = sparse.csc_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        fits = _add_terms(_compressed(total), _compressed(precision), self._by_row, self._by_column, weights)
        return total if fits else None


def _ones_like(matrix: sparse.sparray) -> sparse.sparray:
    """A matrix with a one for each stored entry, zero or not."""
    return type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _compressed(matrix: sparse.sparray) -> _Compressed:
    """A CSR or CSC matrix's `indptr`, `indices` and `data`, in fixed types so that Numba compiles once."""
    return (
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
    )


@njit(cache=True, nogil=True)
def _add_terms(
    total: _Compressed, precision: _Compressed, by_row: _Compressed, by_column: _Compressed, weights: Floats
) -> bool:
    """Add Q + Aᵀ diag(weights) A to the values of `total`, in place, column after column.

    Each matrix is a tuple (indptr, indices, data). `total` and the `precision` Q are in CSC form, and A is
    given both as CSR (`by_row`) and as CSC (`by_column`). Returns False at the first entry that the sparsity
    pattern of `total` lacks, and True if all were added.
    """
    indptr, indices, values = total
    q_indptr, q_rows, q_values = precision
    row_indptr, row_columns, row_values = by_row
    column_indptr, column_rows, column_values = by_column
    # place[i] is the index in `values` of the entry (i, j). If it is below indptr[j], it is left over from an
    # earlier column, and column j has no such entry.
    place = np.full(len(indptr), -1)
    for j in range(len(indptr) - 1):
        for p in range(indptr[j], indptr[j + 1]):
            place[indices[p]] = p
        for p in range(q_indptr[j], q_indptr[j + 1]):
            if place[q_rows[p]] < indptr[j]:
                return False
            values[place[q_rows[p]]] += q_values[p]
        for p in range(column_indptr[j], column_indptr[j + 1]):
            row = column_rows[p]
            if weights[row] == 0:
                continue
            weight = weights[row] * column_values[p]
            for k in range(row_indptr[row], row_indptr[row + 1]):
                if place[row_columns[k]] < indptr[j]:
                    return False
                values[place[row_columns[k]]] += weight * row_values[k]
    return True
