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
    """The `diagonal` of Q⁻¹, and its entries `below` that on the pattern of L, in the factor's order."""

    factor: Triangular
    diagonal: Floats
    below: Floats

    @classmethod
    def of(cls, factor: Triangular) -> "Selected":
        """Compute the entries of Q⁻¹ on the pattern of Q's factor.

        The columns are first grouped into supernodes: runs of columns with the same rows below them, which
        are inverted together as dense blocks.
        """
        counts = np.diff(factor.indptr)
        next_is_parent = factor.parents[:-1] == np.arange(1, len(counts))
        shares_rows_with_next = next_is_parent & (counts[:-1] == counts[1:] + 1)
        starts = np.flatnonzero(np.r_[True, ~shares_rows_with_next, True])
        diagonal = np.empty(len(counts))
        below = np.empty(len(factor.data))
        front, panel = np.zeros((2, (counts.max() + 1) ** 2))
        _invert(*_pattern(factor), factor.data, factor.d, starts, front, panel, diagonal, below)
        return cls(factor, diagonal, below)

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Q⁻¹[rows, columns], pair by pair. A pair off the factor's pattern, which holds Q's, gives NaN."""
        place = np.argsort(self.factor.order)
        entries = np.empty(len(rows))
        _look_up(*_pattern(self.factor), self.diagonal, self.below, place[rows], place[columns], entries)
        return entries

    def variances(self, projector: sparse.csr_array) -> Floats:
        """The diagonal of A Q⁻¹ Aᵀ, for the `projector` A.

        It is summed from the stored entries of Q⁻¹. A row of A that is long, or needs an entry that is not
        stored, is computed by a triangular solve instead.
        """
        columns = np.argsort(self.factor.order)[projector.indices]
        variances = np.empty(projector.shape[0])
        _quadratic_forms(
            *_pattern(self.factor), self.diagonal, self.below,
            projector.indptr.astype(np.int64), columns, projector.data.astype(float), variances,
        )  # fmt: skip
        unknown = np.flatnonzero(np.isnan(variances))
        if len(unknown):
            variances[unknown] = Projected.of(projector[unknown], self.factor).diagonal(self.factor)
        return variances


def _pattern(factor: Triangular) -> tuple[Ints, Ints]:
    """The factor's `indptr` and `indices` in fixed types, so that each kernel is compiled once."""
    return factor.indptr.astype(np.int64, copy=False), factor.indices.astype(np.int32, copy=False)


@njit(cache=True, nogil=True, fastmath=True)
def _invert(
    indptr: Ints, indices: Ints, data: Floats, pivots: Floats, starts: Ints,
    front: Floats, panel: Floats, diagonal: Floats, below: Floats,
) -> None:  # fmt: skip
    """Compute Q⁻¹ on the pattern of its factor, and write it to `diagonal` and `below`.

    The factor is the strictly lower CSC matrix (`indptr`, `indices`, `data`) and its `pivots`. A supernode is
    a run of columns, from one of the `starts` to the next, that have the same rows below them. Its columns of
    the inverse need only the inverse among those rows, which later supernodes give. So the supernodes are
    done from last to first.

    `front` is room for a dense column-major square over a supernode's columns and rows. `panel` is room for
    the factor's block below the supernode.
    """
    supernode_ends = np.empty(len(pivots), np.int64)
    from_end = np.empty(len(pivots), np.uint32)
    for supernode in range(len(starts) - 2, -1, -1):
        first = starts[supernode]
        width = starts[supernode + 1] - first
        supernode_ends[first : first + width] = first + width
        rows = indices[indptr[first + width - 1] : indptr[first + width]]
        size = width + len(rows)
        _gather_inverse(indptr, indices, diagonal, below, supernode_ends, rows, width, from_end, front)

        # The Cholesky factor's diagonal block goes to the front, and its rows below that to the panel.
        for k in range(width):
            root = np.sqrt(pivots[first + k])
            factor_column = data[indptr[first + k] :]
            front[k * size + k] = root
            for i in range(width - k - 1):
                front[k * size + k + 1 + i] = root * factor_column[i]
            factor_column = factor_column[width - k - 1 :]
            panel_column = panel[k * len(rows) :]
            for i in range(len(rows)):
                panel_column[i] = root * factor_column[i]

        invert_front(front.ctypes.data, size, width, panel.ctypes.data)
        for k in range(width):
            diagonal[first + k] = front[k * size + k]
            front_column = front[k * size + k + 1 :]
            inverse_column = below[indptr[first + k] :]
            for i in range(size - k - 1):
                inverse_column[i] = front_column[i]


