"""Polygons as weighted points, for integrals over pairs of them."""

from dataclasses import dataclass

import numpy as np
import shapely
from numba import njit

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.mesh.rings import Rings

LEVELS = 6
"""Each level has cells twice as wide as the one before, and the last is the whole polygon."""
_MOST_ACROSS = 512


@dataclass(frozen=True, eq=False)
class Cells:
    """The pieces that a square grid cuts from each polygon, at several resolutions.

    Cell sides are powers of two on one origin, and a piece has its exact area and centroid. So nearly
    identical polygons get nearly identical points, and different ones never get the same.
    """

    pieces: Floats
    """Rows (x, y, share of the polygon's area, variance of position along one axis)."""
    starts: Ints
    """Polygon p at level l is `pieces[starts[p * LEVELS + l] : starts[p * LEVELS + l + 1]]`."""
    extents: Floats
    """Rows (centroid x, centroid y, radius that holds the pieces, side of the finest cells)."""

    def __len__(self) -> int:
        return len(self.extents)

    def points(self, polygon: int, level: int = 0) -> tuple[Floats, Floats]:
        """One polygon's points (k, 2) and their weights, which sum to 1."""
        first = polygon * LEVELS + level
        pieces = self.pieces[self.starts[first] : self.starts[first + 1]]
        return pieces[:, :2], pieces[:, 2]


def discretise(polygons: Objects, cells: int = 64) -> Cells:
    """Cut each valid polygon by the grid on which its area is `cells` to 4 × `cells` cells."""
    rings, bounds = Rings.of(polygons), shapely.bounds(polygons)
    widest = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
    sides = 2 ** np.floor(np.log2(np.maximum(np.sqrt(shapely.area(polygons) / cells), widest / _MOST_ACROSS)))
    parts, extents = [], np.empty((len(polygons), 4))
    for p, side in enumerate(sides):
        coarsest = side * 2 ** (LEVELS - 2)
        origin = np.floor(bounds[p, :2] / coarsest) * coarsest
        nx, ny = ((bounds[p, 2:] - origin) / side).astype(np.int64) + 1
        ring_start = rings.ring_start[rings.first_ring[p] : rings.first_ring[p + 1] + 1]
        moments = _cell_moments(rings.xy, ring_start, origin[0], origin[1], side, nx, ny)
        levels = [_pieces(moments, 2**level) for level in range(LEVELS - 1)]
        levels.append(_pieces(moments, max(nx, ny)))
        parts += [level * [side, side, 1, side**2] + [*origin, 0, 0] for level in levels]
        centre = parts[-1][0, :2]
        extents[p] = *centre, np.hypot(*(parts[-LEVELS][:, :2] - centre).T).max() + side / 2, side
    return Cells(np.concatenate(parts), np.cumsum([0, *map(len, parts)]), extents)


@njit(cache=True, nogil=True)
def _cell_moments(
    xy: Floats, ring_start: Ints, x0: float, y0: float, side: float, nx: int, ny: int
) -> Floats:
    """Area and first moments about its own corner of the polygon's part in each cell, in cell units.

    By Green's theorem each edge adds the signed region below it: in its own cell, and in those beneath.
    """
    moments, beneath = np.zeros((nx, ny, 3)), np.zeros((nx, ny, 2))
    for ring in range(len(ring_start) - 1):
        for v in range(ring_start[ring], ring_start[ring + 1] - 1):
            x, y = (xy[v, 0] - x0) / side, (xy[v, 1] - y0) / side
            dx, dy = (xy[v + 1, 0] - xy[v, 0]) / side, (xy[v + 1, 1] - xy[v, 1]) / side
            i, j, t = min(int(x), nx - 1), min(int(y), ny - 1), 0.0
            while dx != 0 and t < 1:
                next_i, next_j = i + (1 if dx > 0 else -1), j + (1 if dy > 0 else -1)
                leave_x = (max(i, next_i) - x) / dx if 0 <= next_i < nx else 2.0
                leave_y = (max(j, next_j) - y) / dy if dy != 0 and 0 <= next_j < ny else 2.0
                end = min(leave_x, leave_y, 1.0)
                u0, u1, v0, v1 = x + t * dx - i, x + end * dx - i, y + t * dy - j, y + end * dy - j
                width = u0 - u1
                moments[i, j, 0] += width * (v0 + v1) / 2
                moments[i, j, 1] += width * (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6
                moments[i, j, 2] += width * (v0 * v0 + v0 * v1 + v1 * v1) / 6
                beneath[i, j, 0] += width
                beneath[i, j, 1] += width * (u0 + u1) / 2
                t = end
                if leave_x <= leave_y:
                    i = next_i
                else:
                    j = next_j
    for i in range(nx):
        width = moment = 0.0
        for j in range(ny - 1, -1, -1):
            moments[i, j, 0] += width
            moments[i, j, 1] += moment
            moments[i, j, 2] += width / 2
            width += beneath[i, j, 0]
            moment += beneath[i, j, 1]
    return moments


@njit(cache=True, nogil=True)
def covered_sums(xy: Floats, ring_start: Ints, first_ring: Ints, boxes: Ints, layers: Floats) -> Floats:
    """Each polygon's integral of each of the `layers`, shape (x, y, layers), whose cells are unit squares.

    `boxes` are the whole cells around each polygon.
    """
    found = np.zeros((len(boxes), layers.shape[2]))
    for p in range(len(boxes)):
        x, y, nx, ny = boxes[p, 0], boxes[p, 1], boxes[p, 2] - boxes[p, 0], boxes[p, 3] - boxes[p, 1]
        moments = _cell_moments(
            xy, ring_start[first_ring[p] : first_ring[p + 1] + 1], float(x), float(y), 1.0, nx, ny
        )
        for i in range(nx):
            for j in range(ny):
                if moments[i, j, 0] > 1e-13:
                    for k in range(layers.shape[2]):
                        found[p, k] += moments[i, j, 0] * layers[x + i, y + j, k]
    return found


@njit(cache=True, nogil=True)
def _pieces(moments: Floats, merge: int) -> Floats:
    """Rows of `Cells.pieces`, in cell units, for blocks of `merge` × `merge` cells."""
    nx, ny, _ = moments.shape
    across = (ny - 1) // merge + 1
    sums = np.zeros((((nx - 1) // merge + 1) * across, 4))
    total, count = 0.0, 0
    for i in range(nx):
        for j in range(ny):
            area = moments[i, j, 0]
            if area > 1e-9:
                x, y = i + moments[i, j, 1] / area, j + moments[i, j, 2] / area
                block = i // merge * across + j // merge
                sums[block, 0] += area * x
                sums[block, 1] += area * y
                sums[block, 2] += area
                sums[block, 3] += area * ((x * x + y * y) / 2 + area / 12)
                total += area
    for block in range(len(sums)):
        area = sums[block, 2]
        if area > 0:
            x, y = sums[block, 0] / area, sums[block, 1] / area
            sums[count, 3] = max(sums[block, 3] / area - (x * x + y * y) / 2, 0.0)
            sums[count, 0], sums[count, 1], sums[count, 2] = x, y, area / total
            count += 1
    return sums[:count]
