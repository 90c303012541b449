"""Catchments as the growth curves see them: a centre, a size and some attributes."""

from typing import NamedTuple

import numpy as np
from pyproj import Transformer
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.earth import EARTH_RADIUS, directions
from spde_hydro.models.prediction import drained_areas
from spde_hydro.models.tiling import places

_OVERLAP_POWER = 4


class GrowthSites(NamedTuple):
    """Catchments' places and attributes. Each array has a row for each catchment; lengths are in metres."""

    places: Floats
    """For a `Tiling`: the centroid in the working CRS, and the radius."""
    on_earth: Floats
    """The centroid from the Earth's centre, and the radius, so that no projection distorts a distance."""
    attributes: Floats
    """The logarithm of the area, and then the covariates."""

    @classmethod
    def of(cls, catchments: Catchments, covariates: Floats) -> "GrowthSites":
        """Describe these catchments, or on a network all that drains to each unit.

        The `covariates` (catchments, covariates) must be for those same areas.
        """
        areas = drained_areas(catchments)
        centroids = catchments.centroids
        if catchments.network is not None:
            centroids = catchments.network.upstream_mean(centroids, catchments.areas)
        in_plane = places(centroids, areas)
        lon, lat = Transformer.from_crs(catchments.crs, 4326, always_xy=True).transform(*centroids.T)
        on_earth = np.column_stack([EARTH_RADIUS * directions(lon, lat), in_plane[:, 2]])
        return cls(in_plane, on_earth, np.column_stack([np.log(areas), covariates]))

    def distances(self, others: "GrowthSites") -> Floats:
        """The distances (self, others), with the catchment's radius as a fourth coordinate.

        So a small catchment is far from a large one, even if their centroids coincide.
        """
        return cdist(self.on_earth, others.on_earth)

    def overlaps(self, others: "GrowthSites") -> Floats:
        """A smooth measure (self, others) of overlap: 1 for the same catchment, and near 0 for separate ones.

        Each catchment is taken as a Gaussian blob with its centroid and radius. The measure is a power of the
        two blobs' normalised inner product, so it is a valid correlation.
        """
        radii = self.on_earth[:, 3, None]
        other_radii = others.on_earth[:, 3]
        squared_radii = radii**2 + other_radii**2
        squared_distances = cdist(self.on_earth[:, :3], others.on_earth[:, :3], "sqeuclidean")
        size_likeness = 2 * radii * other_radii / squared_radii
        return (size_likeness * np.exp(-2 * squared_distances / squared_radii)) ** _OVERLAP_POWER
