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
"""About the most cells across a polygon, however thin it is."""

X, Y, SHARE, SPREAD = range(4)
"""The columns of `Cells.pieces`."""
RADIUS, SIDE = 2, 3
"""The columns of `Cells.extents` that follow X and Y."""
_AREA, _MOMENT_X, _MOMENT_Y = range(3)
"""The last axis of an array of moments."""
_NEVER = 2.0
"""A place along an edge that is beyond its end."""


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
    """Cut each valid polygon into the pieces that a square grid makes, at `LEVELS` resolutions.

    The side of a polygon's finest cells is a power of two, chosen so that the polygon's area is between
    `cells` and 4 × `cells` grid cells. A very thin polygon gets larger cells, to limit the size of its grid.
    """
    rings = Rings.of(polygons)
    bounds = shapely.bounds(polygons)
    widths = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
    wanted_sides = np.maximum(np.sqrt(shapely.area(polygons) / cells), widths / _MOST_ACROSS)
    sides = 2 ** np.floor(np.log2(wanted_sides))
    pieces = []
    extents = np.empty((len(polygons), 4))
    for polygon, side in enumerate(sides):
        # The row of `rings.xy` at which each of this polygon's rings starts, and then the end of its last
        # ring.
        ring_start = rings.ring_start[rings.first_ring[polygon] : rings.first_ring[polygon + 1] + 1]
        levels = _pieces_by_level(rings.xy, ring_start, bounds[polygon], side)
        pieces += levels
        finest_points = levels[0][:, :2]
        centroid = levels[-1][0, :2]
        radius = np.hypot(*(finest_points - centroid).T).max() + side / 2
        extents[polygon] = *centroid, radius, side
    return Cells(np.concatenate(pieces), np.cumsum([0, *map(len, pieces)]), extents)


def _pieces_by_level(xy: Floats, ring_start: Ints, bounds: Floats, side: float) -> list[Floats]:
    """Cut one polygon into pieces, and return an array of them for each of the `LEVELS` resolutions.

    A piece is a row (x, y, share of the area, variance of position). The first level has cells of this
    `side`, each further level doubles it, and the last level is the whole polygon as one piece. The polygon's
    rings start at the rows `ring_start` of `xy`.
    """
    coarsest_side = side * 2 ** (LEVELS - 2)
    origin = np.floor(bounds[:2] / coarsest_side) * coarsest_side
    nx, ny = ((bounds[2:] - origin) / side).astype(np.int64) + 1
    moments = _cell_moments(xy, ring_start, origin[0], origin[1], side, nx, ny)
    block_sides = [2**level for level in range(LEVELS - 1)]
    block_sides.append(max(nx, ny))
    # These turn the four columns from cell sides into the polygon's own coordinates.
    scales = np.array([side, side, 1, side**2])
    shifts = np.array([*origin, 0, 0])
    return [_block_pieces(moments, block_side) * scales + shifts for block_side in block_sides]


