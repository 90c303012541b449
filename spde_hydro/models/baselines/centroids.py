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
from spde_hydro.models.linear.exponential import ExponentialCovariance, fit_exponential
from spde_hydro.models.linear.fit import KrigingFit, KrigingState
from spde_hydro.models.linear.kriging import TargetLinks
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.summary import Parameter

_INDEPENDENT = ExponentialCovariance(sill=0.0, length=1.0, nugget=1.0)


def _trend_panel(gauges: Gauges, has_trend: bool) -> Panel:
    """The recorded gauges' values, with the regressors of their trend as the panel's covariates."""
    return Panel.of(gauges, _trend_regressors(gauges.catchments, gauges.covariate_values, has_trend))


def _trend_regressors(catchments: Catchments, covariates: Floats, has_trend: bool) -> Floats:
    """The regressors (catchments, years, regressors) in which the trend is linear.

    They are the covariates. A model that has a trend but no covariates uses the centroids' coordinates in km.
    """
    _, year_count, covariate_count = covariates.shape
    if has_trend and covariate_count == 0:
        return np.repeat(catchments.centroids[:, None] / 1000, year_count, axis=1)
    return covariates


def _gauge_covariance(distances: Floats, theta: Floats) -> Floats:
    """The covariance sill exp(-d / length) + nugget I between gauges, for θ = log(sill, length, nugget)."""
    log_sill, log_length, log_nugget = theta
    return np.exp(log_sill - distances / np.exp(log_length)) + np.exp(log_nugget) * np.eye(len(distances))


@dataclass(frozen=True, eq=False)
class CentroidFit(KrigingFit):
    """A kriging fit that treats each catchment as a point at its centroid.

    The state's θ is log(sill, length, nugget) of an exponential covariance. A method that is not spatial has
    an empty θ: its catchments are independent, so kriging reduces to least squares. The nugget counts as true
    variation, so it is part of every target's variance.
    """

    def _panel(self) -> Panel:
        return _trend_panel(self.gauges, self.model.uses_covariates)

    @property
    def _is_spatial(self) -> bool:
        return len(self.state.theta) > 0

    @property
    def _gauge_centroids(self) -> Floats:
        return self.gauges.catchments.centroids[self.gauges.recorded]

    def _covariance(self) -> Floats:
        centroids = self._gauge_centroids
        if not self._is_spatial:
            return np.eye(len(centroids))
        return _gauge_covariance(cdist(centroids, centroids), self.state.theta)

    def _links(self, targets: Catchments, covariates: Floats) -> TargetLinks:
        covariance = ExponentialCovariance.of(self.state.theta) if self._is_spatial else _INDEPENDENT
        return TargetLinks(
            cross=covariance.at(cdist(targets.centroids, self._gauge_centroids)),
            variances=np.full(len(targets), covariance.sill + covariance.nugget),
            covariates=_trend_regressors(targets, covariates, self.model.uses_covariates),
        )

    def _parameters(self) -> list[Parameter]:
        """List the covariance's parameters, or the mean and residual sd if the method is not spatial.

        The trend's slopes and the correlation between errors in two years follow.
        """
        unit = self.gauges.unit
        if self._is_spatial:
            rows = ExponentialCovariance.of(self.state.theta).parameters(self._variance_unit, unit)
        else:
            rows = [
                Parameter("mean", float(np.nanmean(self.gauges.values)), unit, "mean of all the values"),
                Parameter("residual_sd", self._variance_unit**0.5, unit, "spread about the trend"),
            ]
        if self.model.uses_covariates and not self.gauges.covariates:
            return rows + self._slopes_and_persistence(["east_km", "north_km"])
        return rows + self._slopes_and_persistence()


@dataclass(frozen=True, kw_only=True)
class _CentroidBaseline(Model[CentroidFit]):
    """The base of the methods that fit a trend for each year, and may krige its residuals at centroids."""

    schema = KrigingState
    _spatial: ClassVar[bool] = False
    """Whether the residuals are correlated in space. Otherwise they are independent."""

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> KrigingState:
        """Estimate the covariance parameters θ by REML if the method is spatial, and then calibrate.

        A provisional fit uses each year's residual sd as that year's scale. Its leave-one-out errors give the
        final scales, and the persistence, which is the correlation between a gauge's errors in two years.
        `predictions_only` is unused, since predictions need everything that is estimated here.
        """
        panel = _trend_panel(gauges, self.uses_covariates)
        theta: Floats = np.zeros(0)
        if self._spatial:
            centroids = gauges.catchments.centroids[gauges.recorded]
            distances = cdist(centroids, centroids)
            theta = fit_exponential(partial(_gauge_covariance, distances), distances.mean(), panel)
        uncalibrated = self.restore(gauges, KrigingState(theta, panel.spread))
        scale, persistence = uncalibrated.kriging.calibration()
        return KrigingState(theta, scale, persistence)

    def restore(self, gauges: Gauges, state: KrigingState) -> CentroidFit:
        return CentroidFit(self, gauges, state)


@dataclass(frozen=True, kw_only=True)
class RegionalMean(_CentroidBaseline):
    """Each year's mean over the gauges, everywhere."""

    name: ClassVar[str] = "mean"


class Regression(_CentroidBaseline):
    """Each year's regression on the covariates, or without any on the centroids' coordinates."""

    name = "regression"
    uses_covariates = True


class OrdinaryKriging(_CentroidBaseline):
    """Kriging between centroids: a mean for each year, and an exponential covariance with a nugget."""

    name = "ordinary"
    _spatial = True


class UniversalKriging(OrdinaryKriging):
    """Kriging between centroids, with a mean that is linear in the covariates or else the coordinates."""

    name = "universal"
    uses_covariates = True
