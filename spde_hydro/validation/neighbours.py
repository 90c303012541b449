"""Simple ways to a hydrograph, for comparison: copying a neighbour's, or kriging in space alone."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.distances import cells_of, ghosh_distances
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.linear.weights import global_weights

_KRIGED_FROM = 10


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Simple predictions of the specific discharge of the gauge in a `row`, from some `others`."""

    hydrographs: Hydrographs
    semivariances: Floats
    """Shape (gauges, gauges): between the catchments, for a linear variogram."""

    @classmethod
    def of(cls, hydrographs: Hydrographs) -> "Neighbours":
        """Compute the semivariances for a linear variogram, from the mean distances between points."""
        cells = cells_of(hydrographs.catchments)
        distances = ghosh_distances(cells, cells)
        return cls(hydrographs, distances - (distances.diagonal() + distances.diagonal()[:, None]) / 2)

    def donor(self, row: int, others: Ints) -> Floats:
        """Copy, at each time, the most similar of the other gauges that has a value."""
        return self._first_known(self._by_similarity(row, others))

    def nearest(self, row: int, others: Ints) -> Floats:
        """Copy, at each time, the gauge with the nearest centroid that has a value."""
        centroids = self.hydrographs.catchments.centroids
        distances = np.linalg.norm(centroids[others] - centroids[row], axis=1)
        return self._first_known(others[np.argsort(distances, kind="stable")])

    def kriged(self, row: int, others: Ints) -> Floats:
        """Top-krige from the most similar gauges. It gives NaN at the times when any of them has no value."""
        used = self._by_similarity(row, others)[:_KRIGED_FROM]
        # Minus the semivariance serves as a covariance. The ridge keeps identical catchments solvable.
        among = 1e-6 * np.eye(len(used)) - self.semivariances[np.ix_(used, used)]
        weights = global_weights(among, -self.semivariances[[row]][:, used])
        return weights[0] @ self.hydrographs.specific[used]

    def _by_similarity(self, row: int, others: Ints) -> Ints:
        """The other gauges, from the least semivariance with this one to the most."""
        return others[np.argsort(self.semivariances[row, others], kind="stable")]

    def _first_known(self, in_order: Ints) -> Floats:
        """At each time, the specific discharge of the first of these gauges that has a value."""
        values = np.full(len(self.hydrographs.times), np.nan)
        for other in in_order:
            is_missing = np.isnan(values)
            if not is_missing.any():
                break
            values[is_missing] = self.hydrographs.specific[other, is_missing]
        return values
