"""The factors of G + s diag(c) for many shifts s, which share one pattern and so fill a vector's lanes."""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.factor import QdldlFactor, Triangular
from spde_hydro.linalg.lanes import LANES, add_product, zero_lanes
from spde_hydro.parallel import run_here


def shifted_factors(matrix: sparse.csc_array, diagonal: Floats, shifts: Floats) -> list[Triangular]:
    first = QdldlFactor(matrix + sparse.diags_array(shifts[-1] * diagonal)).triangular()
    lower = sparse.csc_array(sparse.tril(matrix[first.order][:, first.order]))
    given = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), lower.data
    pattern = first.indptr.astype(np.int64), first.indices.astype(np.int32).view(np.uint32)

    def some(own: Floats) -> list[Triangular]:
        data, d = np.empty((len(own), len(first.data))), np.empty((len(own), len(first.d)))
        added = np.outer(diagonal[first.order], np.resize(own, LANES))
        _factorise(
            *given, added, *pattern, zero_lanes(len(first.data)), zero_lanes(len(first.d) + 1), data, d
        )
        return [
            Triangular(first.indptr, first.indices, *part, first.order) for part in zip(data, d, strict=True)
        ]

    groups = np.array_split(shifts, -(-len(shifts) // LANES))
    return [factor for own in run_here(some, groups) for factor in own]


@njit(cache=True, nogil=True)
def _factorise(
    starts: Ints, rows: Ints, values: Floats, pivots: Floats, indptr: Ints, indices: Ints,
    lower: Floats, work: Floats, data: Floats, d: Floats,
) -> None:  # fmt: skip
    """Left-looking LDLᵀ. `pivots` starts as what is added to the diagonal; `work` has a spare row."""
    size = len(pivots)
    # Each column waits in the list of the next row that it reaches.
    head, link, cursor = np.full(size, -1), np.full(size, -1), indptr[:-1].copy()
    for j in range(size):
        for p in range(starts[j], starts[j + 1]):
            for lane in range(LANES):
                work[rows[p], lane] = values[p]
        k = head[j]
        while True:
            column = j if k < 0 else k
            if k >= 0:
                for lane in range(LANES):
                    work[size, lane] = -lower[cursor[k], lane] * pivots[k, lane]
                for p in range(cursor[k], indptr[k + 1]):
                    add_product(work, indices[np.uint64(p)], work, size, lower, p)
                cursor[k] += 1
                k = link[k]
            else:
                for lane in range(LANES):
                    pivots[j, lane] += work[j, lane]
                    work[size, lane] = 1 / pivots[j, lane]
                for p in range(indptr[j], indptr[j + 1]):
                    add_product(lower, p, work, size, work, indices[p])
                    work[indices[p]] = 0
                    for lane in range(len(data)):
                        data[lane, p] = lower[p, lane]
            if cursor[column] < indptr[column + 1]:
                row = indices[cursor[column]]
                link[column], head[row] = head[row], column
            if column == j:
                break
        for lane in range(len(d)):
            d[lane, j] = pivots[j, lane]
