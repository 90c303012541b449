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


class Analysis(NamedTuple):
    """Supernodes are runs of columns that share their rows. Each follows all its descendants."""

    order: Ints
    starts: Ints
    """Each supernode's first column, and then the number of columns."""
    parents: Ints
    """Of the supernodes; -1 at a root."""
    indptr: Ints
    indices: Ints
    """Of the strictly lower factor."""
    lower: sparse.csc_array
    """The ordered matrix's lower triangle, holding each entry's place in the given data."""


def analyse(matrix: sparse.csc_array) -> Analysis:
    places = sparse.csc_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
    places = sparse.tril(places, format="csc")
    places = places + sparse.tril(places, -1).T
    order = _best_order(places)
    order = order[_postorder(_tree(*_arrays(places[order][:, order]))[0])]
    ordered = places[order][:, order]
    lower = sparse.csc_array(sparse.tril(ordered, format="csc"))
    lower.data -= 1
    lower.indptr, lower.indices = _arrays(lower)
    parents, counts = _tree(*_arrays(ordered))
    starts = _supernodes(parents, counts)
    widths, lasts = np.diff(starts), starts[1:] - 1
    owner = np.repeat(np.arange(len(widths)), widths)
    above = np.where(parents[lasts] < 0, -1, owner[parents[lasts]])
    indptr = np.r_[0, np.cumsum((counts[lasts] + lasts)[owner] - np.arange(len(order)))]
    indices = np.empty(indptr[-1], np.int32)
    _fill_rows(*_arrays(ordered), starts, owner, above, indptr, indices)
    return Analysis(order, starts, above, indptr, indices, lower)


def filled(matrix: sparse.csc_array, order: Ints) -> tuple[Ints, Ints]:
    """The `indptr` and `indices` of the strictly lower factor, in the given order."""
    pattern = sparse.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    given, columns = _arrays((pattern + pattern.T)[order][:, order]), np.arange(len(order) + 1)
    parents, counts = _tree(*given)
    indptr, indices = np.r_[0, np.cumsum(counts)], np.empty(counts.sum(), np.int32)
    _fill_rows(*given, columns, columns[:-1], parents, indptr, indices)
    return indptr, indices


def _arrays(matrix: sparse.csc_array) -> tuple[Ints, Ints]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _best_order(pattern: sparse.csc_array) -> Ints:
    """Minimum degree, or nested dissection where that saves much work. Dense rows go last."""
    degrees = np.diff(pattern.indptr)
    is_dense = degrees > max(10 * np.sqrt(len(degrees)), 5 * np.median(degrees))
    rest = np.flatnonzero(~is_dense)
    graph = pattern[rest][:, rest] != 0

    def completed(order: Ints) -> Ints:
        return np.r_[rest[order], np.flatnonzero(is_dense)]

    def operations(order: Ints) -> float:
        counts = _tree(*_arrays(pattern[order][:, order]))[1]
        return float((counts.astype(float) ** 2).sum())

    by_degree = completed(_minimum_degree(graph))
    work = operations(by_degree)
    # PyMetis has no wheels for Windows or for Linux on Arm, so it is not required there.
    if work < _DISSECTED_OPERATIONS or find_spec("pymetis") is None:
        return by_degree
    dissected = completed(_nested_dissection(graph))
    return dissected if operations(dissected) < work else by_degree


def _minimum_degree(graph: sparse.csc_array) -> Ints:
    """SuperLU's, from an incomplete factorisation that drops everything."""
    factor = spilu(
        sparse.csc_matrix(graph + graph.shape[0] * sparse.eye_array(graph.shape[0])),
        drop_tol=1e30,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _nested_dissection(graph: sparse.csc_array) -> Ints:
    """METIS's (Karypis and Kumar, 1998)."""
    import pymetis

    links = sparse.csr_array(sparse.tril(graph, -1) + sparse.triu(graph, 1))
    order, _ = pymetis.nested_dissection(adjacency=pymetis.CSRAdjacency(*_arrays(links)))
    return np.asarray(order, dtype=np.int64)


@njit(cache=True, nogil=True)
def _tree(indptr: Ints, indices: Ints) -> tuple[Ints, Ints]:
    """Each column's parent in the elimination tree, and its count of entries below the diagonal."""
    size = len(indptr) - 1
    parents, counts, seen = np.full(size, -1), np.zeros(size, np.int64), np.full(size, -1)
    for row in range(size):
        for p in range(indptr[row], indptr[row + 1]):
            column = indices[p]
            while column < row and seen[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                seen[column] = row
                counts[column] += 1
                column = parents[column]
    return parents, counts


@njit(cache=True, nogil=True)
def _postorder(parents: Ints) -> Ints:
    """Each subtree as one run, with the largest child last, where it can merge with its parent."""
    size = len(parents)
    sizes, largest = np.full(size + 1, 1), np.full(size + 1, -1)
    for j in range(size):  # the spare last place, at -1, is the roots' parent
        sizes[parents[j]] += sizes[j]
        if largest[parents[j]] < 0 or sizes[j] >= sizes[largest[parents[j]]]:
            largest[parents[j]] = j
    order, free, place = np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.full(size + 1, size)
    for j in range(size - 1, -1, -1):
        if largest[parents[j]] == j:
            free[j] = place[parents[j]] - sizes[j]
        else:
            free[j] = free[parents[j]]
            free[parents[j]] += sizes[j]
        place[j] = free[j] + sizes[j] - 1
        order[place[j]] = j
    return order


@njit(cache=True, nogil=True)
def _supernodes(parents: Ints, counts: Ints) -> Ints:
    """From the last column down, a child joins its parent's supernode while that adds few zeros."""
    starts, at, zeros = np.empty(len(parents) + 1, np.int64), len(parents), 0
    starts[at] = len(parents)
    for j in range(len(parents) - 2, -1, -1):
        width, rest = starts[at] - j, counts[starts[at] - 1]
        added = width - 1 + rest - counts[j]
        allowed = 0.5 if width <= 8 else 0.2 if width <= 32 else 0.04
        if j < parents[j] < starts[at] and zeros + added <= allowed * width * (width / 2 + rest):
            zeros += added
        else:
            at, zeros = at - 1, 0
            starts[at] = j + 1
    starts[at - 1] = 0
    return starts[at - 1 :]


@njit(cache=True, nogil=True)
def _fill_rows(
    given: Ints, rows: Ints, starts: Ints, owner: Ints, above: Ints, indptr: Ints, indices: Ints
) -> None:
    """Row after row into the last column of each supernode that it reaches; then into the other columns."""
    seen, filled = np.full(len(above), -1), np.zeros(len(above), np.int64)
    for row in range(len(owner)):
        for p in range(given[row], given[row + 1]):
            s = owner[rows[p]]
            while s < owner[row] and seen[s] != row:
                indices[indptr[starts[s + 1] - 1] + filled[s]] = row
                seen[s] = row
                filled[s] += 1
                s = above[s]
    for s in range(len(above)):
        for j in range(starts[s + 1] - 2, starts[s] - 1, -1):
            indices[indptr[j]] = j + 1
            for p in range(indptr[j + 1], indptr[j + 2]):
                indices[indptr[j] + 1 + p - indptr[j + 1]] = indices[p]
