"""Catchments as the growth curves see them: a centre, a size and some attributes."""

from typing import NamedTuple

import numpy as np
from pyproj import Transformer
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.earth import EARTH_RADIUS, directions
from spde_hydro.models.prediction import drained_areas
from spde_hydro.models.tiling import places

_OVERLAP_POWER = 4


class GrowthSites(NamedTuple):
    """Each array has a row for each catchment. Lengths are in metres."""

    places: Floats
    """For a `Tiling`: the centroid in the working CRS, and the radius."""
    on_earth: Floats
    """The centroid from the Earth's centre, and the radius, so that no projection distorts a distance."""
    attributes: Floats
    """The logarithm of the area, and then the covariates."""

    @classmethod
    def of(cls, catchments: Catchments, covariates: Floats) -> "GrowthSites":
        """On a network: of all that drains to each unit. `covariates` (rows, covariates) are for the same."""
        areas = drained_areas(catchments)
        centroids = catchments.centroids
        if catchments.network is not None:
            centroids = catchments.network.upstream_mean(centroids, catchments.areas)
        in_plane = places(centroids, areas)
        lon, lat = Transformer.from_crs(catchments.crs, 4326, always_xy=True).transform(*centroids.T)
        on_earth = np.column_stack([EARTH_RADIUS * directions(lon, lat), in_plane[:, 2]])
        return cls(in_plane, on_earth, np.column_stack([np.log(areas), covariates]))

    def take(self, rows: Ints | slice) -> "GrowthSites":
        return GrowthSites(self.places[rows], self.on_earth[rows], self.attributes[rows])

    def distances(self, others: "GrowthSites") -> Floats:
        """A small river is far from a large one, even if they have the same centre."""
        return cdist(self.on_earth, others.on_earth)

    def overlaps(self, others: "GrowthSites") -> Floats:
        """A correlation that is one for the same catchment, and falls quickly as they come apart.

        It is a power of the normalised inner product of two Gaussian blobs with the catchments' radii.
        """
        radii = self.on_earth[:, 3, None]
        other_radii = others.on_earth[:, 3]
        squares = radii**2 + other_radii**2
        apart = cdist(self.on_earth[:, :3], others.on_earth[:, :3], "sqeuclidean")
        return (2 * radii * other_radii / squares * np.exp(-2 * apart / squares)) ** _OVERLAP_POWER
