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
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.rings import Rings

_ROUNDING = 1e-9


def overlap_areas(first: Objects, second: Objects) -> sparse.csr_array:
    """|A∩B| for each valid polygon A of `first` (rows) and B of `second` (columns)."""
    first_chains = Chains.of(Rings.of(first))
    if first is second:
        return overlaps_among(first_chains)
    second_chains = Chains.of(Rings.of(second))
    overlaps = overlaps_between(first_chains, second_chains)
    _cap(overlaps.indptr, overlaps.indices, overlaps.data, first_chains.areas, second_chains.areas)
    return overlaps


def overlaps_between(first: Chains, second: Chains) -> sparse.csr_array:
    """|A∩B| for each polygon A of `first` (rows) and B of `second` (columns)."""
    of_chains = signed_overlaps(first.rings, second.rings)
    overlaps = first.forest.sum_rows(second.forest.sum_columns(of_chains))
    _zero_residue(overlaps.indptr, overlaps.indices, overlaps.data, first.areas, second.areas)
    overlaps.eliminate_zeros()
    overlaps.sort_indices()
    return overlaps


def overlaps_among(chains: Chains) -> sparse.csr_array:
    """|A∩B| for each pair of the polygons. It is exactly symmetric, with the areas on its diagonal."""
    above = sparse.triu(overlaps_between(chains, chains), 1, format="csr")
    _cap(above.indptr, above.indices, above.data, chains.areas, chains.areas)
    return above + (above.T + sparse.diags_array(chains.areas, format="csc"))


def signed_overlaps(first: Rings, second: Rings) -> sparse.csr_array:
    """For each pair, the integral of the product of their winding numbers."""
    rows, columns = shapely.STRtree(_boxes(second)).query(_boxes(first))
    edges = _edges(first.xy, first.ring_start, first.first_ring)
    if first is second:
        wanted = rows <= columns
        rows, columns = rows[wanted], columns[wanted]
        areas = _pair_areas(*edges, *edges, rows, columns)
    else:
        used, among_used = np.unique(columns, return_inverse=True)
        near = second.take(used)
        areas = _pair_areas(*edges, *_edges(near.xy, near.ring_start, near.first_ring), rows, among_used)
    kept = abs(areas) > _ROUNDING * np.minimum(abs(first.areas[rows]), abs(second.areas[columns]))
    overlaps = sparse.csr_array((areas[kept], (rows[kept], columns[kept])), shape=(len(first), len(second)))
    if first is second:
        return overlaps + sparse.triu(overlaps, 1).T
    return overlaps


def _boxes(rings: Rings) -> Objects:
    """The bounding boxes, and None for a polygon without rings."""
    bounds = np.where(np.isfinite(rings.bounds), rings.bounds, np.nan)
    return shapely.box(*bounds.T)


@njit(cache=True, nogil=True)
def _zero_residue(indptr: Ints, indices: Ints, overlaps: Floats, first: Floats, second: Floats) -> None:
    """Set to zero what rounding leaves of terms that cancel."""
    for row in range(len(first)):
        for entry in range(indptr[row], indptr[row + 1]):
            if overlaps[entry] <= _ROUNDING * min(first[row], second[indices[entry]]):
                overlaps[entry] = 0.0


@njit(cache=True, nogil=True)
def _cap(indptr: Ints, indices: Ints, overlaps: Floats, first: Floats, second: Floats) -> None:
    """Keep rounding from taking an overlap above the area of either polygon."""
    for row in range(len(first)):
        for entry in range(indptr[row], indptr[row + 1]):
            overlaps[entry] = min(overlaps[entry], first[row], second[indices[entry]])


@njit(cache=True, nogil=True)
def _edges(xy: Floats, ring_start: Ints, first_ring: Ints) -> tuple[Floats, Ints]:
    """Rows (left x, right x, left y, slope, sign, the greatest right x so far), and each polygon's first.

    A polygon's rows are sorted by left x. Upright edges have no area under them, and are left out.
    """
    edges = np.empty((len(xy), 6))
    starts = np.zeros(len(first_ring), dtype=np.int64)
    tails = np.empty(len(xy), dtype=np.int64)
    left_x = np.empty(len(xy))
    end = 0
    for polygon in range(len(first_ring) - 1):
        count = 0
        for ring in range(first_ring[polygon], first_ring[polygon + 1]):
            for k in range(ring_start[ring], ring_start[ring + 1] - 1):
                if xy[k, 0] != xy[k + 1, 0]:
                    tails[count] = k
                    left_x[count] = min(xy[k, 0], xy[k + 1, 0])
                    count += 1
        reach = -np.inf
        for edge in np.argsort(left_x[:count], kind="mergesort"):
            tail = tails[edge]
            if xy[tail + 1, 0] < xy[tail, 0]:
                left, right, sign = tail + 1, tail, 1.0
            else:
                left, right, sign = tail, tail + 1, -1.0
            reach = max(reach, xy[right, 0])
            edges[end, 0] = xy[left, 0]
            edges[end, 1] = xy[right, 0]
            edges[end, 2] = xy[left, 1]
            edges[end, 3] = (xy[right, 1] - xy[left, 1]) / (xy[right, 0] - xy[left, 0])
            edges[end, 4] = sign
            edges[end, 5] = reach
            end += 1
        starts[polygon + 1] = end
    return edges[:end], starts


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
        if i == i_end or j == j_end:
            continue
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
