"""Selected inversion: the entries of Q⁻¹ on the pattern of its factor, by Takahashi's recurrence."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.blas import invert_front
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
        work = np.zeros((2, (counts.max() + 1) ** 2))
        _invert(*_pattern(factor), factor.data, factor.d, starts, work[0], work[1], diagonal, below)
        return cls(factor, diagonal, below)

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Of Q⁻¹, where Q has entries."""
        place, found = np.argsort(self.factor.order), np.empty(len(rows))
        _look_up(*_pattern(self.factor), self.diagonal, self.below, place[rows], place[columns], found)
        return found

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
    front: Floats, panel: Floats, diagonal: Floats, below: Floats,
) -> None:  # fmt: skip
    """Last supernode first. Its columns share their rows, so they work on one dense block of the inverse."""
    ends, places = np.empty(len(d), np.int64), np.empty(len(d), np.uint32)
    for s in range(len(starts) - 2, -1, -1):
        first, width = starts[s], starts[s + 1] - starts[s]
        ends[first : first + width] = first + width
        rows = indices[indptr[first + width - 1] : indptr[first + width]]
        size = width + len(rows)
        for a in range(len(rows)):
            if (
                a == 0 or rows[a] >= ends[rows[a - 1]]
            ):  # places count from the end, as a supernode shares them
                p = indptr[rows[a]]
                for b in range(a + 1, len(rows)):
                    while indices[p] != rows[b]:
                        p += 1
                    places[b] = indptr[rows[a] + 1] - p
            column, where, end = front[(width + a) * (size + 1) :], places[a:], indptr[rows[a] + 1]
            column[0] = diagonal[rows[a]]
            for b in range(1, len(rows) - a):
                column[b] = below[np.uint64(end - where[b])]
        for k in range(width):
            root, given = np.sqrt(d[first + k]), data[indptr[first + k] :]
            front[k * size + k] = root
            for i in range(width - k - 1):
                front[k * size + k + 1 + i] = root * given[i]
            column, given = panel[k * len(rows) :], given[width - k - 1 :]
            for i in range(len(rows)):
                column[i] = root * given[i]
        invert_front(front.ctypes.data, size, width, panel.ctypes.data)
        for k in range(width):
            diagonal[first + k] = front[k * size + k]
            column, into = front[k * size + k + 1 :], below[indptr[first + k] :]
            for i in range(size - k - 1):
                into[i] = column[i]


@njit(cache=True, nogil=True, inline="always")
def _entry(indptr: Ints, indices: Ints, diagonal: Floats, below: Floats, i: int, j: int) -> float:
    """NaN off the pattern."""
    if i == j:
        return diagonal[i]
    column, wanted = min(i, j), max(i, j)
    low, high = indptr[column], indptr[column + 1]
    while low < high:
        middle = (low + high) // 2
        if indices[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return below[low] if low < indptr[column + 1] and indices[low] == wanted else np.nan


@njit(cache=True, nogil=True)
def _look_up(
    indptr: Ints, indices: Ints, diagonal: Floats, below: Floats, rows: Ints, columns: Ints, found: Floats
) -> None:
    for k in range(len(found)):
        found[k] = _entry(indptr, indices, diagonal, below, rows[k], columns[k])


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
                entry = _entry(indptr, indices, diagonal, below, columns[p], columns[q])
                total += 2 * weights[p] * weights[q] * entry
        found[row] = total
