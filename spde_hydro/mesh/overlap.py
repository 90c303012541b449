"""Exact areas of intersection between two sets of polygons.

A polygon is a signed sum of the trapezoids under its edges, so |A∩B| = Σ ± ∫ min(y_a, y_b) dx over the
pairs of edges that share some x. The sum is continuous in the vertices: shared borders, which make
overlay libraries slow, need no special case.
"""

import numpy as np
import shapely
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.mesh.rings import Rings

_ROUNDING = 1e-9


def overlap_areas(first: Objects, second: Objects) -> sparse.csr_array:
    """|A∩B| for each valid polygon A of `first` (rows) and B of `second` (columns)."""
    rows, columns = shapely.STRtree(second).query(first)
    same = first is second
    if same:
        rows, columns = rows[rows < columns], columns[rows < columns]
    edges, (used, among) = _edges(first), np.unique(columns, return_inverse=True)
    others = (*edges, rows, columns) if same or not len(used) else (*_edges(second[used]), rows, among)
    areas = _pair_areas(*edges, *others)
    smaller = np.minimum(shapely.area(first)[rows], shapely.area(second)[columns])
    keep = areas > _ROUNDING * smaller
    overlap = sparse.csr_array(
        (np.minimum(areas, smaller)[keep], (rows[keep], columns[keep])), shape=(len(first), len(second))
    )
    return (overlap + overlap.T + sparse.diags_array(shapely.area(first))).tocsr() if same else overlap


def _edges(polygons: Objects) -> tuple[Floats, Ints]:
    """Rows (left x, right x, left y, slope, sign, the greatest right x so far), and each polygon's first.

    A polygon's rows are sorted by left x.
    """
    rings = Rings.of(polygons)
    owner = np.repeat(np.arange(len(polygons)), np.diff(rings.ring_start[rings.first_ring]))[:-1]
    tail, head = rings.xy[:-1], rings.xy[1:]
    real = tail[:, 0] != head[:, 0]
    real[rings.ring_start[1:-1] - 1] = False
    tail, head, owner = tail[real], head[real], owner[real]
    on_top = head[:, 0] < tail[:, 0]
    left, right = np.where(on_top[:, None], head, tail), np.where(on_top[:, None], tail, head)
    slope = (right[:, 1] - left[:, 1]) / (right[:, 0] - left[:, 0])
    edges = np.column_stack(
        [left[:, 0], right[:, 0], left[:, 1], slope, np.where(on_top, 1.0, -1.0), right[:, 0]]
    )
    order = np.lexsort((left[:, 0], owner))
    starts = np.searchsorted(owner, np.arange(len(polygons) + 1))
    return _with_reach(edges[order], starts), starts


@njit(cache=True, nogil=True)
def _with_reach(edges: Floats, starts: Ints) -> Floats:
    for polygon in range(len(starts) - 1):
        for i in range(starts[polygon] + 1, starts[polygon + 1]):
            edges[i, 5] = max(edges[i, 5], edges[i - 1, 5])
    return edges


@njit(cache=True, nogil=True)
def _skip(edges: Floats, i: int, end: int, x: float) -> int:
    """Past the edges that end left of x, so that a small polygon costs little against a large one."""
    while i < end:
        middle = (i + end) // 2
        if edges[middle, 5] <= x:
            i = middle + 1
        else:
            end = middle
    return i


@njit(cache=True, nogil=True)
def _scan(a: Floats, i: int, b: Floats, j: int, end: int, base: float) -> float:
    """The terms of edge a[i] with the edges b[j:end], none of which starts left of it."""
    total = 0.0
    while j < end and b[j, 0] < a[i, 1]:
        width = min(a[i, 1], b[j, 1]) - b[j, 0]
        a0 = a[i, 2] - base + a[i, 3] * (b[j, 0] - a[i, 0])
        b0 = b[j, 2] - base
        a1, b1 = a0 + a[i, 3] * width, b0 + b[j, 3] * width
        d0, d1 = abs(a0 - b0), abs(a1 - b1)
        crossing = (a0 - b0) * (a1 - b1) < 0
        gap = (d0 * d0 + d1 * d1) / (d0 + d1) if crossing else d0 + d1
        total += b[j, 4] * width * (a0 + a1 + b0 + b1 - gap) / 4
        j += 1
    return a[i, 4] * total


@njit(cache=True, nogil=True)
def _pair_areas(a: Floats, a_start: Ints, b: Floats, b_start: Ints, rows: Ints, columns: Ints) -> Floats:
    areas = np.zeros(len(rows))
    for pair in range(len(rows)):
        i, i_end = a_start[rows[pair]], a_start[rows[pair] + 1]
        j, j_end = b_start[columns[pair]], b_start[columns[pair] + 1]
        base = a[i, 2]
        i, j = _skip(a, i, i_end, b[j, 0]), _skip(b, j, j_end, a[i, 0])
        while i < i_end and j < j_end:
            if a[i, 0] <= b[j, 0]:
                if b[j, 0] < a[i, 1]:
                    areas[pair] += _scan(a, i, b, j, j_end, base)
                i += 1
            else:
                if a[i, 0] < b[j, 1]:
                    areas[pair] += _scan(b, j, a, i, i_end, base)
                j += 1
    return areas
