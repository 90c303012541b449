"""Integrals of the linear basis functions over polygons, by clipping them against the triangles.

Sutherland-Hodgman clipping of a ring by a convex window keeps its signed area and first moments, whatever
its shape. Triangles are packed into strips, and strips into buckets, and the ring is cut down at each
level, so that a triangle meets only the few vertices near it.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.rings import Rings

_BUCKET = 16
_ROUNDING = 1e-14


class Packing(NamedTuple):
    """Triangles in packed order. Boxes are (xmin, ymin, xmax, ymax)."""

    triangles: Ints
    corners: Floats
    boxes: Floats
    bucket_boxes: Floats
    strip_boxes: Floats
    buckets_per_strip: int


def pack(nodes: Floats, triangles: Ints) -> Packing:
    """Sort anticlockwise triangles into strips by x, and within a strip by y."""
    centres = nodes[triangles].mean(axis=1)
    per_strip = int(np.sqrt(len(triangles) / _BUCKET)) + 1
    strip = np.argsort(np.argsort(centres[:, 0], kind="stable")) // (per_strip * _BUCKET)
    triangles = triangles[np.lexsort((centres[:, 1], strip))]
    corners = nodes[triangles]
    boxes = np.hstack([corners.min(axis=1), corners.max(axis=1)])

    def merged(size: int) -> Floats:
        starts = np.arange(0, len(boxes), size)
        return np.hstack(
            [np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)]
        )

    return Packing(triangles, corners, boxes, merged(_BUCKET), merged(_BUCKET * per_strip), per_strip)


def basis_integrals(packing: Packing, chains: Chains, size: int) -> sparse.csr_array:
    """∫ φ_k over each polygon (rows), for each of the `size` basis functions φ_k."""
    integrals = chains.forest.sum_rows(_signed_integrals(packing, chains.rings, size))
    integrals.data[integrals.data < _ROUNDING * np.repeat(chains.areas, np.diff(integrals.indptr))] = 0
    integrals.eliminate_zeros()
    integrals.sort_indices()
    return integrals


def _signed_integrals(packing: Packing, rings: Rings, size: int) -> sparse.csr_array:
    count = len(rings)
    indptr = np.zeros(count + 1, dtype=np.int64)
    indices, data = np.empty(16 * count + size, dtype=np.int64), np.empty(16 * count + size)
    # Each of the seven cuts can add a vertex for each original edge, and `_cut` wants twice its input.
    longest = int(np.diff(rings.ring_start).max(initial=0))
    buffers = np.empty((5, 16 * longest + 64, 2))
    done = 0
    while True:
        done = _integrate(
            *packing, rings.xy, rings.ring_start, rings.first_ring, buffers,
            np.zeros(size), np.full(size, -1), done, indptr, indices, data,
        )  # fmt: skip
        if done == count:
            break
        indices, data = np.resize(indices, 2 * len(indices)), np.resize(data, 2 * len(data))
    return sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(count, size))


@njit(cache=True, nogil=True)
def _cut(ring: Floats, n: int, a: float, b: float, c: float, out: Floats) -> int:
    """Write the part of `ring[:n]` with ax + by + c >= 0 to `out`, and return its length."""
    if 2 * n > len(out):
        raise ValueError("a ring crosses the mesh too often")
    m = 0
    for k in range(n):
        last = k - 1 if k else n - 1
        before, here = a * ring[last, 0] + b * ring[last, 1] + c, a * ring[k, 0] + b * ring[k, 1] + c
        if (before >= 0) != (here >= 0):
            t = before / (before - here)
            out[m, 0] = ring[last, 0] + t * (ring[k, 0] - ring[last, 0])
            out[m, 1] = ring[last, 1] + t * (ring[k, 1] - ring[last, 1])
            m += 1
        if here >= 0:
            out[m, 0], out[m, 1] = ring[k, 0], ring[k, 1]
            m += 1
    return m


@njit(cache=True, nogil=True)
def _moments(ring: Floats, n: int, x0: float, y0: float) -> tuple[float, float, float]:
    """Signed area and first moments about (x0, y0)."""
    area = mx = my = 0.0
    for k in range(2, n):
        cross = (ring[k - 1, 0] - ring[0, 0]) * (ring[k, 1] - ring[0, 1])
        cross -= (ring[k - 1, 1] - ring[0, 1]) * (ring[k, 0] - ring[0, 0])
        area += cross / 2
        mx += cross * (ring[0, 0] + ring[k - 1, 0] + ring[k, 0] - 3 * x0) / 6
        my += cross * (ring[0, 1] + ring[k - 1, 1] + ring[k, 1] - 3 * y0) / 6
    return area, mx, my


@njit(cache=True, nogil=True)
def _integrate(
    triangles: Ints, corners: Floats, boxes: Floats, bucket_boxes: Floats, strip_boxes: Floats,
    per_strip: int,
    xy: Floats, ring_start: Ints, first_ring: Ints, buffers: Floats,
    total: Floats, visitor: Ints, first: int, indptr: Ints, indices: Ints, data: Floats,
) -> int:  # fmt: skip
    """Fill the rows from `first` on while a full one would fit, and return the next row."""
    ring, in_strip, in_bucket, piece, spare = buffers[0], buffers[1], buffers[2], buffers[3], buffers[4]
    for polygon in range(first, len(first_ring) - 1):
        end = indptr[polygon]
        if end + len(total) > len(data):
            return polygon
        for r in range(first_ring[polygon], first_ring[polygon + 1]):
            # Coordinates are taken from the ring's first vertex, to keep the digits of small polygons.
            n = ring_start[r + 1] - ring_start[r] - 1
            ox, oy = xy[ring_start[r], 0], xy[ring_start[r], 1]
            west, south, east, north = ox, oy, ox, oy
            for k in range(n):
                x, y = xy[ring_start[r] + k, 0], xy[ring_start[r] + k, 1]
                ring[k, 0], ring[k, 1] = x - ox, y - oy
                west, south, east, north = min(west, x), min(south, y), max(east, x), max(north, y)
            for s in range(len(strip_boxes)):
                if strip_boxes[s, 0] >= east or strip_boxes[s, 2] <= west:
                    continue
                n_strip = _cut(ring, n, 1.0, 0.0, ox - strip_boxes[s, 0], spare)
                n_strip = _cut(spare, n_strip, -1.0, 0.0, strip_boxes[s, 2] - ox, in_strip)
                for b in range(s * per_strip, min((s + 1) * per_strip, len(bucket_boxes))):
                    if bucket_boxes[b, 1] >= north or bucket_boxes[b, 3] <= south:
                        continue
                    n_bucket = _cut(in_strip, n_strip, 0.0, 1.0, oy - bucket_boxes[b, 1], spare)
                    n_bucket = _cut(spare, n_bucket, 0.0, -1.0, bucket_boxes[b, 3] - oy, in_bucket)
                    for t in range(b * _BUCKET, min((b + 1) * _BUCKET, len(boxes))):
                        if boxes[t, 0] >= east or boxes[t, 2] <= west:
                            continue
                        if boxes[t, 1] >= north or boxes[t, 3] <= south:
                            continue
                        x0, y0 = corners[t, 0, 0] - ox, corners[t, 0, 1] - oy
                        ux, uy = corners[t, 1, 0] - corners[t, 0, 0], corners[t, 1, 1] - corners[t, 0, 1]
                        vx, vy = corners[t, 2, 0] - corners[t, 0, 0], corners[t, 2, 1] - corners[t, 0, 1]
                        twice = ux * vy - uy * vx
                        m = _cut(in_bucket, n_bucket, -uy, ux, uy * x0 - ux * y0, piece)
                        m = _cut(piece, m, vy, -vx, vx * y0 - vy * x0, spare)
                        m = _cut(spare, m, uy - vy, vx - ux, twice - (uy - vy) * x0 - (vx - ux) * y0, piece)
                        if m < 3:
                            continue
                        area, mx, my = _moments(piece, m, x0, y0)
                        second, third = (mx * vy - my * vx) / twice, (my * ux - mx * uy) / twice
                        for k in range(3):
                            node = triangles[t, k]
                            if visitor[node] != polygon:
                                visitor[node], total[node], indices[end] = polygon, 0.0, node
                                end += 1
                            total[node] += area - second - third if k == 0 else second if k == 1 else third
        for p in range(indptr[polygon], end):
            data[p] = total[indices[p]]
        indptr[polygon + 1] = end
    return len(first_ring) - 1
