"""The coordinate system to work in: metres, with true areas."""

import numpy as np
from geopandas import GeoSeries
from pyproj import CRS, Proj

AREA_TOLERANCE = 0.01


def working_crs(geometry: GeoSeries) -> CRS:
    """The geometry's own CRS if it is in metres and keeps areas within 1%, else a local equal-area one."""
    crs = geometry.crs
    points = geometry.representative_point().to_crs(crs.geodetic_crs)
    lon, lat = points.x.to_numpy(), points.y.to_numpy()
    if crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1:
        scale = Proj(crs).get_factors(lon, lat).areal_scale
        if np.all(np.abs(np.asarray(scale) - 1) <= AREA_TOLERANCE):
            return crs
    centre = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    return CRS(proj="laea", lon_0=round(centre, 3), lat_0=round(lat.mean(), 3), datum="WGS84", units="m")