@njit(cache=True, nogil=True)
def _cell_moments(
    xy: Floats, ring_start: Ints, x0: float, y0: float, side: float, nx: int, ny: int
) -> Floats:
    """The area and the first moments of a polygon's part in each cell of a grid, of shape (nx, ny, 3).

    The grid starts at (x0, y0), and must hold the polygon. Lengths are in cell sides, and a cell's moments
    are about its own corner. By Green's theorem each edge adds the signed region below it: in its own cell,
    and in those beneath.

    An edge is (x, y) + t (dx, dy) for t from 0 to 1. It is followed from cell to cell, and runs from (u0, v0)
    to (u1, v1) in the coordinates of each.
    """
    moments = np.zeros((nx, ny, 3))
    for_cells_beneath = np.zeros((nx, ny, 2))
    for ring in range(len(ring_start) - 1):
        for tail in range(ring_start[ring], ring_start[ring + 1] - 1):
            x, y = (xy[tail, 0] - x0) / side, (xy[tail, 1] - y0) / side
            dx, dy = (xy[tail + 1, 0] - xy[tail, 0]) / side, (xy[tail + 1, 1] - xy[tail, 1]) / side
            i, j = min(int(x), nx - 1), min(int(y), ny - 1)
            t = 0.0
            while dx != 0 and t < 1:
                next_i = i + 1 if dx > 0 else i - 1
                next_j = j + 1 if dy > 0 else j - 1
                leaves_column = (max(i, next_i) - x) / dx if 0 <= next_i < nx else _NEVER
                leaves_row = (max(j, next_j) - y) / dy if dy != 0 and 0 <= next_j < ny else _NEVER
                end = min(leaves_column, leaves_row, 1.0)
                u0, v0 = x + t * dx - i, y + t * dy - j
                u1, v1 = x + end * dx - i, y + end * dy - j
                width = u0 - u1
                moments[i, j, _AREA] += width * (v0 + v1) / 2
                moments[i, j, _MOMENT_X] += width * (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6
                moments[i, j, _MOMENT_Y] += width * (v0 * v0 + v0 * v1 + v1 * v1) / 6
                for_cells_beneath[i, j, _AREA] += width
                for_cells_beneath[i, j, _MOMENT_X] += width * (u0 + u1) / 2
                t = end
                if leaves_column <= leaves_row:
                    i = next_i
                else:
                    j = next_j
    # Down each column, a cell gets strips of its full height from all the edges above it.
    for i in range(nx):
        area = moment_x = 0.0
        for j in range(ny - 1, -1, -1):
            moments[i, j, _AREA] += area
            moments[i, j, _MOMENT_X] += moment_x
            moments[i, j, _MOMENT_Y] += area / 2
            area += for_cells_beneath[i, j, _AREA]
            moment_x += for_cells_beneath[i, j, _MOMENT_X]
    return moments


@njit(cache=True, nogil=True)
def covered_sums(xy: Floats, ring_start: Ints, first_ring: Ints, boxes: Ints, layers: Floats) -> Floats:
    """Each polygon's integral of each layer, of shape (polygons, layers).

    `layers` has shape (x, y, layers), and its cells are unit squares. `boxes` has the west, south, east and
    north of the whole cells around each polygon.
    """
    sums = np.zeros((len(boxes), layers.shape[2]))
    for polygon in range(len(boxes)):
        west, south = boxes[polygon, 0], boxes[polygon, 1]
        nx, ny = boxes[polygon, 2] - west, boxes[polygon, 3] - south
        polygon_rings = ring_start[first_ring[polygon] : first_ring[polygon + 1] + 1]
        moments = _cell_moments(xy, polygon_rings, float(west), float(south), 1.0, nx, ny)
        for i in range(nx):
            for j in range(ny):
                area = moments[i, j, _AREA]
                if area > 1e-13:
                    for layer in range(layers.shape[2]):
                        sums[polygon, layer] += area * layers[west + i, south + j, layer]
    return sums


@njit(cache=True, nogil=True)
def _block_pieces(moments: Floats, block_side: int) -> Floats:
    """Merge grid cells into square blocks, and describe the polygon's piece in each block that it meets.

    `moments` has the area and the first moments of the polygon's part in each cell. A piece is a row (x, y,
    share of the area, variance of position along one axis), with lengths in cell sides. For the variance, a
    cell's part counts as a square of its area a, whose variance along an axis is a / 12.
    """
    nx, ny, _ = moments.shape
    blocks_x, blocks_y = (nx - 1) // block_side + 1, (ny - 1) // block_side + 1
    sums = np.zeros((blocks_x * blocks_y, 4))
    total_area = 0.0
    for i in range(nx):
        for j in range(ny):
            area = moments[i, j, _AREA]
            if area > 1e-9:
                x, y = i + moments[i, j, _MOMENT_X] / area, j + moments[i, j, _MOMENT_Y] / area
                block = i // block_side * blocks_y + j // block_side
                sums[block, X] += area * x
                sums[block, Y] += area * y
                sums[block, SHARE] += area
                sums[block, SPREAD] += area * ((x * x + y * y) / 2 + area / 12)
                total_area += area

    pieces = np.empty_like(sums)
    count = 0
    for block in range(len(sums)):
        area = sums[block, SHARE]
        if area > 0:
            x, y = sums[block, X] / area, sums[block, Y] / area
            pieces[count, X] = x
            pieces[count, Y] = y
            pieces[count, SHARE] = area / total_area
            pieces[count, SPREAD] = max(sums[block, SPREAD] / area - (x * x + y * y) / 2, 0.0)
            count += 1
    return pieces[:count]