@njit(cache=True, nogil=True, inline="always")
def _gather_inverse(
    indptr: Ints, indices: Ints, diagonal: Floats, below: Floats, supernode_ends: Ints,
    rows: Ints, width: int, from_end: Ints, front: Floats,
) -> None:  # fmt: skip
    """Copy the lower triangle of Q⁻¹[rows][:, rows] into `front`, after its first `width` rows and columns.

    `front` is a dense column-major square. Q⁻¹ is stored as `diagonal` and `below`, on the CSC pattern
    (`indptr`, `indices`).

    `from_end` is room for each row's position in a stored column, counted from the column's end. That
    position is the same in all the columns of a supernode (a run of columns with the same rows). So it is
    searched for only on entering a new supernode, which `supernode_ends` tells.
    """
    size = width + len(rows)
    for j in range(len(rows)):
        column_end = indptr[rows[j] + 1]
        if j == 0 or rows[j] >= supernode_ends[rows[j - 1]]:
            entry = indptr[rows[j]]
            for i in range(j + 1, len(rows)):
                while indices[entry] != rows[i]:
                    entry += 1
                from_end[i] = column_end - entry
        front_column = front[(width + j) * (size + 1) :]
        later_from_end = from_end[j:]
        front_column[0] = diagonal[rows[j]]
        for i in range(1, len(rows) - j):
            front_column[i] = below[np.uint64(column_end - later_from_end[i])]


@njit(cache=True, nogil=True, inline="always")
def _entry(indptr: Ints, indices: Ints, diagonal: Floats, below: Floats, i: int, j: int) -> float:
    """Q⁻¹[i, j] in the factor's order, found by bisection; NaN if it is off the pattern."""
    if i == j:
        return diagonal[i]
    column, row = min(i, j), max(i, j)
    low, high = indptr[column], indptr[column + 1]
    while low < high:
        middle = (low + high) // 2
        if indices[middle] < row:
            low = middle + 1
        else:
            high = middle
    return below[low] if low < indptr[column + 1] and indices[low] == row else np.nan


@njit(cache=True, nogil=True)
def _look_up(
    indptr: Ints, indices: Ints, diagonal: Floats, below: Floats, rows: Ints, columns: Ints, entries: Floats
) -> None:
    """Write Q⁻¹[rows[k], columns[k]] to `entries[k]`, or NaN if it is off the pattern."""
    for k in range(len(entries)):
        entries[k] = _entry(indptr, indices, diagonal, below, rows[k], columns[k])


@njit(cache=True, nogil=True)
def _quadratic_forms(
    indptr: Ints, indices: Ints, diagonal: Floats, below: Floats,
    row_start: Ints, columns: Ints, weights: Floats, forms: Floats,
) -> None:  # fmt: skip
    """Write a Q⁻¹ aᵀ to `forms`, for each row a of the CSR matrix (`row_start`, `columns`, `weights`).

    Q⁻¹ is stored as `diagonal` and `below`, on the CSC pattern (`indptr`, `indices`). A row gives NaN if it
    needs an entry that is not stored, or is so long that the caller had better solve for it.
    """
    for row in range(len(forms)):
        start, stop = row_start[row], row_start[row + 1]
        total = 0.0 if stop - start <= _LONGEST_ROW else np.nan
        for p in range(start, stop):
            if np.isnan(total):
                break
            total += weights[p] ** 2 * diagonal[columns[p]]
            for q in range(start, p):
                entry = _entry(indptr, indices, diagonal, below, columns[p], columns[q])
                total += 2 * weights[p] * weights[q] * entry
        forms[row] = total
