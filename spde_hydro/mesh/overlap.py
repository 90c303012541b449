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
"""An overlap under this share of the smaller polygon is none."""

_EDGE_COLUMNS = 6
_LEFT_X, _RIGHT_X, _LEFT_Y, _SLOPE, _SIGN, _REACH = range(_EDGE_COLUMNS)
"""The columns of a table of edges. The reach is the greatest right x so far among a polygon's edges."""


def overlap_areas(first: Objects, second: Objects) -> sparse.csr_array:
    """|A∩B| for each valid polygon A of `first` (rows) and B of `second` (columns)."""
    first_chains = Chains.of(Rings.of(first))
    if first is second:
        return overlaps_among(first_chains)
    second_chains = Chains.of(Rings.of(second))
    overlaps = overlaps_between(first_chains, second_chains)
    _cap_at_areas(overlaps.indptr, overlaps.indices, overlaps.data, first_chains.areas, second_chains.areas)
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
    _cap_at_areas(above.indptr, above.indices, above.data, chains.areas, chains.areas)
    return above + (above.T + sparse.diags_array(chains.areas, format="csc"))


def signed_overlaps(first: Rings, second: Rings) -> sparse.csr_array:
    """The signed area that each polygon of `first` (rows) shares with each of `second` (columns).

    A place counts with the product of the two polygons' winding numbers, so land inside a clockwise ring
    counts negatively. If the two sets are the same object, only the upper triangle is computed, and then
    mirrored.
    """
    rows, columns = shapely.STRtree(_boxes(second)).query(_boxes(first))
    edges, starts = _edge_table(first.xy, first.ring_start, first.first_ring)
    if first is second:
        is_upper = rows <= columns
        rows, columns = rows[is_upper], columns[is_upper]
        areas = _pair_areas(edges, starts, edges, starts, rows, columns)
    else:
        used, among_used = np.unique(columns, return_inverse=True)
        near = second.take(used)
        near_edges, near_starts = _edge_table(near.xy, near.ring_start, near.first_ring)
        areas = _pair_areas(edges, starts, near_edges, near_starts, rows, among_used)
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
def _zero_residue(
    indptr: Ints, indices: Ints, overlaps: Floats, row_areas: Floats, column_areas: Floats
) -> None:
    """In a CSR matrix of overlaps, zero those that are so small beside both polygons as to be rounding."""
    for row in range(len(row_areas)):
        for entry in range(indptr[row], indptr[row + 1]):
            if overlaps[entry] <= _ROUNDING * min(row_areas[row], column_areas[indices[entry]]):
                overlaps[entry] = 0.0


@njit(cache=True, nogil=True)
def _cap_at_areas(
    indptr: Ints, indices: Ints, overlaps: Floats, row_areas: Floats, column_areas: Floats
) -> None:
    """Keep rounding from taking an overlap above the area of either polygon."""
    for row in range(len(row_areas)):
        for entry in range(indptr[row], indptr[row + 1]):
            overlaps[entry] = min(overlaps[entry], row_areas[row], column_areas[indices[entry]])


@njit(cache=True, nogil=True)
def _edge_table(xy: Floats, ring_start: Ints, first_ring: Ints) -> tuple[Floats, Ints]:
    """Tabulate the polygons' edges for a sweep from left to right, and say where each polygon's rows start.

    A polygon's rows are sorted by left x. The sign is 1 for an edge that runs leftwards, and -1 otherwise.
    The reach is the greatest right x of the polygon's edges up to that row. Vertical edges have no area under
    them, and are left out.
    """
    edges = np.empty((len(xy), _EDGE_COLUMNS))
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
                left, right = tail + 1, tail
                sign = 1.0
            else:
                left, right = tail, tail + 1
                sign = -1.0
            reach = max(reach, xy[right, 0])
            edges[end, _LEFT_X] = xy[left, 0]
            edges[end, _RIGHT_X] = xy[right, 0]
            edges[end, _LEFT_Y] = xy[left, 1]
            edges[end, _SLOPE] = (xy[right, 1] - xy[left, 1]) / (xy[right, 0] - xy[left, 0])
            edges[end, _SIGN] = sign
            edges[end, _REACH] = reach
            end += 1
        starts[polygon + 1] = end
    return edges[:end], starts


