"""TopREML's covariance, G = W R Wᵀ: R correlates the isolated drainage areas by their centroids."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.models.linear.between import Between, Split
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.linear.reml import fit_exponential


@dataclass(frozen=True, eq=False)
class Topology:
    """θ is log(σ²ξ, φ, σ²). With `connected_only`, separate river systems are independent."""

    between: Between
    centroids: Floats
    """Of the gauges' whole catchments."""
    connected_only: bool

    @cached_property
    def _centres(self) -> Floats:
        return self.between.gauges.rest(self.centroids, self.centroids)

    @cached_property
    def _distances(self) -> Floats:
        return self._distances_from(self._centres, np.arange(len(self.centroids)))

    def _distances_from(self, centres: Floats, related: Ints) -> Floats:
        distances, system = cdist(centres, self._centres), self.between.network.outlet
        if self.connected_only:
            distances[np.append(system, -1)[related, None] != system] = np.inf
        return distances

    def estimate(self, panel: Panel) -> Floats:
        return fit_exponential(self.covariance, cdist(self._centres, self._centres).mean(), panel)

    def covariance(self, theta: Floats) -> Floats:
        sill, length, nugget = np.exp(theta)
        shares = self.between.shares
        return shares @ (sill * np.exp(-self._distances / length)) @ shares.T + nugget * np.eye(len(shares))

    def links(self, theta: Floats, split: Split, centroids: Floats, related: Ints) -> tuple[Floats, Floats]:
        """Without the nugget. `related` is a gauge on each target's river system, or -1."""
        sill, length, _ = np.exp(theta)
        distances = self._distances_from(split.rest(centroids, self.centroids), related)
        among, cross = (sill * np.exp(-d / length) for d in (self._distances, distances))
        return self.between.links(split, among, cross, np.full(len(centroids), sill))
