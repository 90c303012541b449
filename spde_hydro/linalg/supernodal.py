"""The default factorisation of large matrices: multifrontal (Duff and Reid, 1983), on SciPy's BLAS.

A supernode's front is a dense column-major square over its columns and their rows. It sums the matrix's
entries and the children's Schur complements. Eliminating the supernode's columns leaves its own complement,
whose lower triangle waits on a stack until the parent takes it.
"""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.blas import eliminate_front
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.symbolic import Analysis, analyse

_SIDES_AT_ONCE = 16
"""Right-hand sides that share one pass over the factor."""
_FAST_SUMS = {"reassoc", "contract"}
"""The freedom that lets sums be vectorised, but keeps NaN."""


class SupernodalFactor:
    """A `Factor` that works on dense blocks of columns."""

    def __init__(self, matrix: sparse.sparray) -> None:
        analysis = analyse(sparse.csc_array(matrix))
        self._analysis = analysis
        self._front_size = (np.diff(analysis.indptr).max() + 1) ** 2
        self._stack_size = _deepest_stack(analysis)
        data = np.empty(len(analysis.indices))
        pivots = np.empty(len(analysis.order))
        self._triangular = Triangular(analysis.indptr, analysis.indices, data, pivots, analysis.order)
        self.update(matrix)

    @property
    def size(self) -> int:
        return len(self._triangular.data)

    def update(self, matrix: sparse.sparray) -> None:
        """Factorise new values on the same pattern; raises `LinAlgError` unless positive definite."""
        analysis = self._analysis
        lower = analysis.lower
        # `lower` is the reordered lower triangle, and holds each entry's index in the matrix's data.
        values = sparse.csc_array(matrix, dtype=float).data[lower.data]
        is_positive_definite = _factorise(
            lower.indptr, lower.indices, values,
            analysis.starts, analysis.parents, analysis.indptr, analysis.indices,
            np.empty(self._front_size), np.empty(self._stack_size), self._triangular.data, self._triangular.d,
        )  # fmt: skip
        if not is_positive_definite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, rhs: Floats) -> Floats:
        """Q⁻¹ rhs, by a forward and a backward solve for a batch of right-hand sides at a time."""
        factor = self._triangular
        starts = self._analysis.starts
        columns = np.asarray(rhs, dtype=float)[factor.order].reshape(len(rhs), -1)
        solution = np.empty(columns.shape)
        for first in range(0, columns.shape[1], _SIDES_AT_ONCE):
            batch = slice(first, first + _SIDES_AT_ONCE)
            sides = np.array(columns[:, batch].T, order="C")
            work = np.empty_like(sides)
            _solve_forward(starts, factor.indptr, factor.indices, factor.data, sides, work)
            _solve_backward(starts, factor.indptr, factor.indices, factor.data, factor.d, sides, work)
            solution[factor.order, batch] = sides.T
        return solution.reshape(rhs.shape)

    def logdet(self) -> float:
        return float(np.log(self._triangular.d).sum())

    def triangular(self) -> Triangular:
        return self._triangular


def _deepest_stack(analysis: Analysis) -> int:
    """The size of stack that the multifrontal factorisation needs for its Schur complements.

    Each supernode pops the complements of its children, and pushes the lower triangle of its own.
    """
    rows_below = np.diff(analysis.indptr)[analysis.starts[1:] - 1]
    pushed = rows_below * (rows_below + 1) // 2
    # Adding 1 puts the roots, whose parent is -1, in a first bin that is dropped.
    popped = np.bincount(analysis.parents + 1, pushed, len(pushed) + 1)[1:]
    return int(np.cumsum(pushed - popped).max())


@njit(cache=True, nogil=True, fastmath=_FAST_SUMS)
def _factorise(
    matrix_indptr: Ints, matrix_indices: Ints, matrix_data: Floats,
    starts: Ints, parents: Ints, indptr: Ints, indices: Ints,
    front: Floats, stack: Floats, data: Floats, pivots: Floats,
) -> bool:  # fmt: skip
    """Factorise a matrix as (I + L) diag(pivots) (I + L)ᵀ, and say whether it is positive definite.

    The matrix is given by its reordered lower triangle. L has the CSC pattern (`indptr`, `indices`), and its
    values are written to `data`. Supernode s has the columns from `starts[s]` to `starts[s + 1]`, and the
    parent `parents[s]`.

    For each supernode, the matrix's entries and the children's Schur complements are summed in `front`, a
    dense column-major square. The supernode's columns are eliminated there. The Schur complement that remains
    waits on the `stack` for the parent.
    """
    place_in_front = np.empty(len(pivots), np.uint32)
    child_places = np.empty(len(pivots), np.uint32)
    info = np.zeros(1, np.int32)
    waiting = np.empty(len(parents), np.int64)  # the supernodes whose complements are on the stack
    waiting_count = 0
    top = 0
    for supernode in range(len(parents)):
        first = starts[supernode]
        width = starts[supernode + 1] - first
        size = 1 + indptr[first + 1] - indptr[first]
        place_in_front[first] = 0
        for k in range(1, size):
            place_in_front[indices[indptr[first] + k - 1]] = k

        for k in range(size):
            front[k * size + k : (k + 1) * size] = 0
        for k in range(width):
            for entry in range(matrix_indptr[first + k], matrix_indptr[first + k + 1]):
                front[k * size + place_in_front[matrix_indices[entry]]] = matrix_data[entry]
        while waiting_count > 0 and parents[waiting[waiting_count - 1]] == supernode:
            waiting_count -= 1
            child_last = starts[waiting[waiting_count] + 1] - 1
            child_size = indptr[child_last + 1] - indptr[child_last]
            for k in range(child_size):
                child_places[k] = place_in_front[indices[indptr[child_last] + k]]
            top = _pop_complement(stack, top, child_places, child_size, front, size)

        eliminate_front(front.ctypes.data, size, width, info)
        for k in range(width):
            root = front[k * size + k]
            if info[0] != 0 or not root > 0:
                return False
            pivots[first + k] = root * root
            scale = 1 / root
            front_column = front[k * size + k + 1 :]
            factor_column = data[indptr[first + k] :]
            for i in range(size - k - 1):
                factor_column[i] = scale * front_column[i]

        top = _push_complement(stack, top, front, size, width)
        waiting[waiting_count] = supernode
        waiting_count += 1
    return True


