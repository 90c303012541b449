"""The posterior's precision Q + Aᵀ W A, on one pattern, so that it is analysed only once."""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.backends import Factorizer


class Curvature:
    """The `pattern` is replaced by a larger one when a matrix needs that."""

    def __init__(self, size: int, backend: str) -> None:
        self.pattern, self.factorizer = sparse.csc_array((size, size)), Factorizer(backend)
        self._rows: tuple[sparse.csr_array | None, tuple] = None, ()

    def matrix(
        self, precision: sparse.csc_array, rows: sparse.csr_array, weights: Floats
    ) -> sparse.csc_array:
        if rows is not self._rows[0]:
            self._rows = rows, (*_arrays(rows), *_arrays(rows.tocsc()))
        pattern, weights = self.pattern, np.array(weights, dtype=float)
        data = np.zeros(pattern.nnz)
        given: tuple = (*_arrays(pattern)[:2], data, *_arrays(precision), *self._rows[1], weights)
        if _add(*given):
            return sparse.csc_array((data, pattern.indices, pattern.indptr), pattern.shape)
        used = _ones(rows[weights != 0])
        self.pattern = sparse.csc_array(_ones(pattern) + _ones(precision) + used.T @ used).sorted_indices()
        return self.matrix(precision, rows, weights)


def _ones(matrix: sparse.sparray) -> sparse.sparray:
    return type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _arrays(matrix: sparse.sparray) -> tuple[Ints, Ints, Floats]:
    return (
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
    )


@njit(cache=True, nogil=True)
def _add(
    starts: Ints, indices: Ints, data: Floats, q_starts: Ints, q_rows: Ints, q: Floats,
    row_starts: Ints, columns: Ints, by_row: Floats, column_starts: Ints, rows: Ints, by_column: Floats,
    weights: Floats,
) -> bool:  # fmt: skip
    """Column after column into `data`. False at the first entry that is not on the pattern."""
    place = np.full(len(starts), -1)
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            place[indices[p]] = p
        for p in range(q_starts[j], q_starts[j + 1]):
            if place[q_rows[p]] < starts[j]:
                return False
            data[place[q_rows[p]]] += q[p]
        for p in range(column_starts[j], column_starts[j + 1]):
            if weights[rows[p]] != 0:
                weight = weights[rows[p]] * by_column[p]
                for k in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                    if place[columns[k]] < starts[j]:
                        return False
                    data[place[columns[k]]] += weight * by_row[k]
    return True
