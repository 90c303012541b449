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
"""Triangles in a bucket."""
_ROUNDING = 1e-14
"""An integral under this share of the polygon's area is zero."""
_WEST, _SOUTH, _EAST, _NORTH = range(4)
"""The columns of an array of boxes."""


class Packing(NamedTuple):
    """Triangles sorted into buckets and strips, with the boxes around each triangle, bucket and strip."""

    triangles: Ints
    corners: Floats
    boxes: Floats
    bucket_boxes: Floats
    strip_boxes: Floats
    buckets_per_strip: int


def pack(nodes: Floats, triangles: Ints) -> Packing:
    """Sort a mesh's anticlockwise triangles into a spatial index of two levels, with bounding boxes.

    The triangles are split by x into strips, and each strip is split by y into buckets of `_BUCKET`
    triangles.
    """
    centres = nodes[triangles].mean(axis=1)
    buckets_per_strip = int(np.sqrt(len(triangles) / _BUCKET)) + 1
    strip_size = buckets_per_strip * _BUCKET
    rank_by_x = np.argsort(np.argsort(centres[:, 0], kind="stable"))
    triangles = triangles[np.lexsort((centres[:, 1], rank_by_x // strip_size))]
    corners = nodes[triangles]
    boxes = np.hstack([corners.min(axis=1), corners.max(axis=1)])
    bucket_boxes = _merged_boxes(boxes, _BUCKET)
    strip_boxes = _merged_boxes(boxes, strip_size)
    return Packing(triangles, corners, boxes, bucket_boxes, strip_boxes, buckets_per_strip)


def _merged_boxes(boxes: Floats, count: int) -> Floats:
    """The box around each run of `count` boxes."""
    starts = np.arange(0, len(boxes), count)
    return np.hstack([np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)])


def basis_integrals(packing: Packing, chains: Chains, size: int) -> sparse.csr_array:
    """The integral of each of a mesh's `size` basis functions (columns) over each polygon (rows).

    The polygons are given as `chains`: small differences between nested polygons. The integrals over those
    are summed back to the whole polygons, and what rounding leaves of terms that cancel is dropped.
    """
    integrals = chains.forest.sum_rows(_signed_integrals(packing, chains.rings, size))
    integrals.data[integrals.data < _ROUNDING * np.repeat(chains.areas, np.diff(integrals.indptr))] = 0
    integrals.eliminate_zeros()
    integrals.sort_indices()
    return integrals


def _signed_integrals(packing: Packing, rings: Rings, size: int) -> sparse.csr_array:
    """The integral of each of a mesh's `size` basis functions (columns) over each polygon (rows).

    The integrals are signed: land counts once for each anticlockwise ring around it, and minus once for each
    clockwise one.
    """
    count = len(rings)
    indptr = np.zeros(count + 1, dtype=np.int64)
    # The number of entries is not known beforehand, so their room is doubled whenever it runs out.
    first_capacity = 16 * count + size
    indices = np.empty(first_capacity, dtype=np.int64)
    data = np.empty(len(indices))
    # A ring is clipped seven times: twice for a strip, twice for a bucket, and thrice for a triangle. Each
    # time can add a vertex for each original edge, and needs room for twice its input.
    longest_ring = int(np.diff(rings.ring_start).max(initial=0))
    most_vertices = 16 * longest_ring + 64
    # The five buffers hold a ring, its parts in a strip, in a bucket and in a triangle, and a spare copy.
    buffers = np.empty((5, most_vertices, 2))
    done = 0
    while True:
        done = _fill_rows(
            packing, rings.xy, rings.ring_start, rings.first_ring, buffers, size, done, indptr, indices, data
        )
        if done == count:
            break
        indices = np.resize(indices, 2 * len(indices))
        data = np.resize(data, 2 * len(data))
    return sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(count, size))


@njit(cache=True, nogil=True)
def _fill_rows(
    packing: Packing, xy: Floats, ring_start: Ints, first_ring: Ints, buffers: Floats,
    size: int, first: int, indptr: Ints, indices: Ints, data: Floats,
) -> int:  # fmt: skip
    """Integrate the `size` basis functions over the polygons from `first` on, one CSR row for each.

    The rows are written to `indptr`, `indices` and `data`. The work stops where a full row might not fit in
    `data`, and the number of the next polygon to do is returned. `buffers` is room for clipped rings.
    """
    totals = np.zeros(size)
    last_visitor = np.full(size, -1)
    for polygon in range(first, len(first_ring) - 1):
        end = indptr[polygon]
        if end + size > len(data):
            return polygon
        for ring in range(first_ring[polygon], first_ring[polygon + 1]):
            vertices = xy[ring_start[ring] : ring_start[ring + 1] - 1]
            end = _add_ring(packing, vertices, buffers, polygon, last_visitor, totals, indices, end)
        for entry in range(indptr[polygon], end):
            data[entry] = totals[indices[entry]]
        indptr[polygon + 1] = end
    return len(first_ring) - 1


@njit(cache=True, nogil=True)
def _add_ring(
    packing: Packing, vertices: Floats, buffers: Floats,
    polygon: int, last_visitor: Ints, totals: Floats, nodes: Ints, end: int,
) -> int:  # fmt: skip
    """Add the signed integral of each basis function over one ring of a polygon to `totals`, by node.

    The ring is clipped to each strip of triangles that it meets, then to each bucket of the strip, and then
    to each triangle of the bucket. Its first vertex is not repeated, and `buffers` is room for five rings.

    `last_visitor` has the last polygon that reached each node. When this polygon first reaches a node, the
    node's total is reset, and the node is appended to the list `nodes[:end]`. Returns that list's new end.
    """
    triangles, corners, boxes, bucket_boxes, strip_boxes, buckets_per_strip = packing
    ring = buffers[0]
    in_strip = buffers[1]
    in_bucket = buffers[2]
    piece = buffers[3]
    spare = buffers[4]
    # Coordinates are taken from the ring's first vertex, to keep the digits of small polygons.
    origin_x, origin_y = vertices[0, 0], vertices[0, 1]
    west = east = origin_x
    south = north = origin_y
    for k in range(len(vertices)):
        x, y = vertices[k, 0], vertices[k, 1]
        ring[k, 0] = x - origin_x
        ring[k, 1] = y - origin_y
        west, east = min(west, x), max(east, x)
        south, north = min(south, y), max(north, y)

    for strip in range(len(strip_boxes)):
        if strip_boxes[strip, _WEST] >= east or strip_boxes[strip, _EAST] <= west:
            continue
        length = _clip_to_half_plane(
            ring, len(vertices), 1.0, 0.0, origin_x - strip_boxes[strip, _WEST], spare
        )
        strip_length = _clip_to_half_plane(
            spare, length, -1.0, 0.0, strip_boxes[strip, _EAST] - origin_x, in_strip
        )
        first_bucket = strip * buckets_per_strip
        for bucket in range(first_bucket, min(first_bucket + buckets_per_strip, len(bucket_boxes))):
            if bucket_boxes[bucket, _SOUTH] >= north or bucket_boxes[bucket, _NORTH] <= south:
                continue
            length = _clip_to_half_plane(
                in_strip, strip_length, 0.0, 1.0, origin_y - bucket_boxes[bucket, _SOUTH], spare
            )
            bucket_length = _clip_to_half_plane(
                spare, length, 0.0, -1.0, bucket_boxes[bucket, _NORTH] - origin_y, in_bucket
            )
            for triangle in range(bucket * _BUCKET, min((bucket + 1) * _BUCKET, len(boxes))):
                if boxes[triangle, _WEST] >= east or boxes[triangle, _EAST] <= west:
                    continue
                if boxes[triangle, _SOUTH] >= north or boxes[triangle, _NORTH] <= south:
                    continue
                is_met, integrals = _triangle_integrals(
                    in_bucket, bucket_length, origin_x, origin_y, corners, triangle, piece, spare
                )
                if not is_met:
                    continue
                for corner in range(3):
                    node = triangles[triangle, corner]
                    if last_visitor[node] != polygon:
                        last_visitor[node] = polygon
                        totals[node] = 0.0
                        nodes[end] = node
                        end += 1
                    totals[node] += integrals[corner]
    return end


@njit(cache=True, nogil=True, inline="always")
def _triangle_integrals(
    ring: Floats, length: int, origin_x: float, origin_y: float,
    corners: Floats, triangle: int, piece: Floats, spare: Floats,
) -> tuple[bool, tuple[float, float, float]]:  # fmt: skip
    """Whether `ring[:length]` meets a triangle, and the integrals of its three basis functions over the ring.

    The ring's coordinates count from the origin. The triangle has its first corner at (x0, y0), and the edges
    u and v from there. If the ring's piece in it has the first moments m about that corner, the second and
    third integrals are m × v / (u × v) and u × m / (u × v), and the three add up to the piece's area.
    """
    x0 = corners[triangle, 0, 0] - origin_x
    y0 = corners[triangle, 0, 1] - origin_y
    ux = corners[triangle, 1, 0] - corners[triangle, 0, 0]
    uy = corners[triangle, 1, 1] - corners[triangle, 0, 1]
    vx = corners[triangle, 2, 0] - corners[triangle, 0, 0]
    vy = corners[triangle, 2, 1] - corners[triangle, 0, 1]
    u_cross_v = ux * vy - uy * vx
    length = _clip_to_half_plane(ring, length, -uy, ux, uy * x0 - ux * y0, piece)
    length = _clip_to_half_plane(piece, length, vy, -vx, vx * y0 - vy * x0, spare)
    length = _clip_to_half_plane(
        spare, length, uy - vy, vx - ux, u_cross_v - (uy - vy) * x0 - (vx - ux) * y0, piece
    )
    if length < 3:
        return False, (0.0, 0.0, 0.0)
    area, mx, my = _moments(piece, length, x0, y0)
    second = (mx * vy - my * vx) / u_cross_v
    third = (my * ux - mx * uy) / u_cross_v
    return True, (area - second - third, second, third)


@njit(cache=True, nogil=True)
def _clip_to_half_plane(ring: Floats, length: int, a: float, b: float, c: float, out: Floats) -> int:
    """Write the part of `ring[:length]` with ax + by + c >= 0 to `out`, and return its length."""
    if 2 * length > len(out):
        raise ValueError("a ring crosses the mesh too often")
    count = 0
    for head in range(length):
        tail = head - 1 if head > 0 else length - 1
        tail_side = a * ring[tail, 0] + b * ring[tail, 1] + c
        head_side = a * ring[head, 0] + b * ring[head, 1] + c
        if (tail_side >= 0) != (head_side >= 0):
            share = tail_side / (tail_side - head_side)
            out[count, 0] = ring[tail, 0] + share * (ring[head, 0] - ring[tail, 0])
            out[count, 1] = ring[tail, 1] + share * (ring[head, 1] - ring[tail, 1])
            count += 1
        if head_side >= 0:
            out[count, 0], out[count, 1] = ring[head, 0], ring[head, 1]
            count += 1
    return count


@njit(cache=True, nogil=True)
def _moments(ring: Floats, length: int, x0: float, y0: float) -> tuple[float, float, float]:
    """The signed integrals of 1, x - x0 and y - y0 over `ring[:length]`, as a fan of triangles."""
    area = moment_x = moment_y = 0.0
    for k in range(2, length):
        twice_area = (ring[k - 1, 0] - ring[0, 0]) * (ring[k, 1] - ring[0, 1])
        twice_area -= (ring[k - 1, 1] - ring[0, 1]) * (ring[k, 0] - ring[0, 0])
        area += twice_area / 2
        moment_x += twice_area * (ring[0, 0] + ring[k - 1, 0] + ring[k, 0] - 3 * x0) / 6
        moment_y += twice_area * (ring[0, 1] + ring[k - 1, 1] + ring[k, 1] - 3 * y0) / 6
    return area, moment_x, moment_y
