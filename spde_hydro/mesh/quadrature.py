"""Points and weights that integrate over a polygon, however narrow it is."""

import numpy as np
import shapely

from spde_hydro.arrays import Floats

_RULE = np.array([[4, 1, 1], [1, 4, 1], [1, 1, 4]]) / 6
"""The barycentric coordinates of three points that integrate a quadratic over a triangle exactly."""
_MOST_TRIANGLES = 30_000


def window_quadrature(corners: Floats, window: shapely.Geometry) -> tuple[Floats, Floats]:
    """Quadrature points inside the polygon `window`, and the area that each stands for.

    `corners`, of shape (m, 3, 2), are a mesh's triangles. The part of each that is in the window is cut into
    triangles. Those are halved until no edge is longer than the window is wide, and each then gets three
    points.
    """
    triangles = shapely.polygons(corners)
    is_inside = shapely.contains(window, triangles)
    is_cut = shapely.intersects(window, triangles) & ~is_inside
    pieces = shapely.get_parts(shapely.intersection(triangles[is_cut], window))
    pieces = pieces[shapely.area(pieces) > 0]
    cut_triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(pieces))
    cut_corners = shapely.get_coordinates(cut_triangles).reshape(-1, 4, 2)[:, :3]
    width = 2 * window.area / window.length
    small_corners = _halved(np.concatenate([corners[is_inside], cut_corners]), width)
    points = (_RULE @ small_corners).reshape(-1, 2)
    small_areas = shapely.area(shapely.polygons(small_corners))
    return points, np.repeat(small_areas / 3, 3)


def _halved(corners: Floats, longest: float) -> Floats:
    """Bisect triangles (m, 3, 2) at their longest edges, until no edge is over `longest`.

    The bisection stops early if it would give more than `_MOST_TRIANGLES`.
    """
    while True:
        opposite_edges = np.linalg.norm(np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1), axis=2)
        is_long = opposite_edges.max(axis=1) > longest
        if not is_long.any() or len(corners) + is_long.sum() > _MOST_TRIANGLES:
            return corners
        apex_first = (opposite_edges[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        turned = np.take_along_axis(corners[is_long], apex_first[..., None], axis=1)
        apex, left, right = turned.transpose(1, 0, 2)
        middle = (left + right) / 2
        left_halves = np.stack([apex, left, middle], axis=1)
        right_halves = np.stack([apex, middle, right], axis=1)
        corners = np.concatenate([corners[~is_long], left_halves, right_halves])
