"""Polygons as flat arrays of rings, the form that the geometric kernels take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.errors import InputError, listed

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def geometry_array(geometries: Any) -> Objects:
    """One geometry, or any sequence of them, as a flat array."""
    if isinstance(geometries, shapely.Geometry):
        geometries = [geometries]
    array = np.asarray(getattr(geometries, "geometry", geometries), dtype=object)
    if array.ndim != 1 or not shapely.is_valid_input(array).all():
        raise InputError("expected a sequence of shapely geometries")
    return array


@dataclass(frozen=True)
class Rings:
    """Closed rings, shells anticlockwise and holes clockwise, so that signed areas add up."""

    xy: Floats
    ring_start: Ints
    """Ring r is `xy[ring_start[r]:ring_start[r + 1]]`."""
    first_ring: Ints
    """Polygon p has the rings `first_ring[p]:first_ring[p + 1]`."""

    @classmethod
    def of(cls, polygons: Objects) -> "Rings":
        with np.errstate(invalid="ignore"):
            bad = ~np.isin(shapely.get_type_id(polygons), _POLYGONAL) | ~(shapely.area(polygons) > 0)
        if bad.any():
            raise InputError(
                f"geometries {listed(np.flatnonzero(bad))} (counted from 0) are not polygons "
                "with finite coordinates and an area"
            )
        parts, owner = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        return cls(
            shapely.get_coordinates(rings),
            np.concatenate([[0], np.cumsum(shapely.get_num_coordinates(rings), dtype=np.int64)]),
            np.searchsorted(owner[part], np.arange(len(polygons) + 1)),
        )
