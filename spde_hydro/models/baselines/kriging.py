"""Kriging that treats each catchment as a point at its centroid."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from scipy.spatial.distance import cdist

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Model, State
from spde_hydro.models.baselines.centroids import CentroidFit, exponential, trend_panel
from spde_hydro.models.linear.fit import first_state
from spde_hydro.models.linear.reml import fit_exponential


@dataclass(frozen=True, kw_only=True)
class OrdinaryKriging(Model):
    """A constant mean for each year, and an exponential covariance with a nugget, fitted by REML."""

    name: ClassVar[str] = "ordinary"

    def _learn(self, gauges: Gauges) -> State:
        panel, points = (
            trend_panel(gauges, self.uses_covariates),
            gauges.catchments.centroids[gauges.recorded],
        )
        distances = cdist(points, points)
        theta = fit_exponential(partial(exponential, distances), distances.mean(), panel)
        return self._restore(gauges, first_state(panel, theta))._calibrated()

    def _restore(self, gauges: Gauges, state: State) -> CentroidFit:
        return CentroidFit(self, gauges, state)


@dataclass(frozen=True, kw_only=True)
class UniversalKriging(OrdinaryKriging):
    """The same, with a mean that is linear in the covariates, or without any in the coordinates."""

    name: ClassVar[str] = "universal"
    uses_covariates: ClassVar[bool] = True
