"""Sums over spans of rows, which visit each row once however deeply the spans nest."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.mesh.forest import Forest
from spde_hydro.mesh.rings import offsets, ranges


@dataclass(frozen=True, eq=False)
class Spans:
    """Ranges of consecutive rows ("spans"), arranged in a `forest` by which lies inside which.

    Span i consists of its children in the forest, and of the further `rows[first_row[i]:first_row[i + 1]]`.
    """

    forest: Forest
    rows: Ints
    first_row: Ints

    @classmethod
    def of(cls, start: Ints, stop: Ints) -> "Spans":
        """Nest the spans of rows from each start up to its stop. They may overlap in any way."""
        start = start.astype(np.int64)
        stop = stop.astype(np.int64)
        outer_first = np.lexsort((-stop, start))
        parent, gap_start, rest_start = _nest(start, stop, outer_first)
        # A span's further rows come in pieces: the gap before each child, and the rest after the last.
        children = np.flatnonzero(parent >= 0)
        owner = np.concatenate([parent[children], np.arange(len(start))])
        piece_start = np.concatenate([gap_start[children], rest_start])
        piece_stop = np.concatenate([start[children], stop])
        by_owner = np.argsort(owner, kind="stable")
        counts = np.bincount(owner, piece_stop - piece_start, len(start)).astype(np.int64)
        rows = ranges(piece_start[by_owner], piece_stop[by_owner])
        return cls(Forest(parent, outer_first[::-1].copy()), rows, offsets(counts))

    def sums(self, values: Floats) -> Floats:
        """The sum of the rows' values over each span."""
        return self.forest.sums(self._weights(values).sum(axis=1))

    def weighted_sums(self, weights: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
        """The sum over each span of a matrix's rows, each times its weight."""
        return self.forest.sum_rows(self._weights(weights) @ matrix)

    def bounds(self, boxes: Floats) -> Floats:
        """The box around each span's boxes: west, south, east and north."""
        signs = np.array([1, 1, -1, -1])  # so that all four are minima
        least = np.full((len(self.first_row) - 1, 4), np.inf)
        filled = np.flatnonzero(np.diff(self.first_row))
        least[filled] = np.minimum.reduceat(signs * boxes[self.rows], self.first_row[filled])
        return signs * self.forest.minima(least)

    def _weights(self, values: Floats) -> sparse.csr_array:
        """Shape (spans, rows): the values of the rows that each span has besides its children's."""
        shape = len(self.first_row) - 1, len(values)
        return sparse.csr_array((values[self.rows], self.rows, self.first_row), shape=shape)


@njit(cache=True, nogil=True)
def _nest(start: Ints, stop: Ints, outer_first: Ints) -> tuple[Ints, Ints, Ints]:
    """Find a parent around each span, such that the children of one parent never overlap.

    `outer_first` lists the spans by their starts, the longer first. The result has each span's parent or -1;
    the row where the gap before the span starts, which is its previous sibling's stop or else its parent's
    start; and the row where its last child stops, or its own start if it has no child.
    """
    parent = np.full(len(start), -1)
    gap_start = start.copy()
    rest_start = start.copy()
    enclosing = np.empty(len(start), dtype=np.int64)
    depth = 0
    for span in outer_first:
        while depth > 0 and stop[enclosing[depth - 1]] < stop[span]:
            depth -= 1
        if depth > 0 and rest_start[enclosing[depth - 1]] <= start[span]:
            outer = enclosing[depth - 1]
            parent[span] = outer
            gap_start[span] = rest_start[outer]
            rest_start[outer] = stop[span]
        enclosing[depth] = span
        depth += 1
    return parent, gap_start, rest_start
