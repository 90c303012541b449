"""The fit that the baselines on centroids share."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Parameter
from spde_hydro.models.linear.fit import KrigingFit, exponential_parameters
from spde_hydro.models.linear.kriging import Links
from spde_hydro.models.linear.panel import Panel


def trend_panel(gauges: Gauges, trend: bool) -> Panel:
    """With `trend` and no covariates, the centroids' coordinates stand in for them."""
    return Panel.of(gauges, _drift(gauges.catchments, gauges.covariate_values, trend))


def _drift(catchments: Catchments, covariates: Floats, trend: bool) -> Floats:
    if covariates.shape[2] or not trend:
        return covariates
    return np.repeat(catchments.centroids[:, None] / 1000, covariates.shape[1], axis=1)


def exponential(distances: Floats, theta: Floats) -> Floats:
    """The covariance between gauges, for θ = log(sill, range, nugget)."""
    return np.exp(theta[0] - distances / np.exp(theta[1])) + np.exp(theta[2]) * np.eye(len(distances))


@dataclass(frozen=True, eq=False)
class CentroidFit(KrigingFit):
    """Catchments as points. With an empty θ they are independent, and kriging is least squares.

    The nugget counts as true variation, so it is part of every target's variance.
    """

    def _panel(self) -> Panel:
        return trend_panel(self.gauges, self.model.uses_covariates)

    def _distances(self, points: Floats) -> Floats:
        return cdist(points, self.gauges.catchments.centroids[self.gauges.recorded])

    def _covariance(self) -> Floats:
        rows, theta = self.gauges.recorded, self._state["theta"]
        if not len(theta):
            return np.eye(len(rows))
        return exponential(self._distances(self.gauges.catchments.centroids[rows]), theta)

    def _links(self, targets: Catchments, covariates: Floats) -> Links:
        theta = self._state["theta"]
        sill, length, nugget = np.exp(theta) if len(theta) else (0.0, 1.0, 1.0)
        return Links(
            sill * np.exp(-self._distances(targets.centroids) / length),
            np.full(len(targets), sill + nugget),
            _drift(targets, covariates, self.model.uses_covariates),
        )

    def _parameters(self) -> list[Parameter]:
        on_coordinates = self.model.uses_covariates and not self.gauges.covariates
        shared = self._shared_parameters(["east_km", "north_km"] if on_coordinates else None)
        unit = self.gauges.unit
        if len(theta := self._state["theta"]):
            return [*exponential_parameters(theta, self._variance_unit, unit), *shared]
        return [
            Parameter("mean", float(np.nanmean(self.gauges.values)), unit, "mean of all the values"),
            Parameter("residual_sd", self._variance_unit**0.5, unit, "spread about the trend"),
            *shared,
        ]
