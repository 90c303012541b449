"""The points and polygons that users give a mesh, checked and turned into arrays."""

from collections.abc import Sized

import numpy as np
import shapely

from spde_hydro.arrays import Floats, Objects, floats
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.given import is_in_degrees
from spde_hydro.mesh.rings import Shapes, geometry_array


def warn_if_not_flat(shapes: Shapes) -> None:
    """Warn of shapes that are in degrees or have differing heights, which a plane mesh ignores."""
    if is_in_degrees(shapes):
        warn("the shapes are in degrees, and are taken as flat: project them, or use a SphereMesh")
    elif not _is_numeric(shapes):
        geometries = geometry_array(shapes)
        heights = shapely.get_coordinates(geometries[shapely.has_z(geometries)], include_z=True)[:, 2]
        if len(np.unique(heights[np.isfinite(heights)])) > 1:
            warn("the shapes are in three dimensions, and their heights are dropped: see shapely.force_2d")


def point_coordinates(points: Shapes) -> Floats:
    """Finite coordinates of shape (n, 2), from numbers or from shapely points."""
    if _is_numeric(points):
        xy = np.atleast_2d(floats(points))
    else:
        geometries = geometry_array(points)
        is_point = shapely.get_type_id(geometries) == shapely.GeometryType.POINT
        if not is_point.all() or shapely.is_empty(geometries).any():
            raise InputError("expected points; polygons go to areal_projector")
        xy = shapely.get_coordinates(geometries)
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"points must have the shape (n, 2), not {xy.shape}")
    not_finite = np.flatnonzero(~np.isfinite(xy).all(axis=1))
    if len(not_finite):
        raise InputError(f"points {listed(not_finite)} (counted from 0) are not finite")
    return xy


def finite_shapes(shapes: Shapes) -> Objects:
    """The shapes as geometries. Those that are empty or not finite are refused: NaN would crash Triangle."""
    shapes = getattr(shapes, "geometry", shapes)
    if isinstance(shapes, Sized) and len(shapes) == 0:
        raise InputError("there is nothing to put a mesh around")
    geometries = shapely.points(point_coordinates(shapes)) if _is_numeric(shapes) else geometry_array(shapes)
    xy, owner = shapely.get_coordinates(geometries, return_index=True)
    is_bad = np.bincount(owner, minlength=len(geometries)) == 0
    is_bad[owner[~np.isfinite(xy).all(axis=1)]] = True
    if is_bad.any():
        raise InputError(f"shapes {listed(np.flatnonzero(is_bad))} (counted from 0) are empty or not finite")
    return geometries


def _is_numeric(shapes: Shapes) -> bool:
    """Whether the shapes are an array of coordinates, and not geometries."""
    shapes = getattr(shapes, "geometry", shapes)
    return not isinstance(shapes, shapely.Geometry) and np.asarray(shapes).dtype.kind in "fiu"
