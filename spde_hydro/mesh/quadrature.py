"""Points and weights that integrate over a polygon, however narrow it is."""

import numpy as np
import shapely

from spde_hydro.arrays import Floats

_RULE = np.array([[4, 1, 1], [1, 4, 1], [1, 1, 4]]) / 6
"""The barycentric coordinates of three points that integrate a quadratic over a triangle exactly."""
_MOST_TRIANGLES = 30_000


def window_quadrature(corners: Floats, window: shapely.Geometry) -> tuple[Floats, Floats]:
    """Points inside the window and the areas that they stand for, on a mesh's triangles (m, 3, 2).

    The window's share of each triangle is cut into triangles, and those are halved until none is longer than
    the window is wide.
    """
    triangles = shapely.polygons(corners)
    is_inside = shapely.contains(window, triangles)
    is_cut = shapely.intersects(window, triangles) & ~is_inside
    pieces = shapely.get_parts(shapely.intersection(triangles[is_cut], window))
    pieces = pieces[shapely.area(pieces) > 0]
    cut = shapely.get_parts(shapely.constrained_delaunay_triangles(pieces))
    cut_corners = shapely.get_coordinates(cut).reshape(-1, 4, 2)[:, :3]
    width = 2 * window.area / window.length
    small = _halved(np.concatenate([corners[is_inside], cut_corners]), width)
    return (_RULE @ small).reshape(-1, 2), np.repeat(shapely.area(shapely.polygons(small)) / 3, 3)


def _halved(corners: Floats, longest: float) -> Floats:
    """Across their longest edges, as long as the triangles are not too many."""
    while True:
        opposite = np.linalg.norm(np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1), axis=2)
        is_long = opposite.max(axis=1) > longest
        if not is_long.any() or len(corners) + is_long.sum() > _MOST_TRIANGLES:
            return corners
        order = (opposite[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        apex, left, right = np.take_along_axis(corners[is_long], order[..., None], axis=1).transpose(1, 0, 2)
        middle = (left + right) / 2
        halves = np.stack([apex, left, middle], axis=1), np.stack([apex, middle, right], axis=1)
        corners = np.concatenate([corners[~is_long], *halves])
