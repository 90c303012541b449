"""The order and the pattern of a supernodal Cholesky factor, which depend on the matrix's pattern alone."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import spilu

from spde_hydro.arrays import Ints

_DISSECTED_OPERATIONS = 1e8
"""With fewer, the search for a dissection costs more than it saves."""


class Pattern(NamedTuple):
    """Where a CSC matrix has entries: column j has the rows `indices[indptr[j] : indptr[j + 1]]`."""

    indptr: Ints
    indices: Ints

    @classmethod
    def of(cls, matrix: sparse.csc_array) -> "Pattern":
        """A matrix's pattern as int64, so that each kernel is compiled once."""
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


class Analysis(NamedTuple):
    """The shape of a supernodal factor.

    Supernodes are runs of columns that share their rows. Each comes after all its descendants.
    """

    order: Ints
    """The matrix's rows and columns, in the order in which they are eliminated."""
    starts: Ints
    """Each supernode's first column, and then the number of columns."""
    parents: Ints
    """Each supernode's parent; -1 at a root."""
    indptr: Ints
    indices: Ints
    """With `indptr`, the pattern of the strictly lower factor."""
    lower: sparse.csc_array
    """The ordered matrix's lower triangle, holding each entry's place in the given data."""


def analyse(matrix: sparse.csc_array) -> Analysis:
    """Choose an order that gives little fill, and find the supernodes and the pattern of the factor."""
    places = _entry_places(matrix)
    order = _best_order(places)
    column_parents, _ = _elimination_tree(*Pattern.of(places[order][:, order]))
    order = order[_postorder(column_parents)]

    ordered = places[order][:, order]
    lower = sparse.csc_array(sparse.tril(ordered, format="csc"))
    lower.data -= 1  # `_entry_places` counts from 1
    lower.indptr, lower.indices = Pattern.of(lower)

    column_parents, counts = _elimination_tree(*Pattern.of(ordered))
    starts = _supernode_starts(column_parents, counts)
    last_columns = starts[1:] - 1
    supernode_of = np.repeat(np.arange(len(last_columns)), np.diff(starts))
    parent_columns = column_parents[last_columns]
    parents = np.where(parent_columns < 0, -1, supernode_of[parent_columns])

    # A column has the later columns of its supernode as rows, and then the rows of the last of them.
    lengths = (counts[last_columns] + last_columns)[supernode_of] - np.arange(len(order))
    indptr = np.r_[0, np.cumsum(lengths)]
    indices = np.empty(indptr[-1], np.int32)
    _fill_rows(*Pattern.of(ordered), starts, supernode_of, parents, indptr, indices)
    return Analysis(order, starts, parents, indptr, indices, lower)


def factor_pattern(matrix: sparse.csc_array, order: Ints) -> Pattern:
    """The pattern of the strictly lower Cholesky factor of `matrix[order][:, order]`."""
    ones = sparse.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    ordered = Pattern.of((ones + ones.T)[order][:, order])
    parents, counts = _elimination_tree(*ordered)
    indptr = np.r_[0, np.cumsum(counts)]
    indices = np.empty(counts.sum(), np.int32)
    starts = np.arange(len(order) + 1)  # each column is a supernode by itself
    _fill_rows(*ordered, starts, starts[:-1], parents, indptr, indices)
    return Pattern(indptr, indices)


def _entry_places(matrix: sparse.csc_array) -> sparse.csc_array:
    """A symmetric matrix that holds where each entry of the lower triangle is in `matrix.data`.

    The places count from 1, since SciPy would drop a zero.
    """
    places = sparse.csc_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
    places = sparse.tril(places, format="csc")
    return places + sparse.tril(places, -1).T


def _best_order(matrix: sparse.csc_array) -> Ints:
    """Choose an elimination order that makes the Cholesky factorisation cheap.

    The order is by minimum degree. For a costly matrix, nested dissection is tried too, and the cheaper of
    the two is kept. Rows with very many entries are left out of both searches, and go last.
    """
    degrees = np.diff(matrix.indptr)
    # A row is dense if it has many entries both for the matrix's size and compared with a typical row.
    most_sparse_degree = max(10 * np.sqrt(len(degrees)), 5 * np.median(degrees))
    is_dense = degrees > most_sparse_degree
    dense_rows = np.flatnonzero(is_dense)
    sparse_rows = np.flatnonzero(~is_dense)
    graph = matrix[sparse_rows][:, sparse_rows] != 0

    by_degree = np.r_[sparse_rows[_minimum_degree_order(graph)], dense_rows]
    operations = _operation_count(matrix, by_degree)
    # PyMetis has no wheels for Windows or for Linux on Arm, so it is not required there.
    if operations < _DISSECTED_OPERATIONS or find_spec("pymetis") is None:
        return by_degree
    dissected = np.r_[sparse_rows[_nested_dissection_order(graph)], dense_rows]
    return dissected if _operation_count(matrix, dissected) < operations else by_degree


def _operation_count(matrix: sparse.csc_array, order: Ints) -> float:
    """The work of factorising in this order: the sum of the squared lengths of the factor's columns."""
    _, counts = _elimination_tree(*Pattern.of(matrix[order][:, order]))
    return float((counts.astype(float) ** 2).sum())


