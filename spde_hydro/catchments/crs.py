"""The coordinate system to work in: metres, with true areas."""

from typing import Any

import numpy as np
import shapely
from geopandas import GeoSeries
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats
from spde_hydro.mesh.earth import directions

AREA_TOLERANCE = 0.01
_CLEARANCE = 2 * np.sin(np.radians(45) / 2)
"""The chord of 45°. Nearer than this to its centre's antipode, the projection bends shapes too much."""
_MOST_VERTICES = 100_000


def working_crs(geometry: GeoSeries) -> CRS:
    """The geometry's own CRS if it is in metres and keeps areas within 1%, else a local equal-area one."""
    crs, points = geometry.crs, geometry.representative_point()
    in_metres = crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1
    if (
        in_metres
        and (abs(1 / true_areas(crs, *shapely.get_coordinates(points).T) - 1) <= AREA_TOLERANCE).all()
    ):
        return crs
    lon, lat = shapely.get_coordinates(points.to_crs(4326)).T
    mean_lon = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    xy = shapely.get_coordinates(geometry)
    xy = xy[:: len(xy) // _MOST_VERTICES + 1]
    vertices = Transformer.from_crs(crs, 4326, always_xy=True).transform(*xy.T)
    land = np.vstack([directions(lon, lat), directions(*vertices)])
    lon_0, lat_0 = _clear_centre(mean_lon, lat.mean(), land[np.isfinite(land).all(axis=1)])
    return CRS(proj="laea", lon_0=round(lon_0, 3), lat_0=round(lat_0, 3), datum="WGS84", units="m")


def _clear_centre(lon: float, lat: float, land: Floats) -> tuple[float, float]:
    """This centre if its antipode is far from all the `land`, or else the one whose antipode is farthest."""
    if not (np.linalg.norm(land + directions(lon, lat), axis=1) < _CLEARANCE).any():
        return lon, lat
    lons, lats = np.mgrid[-180:180:5.0, -85:90:5.0].reshape(2, -1)
    places = np.unique(land.round(2), axis=0)
    best = np.argmax(KDTree(places).query(-directions(lons, lats))[0])
    return lons[best], lats[best]


def true_areas(crs: CRS, x: Floats, y: Floats) -> Floats:
    """The m² on the ellipsoid that a square unit of the CRS covers at each place."""
    assert crs.geodetic_crs is not None and crs.ellipsoid is not None
    angles = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    radians, step = crs.geodetic_crs.axis_info[0].unit_conversion_factor, 1e-5 if crs.is_geographic else 1.0
    a, b = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre

    def in_space(x: Floats, y: Floats) -> Floats:
        lon, lat = radians * np.array(angles.transform(x, y))
        normal = a * a / np.hypot(a * np.cos(lat), b * np.sin(lat))
        return normal * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (b / a) ** 2 * np.sin(lat)]

    with np.errstate(invalid="ignore"):
        here = in_space(x, y)
        spanned = np.cross(in_space(x + step, y) - here, in_space(x, y + step) - here, axis=0)
    return np.linalg.norm(spanned, axis=0) / step**2


def full_turn(crs: CRS) -> float:
    """In a geographic CRS's unit: 360 degrees, or 400 grads."""
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)


def misfit(crs: CRS, bounds: Any) -> str | None:
    """How coordinates within these bounds contradict the CRS, if they do."""
    west, south, east, north = bounds
    if np.isnan(west):
        return None
    reach = np.pi / crs.axis_info[0].unit_conversion_factor if crs.is_geographic else 180
    like_degrees = max(abs(south), abs(north)) <= 0.52 * reach and max(abs(west), abs(east)) <= 2.02 * reach
    if crs.is_geographic:
        return (
            None
            if like_degrees
            else f"claims to be in degrees ({crs.name}), but its coordinates are too large"
        )
    is_small = like_degrees and crs.axis_info[0].unit_conversion_factor <= 1
    return f"claims to be in {crs.name}, but its coordinates look like degrees" if is_small else None
