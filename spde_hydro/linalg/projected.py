"""A Q⁻¹ Aᵀ and its relatives, for a sparse A with few rows or short ones.

With W = D^-½ L⁻¹ P Aᵀ the product is WᵀW, which needs forward solves only. They are done `LANES` rows of
A at a time, on just the nodes that those rows reach in the elimination tree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.lanes import LANES, add_four, add_scaled, eliminate, zero_lanes

_LONGEST_UNSHARED = 8
"""Columns of up to so many entries are too short to gain from being subtracted four at a time."""


@dataclass(frozen=True)
class Projected:
    """A sparse matrix A, prepared for products such as A Q⁻¹ Aᵀ with any factor of one pattern.

    The rows of A are solved for in blocks of `LANES`. A block's reach is the nodes (rows of Q) at which its
    forward solve can be nonzero: the block's columns, and their ancestors in the elimination tree. With Q = L
    D Lᵀ, the whitened matrix is W = D^-½ L⁻¹ Aᵀ, and is stored only on the reach.
    """

    rows: sparse.csr_array
    """A, with its rows in block order and its columns in the factor's."""
    position: Ints
    """Where each row of A is among `rows`."""
    reach: Ints
    reach_start: Ints
    """Block b reaches the ascending nodes `reach[reach_start[b] : reach_start[b + 1]]`."""

    @classmethod
    def of(cls, projector: sparse.csr_array, factor: Triangular) -> "Projected":
        """Sort the rows of A, the `projector`, into blocks, and find the reach of each block.

        A block should hold rows that reach the same nodes. So rows are sorted by their rough number of
        entries, and then by their first column in the factor's order.
        """
        columns = np.argsort(factor.order)[projector.indices]
        rows = sparse.csr_array((projector.data, columns, projector.indptr), shape=projector.shape)
        lengths = np.diff(rows.indptr)
        length_classes = np.log2(1 + 64 * lengths / len(factor.d)) // 2
        # The ordering numbers subtrees consecutively, so rows with close columns share most of their reach.
        has_entries = lengths > 0
        first_columns = np.zeros(len(lengths))
        first_columns[has_entries] = np.minimum.reduceat(columns, rows.indptr[:-1][has_entries])
        order = np.lexsort((first_columns, length_classes))

        rows = rows[order]
        rows.indptr = rows.indptr.astype(np.int64)
        rows.indices = rows.indices.astype(np.int64)
        reach, reach_start = _reaches(factor.parents, rows.indptr, rows.indices)
        return cls(rows=rows, position=np.argsort(order), reach=reach, reach_start=reach_start)

    def gram(self, factor: Triangular) -> Floats:
        """A Q⁻¹ Aᵀ, as a dense matrix."""
        whitened = zero_lanes(len(self.reach))
        self._whiten(factor, whitened, squares=np.empty(0))
        size = self._block_count * LANES
        product = np.empty((size, size))
        _gram(whitened, self.reach, self.reach_start, zero_lanes(LANES), product)
        return product[np.ix_(self.position, self.position)]

    def diagonal(self, factor: Triangular) -> Floats:
        """The diagonal of A Q⁻¹ Aᵀ."""
        squares = np.zeros(self._block_count * LANES)
        self._whiten(factor, whitened=zero_lanes(0), squares=squares)
        return squares[self.position]

    def solve(self, factors: Sequence[Triangular], weights: Floats, wanted: Ints) -> Floats:
        """Weighted sums of Q_k⁻¹ Aᵀ over several factors k of one pattern, at the nodes `wanted`.

        `weights` has shape (sums, factors), and the result (sums, wanted, rows of A).
        """
        template = factors[0]
        nodes = np.argsort(template.order)[wanted]
        with_ancestors, _ = _reaches(template.parents, np.array([0, len(nodes)]), nodes)
        whitened = zero_lanes(len(self.reach))
        work = zero_lanes(len(template.d))
        totals = zero_lanes(len(weights) * self._block_count * len(nodes))
        for factor, factor_weights in zip(factors, weights.T, strict=True):
            whitened[:] = 0
            self._whiten(factor, whitened, squares=np.empty(0))
            _solve_backward(
                *_KernelFactor.of(factor), self.reach, self.reach_start, whitened,
                with_ancestors, nodes, factor_weights.copy(), work, totals,
            )  # fmt: skip
        by_node = totals.reshape(len(weights), self._block_count, len(nodes), LANES).swapaxes(1, 2)
        return by_node.reshape(len(weights), len(nodes), -1).take(self.position, axis=2)

    @property
    def _block_count(self) -> int:
        return len(self.reach_start) - 1

    def _whiten(self, factor: Triangular, whitened: Floats, squares: Floats) -> None:
        """Compute W = D^-½ L⁻¹ Aᵀ, and add it to `whitened`, of shape (reach, LANES).

        If `whitened` is empty, W is not stored. The sum of squares of each of its columns is added to
        `squares` instead.
        """
        _solve_forward(
            *_KernelFactor.of(factor), self.rows.indptr, self.rows.indices, self.rows.data,
            self.reach, self.reach_start, zero_lanes(len(factor.d)), whitened, squares,
        )  # fmt: skip