@njit(cache=True, nogil=True, inline="always")
def _pop_complement(stack: Floats, top: int, places: Ints, count: int, front: Floats, size: int) -> int:
    """Pop a child's Schur complement from the stack, add it to `front`, and return the stack's new top.

    The complement is a packed lower triangle of `count` rows. `front` is a dense column-major square of
    `size` rows, and `places` has the row of it that each row of the complement goes to.
    """
    for k in range(count - 1, -1, -1):
        top -= count - k
        packed_column = stack[top:]
        front_column = front[places[k] * size :]
        front_rows = places[k:]
        for i in range(count - k):
            front_column[front_rows[i]] += packed_column[i]
    return top


@njit(cache=True, nogil=True, inline="always")
def _push_complement(stack: Floats, top: int, front: Floats, size: int, width: int) -> int:
    """Push a Schur complement onto the stack as a packed lower triangle, and return the new top.

    The complement is what follows the first `width` rows and columns of `front`, a dense column-major square
    of `size` rows.
    """
    for k in range(width, size):
        front_column = front[k * size + k :]
        packed_column = stack[top:]
        for i in range(size - k):
            packed_column[i] = front_column[i]
        top += size - k
    return top


@njit(cache=True, nogil=True, fastmath=_FAST_SUMS)
def _solve_forward(starts: Ints, indptr: Ints, indices: Ints, data: Floats, x: Floats, work: Floats) -> None:
    """Replace each row of `x`, which is one right-hand side, by (I + L)⁻¹ x.

    L is the strictly lower CSC matrix (`indptr`, `indices`, `data`). The columns from one of the `starts` to
    the next share their rows, so those entries of `x` are gathered into `work`, of the same shape, and
    updated there.
    """
    for supernode in range(len(starts) - 1):
        first = starts[supernode]
        rows = indices[indptr[first] : indptr[first + 1]]
        _gather(x, first, rows, work)
        for k in range(starts[supernode + 1] - first):
            column = data[indptr[first + k] : indptr[first + k + 1]]
            for side in range(len(x)):
                solved = work[side, k]
                later = work[side, k + 1 :]
                for i in range(len(column)):
                    later[i] -= solved * column[i]
        _scatter(work, first, rows, len(rows), x)


@njit(cache=True, nogil=True, fastmath=_FAST_SUMS)
def _solve_backward(
    starts: Ints, indptr: Ints, indices: Ints, data: Floats, d: Floats, x: Floats, work: Floats
) -> None:
    """Replace each row of `x`, which is one right-hand side, by (I + L)⁻ᵀ (x / d).

    L is the strictly lower CSC matrix (`indptr`, `indices`, `data`). The columns from one of the `starts` to
    the next share their rows, so those entries of `x` are gathered into `work`, of the same shape, and
    updated there.
    """
    for supernode in range(len(starts) - 2, -1, -1):
        first = starts[supernode]
        width = starts[supernode + 1] - first
        rows = indices[indptr[first] : indptr[first + 1]]
        _gather(x, first, rows, work)
        for k in range(width - 1, -1, -1):
            column = data[indptr[first + k] : indptr[first + k + 1]]
            for side in range(len(x)):
                solved = work[side, k] / d[first + k]
                later = work[side, k + 1 :]
                for i in range(len(column)):
                    solved -= later[i] * column[i]
                work[side, k] = solved
        _scatter(work, first, rows, width - 1, x)


@njit(cache=True, nogil=True, inline="always")
def _gather(x: Floats, first: int, rows: Ints, work: Floats) -> None:
    """Copy the entries `first` and then `rows` of each right-hand side in `x` to the start of `work`."""
    for side in range(len(x)):
        work[side, 0] = x[side, first]
        for i in range(len(rows)):
            work[side, i + 1] = x[side, rows[i]]


@njit(cache=True, nogil=True, inline="always")
def _scatter(work: Floats, first: int, rows: Ints, count: int, x: Floats) -> None:
    """Copy the start of `work` to the entries `first` and then `rows[:count]` of each right-hand side."""
    for side in range(len(x)):
        x[side, first] = work[side, 0]
        for i in range(count):
            x[side, rows[i]] = work[side, i + 1]
