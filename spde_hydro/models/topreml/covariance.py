"""TopREML's covariance, G = W R Wᵀ: R correlates the isolated drainage areas by their centroids."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.models.linear.between import AreasBetween, TargetCovariances, TargetPlacement
from spde_hydro.models.linear.exponential import ExponentialCovariance, fit_exponential
from spde_hydro.models.linear.panel import Panel


@dataclass(frozen=True, eq=False)
class Topology:
    """The areas between gauges, each located at its centroid, and the covariances that follow from that.

    Such an area is a gauge's catchment less those of the next gauges upstream. The parameters θ are log(sill,
    length, nugget), which Müller and Thompson (2015) call σ²ξ, φ and σ².
    """

    between: AreasBetween
    centroids: Floats
    """The centroids of the gauges' whole catchments."""
    connected_only: bool
    """Whether separate river systems are independent."""

    def fit_theta(self, panel: Panel) -> Floats:
        """Estimate θ by REML."""
        usual_distance = cdist(self._area_centroids, self._area_centroids).mean()
        return fit_exponential(self.covariance, usual_distance, panel)

    def covariance(self, theta: Floats) -> Floats:
        """The covariance between the gauges, with the nugget."""
        return self.between.gauge_covariance(ExponentialCovariance.of(theta), self._among_areas)

    def target_covariances(
        self, theta: Floats, placement: TargetPlacement, centroids: Floats
    ) -> TargetCovariances:
        """The targets' variances and their covariances with the gauges, without the nugget.

        `centroids` are those of the targets' whole catchments. A target's remainder is its part below the
        next gauges upstream, and is located at its own centroid.
        """
        covariance = ExponentialCovariance.of(theta)
        remainder_centroids = placement.split.remainder_means(centroids, self.centroids)
        distances = self._distances_to_areas(remainder_centroids, placement.related_gauges)
        return self.between.target_covariances(
            placement.split,
            among_areas=covariance.at(self._among_areas),
            remainders_to_areas=covariance.at(distances),
            remainder_variances=np.full(len(centroids), covariance.sill),
        )

    @cached_property
    def _area_centroids(self) -> Floats:
        return self.between.gauge_split.remainder_means(self.centroids, self.centroids)

    @cached_property
    def _among_areas(self) -> Floats:
        """The distances of the areas between the gauges from each other."""
        return self._distances_to_areas(self._area_centroids, np.arange(len(self.centroids)))

    def _distances_to_areas(self, points: Floats, related_gauges: Ints) -> Floats:
        """The distances (points, gauges) to the areas' centroids; infinite to an independent river system.

        `related_gauges` has a gauge on each point's river system, or -1 if that has none.
        """
        distances = cdist(points, self._area_centroids)
        if self.connected_only:
            gauge_outlets = self.between.network.outlet
            point_outlets = np.where(related_gauges < 0, -1, gauge_outlets[related_gauges])
            distances[point_outlets[:, None] != gauge_outlets] = np.inf
        return distances
