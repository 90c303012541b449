"""A plane of its own for a place on Earth that the working CRS distorts."""

from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer

from spde_hydro.arrays import Floats
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.earth import EARTH_RADIUS, directions
from spde_hydro.models.spde.space.regions import Regions

_TOLERANCE = 0.05
"""A CRS that changes no length by a larger share serves as it is."""
_STEP = 100.0
_PROBES = 200

LonLat = tuple[float, float]


def on_sphere(crs: CRS, xy: Floats) -> Floats:
    """Coordinates (n, 2) in a CRS, as unit vectors (n, 3) from the Earth's centre."""
    return directions(*Transformer.from_crs(crs, 4326, always_xy=True).transform(*xy.T))


def middle(points: Floats) -> LonLat:
    """The longitude and latitude, in degrees, of the mean of unit vectors."""
    x, y, z = points.mean(axis=0)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def is_distorted(crs: CRS, xy: Floats) -> bool:
    """Whether the CRS distorts the region of the places `xy` too much to be used there.

    It does if it changes short lengths at any place by more than `_TOLERANCE`. It also does if places are
    over twice as far apart in the CRS as on Earth, as when the date line cuts a region in two.
    """
    xy = xy[:: len(xy) // _PROBES + 1]
    stepped = np.concatenate([xy, xy + np.array([_STEP, 0]), xy + np.array([0, _STEP])])
    here, east, north = EARTH_RADIUS * on_sphere(crs, stepped).reshape(3, -1, 3)
    jacobians = np.stack([east - here, north - here], axis=2) / _STEP
    if not np.isfinite(jacobians).all():
        return True
    scales = np.linalg.svd(jacobians, compute_uv=False)
    chords = np.linalg.norm(here - here[0], axis=1)
    is_cut = np.linalg.norm(xy - xy[0], axis=1) > 2 * chords + _STEP
    return bool(abs(scales - 1).max() > _TOLERANCE or is_cut.any())


@dataclass(frozen=True, eq=False)
class Projection:
    """From the `source` CRS to an equal-area plane around a `centre`. Without one, nothing changes."""

    source: CRS | None = None
    centre: LonLat | None = None

    @classmethod
    def around(cls, source: CRS | None, xy: Floats) -> "Projection":
        """A plane around these places, or no change if the source CRS suits them."""
        if source is None or not is_distorted(source, xy):
            return cls(source)
        return cls(source, middle(on_sphere(source, xy)))

    def __reduce__(self) -> tuple[type, tuple]:
        """Pickle a projection that changes nothing without its CRS, since a CRS is slow to pickle."""
        if self.centre is None:
            return Projection, ()
        return Projection, (self.source, self.centre)

    @cached_property
    def target(self) -> CRS:
        if self.centre is None:
            assert self.source is not None
            return self.source
        lon, lat = self.centre
        return CRS(proj="laea", lon_0=lon, lat_0=lat, datum="WGS84", units="m")

    def points(self, xy: Floats) -> Floats:
        if self.centre is None:
            return xy
        transformer = Transformer.from_crs(self.source, self.target, always_xy=True)
        return np.column_stack(transformer.transform(*xy.T))

    def regions(self, regions: Regions) -> Regions:
        if self.centre is None:
            return regions
        return regions.trimmed().transformed(self.points)
