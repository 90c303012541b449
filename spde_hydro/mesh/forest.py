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
        _pass_minima_to_parents(least, self.parent, self.order)
        return least

    def sum_columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Replace each node's column of a sparse matrix by the sum of the columns of its subtree.

        The cost is in proportion to the number of entries in the result.
        """
        if (self.parent < 0).all():
            return matrix

        old_indptr = matrix.indptr.astype(np.int64)
        old_indices = matrix.indices.astype(np.int32, copy=False)
        new_indptr = _indptr_with_ancestors(old_indptr, old_indices, self.parent)
        new_indices, new_data = _subtree_sums_by_row(
            old_indptr, old_indices, matrix.data, self.parent, new_indptr
        )
        if new_indptr[-1] <= np.iinfo(np.int32).max:
            new_indptr = new_indptr.astype(np.int32)  # or else SciPy would widen the indices
        return sparse.csr_array((new_data, new_indices, new_indptr), shape=matrix.shape)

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
def _pass_minima_to_parents(values: Floats, parent: Ints, order: Ints) -> None:
    """Turn each row of `values` into its subtree's minimum, in place. `order` has children first."""
    for node in order:
        if parent[node] >= 0:
            for column in range(values.shape[1]):
                values[parent[node], column] = min(values[parent[node], column], values[node, column])


@njit(cache=True, nogil=True)
def _indptr_with_ancestors(old_indptr: Ints, old_indices: Ints, parent: Ints) -> Ints:
    """The row pointers that a CSR matrix would have if each entry also filled its column's ancestors.

    The columns are the nodes of a forest, with these `parent`s. An ancestor counts once in each row.
    """
    new_indptr = np.zeros(len(old_indptr), dtype=np.int64)
    last_visitor = np.full(len(parent), -1)
    count = 0
    for row in range(len(old_indptr) - 1):
        for entry in range(old_indptr[row], old_indptr[row + 1]):
            node = old_indices[entry]
            while node >= 0 and last_visitor[node] != row:
                last_visitor[node] = row
                count += 1
                node = parent[node]
        new_indptr[row + 1] = count
    return new_indptr


@njit(cache=True, nogil=True)
def _subtree_sums_by_row(
    old_indptr: Ints, old_indices: Ints, old_data: Floats, parent: Ints, new_indptr: Ints
) -> tuple[Ints, Floats]:
    """In each row of a CSR matrix whose columns are a forest's nodes, sum the entries over each subtree.

    A row of the result has an entry for each of its old columns and for all their ancestors. `new_indptr` has
    the result's row pointers, and its indices and its data are returned.
    """
    new_indices = np.empty(new_indptr[-1], dtype=np.int32)
    new_data = np.empty(new_indptr[-1])
    last_visitor = np.full(len(parent), -1)
    totals = np.zeros(len(parent))
    path = np.empty(len(parent), dtype=np.int32)
    for row in range(len(old_indptr) - 1):
        # From each entry, climb to the root, or to a node that this row has already listed. Each such path
        # is written in front of the earlier paths, so every node comes before its parent.
        front = new_indptr[row + 1]
        for entry in range(old_indptr[row], old_indptr[row + 1]):
            node = old_indices[entry]
            totals[node] += old_data[entry]
            length = 0
            while node >= 0 and last_visitor[node] != row:
                last_visitor[node] = row
                path[length] = node
                length += 1
                node = parent[node]
            front -= length
            for step in range(length):
                new_indices[front + step] = path[step]
        # In that order, a node's total is complete by the time that it is passed to the parent.
        for entry in range(new_indptr[row], new_indptr[row + 1]):
            node = new_indices[entry]
            new_data[entry] = totals[node]
            if parent[node] >= 0:
                totals[parent[node]] += totals[node]
            totals[node] = 0.0
    return new_indices, new_data
