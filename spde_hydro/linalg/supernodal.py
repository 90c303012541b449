"""The default factorisation of large matrices: multifrontal (Duff and Reid, 1983), on SciPy's BLAS."""

from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.blas import eliminate_front
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.symbolic import analyse


class SupernodalFactor:
    def __init__(self, matrix: Any) -> None:
        self._analysis = found = analyse(sparse.csc_array(matrix))
        counts = np.diff(found.indptr)
        rest = counts[found.starts[1:] - 1]
        given = rest * (rest + 1) // 2
        taken = np.bincount(found.parents + 1, given, len(rest) + 1)[1:]
        self._room = (counts.max() + 1) ** 2, int(np.cumsum(given - taken).max())
        data, d = np.empty(len(found.indices)), np.empty(len(counts))
        self._triangular = Triangular(found.indptr, found.indices, data, d, found.order)
        self.update(matrix)

    @property
    def size(self) -> int:
        return len(self._triangular.data)

    def update(self, matrix: Any) -> None:
        _, starts, parents, indptr, indices, lower = self._analysis
        given = lower.indptr, lower.indices, sparse.csc_array(matrix, dtype=float).data[lower.data]
        front, stack = map(np.empty, self._room)
        into = self._triangular.data, self._triangular.d
        if not _factorise(*given, starts, parents, indptr, indices, front, stack, *into):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, rhs: Floats) -> Floats:
        own, found = self._triangular, np.empty(rhs.shape)
        columns = np.asarray(rhs, dtype=float)[own.order].reshape(len(rhs), -1)
        for first in range(0, columns.shape[1], 16):
            some = np.array(columns[:, first : first + 16].T, order="C")
            _solve(self._analysis.starts, own.indptr, own.indices, own.data, own.d, some, np.empty_like(some))
            found.reshape(columns.shape)[own.order, first : first + 16] = some.T
        return found

    def logdet(self) -> float:
        return float(np.log(self._triangular.d).sum())

    def triangular(self) -> Triangular:
        return self._triangular


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _factorise(
    given: Ints, rows: Ints, values: Floats, starts: Ints, parents: Ints, indptr: Ints, indices: Ints,
    front: Floats, stack: Floats, data: Floats, d: Floats,
) -> bool:  # fmt: skip
    """A supernode sums its entries and its children's Schur complements, which wait packed on a stack."""
    place, places = np.empty(len(d), np.uint32), np.empty(len(d), np.uint32)
    info = np.zeros(1, np.int32)
    waiting, count, top = np.empty(len(parents), np.int64), 0, 0
    for s in range(len(parents)):
        first, width = starts[s], starts[s + 1] - starts[s]
        size = 1 + indptr[first + 1] - indptr[first]
        place[first] = 0
        for k in range(1, size):
            place[indices[indptr[first] + k - 1]] = k
        for k in range(size):
            front[k * size + k : (k + 1) * size] = 0
        for k in range(width):
            for p in range(given[first + k], given[first + k + 1]):
                front[k * size + place[rows[p]]] = values[p]
        while count and parents[waiting[count - 1]] == s:
            count -= 1
            last = starts[waiting[count] + 1] - 1
            rest = indptr[last + 1] - indptr[last]
            for k in range(rest):
                places[k] = place[indices[indptr[last] + k]]
            for k in range(rest - 1, -1, -1):
                top -= rest - k
                column, added, where = front[places[k] * size :], stack[top:], places[k:]
                for i in range(rest - k):
                    column[where[i]] += added[i]
        eliminate_front(front.ctypes.data, size, width, info)
        for k in range(width):
            root = front[k * size + k]
            if info[0] or not root > 0:
                return False
            d[first + k], scale = root * root, 1 / root
            column, into = front[k * size + k + 1 :], data[indptr[first + k] :]
            for i in range(size - k - 1):
                into[i] = scale * column[i]
        for k in range(width, size):
            column, into = front[k * size + k :], stack[top:]
            for i in range(size - k):
                into[i] = column[i]
            top += size - k
        waiting[count] = s
        count += 1
    return True


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _solve(
    starts: Ints, indptr: Ints, indices: Ints, data: Floats, d: Floats, x: Floats, work: Floats
) -> None:
    """In place, for each row of `x`: forwards through the supernodes, and then back."""
    count = len(starts) - 1
    for turn in range(2 * count):
        s = turn if turn < count else 2 * count - 1 - turn
        first, width = starts[s], starts[s + 1] - starts[s]
        rows = indices[indptr[first] : indptr[first + 1]]
        for r in range(len(x)):
            work[r, 0] = x[r, first]
            for i in range(len(rows)):
                work[r, i + 1] = x[r, rows[i]]
        for step in range(width):
            k = step if turn < count else width - 1 - step
            column = data[indptr[first + k] : indptr[first + k + 1]]
            for r in range(len(x)):
                own, later = work[r, k], work[r, k + 1 :]
                if turn < count:
                    for i in range(len(column)):
                        later[i] -= own * column[i]
                else:
                    own /= d[first + k]
                    for i in range(len(column)):
                        own -= later[i] * column[i]
                    work[r, k] = own
        for r in range(len(x)):
            x[r, first] = work[r, 0]
            for i in range(len(rows) if turn < count else width - 1):
                x[r, rows[i]] = work[r, i + 1]
