"""The coordinate system to work in: metres, with true areas."""

from collections.abc import Iterable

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
    crs = geometry.crs
    points = geometry.representative_point()
    if crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1:
        area_errors = 1 / true_areas(crs, *shapely.get_coordinates(points).T) - 1
        if (abs(area_errors) <= AREA_TOLERANCE).all():
            return crs
    return _local_equal_area(geometry, points)


def _local_equal_area(geometry: GeoSeries, points: GeoSeries) -> CRS:
    """Choose a Lambert azimuthal equal-area projection for the geometries.

    It is centred on the mean of the `points`, of which there is one in each geometry. The projection breaks
    down at its centre's antipode, so the centre is moved if any geometry lies near that.
    """
    lon, lat = shapely.get_coordinates(points.to_crs(4326)).T
    circular_mean_lon = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    xy = shapely.get_coordinates(geometry)
    xy = xy[:: len(xy) // _MOST_VERTICES + 1]
    vertex_lon, vertex_lat = Transformer.from_crs(geometry.crs, 4326, always_xy=True).transform(*xy.T)
    land = np.vstack([directions(lon, lat), directions(vertex_lon, vertex_lat)])
    lon_0, lat_0 = _centre_with_clear_antipode(
        circular_mean_lon, lat.mean(), land[np.isfinite(land).all(axis=1)]
    )
    return CRS(proj="laea", lon_0=round(lon_0, 3), lat_0=round(lat_0, 3), datum="WGS84", units="m")


def _centre_with_clear_antipode(lon: float, lat: float, land: Floats) -> tuple[float, float]:
    """Choose a projection's centre (longitude, latitude) whose antipode is far from all the `land`.

    `land` is unit vectors of shape (n, 3). The given centre is kept if it will do. Otherwise the result is
    the centre, of those on a grid of 5°, whose antipode is farthest from the land.
    """
    chords_to_antipode = np.linalg.norm(land + directions(lon, lat), axis=1)
    if not (chords_to_antipode < _CLEARANCE).any():
        return lon, lat
    lons, lats = np.mgrid[-180:180:5.0, -85:90:5.0].reshape(2, -1)
    # Rounding the unit vectors merges the points that are close together, which shortens the search.
    coarse_land = np.unique(land.round(2), axis=0)
    clearances, _ = KDTree(coarse_land).query(-directions(lons, lats))
    best = np.argmax(clearances)
    return lons[best], lats[best]


def true_areas(crs: CRS, x: Floats, y: Floats) -> Floats:
    """The m² on the ellipsoid that a square unit of the CRS covers at each place.

    That is |∂r/∂x × ∂r/∂y|, by differences, for the position r in space on an ellipsoid of semi-axes a and b.
    """
    assert crs.geodetic_crs is not None and crs.ellipsoid is not None
    to_angles = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    radians_per_unit = crs.geodetic_crs.axis_info[0].unit_conversion_factor
    step = 1e-5 if crs.is_geographic else 1.0
    a, b = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre

    def position(x: Floats, y: Floats) -> Floats:
        lon, lat = radians_per_unit * np.array(to_angles.transform(x, y))
        radius = a * a / np.hypot(a * np.cos(lat), b * np.sin(lat))  # of curvature, in the prime vertical
        return radius * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (b / a) ** 2 * np.sin(lat)]

    with np.errstate(invalid="ignore"):
        here = position(x, y)
        spanned = np.cross(position(x + step, y) - here, position(x, y + step) - here, axis=0)
    return np.linalg.norm(spanned, axis=0) / step**2


def full_turn(crs: CRS) -> float:
    """A whole turn in a geographic CRS's unit: 360 degrees, or 400 grads."""
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)


def crs_contradiction(crs: CRS, bounds: Iterable[float]) -> str | None:
    """Say how coordinates within these bounds contradict the CRS, or return None if they do not."""
    west, south, east, north = bounds
    if np.isnan(west):
        return None
    unit = crs.axis_info[0].unit_conversion_factor  # in radians, or in metres
    half_turn = np.pi / unit if crs.is_geographic else 180
    # A pole is at 0.5 half turns, and a whole turn is 2. A grid's cells may reach a little beyond either.
    fits_latitudes = max(abs(south), abs(north)) <= 0.52 * half_turn
    fits_longitudes = max(abs(west), abs(east)) <= 2.02 * half_turn
    looks_like_degrees = fits_latitudes and fits_longitudes
    if crs.is_geographic and not looks_like_degrees:
        return f"claims to be in degrees ({crs.name}), but its coordinates are too large"

    # In a unit longer than the metre, such as km, small coordinates are normal.
    if not crs.is_geographic and looks_like_degrees and unit <= 1:
        return f"claims to be in {crs.name}, but its coordinates look like degrees"
    return None
