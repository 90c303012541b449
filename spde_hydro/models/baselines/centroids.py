"""Baselines that treat each catchment as a point at its centroid."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Model
from spde_hydro.models.linear.fit import KrigingFit, KrigingState, exponential_parameters
from spde_hydro.models.linear.kriging import Links
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.linear.reml import fit_exponential
from spde_hydro.models.summary import Parameter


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
        rows, theta = self.gauges.recorded, self.state.theta
        if not len(theta):
            return np.eye(len(rows))
        return exponential(self._distances(self.gauges.catchments.centroids[rows]), theta)

    def _links(self, targets: Catchments, covariates: Floats) -> Links:
        theta = self.state.theta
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
        if len(theta := self.state.theta):
            return [*exponential_parameters(theta, self._variance_unit, unit), *shared]
        return [
            Parameter("mean", float(np.nanmean(self.gauges.values)), unit, "mean of all the values"),
            Parameter("residual_sd", self._variance_unit**0.5, unit, "spread about the trend"),
            *shared,
        ]


@dataclass(frozen=True, kw_only=True)
class RegionalMean(Model[CentroidFit]):
    """Each year's mean over the gauges, everywhere."""

    name: ClassVar[str] = "mean"
    schema = KrigingState
    _spatial: ClassVar[bool] = False

    def learn(self, gauges: Gauges, lean: bool = False) -> KrigingState:
        panel = trend_panel(gauges, self.uses_covariates)
        theta: Floats = np.zeros(0)
        if self._spatial:
            distances = cdist(*2 * [gauges.catchments.centroids[gauges.recorded]])
            theta = fit_exponential(partial(exponential, distances), distances.mean(), panel)
        return self.restore(gauges, KrigingState(theta, panel.spread)).calibrated()

    def restore(self, gauges: Gauges, state: KrigingState) -> CentroidFit:
        return CentroidFit(self, gauges, state)


class Regression(RegionalMean):
    """Each year's regression on the covariates, or without any on the centroids' coordinates."""

    name, uses_covariates = "regression", True


class OrdinaryKriging(RegionalMean):
    """Kriging between centroids: a mean for each year, and an exponential covariance with a nugget."""

    name, _spatial = "ordinary", True


class UniversalKriging(OrdinaryKriging):
    """Kriging between centroids, with a mean that is linear in the covariates or else the coordinates."""

    name, uses_covariates = "universal", True
