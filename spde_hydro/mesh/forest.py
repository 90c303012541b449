"""Sums over the subtrees of a forest, as of things nested in one another."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Forest:
    """A node's subtree is the node itself and all its descendants."""

    parent: Ints
    """-1 for a root."""
    order: Ints
    """All the nodes, each before its parent."""

    def sums(self, values: Floats) -> Floats:
        """The sum over each node's subtree, along the first axis."""
        totals = np.array(values, dtype=float, order="C")
        if totals.size:
            _add_to_parents(totals.reshape(len(totals), -1), self.parent, self.order)
        return totals

    def minima(self, values: Floats) -> Floats:
        """The least in each node's subtree, for values of shape (nodes, columns)."""
        least = np.array(values, dtype=float, order="C")
        _lower_parents(least, self.parent, self.order)
        return least

    def sum_columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Each node's column becomes the sum of its subtree's, at a cost in proportion to the result."""
        if (self.parent < 0).all():
            return matrix
        starts = matrix.indptr.astype(np.int64)
        columns = matrix.indices.astype(np.int32, copy=False)
        indptr = _count_ancestors(starts, columns, self.parent)
        indices, data = _sum_ancestors(starts, columns, matrix.data, self.parent, indptr)
        if indptr[-1] <= np.iinfo(np.int32).max:
            indptr = indptr.astype(np.int32)  # or else SciPy would widen the indices
        return sparse.csr_array((data, indices, indptr), shape=matrix.shape)

    def sum_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Each node's row becomes the sum of its subtree's."""
        if (self.parent < 0).all():
            return matrix
        return self.sum_columns(matrix.T.tocsr()).T.tocsr()

    def differences(self) -> sparse.csr_array:
        """The matrix that undoes `sums`: it takes the children's values from each node's."""
        size = len(self.parent)
        children = np.flatnonzero(self.parent >= 0)
        links = sparse.csr_array((np.ones(len(children)), (self.parent[children], children)), (size, size))
        return sparse.eye_array(size, format="csr") - links


@njit(cache=True, nogil=True)
def _add_to_parents(values: Floats, parent: Ints, order: Ints) -> None:
    """Turn each row of `values` into its subtree's sum, in place. `order` has children before parents."""
    for node in order:
        if parent[node] >= 0:
            for column in range(values.shape[1]):
                values[parent[node], column] += values[node, column]


@njit(cache=True, nogil=True)
def _lower_parents(values: Floats, parent: Ints, order: Ints) -> None:
    """Turn each row of `values` into its subtree's minimum, in place. `order` has children first."""
    for node in order:
        if parent[node] >= 0:
            for column in range(values.shape[1]):
                values[parent[node], column] = min(values[parent[node], column], values[node, column])


@njit(cache=True, nogil=True)
def _count_ancestors(starts: Ints, columns: Ints, parent: Ints) -> Ints:
    """The row pointers of a CSR pattern, once each row has gained the ancestors of its columns."""
    indptr = np.zeros(len(starts), dtype=np.int64)
    last_visitor = np.full(len(parent), -1)
    count = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node >= 0 and last_visitor[node] != row:
                last_visitor[node] = row
                count += 1
                node = parent[node]
        indptr[row + 1] = count
    return indptr


@njit(cache=True, nogil=True)
def _sum_ancestors(
    starts: Ints, columns: Ints, values: Floats, parent: Ints, indptr: Ints
) -> tuple[Ints, Floats]:
    """The indices and the data of a CSR matrix in which each entry is added to its column's ancestors.

    The given matrix is (`starts`, `columns`, `values`), and `indptr` has the new one's row pointers.
    """
    indices = np.empty(indptr[-1], dtype=np.int32)
    data = np.empty(indptr[-1])
    last_visitor = np.full(len(parent), -1)
    totals = np.zeros(len(parent))
    path = np.empty(len(parent), dtype=np.int32)
    for row in range(len(starts) - 1):
        # Each path ends below an earlier one. So the row is filled from its end, and children come first.
        front = indptr[row + 1]
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            totals[node] += values[entry]
            length = 0
            while node >= 0 and last_visitor[node] != row:
                last_visitor[node] = row
                path[length] = node
                length += 1
                node = parent[node]
            front -= length
            for step in range(length):
                indices[front + step] = path[step]
        for entry in range(indptr[row], indptr[row + 1]):
            node = indices[entry]
            data[entry] = totals[node]
            if parent[node] >= 0:
                totals[parent[node]] += totals[node]
            totals[node] = 0.0
    return indices, data
