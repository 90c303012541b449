"""The factors of G + s diag(c) for many shifts s, which share one pattern and so fill a vector's lanes."""

import math
from itertools import chain

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.factor import QdldlFactor, Triangular
from spde_hydro.linalg.lanes import LANES, add_product, zero_lanes
from spde_hydro.parallel import run_here


def shifted_factors(matrix: sparse.csc_array, diagonal: Floats, shifts: Floats) -> list[Triangular]:
    """The factor of `matrix + shift * diag(diagonal)` for each shift. All have one order and pattern.

    One ordinary factorisation finds that order and pattern. The shifts are then factorised in groups of up to
    `LANES`, with one shift in each element (lane) of a SIMD vector.
    """
    template = QdldlFactor(matrix + sparse.diags_array(shifts[-1] * diagonal)).triangular()
    order = template.order
    indptr = template.indptr.astype(np.int64)
    indices = template.indices.astype(np.int32).view(np.uint32)
    lower = sparse.csc_array(sparse.tril(matrix[order][:, order]))
    lower_indptr = lower.indptr.astype(np.int64)
    lower_indices = lower.indices.astype(np.int64)

    def factorise_group(group: Floats) -> list[Triangular]:
        data = np.empty((len(group), len(indices)))
        pivots = np.empty((len(group), len(order)))
        # Spare lanes repeat the group's shifts.
        added_diagonals = np.outer(diagonal[order], np.resize(group, LANES))
        _factorise(
            lower_indptr, lower_indices, lower.data, indptr, indices,
            added_diagonals, zero_lanes(len(indices)), zero_lanes(len(order) + 1), data, pivots,
        )  # fmt: skip
        return [
            Triangular(template.indptr, template.indices, data[k], pivots[k], order)
            for k in range(len(group))
        ]

    groups = np.array_split(shifts, math.ceil(len(shifts) / LANES))
    return list(chain.from_iterable(run_here(factorise_group, groups)))


@njit(cache=True, nogil=True)
def _factorise(
    matrix_indptr: Ints, matrix_indices: Ints, matrix_data: Floats, indptr: Ints, indices: Ints,
    pivot_lanes: Floats, data_lanes: Floats, work: Floats, data: Floats, pivots: Floats,
) -> None:  # fmt: skip
    """Factorise one matrix plus `LANES` different diagonals at once, by the left-looking LDLᵀ.

    The matrix is given by its lower triangle, and `indptr` and `indices` are the factor's pattern.
    `pivot_lanes`, of shape (n, LANES), starts as the diagonals. `data_lanes` (entries, LANES) and `work`
    (n + 1, LANES) start as zeros. The factors go to the rows of `data` and `pivots`.
    """
    size = len(pivot_lanes)
    spare = size  # the row of `work` that holds a multiplier
    # Column j is updated by each earlier column that has an entry in row j. So each finished column is
    # kept in the linked list of the next row in which it has an entry, and its `cursor` points to that entry.
    first_waiting = np.full(size, -1)
    next_waiting = np.full(size, -1)
    cursor = indptr[:-1].copy()
    for column in range(size):
        for entry in range(matrix_indptr[column], matrix_indptr[column + 1]):
            for lane in range(LANES):
                work[matrix_indices[entry], lane] = matrix_data[entry]

        earlier = first_waiting[column]
        while earlier >= 0:
            for lane in range(LANES):
                work[spare, lane] = -data_lanes[cursor[earlier], lane] * pivot_lanes[earlier, lane]
            for entry in range(cursor[earlier], indptr[earlier + 1]):
                add_product(work, indices[np.uint64(entry)], work, spare, data_lanes, entry)
            cursor[earlier] += 1
            following = next_waiting[earlier]
            if cursor[earlier] < indptr[earlier + 1]:
                row = indices[cursor[earlier]]
                next_waiting[earlier] = first_waiting[row]
                first_waiting[row] = earlier
            earlier = following

        for lane in range(LANES):
            pivot_lanes[column, lane] += work[column, lane]
            work[spare, lane] = 1 / pivot_lanes[column, lane]
        for entry in range(indptr[column], indptr[column + 1]):
            add_product(data_lanes, entry, work, spare, work, indices[entry])
            work[indices[entry]] = 0
            for lane in range(len(data)):
                data[lane, entry] = data_lanes[entry, lane]
        for lane in range(len(pivots)):
            pivots[lane, column] = pivot_lanes[column, lane]
        if cursor[column] < indptr[column + 1]:
            row = indices[cursor[column]]
            next_waiting[column] = first_waiting[row]
            first_waiting[row] = column
