"""A Q⁻¹ Aᵀ and its relatives, for a sparse A with few rows or short ones.

With W = D^-½ L⁻¹ P Aᵀ the product is WᵀW, which needs forward solves only. They are done `LANES` rows of
A at a time, on just the nodes that those rows reach in the elimination tree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.lanes import LANES, add_four, add_scaled, eliminate, zero_lanes


@dataclass(frozen=True)
class Projected:
    """The rows of A in blocks, with each block's reach. It serves every factor of one pattern."""

    rows: sparse.csr_array
    """A, with its rows in block order and its columns in the factor's."""
    position: Ints
    """Where each row of A is among `rows`."""
    reach: Ints
    reach_start: Ints

    @classmethod
    def of(cls, projector: sparse.csr_array, factor: Triangular) -> "Projected":
        columns = np.argsort(factor.order)[projector.indices]
        rows = sparse.csr_array((projector.data, columns, projector.indptr), shape=projector.shape)
        # The ordering numbers subtrees consecutively, so rows with close columns share most of their reach.
        count = np.diff(rows.indptr)
        filled = count > 0
        first = np.zeros(len(count))
        first[filled] = np.minimum.reduceat(columns, rows.indptr[:-1][filled])
        order = np.lexsort((first, np.log2(1 + 64 * count / len(factor.d)) // 2))
        rows = rows[order]
        rows.indptr, rows.indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return cls(rows, np.argsort(order), *_reaches(factor.parents, rows.indptr, rows.indices))

    def gram(self, factor: Triangular) -> Floats:
        """A Q⁻¹ Aᵀ."""
        whitened = zero_lanes(len(self.reach))
        self._forward(factor, whitened)
        size = (len(self.reach_start) - 1) * LANES
        product = np.empty((size, size))
        _gram(whitened, self.reach, self.reach_start, zero_lanes(LANES), product)
        return product[np.ix_(self.position, self.position)]

    def diagonal(self, factor: Triangular) -> Floats:
        """The diagonal of A Q⁻¹ Aᵀ."""
        return self._forward(factor, zero_lanes(0))[self.position]

    def solve(self, factors: Sequence[Triangular], weights: Floats, wanted: Ints) -> Floats:
        """Σ_k weights[:, k] Q_k⁻¹ Aᵀ, of shape (weights, nodes, rows), at the nodes `wanted`."""
        first, blocks = factors[0], len(self.reach_start) - 1
        columns = np.argsort(first.order)[wanted]
        needed = _reaches(first.parents, np.array([0, len(columns)]), columns)[0]
        whitened, work = zero_lanes(len(self.reach)), zero_lanes(len(first.d))
        totals = zero_lanes(len(weights) * blocks * len(columns))
        for factor, column in zip(factors, weights.T, strict=True):
            whitened[:] = 0
            self._forward(factor, whitened)
            solved = self.reach, self.reach_start, whitened
            _backward(*_arrays(factor), *solved, needed, columns, column.copy(), work, totals)
        by_node = totals.reshape(len(weights), blocks, len(columns), LANES).swapaxes(1, 2)
        return by_node.reshape(len(weights), len(columns), -1).take(self.position, axis=2)

    def _forward(self, factor: Triangular, whitened: Floats) -> Floats:
        squares = np.zeros((len(self.reach_start) - 1) * LANES)
        _forward(
            *_arrays(factor), self.rows.indptr, self.rows.indices, self.rows.data,
            self.reach, self.reach_start, zero_lanes(len(factor.d)), whitened, squares,
        )  # fmt: skip
        return squares


def _arrays(factor: Triangular) -> tuple[Ints, Ints, Floats, Floats]:
    """In fixed types, so that each kernel is compiled once. Unsigned indices need no test for wrapping."""
    indices = factor.indices.astype(np.int32, copy=False).view(np.uint32)
    return factor.indptr.astype(np.uint64), indices, factor.data, 1 / np.sqrt(factor.d)


def _reaches(parent: Ints, indptr: Ints, indices: Ints) -> tuple[Ints, Ints]:
    """For each block, the ascending nodes on the paths from its columns to the root; and their starts."""
    bounds = np.append(indptr[:-1:LANES], indptr[-1])
    visitor, nodes = np.full(len(parent), -1), np.empty(len(parent), dtype=np.int64)
    reaches = [
        np.sort(nodes[: _climb(parent, indices[bounds[block] : bounds[block + 1]], block, visitor, nodes)])
        for block in range(len(bounds) - 1)
    ]
    return np.concatenate(reaches), np.cumsum([0, *map(len, reaches)])


@njit(cache=True, nogil=True)
def _climb(parent: Ints, starts: Ints, block: int, visitor: Ints, nodes: Ints) -> int:
    count = 0
    for node in starts:
        while node >= 0 and visitor[node] != block:
            visitor[node] = block
            nodes[count] = node
            count += 1
            node = parent[node]
    return count


@njit(cache=True, nogil=True)
def _forward(
    indptr: Ints, indices: Ints, data: Floats, scale: Floats,
    row_start: Ints, columns: Ints, weights: Floats,
    reach: Ints, reach_start: Ints, work: Floats, whitened: Floats, squares: Floats,
) -> None:  # fmt: skip
    """Add W to `whitened`, or if that is empty its squares to `squares`. `work` is left at zero."""
    for block in range(len(reach_start) - 1):
        first = block * LANES
        for row in range(first, min(first + LANES, len(row_start) - 1)):
            for p in range(row_start[row], row_start[row + 1]):
                work[columns[p], row - first] += weights[p]
        at = reach_start[block]
        while at < reach_start[block + 1]:
            width = _push(indptr, indices, data, work, reach[at])
            for node in range(reach[at], reach[at] + width):
                if len(whitened):
                    add_scaled(whitened, at, scale[node], work, node)
                else:
                    for lane in range(LANES):
                        squares[first + lane] += (scale[node] * work[node, lane]) ** 2
                eliminate(work, node, indices, data, 0, 0)  # an empty sum clears the row
                at += 1


@njit(cache=True, nogil=True, inline="always")
def _push(indptr: Ints, indices: Ints, data: Floats, work: Floats, node: int) -> int:
    """Subtract a column from the rows below it, or four if they share those rows. Returns how many."""
    count = np.int64(indptr[node + 1] - indptr[node])
    shared = count > 8
    for k in range(1, 4):
        shared = (
            shared
            and indices[indptr[node + k - 1]] == node + k
            and np.int64(indptr[node + k + 1] - indptr[node + k]) == count - k
        )
    if not shared:
        for p in range(indptr[node], indptr[node + 1]):
            add_scaled(work, indices[p], -data[p], work, node)
        return 1
    for k in range(3):
        for p in range(indptr[node + k], indptr[node + k] + np.uint64(3 - k)):
            add_scaled(work, indices[p], -data[p], work, node + k)
    a = indptr[node] + np.uint64(3)
    b = indptr[node + 1] + np.uint64(2)
    c = indptr[node + 2] + np.uint64(1)
    d = indptr[node + 3]
    for p in range(indptr[node + 4] - d):
        add_four(work, indices[d + p], -data[a + p], -data[b + p], -data[c + p], -data[d + p], work, node)
    return 4


@njit(cache=True, nogil=True)
def _gram(whitened: Floats, reach: Ints, reach_start: Ints, tile: Floats, product: Floats) -> None:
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
                    for lane in range(LANES):
                        w = whitened
                        add_four(tile, lane, w[i, lane], w[i + 1, lane], w[i + 2, lane], w[i + 3, lane], w, j)
                    i += 4
                    j += 4
                else:
                    for lane in range(LANES):
                        add_scaled(tile, lane, whitened[i, lane], whitened, j)
                    i += 1
                    j += 1
            for r in range(LANES):
                for c in range(LANES):
                    product[a * LANES + r, b * LANES + c] = product[b * LANES + c, a * LANES + r] = tile[r, c]
                    tile[r, c] = 0.0


@njit(cache=True, nogil=True)
def _backward(
    indptr: Ints, indices: Ints, data: Floats, scale: Floats, reach: Ints, reach_start: Ints,
    whitened: Floats, needed: Ints, wanted: Ints, weights: Floats, work: Floats, totals: Floats,
) -> None:  # fmt: skip
    """Solve on the nodes `needed`, which are the `wanted` ones with their ancestors, and add to `totals`."""
    blocks = len(reach_start) - 1
    for block in range(blocks):
        at = reach_start[block + 1] - 1
        for node in needed[::-1]:
            eliminate(work, node, indices, data, indptr[node], indptr[node + 1])
            while at >= reach_start[block] and reach[at] > node:
                at -= 1
            if at >= reach_start[block] and reach[at] == node:
                add_scaled(work, node, scale[node], whitened, at)
        for k in range(len(weights)):
            for row in range(len(wanted)):
                add_scaled(totals, (k * blocks + block) * len(wanted) + row, weights[k], work, wanted[row])
