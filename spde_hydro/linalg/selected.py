"""Selected inversion: the entries of Q⁻¹ on the pattern of its factor, by Takahashi's recurrence."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.projected import Projected

_LONGEST_ROW = 100
"""For a longer row, a solve costs less than looking up all its pairs."""


@dataclass(frozen=True, eq=False)
class Selected:
    """In the factor's order: the inverse's `diagonal`, and its entries `below` it on the pattern of L."""

    factor: Triangular
    diagonal: Floats
    below: Floats

    @classmethod
    def of(cls, factor: Triangular) -> "Selected":
        counts = np.diff(factor.indptr)
        continues = (factor.parents[:-1] == np.arange(1, len(counts))) & (counts[:-1] == counts[1:] + 1)
        starts = np.flatnonzero(np.r_[True, ~continues, True])
        diagonal = np.empty(len(counts))
        below = np.empty(len(factor.data))
        work = np.empty((counts.max() + 1) ** 2)
        _invert(*_pattern(factor), factor.data, factor.d, starts, work, diagonal, below)
        return cls(factor, diagonal, below)

    def variances(self, projector: sparse.csr_array) -> Floats:
        """The diagonal of A Q⁻¹ Aᵀ. Rows that need an entry off the pattern are solved for."""
        columns = np.argsort(self.factor.order)[projector.indices]
        found = np.empty(projector.shape[0])
        rows = projector.indptr.astype(np.int64), columns, projector.data.astype(float)
        _squares(*_pattern(self.factor), self.diagonal, self.below, *rows, found)
        if len(rest := np.flatnonzero(np.isnan(found))):
            found[rest] = Projected.of(projector[rest], self.factor).diagonal(self.factor)
        return found


def _pattern(factor: Triangular) -> tuple[Ints, Ints]:
    return factor.indptr.astype(np.int64, copy=False), factor.indices.astype(np.int32, copy=False)


@njit(cache=True, nogil=True, fastmath=True)
def _invert(
    indptr: Ints, indices: Ints, data: Floats, d: Floats, starts: Ints,
    work: Floats, diagonal: Floats, below: Floats,
) -> None:  # fmt: skip
    """Last supernode first. Its columns share their rows, so they work on one dense block of the inverse."""
    for s in range(len(starts) - 2, -1, -1):
        first, width = starts[s], starts[s + 1] - starts[s]
        rows = indices[indptr[first + width - 1] : indptr[first + width]]
        size = width + len(rows)
        block = work[: size * size].reshape(size, size)
        for a in range(len(rows)):
            p = indptr[rows[a]]
            block[width + a, width + a] = diagonal[rows[a]]
            for b in range(a + 1, len(rows)):
                while indices[p] != rows[b]:
                    p += 1
                block[width + a, width + b] = block[width + b, width + a] = below[p]
        for k in range(width - 1, -1, -1):
            start = indptr[first + k]
            column, own = data[start : indptr[first + k + 1]], 1 / d[first + k]
            for i in range(len(column)):
                row, total = block[k + 1 + i, k + 1 :], 0.0
                for j in range(len(column)):
                    total -= row[j] * column[j]
                below[start + i] = block[k, k + 1 + i] = block[k + 1 + i, k] = total
                own -= total * column[i]
            diagonal[first + k] = block[k, k] = own


@njit(cache=True, nogil=True)
def _squares(
    indptr: Ints, indices: Ints, diagonal: Floats, below: Floats,
    row_start: Ints, columns: Ints, weights: Floats, found: Floats,
) -> None:  # fmt: skip
    """NaN for a row that is long, or has a pair off the pattern."""
    for row in range(len(found)):
        start, stop = row_start[row], row_start[row + 1]
        total = 0.0 if stop - start <= _LONGEST_ROW else np.nan
        for p in range(start, stop):
            if np.isnan(total):
                break
            total += weights[p] ** 2 * diagonal[columns[p]]
            for q in range(start, p):
                column, wanted = min(columns[p], columns[q]), max(columns[p], columns[q])
                low, high = indptr[column], indptr[column + 1]
                while low < high:
                    middle = (low + high) // 2
                    if indices[middle] < wanted:
                        low = middle + 1
                    else:
                        high = middle
                present = low < indptr[column + 1] and indices[low] == wanted
                total += 2 * weights[p] * weights[q] * below[low] if present else np.nan
        found[row] = total