class _KernelFactor(NamedTuple):
    """A factor in fixed types, so that each kernel is compiled once. Unsigned indices cannot wrap around."""

    indptr: Ints
    indices: Ints
    data: Floats
    scale: Floats
    """The diagonal of D^-½."""

    @classmethod
    def of(cls, factor: Triangular) -> "_KernelFactor":
        indices = factor.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(factor.indptr.astype(np.uint64), indices, factor.data, 1 / np.sqrt(factor.d))


def _reaches(parents: Ints, indptr: Ints, indices: Ints) -> tuple[Ints, Ints]:
    """For each block of `LANES` rows of a CSR pattern, list the nodes that a forward solve reaches.

    Those are the block's columns, and all their ancestors in the elimination tree `parents`. Returns the
    blocks' ascending lists joined into one array, and the index at which each list starts.
    """
    block_bounds = np.append(indptr[:-1:LANES], indptr[-1])
    last_visitor = np.full(len(parents), -1)
    nodes = np.empty(len(parents), dtype=np.int64)
    reaches = []
    for block, (start, stop) in enumerate(pairwise(block_bounds)):
        count = _list_with_ancestors(parents, indices[start:stop], block, last_visitor, nodes)
        reaches.append(np.sort(nodes[:count]))
    return np.concatenate(reaches), np.cumsum([0, *map(len, reaches)])


@njit(cache=True, nogil=True)
def _list_with_ancestors(parents: Ints, columns: Ints, block: int, last_visitor: Ints, nodes: Ints) -> int:
    """Write the `columns` and all their ancestors in a tree to `nodes`, once each, and return the count.

    A listed node is marked with this `block` in `last_visitor`, so the marks need no clearing between blocks.
    """
    count = 0
    for node in columns:
        while node >= 0 and last_visitor[node] != block:
            last_visitor[node] = block
            nodes[count] = node
            count += 1
            node = parents[node]
    return count


@njit(cache=True, nogil=True)
def _solve_forward(
    indptr: Ints, indices: Ints, data: Floats, scale: Floats,
    row_start: Ints, columns: Ints, weights: Floats,
    reach: Ints, reach_start: Ints, work: Floats, whitened: Floats, squares: Floats,
) -> None:  # fmt: skip
    """Solve for W = D^-½ L⁻¹ Aᵀ, taking the rows of A in blocks of `LANES`.

    L is the CSC matrix (`indptr`, `indices`, `data`) with a unit diagonal, and `scale` is the diagonal of
    D^-½. A is the CSR matrix (`row_start`, `columns`, `weights`). Block b is nonzero only at the nodes
    `reach[reach_start[b] : reach_start[b + 1]]`.

    W is added to `whitened`, of shape (reach, LANES). If that is empty, each column's sum of squares is added
    to `squares` instead. `work`, of shape (nodes, LANES), must be zero, and is left so.
    """
    for block in range(len(reach_start) - 1):
        first_row = block * LANES
        for row in range(first_row, min(first_row + LANES, len(row_start) - 1)):
            for entry in range(row_start[row], row_start[row + 1]):
                work[columns[entry], row - first_row] += weights[entry]
        place = reach_start[block]
        while place < reach_start[block + 1]:
            width = _subtract_columns(indptr, indices, data, work, reach[place])
            for node in range(reach[place], reach[place] + width):
                if len(whitened):
                    add_scaled(whitened, place, scale[node], work, node)
                else:
                    for lane in range(LANES):
                        squares[first_row + lane] += (scale[node] * work[node, lane]) ** 2
                eliminate(work, node, indices, data, 0, 0)  # an empty sum clears the row
                place += 1


