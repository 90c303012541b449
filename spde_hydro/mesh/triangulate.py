"""Graded triangulations: nested equilateral lattices, joined and made well shaped by Triangle."""

import numpy as np
import shapely
from meshpy import triangle

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.errors import InputError
from spde_hydro.limits import check_limit

MAX_ANGLE = 33.0
"""Triangle may never finish when asked for a larger minimum angle."""

_BASIS = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])
_NEIGHBOURS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1]])
_BAND = 1.5
"""Each lattice reaches this many of the next coarser one's edges beyond the region that needs it."""


def diameter(hull: shapely.Geometry) -> float:
    """Of the smallest circle around a geometry."""
    return 2 * float(shapely.minimum_bounding_radius(hull))


def triangulate(
    hull: shapely.Geometry,
    edge: float,
    regions: Objects,
    region_edges: Floats,
    extension: float,
    min_angle: float,
) -> tuple[Floats, Ints]:
    """Nodes and triangles, with edges up to `edge` in the convex `hull` and growing over the `extension`.

    In each of the convex `regions` the edges are within a factor of √2 of its `region_edges`.
    """
    if not 0 <= min_angle <= MAX_ANGLE:
        raise InputError(f"the minimum angle must be between 0 and {MAX_ANGLE:g} degrees, not {min_angle:g}")
    advice = "use longer edges (in the engine they are in the coordinates' unit)"
    check_limit("mesh nodes", (hull.area + 3 * edge * hull.length) / (edge**2 * _BASIS[1, 1]), advice)
    extension = max(extension, edge)
    spacing = edge * 2 ** max(0, np.floor(np.log2(extension / (3 * edge))))
    origin = shapely.get_coordinates(hull.centroid)[0]
    outline = hull.buffer(extension).exterior
    sides = max(12, int(np.ceil(outline.length / spacing)))
    boundary = shapely.get_coordinates(outline.interpolate(np.arange(sides) / sides, normalized=True))

    corners = (boundary - origin) @ np.linalg.inv(_BASIS) / spacing
    low, high = np.floor(corners.min(axis=0)).astype(int), np.ceil(corners.max(axis=0)).astype(int)
    inside = shapely.Polygon(boundary).buffer(-0.6 * spacing)
    rows = []
    for j in range(low[1], high[1] + 1):
        row = np.column_stack([np.arange(low[0], high[0] + 1), np.full(high[0] + 1 - low[0], j)])
        rows.append(row[shapely.contains_xy(inside, *(origin + spacing * row @ _BASIS).T)])
    level = np.concatenate(rows)
    points = [spacing * level @ _BASIS]
    while len(level):
        xy = origin + spacing * level @ _BASIS
        if spacing > 1.01 * edge:
            near = shapely.contains_xy(hull.buffer(_BAND * spacing), *xy.T)
        else:
            wanted = regions[region_edges * np.sqrt(2) < spacing]
            near = np.zeros(len(level), dtype=bool)
            near[shapely.STRtree(shapely.points(xy)).query(wanted, "dwithin", _BAND * spacing)[1]] = True
        check_limit("mesh nodes", sum(map(len, points)) + 3 * near.sum(), advice)
        keys = np.unique((2 * level[near, None] + _NEIGHBOURS).reshape(-1, 2) @ [1, 1j])
        level = np.column_stack([keys.real, keys.imag]).astype(np.int64)
        spacing /= 2
        level = level[shapely.contains_xy(inside, *(origin + spacing * level @ _BASIS).T)]
        points.append(spacing * level[(level % 2).any(axis=1)] @ _BASIS)

    info = triangle.MeshInfo()
    info.set_points(np.concatenate([boundary - origin, *points]).tolist())
    info.set_facets([(k, (k + 1) % sides) for k in range(sides)])
    built = triangle.build(info, min_angle=min_angle or None, quality_meshing=min_angle > 0)
    return np.array(built.points) + origin, np.array(built.elements, dtype=np.int64)
