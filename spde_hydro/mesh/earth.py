"""The Earth as a sphere."""

import numpy as np

from spde_hydro.arrays import Floats

EARTH_RADIUS = 6_371_000.0
"""In metres."""


def directions(lon: Floats | float, lat: Floats | float) -> Floats:
    """Unit vectors from the Earth's centre, of shape (n, 3), to places given in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    with np.errstate(invalid="ignore"):
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