@njit(cache=True, nogil=True, inline="always")
def _subtract_columns(indptr: Ints, indices: Ints, data: Floats, work: Floats, node: int) -> int:
    """Take the forward solve's step `work[i] -= L[i, node] * work[node]`, for all the rows i below `node`.

    L is the strictly lower CSC matrix (`indptr`, `indices`, `data`). If this column is long and forms a
    supernode with the next three, so that all four have the same rows below them, the four steps are taken
    together, which is quicker. Returns the number of columns done: 1 or 4.
    """
    length = np.int64(indptr[node + 1] - indptr[node])
    shares_rows = length > _LONGEST_UNSHARED
    for k in range(1, 4):
        shares_rows = (
            shares_rows
            and indices[indptr[node + k - 1]] == node + k
            and np.int64(indptr[node + k + 1] - indptr[node + k]) == length - k
        )
    if not shares_rows:
        for entry in range(indptr[node], indptr[node + 1]):
            add_scaled(work, indices[entry], -data[entry], work, node)
        return 1

    # The triangle among the four nodes comes first, and then the rows below them all.
    for k in range(3):
        for entry in range(indptr[node + k], indptr[node + k] + np.uint64(3 - k)):
            add_scaled(work, indices[entry], -data[entry], work, node + k)
    # These are where the shared rows start in each of the four columns.
    first = indptr[node] + np.uint64(3)
    second = indptr[node + 1] + np.uint64(2)
    third = indptr[node + 2] + np.uint64(1)
    fourth = indptr[node + 3]
    for i in range(indptr[node + 4] - fourth):
        add_four(
            work, indices[fourth + i],
            -data[first + i], -data[second + i], -data[third + i], -data[fourth + i], work, node,
        )  # fmt: skip
    return 4


@njit(cache=True, nogil=True)
def _gram(w: Floats, reach: Ints, reach_start: Ints, tile: Floats, product: Floats) -> None:
    """Write WᵀW to `product`, for a sparse W that is stored in blocks of `LANES` columns.

    Block a has the rows of `w` from `reach_start[a]` to `reach_start[a + 1]`, and `reach` says which row of W
    each of those is, in ascending order. Two blocks give one square tile of the product: the sum of the outer
    products of their rows, over the rows of W that both have. `tile`, of shape (LANES, LANES), must be zero,
    and is left so.
    """
    for a in range(len(reach_start) - 1):
        for b in range(a + 1):
            i, j = reach_start[a], reach_start[b]
            while i < reach_start[a + 1] and j < reach_start[b + 1]:
                if reach[i] < reach[j]:
                    i += 1
                elif reach[i] > reach[j]:
                    j += 1
                elif (
                    i + 3 < reach_start[a + 1]
                    and j + 3 < reach_start[b + 1]
                    and reach[i + 3] == reach[j + 3] == reach[i] + 3
                ):
                    # Both blocks reach the next four nodes.
                    for lane in range(LANES):
                        add_four(tile, lane, w[i, lane], w[i + 1, lane], w[i + 2, lane], w[i + 3, lane], w, j)
                    i += 4
                    j += 4
                else:
                    for lane in range(LANES):
                        add_scaled(tile, lane, w[i, lane], w, j)
                    i += 1
                    j += 1
            for row in range(LANES):
                for column in range(LANES):
                    value = tile[row, column]
                    product[a * LANES + row, b * LANES + column] = value
                    product[b * LANES + column, a * LANES + row] = value
                    tile[row, column] = 0.0


@njit(cache=True, nogil=True)
def _solve_backward(
    indptr: Ints, indices: Ints, data: Floats, scale: Floats, reach: Ints, reach_start: Ints,
    whitened: Floats, with_ancestors: Ints, wanted: Ints, weights: Floats, work: Floats, totals: Floats,
) -> None:  # fmt: skip
    """Solve for X = L⁻ᵀ D^-½ W, and add weights[k] X at the `wanted` nodes to the k-th part of `totals`.

    L is the CSC matrix (`indptr`, `indices`, `data`) with a unit diagonal, and `scale` is the diagonal of
    D^-½. W is `whitened`, in blocks of `LANES` columns: block b has the nodes `reach[reach_start[b] :
    reach_start[b + 1]]`.

    Only the nodes `with_ancestors` are solved for: the wanted ones and their ancestors in the elimination
    tree, ascending. The rows of `totals` run over (weights, blocks, wanted), and `work` has shape (nodes,
    LANES).
    """
    block_count = len(reach_start) - 1
    for block in range(block_count):
        place = reach_start[block + 1] - 1
        for node in with_ancestors[::-1]:
            eliminate(work, node, indices, data, indptr[node], indptr[node + 1])
            while place >= reach_start[block] and reach[place] > node:
                place -= 1
            if place >= reach_start[block] and reach[place] == node:
                add_scaled(work, node, scale[node], whitened, place)
        for k in range(len(weights)):
            first_total = (k * block_count + block) * len(wanted)
            for row in range(len(wanted)):
                add_scaled(totals, first_total + row, weights[k], work, wanted[row])