@njit(cache=True, nogil=True)
def _first_reaching(edges: Floats, start: int, end: int, x: float) -> int:
    """The first of `edges[start:end]` that ends to the right of x, or `end` if none does.

    The column `_REACH` is the running maximum of the edges' right ends, so it can be bisected. Skipping the
    earlier edges makes a small polygon cheap to compare with a large one.
    """
    while start < end:
        middle = (start + end) // 2
        if edges[middle, _REACH] <= x:
            start = middle + 1
        else:
            end = middle
    return start


@njit(cache=True, nogil=True)
def _edge_terms(a: Floats, i: int, b: Floats, j: int, end: int, base: float) -> float:
    """Sum the signed areas that lie under both the edge a[i] and each of the edges b[j:end].

    a and b are tables of edges sorted by left x, and none of b[j:end] starts left of a[i]. Each term is ± ∫
    min(y_a, y_b) dx, with heights counted from `base`. As min(y_a, y_b) = (y_a + y_b - |y_a - y_b|) / 2, a
    term needs only the two edges' heights at the left and the right end of the x that they share.
    """
    total = 0.0
    while j < end and b[j, _LEFT_X] < a[i, _RIGHT_X]:
        width = min(a[i, _RIGHT_X], b[j, _RIGHT_X]) - b[j, _LEFT_X]
        a_left = a[i, _LEFT_Y] - base + a[i, _SLOPE] * (b[j, _LEFT_X] - a[i, _LEFT_X])
        b_left = b[j, _LEFT_Y] - base
        a_right = a_left + a[i, _SLOPE] * width
        b_right = b_left + b[j, _SLOPE] * width
        gap_left = abs(a_left - b_left)
        gap_right = abs(a_right - b_right)
        edges_cross = (a_left - b_left) * (a_right - b_right) < 0
        if edges_cross:
            twice_mean_gap = (gap_left * gap_left + gap_right * gap_right) / (gap_left + gap_right)
        else:
            twice_mean_gap = gap_left + gap_right
        total += b[j, _SIGN] * width * (a_left + a_right + b_left + b_right - twice_mean_gap) / 4
        j += 1
    return a[i, _SIGN] * total


@njit(cache=True, nogil=True)
def _pair_areas(a: Floats, a_start: Ints, b: Floats, b_start: Ints, rows: Ints, columns: Ints) -> Floats:
    """The signed overlap of each pair: polygon `rows[k]` of the edge table a, and `columns[k]` of b.

    A polygon's edges start at its row in `a_start` or `b_start`, and are sorted by left x. The two lists are
    merged from left to right. Each edge adds its terms with those edges of the other polygon that start
    within its range of x.
    """
    areas = np.zeros(len(rows))
    for pair in range(len(rows)):
        a_first, a_end = a_start[rows[pair]], a_start[rows[pair] + 1]
        b_first, b_end = b_start[columns[pair]], b_start[columns[pair] + 1]
        if a_first == a_end or b_first == b_end:
            continue
        base = a[a_first, _LEFT_Y]  # a height near the polygons keeps the digits
        i = _first_reaching(a, a_first, a_end, b[b_first, _LEFT_X])
        j = _first_reaching(b, b_first, b_end, a[a_first, _LEFT_X])
        while i < a_end and j < b_end:
            if a[i, _LEFT_X] <= b[j, _LEFT_X]:
                if b[j, _LEFT_X] < a[i, _RIGHT_X]:
                    areas[pair] += _edge_terms(a, i, b, j, b_end, base)
                i += 1
            else:
                if a[i, _LEFT_X] < b[j, _RIGHT_X]:
                    areas[pair] += _edge_terms(b, j, a, i, a_end, base)
                j += 1
    return areas
