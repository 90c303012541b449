"""Hydro-stochastic mapping (Sauquet, 2006): the runoff between gauges, kriged with Ghosh distances."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.distances import LAGS, cells_of, ghosh_distances, mean_within
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.zones import Zones
from spde_hydro.errors import listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.linear.between import Between
from spde_hydro.models.linear.fit import KrigingFit, KrigingState, exponential_parameters
from spde_hydro.models.linear.kriging import Links
from spde_hydro.models.linear.panel import Panel, check_size
from spde_hydro.models.linear.reml import fit_exponential
from spde_hydro.models.summary import Parameter


def _all_distances(catchments: Catchments) -> Floats:
    check_size(len(catchments))
    return catchments.memo("ghosh", lambda: ghosh_distances(cells_of(catchments), cells_of(catchments)))


def _distances(gauges: Gauges, between: Between) -> tuple[Floats, Floats]:
    """Ghosh distances from the areas between the gauges: to the whole catchments, and to each other."""
    whole = _all_distances(gauges.catchments)[np.ix_(gauges.recorded, gauges.recorded)]
    to_whole = between.gauges.rest(whole, whole)
    return to_whole, between.gauges.rest(to_whole.T, to_whole.T).clip(0)


def _covariance(shares: Floats, distances: Floats, theta: Floats) -> Floats:
    sill, length, error = np.exp(theta)
    return shares @ (sill * np.exp(-distances / length)) @ shares.T + error * np.eye(len(shares))


@dataclass(frozen=True, kw_only=True)
class HydroStochastic(Model):
    """A regression on covariates (the paper's is elevation), plus residuals with an exponential variogram.

    The paper fits the variogram by eye, after screening the gauges. Here REML fits it, with an error at each
    gauge, so that a small area between two large rivers counts for as little as it should.
    """

    name: ClassVar[str] = "hydrostochastic"
    schema = KrigingState
    uses_covariates: ClassVar[bool] = True

    def prepare(self, gauges: Gauges) -> None:
        _all_distances(gauges.catchments)

    def learn(self, gauges: Gauges, lean: bool = False) -> KrigingState:
        panel, between = Panel.of(gauges), Between.of(gauges)
        distances = _distances(gauges, between)[1]
        theta = fit_exponential(partial(_covariance, between.shares, distances), distances.mean(), panel)
        return self.restore(gauges, KrigingState(theta, panel.spread)).calibrated()

    def restore(self, gauges: Gauges, state: KrigingState) -> "HydroStochasticFit":
        return HydroStochasticFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class HydroStochasticFit(KrigingFit):
    """A catchment has the flow of the next gauges upstream, plus what is kriged for the rest of it."""

    @cached_property
    def _between(self) -> Between:
        return Between.of(self.gauges)

    @cached_property
    def _distances(self) -> tuple[Floats, Floats]:
        return _distances(self.gauges, self._between)

    def _covariance(self) -> Floats:
        return _covariance(self._between.shares, self._distances[1], self.state.theta)

    def _links(self, targets: Catchments, covariates: Floats) -> Links:
        between, rows, cells = self._between, self.gauges.recorded, cells_of(targets)
        sill, length, error = np.exp(self.state.theta)
        split = between.place(targets, self.gauges)[0]
        to_gauges = ghosh_distances(cells, cells_of(self.gauges.catchments))[:, rows]
        own_to_gauges = split.rest(to_gauges, _all_distances(self.gauges.catchments)[np.ix_(rows, rows)])
        own_to_areas = between.gauges.rest(own_to_gauges.T, own_to_gauges.T).T.clip(0)
        # The own area's distance to its catchment, and from that to itself.
        within = mean_within(cells, LAGS)
        for distances in (to_gauges, own_to_gauges):
            within = split.paired_rest(within, distances)
        among, cross, own = (
            sill * np.exp(-d / length) for d in (self._distances[1], own_to_areas, within.clip(0))
        )
        return Links(
            *between.links(split, among, cross, own), covariates, pull=error * split.upstream, error=error
        )

    def _estimate_units(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """The units between gauges all move by one amount, so that their sums are the gauges' values."""
        gauges, local = self.gauges, super()._estimate_units(units, covariates, ask)
        zones = Zones.of(units, gauges.catchments.polygons[gauges.recorded])
        rows = gauges.recorded[zones.gauges]
        if len(rows):
            filled = self._estimate(
                gauges.catchments.take(rows), gauges.covariate_values[rows], ask
            ).annual.mean
            aims = np.where(gauges.known[rows], gauges.values[rows], filled)
            shares = zones.shares_of_gauges()
            misfits = aims - zones.means(local.annual.mean)[: len(rows)]
            shifts = np.linalg.lstsq(shares, misfits, rcond=1e-9)[0]
            local = local.centred_on(local.annual.mean + shifts[zones.zone])
            negative = np.bincount(zones.zone, units.areas * local.period.mean, len(rows))[: len(rows)] < 0
            if negative.any():
                warn(
                    f"gauges {listed(gauges.ids[rows[negative]], 30)} have less flow than those upstream of "
                    "them, which forces negative runoff on the area between: check them, or give --karst "
                    "or --transfers"
                )
        return local

    def _parameters(self) -> list[Parameter]:
        return (
            exponential_parameters(self.state.theta, self._variance_unit, self.gauges.unit)
            + self._shared_parameters()
        )