def _minimum_degree_order(graph: sparse.csc_array) -> Ints:
    """A fill-reducing order by SuperLU's minimum degree algorithm.

    SciPy gives that order only with a factorisation. So the cheapest is run: an incomplete one that drops all
    it can, of the graph with a dominant diagonal added.
    """
    factor = spilu(
        sparse.csc_matrix(graph + graph.shape[0] * sparse.eye_array(graph.shape[0])),
        drop_tol=1e30,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _nested_dissection_order(graph: sparse.csc_array) -> Ints:
    """METIS's order by nested dissection (Karypis and Kumar, 1998)."""
    import pymetis

    links = sparse.csr_array(sparse.tril(graph, -1) + sparse.triu(graph, 1))
    order, _ = pymetis.nested_dissection(adjacency=pymetis.CSRAdjacency(*Pattern.of(links)))
    return np.asarray(order, dtype=np.int64)


@njit(cache=True, nogil=True)
def _elimination_tree(indptr: Ints, indices: Ints) -> tuple[Ints, Ints]:
    """Each column's parent in the elimination tree, and its count of the factor's entries below the diagonal.

    `indptr` and `indices` are the pattern of a symmetric matrix, and the factor is its Cholesky factor. A
    column's parent is the first row below the diagonal in which the factor has an entry, or -1 if none has.

    For each row, the tree is climbed from every column in which the matrix has an entry left of the diagonal.
    The factor has an entry in that row for each column that these climbs visit.
    """
    size = len(indptr) - 1
    parents = np.full(size, -1)
    counts = np.zeros(size, np.int64)
    # The latest row whose climbs visited each column, so that no row counts a column twice.
    visited_by = np.full(size, -1)
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while column < row and visited_by[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                visited_by[column] = row
                counts[column] += 1
                column = parents[column]
    return parents, counts


@njit(cache=True, nogil=True)
def _postorder(parents: Ints) -> Ints:
    """Order a tree's nodes so that each subtree is one run, which ends in its root.

    The largest child comes last, where it can merge with its parent. Children must have lower numbers than
    their parents.
    """
    size = len(parents)
    # The spare last place of these arrays, which -1 indexes, stands for the roots' parent.
    subtree_sizes = np.full(size + 1, 1)
    largest_child = np.full(size + 1, -1)
    for node in range(size):
        parent = parents[node]
        subtree_sizes[parent] += subtree_sizes[node]
        if largest_child[parent] < 0 or subtree_sizes[node] >= subtree_sizes[largest_child[parent]]:
            largest_child[parent] = node

    order = np.empty(size, np.int64)
    first_free = np.zeros(size + 1, np.int64)  # in each subtree's run
    place = np.full(size + 1, size)
    for node in range(size - 1, -1, -1):
        parent = parents[node]
        if largest_child[parent] == node:
            first_free[node] = place[parent] - subtree_sizes[node]
        else:
            first_free[node] = first_free[parent]
            first_free[parent] += subtree_sizes[node]
        place[node] = first_free[node] + subtree_sizes[node] - 1
        order[place[node]] = node
    return order


@njit(cache=True, nogil=True)
def _allowed_zero_share(width: int) -> float:
    """The share of stored zeros allowed in a supernode (a dense block of the factor) of so many columns.

    Narrow supernodes gain the most speed from growing, so they are allowed the most.
    """
    if width <= 8:
        return 0.5
    if width <= 32:
        return 0.2
    return 0.04


@njit(cache=True, nogil=True)
def _supernode_starts(parents: Ints, counts: Ints) -> Ints:
    """Group a factor's columns into supernodes: runs of columns that are stored with the same rows.

    `parents` is the postordered elimination tree, and `counts` has each column's number of entries below the
    diagonal. From the last column down, a column joins the supernode after it if its parent is there, and few
    zeros need be stored. Returns the first column of each supernode, and then the number of columns.
    """
    starts = np.empty(len(parents) + 1, np.int64)
    filled_from = len(parents)
    starts[filled_from] = len(parents)
    zeros = 0
    for column in range(len(parents) - 2, -1, -1):
        end = starts[filled_from]
        width = end - column
        rows_below = counts[end - 1]
        new_zeros = width - 1 + rows_below - counts[column]
        most_zeros = _allowed_zero_share(width) * width * (width / 2 + rows_below)
        if column < parents[column] < end and zeros + new_zeros <= most_zeros:
            zeros += new_zeros
        else:
            filled_from -= 1
            starts[filled_from] = column + 1
            zeros = 0
    starts[filled_from - 1] = 0
    return starts[filled_from - 1 :]


@njit(cache=True, nogil=True)
def _fill_rows(
    matrix_indptr: Ints, matrix_indices: Ints,
    starts: Ints, supernode_of: Ints, parents: Ints, indptr: Ints, indices: Ints,
) -> None:  # fmt: skip
    """Write the ascending row numbers of each column of a Cholesky factor to `indices`, at `indptr`.

    The matrix's pattern must be symmetric. The columns are grouped into supernodes, which share their rows:
    `starts` has each one's first column, `parents` is their tree, and `supernode_of` has each column's
    supernode.
    """
    # Each row goes into the last column of every supernode on the paths up from its entries.
    last_row = np.full(len(parents), -1)
    row_counts = np.zeros(len(parents), np.int64)
    for row in range(len(supernode_of)):
        for entry in range(matrix_indptr[row], matrix_indptr[row + 1]):
            supernode = supernode_of[matrix_indices[entry]]
            while supernode < supernode_of[row] and last_row[supernode] != row:
                last_column = starts[supernode + 1] - 1
                indices[indptr[last_column] + row_counts[supernode]] = row
                last_row[supernode] = row
                row_counts[supernode] += 1
                supernode = parents[supernode]
    # Any other column has the next column as its first row, and then that one's rows.
    for supernode in range(len(parents)):
        for column in range(starts[supernode + 1] - 2, starts[supernode] - 1, -1):
            indices[indptr[column]] = column + 1
            for entry in range(indptr[column + 1], indptr[column + 2]):
                indices[indptr[column] + 1 + entry - indptr[column + 1]] = indices[entry]
