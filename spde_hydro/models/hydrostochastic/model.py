"""Hydro-stochastic mapping (Sauquet, 2006): the runoff between gauges, kriged with Ghosh distances."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.distances import LAGS, cells_of, ghosh_distances, mean_within
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.zones import Zones
from spde_hydro.errors import listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.linear.between import AreasBetween
from spde_hydro.models.linear.exponential import ExponentialCovariance, fit_exponential
from spde_hydro.models.linear.fit import KrigingFit, KrigingState
from spde_hydro.models.linear.kriging import TargetLinks
from spde_hydro.models.linear.panel import Panel, check_size
from spde_hydro.models.summary import Parameter


def _catchment_distances(catchments: Catchments) -> Floats:
    """The Ghosh distance (the mean distance between their points) of each pair of these catchments.

    The matrix is computed once, and cached on the catchments.
    """
    check_size(len(catchments))
    return catchments.memo("ghosh", lambda: ghosh_distances(cells_of(catchments), cells_of(catchments)))


def _area_distances(gauges: Gauges, between: AreasBetween) -> Floats:
    """The Ghosh distances (gauges, gauges) among the recorded gauges' incremental areas.

    A gauge's incremental area is its catchment less those of the next gauges upstream. A Ghosh distance is a
    mean over pairs of points, so it follows from those of the whole catchments by subtracting the upstream
    parts, first along one axis and then along the other.
    """
    among_catchments = _catchment_distances(gauges.catchments)[np.ix_(gauges.recorded, gauges.recorded)]
    catchments_to_areas = between.gauge_split.remainder_means(among_catchments, among_catchments).T
    return between.gauge_split.remainder_means(catchments_to_areas, catchments_to_areas).clip(0)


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
        _catchment_distances(gauges.catchments)

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> KrigingState:
        """Estimate the covariance parameters θ of the areas between gauges by REML, and then calibrate.

        A provisional fit uses each year's residual sd as that year's scale. Its leave-one-out errors give the
        final scales, and the persistence, which is the correlation between a gauge's errors in two years.
        """
        panel = Panel.of(gauges)
        between = AreasBetween.of(gauges)
        distances = _area_distances(gauges, between)

        def covariance(theta: Floats) -> Floats:
            return between.gauge_covariance(ExponentialCovariance.of(theta), distances)

        theta = fit_exponential(covariance, distances.mean(), panel)
        uncalibrated = self.restore(gauges, KrigingState(theta, panel.spread))
        scale, persistence = uncalibrated.kriging.calibration()
        return KrigingState(theta, scale, persistence)

    def restore(self, gauges: Gauges, state: KrigingState) -> "HydroStochasticFit":
        return HydroStochasticFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class HydroStochasticFit(KrigingFit):
    """A catchment has the flow of the next gauges upstream, plus what is kriged for the rest of it."""

    @cached_property
    def _between(self) -> AreasBetween:
        return AreasBetween.of(self.gauges)

    @cached_property
    def _among_areas(self) -> Floats:
        """The Ghosh distances of the areas between the gauges from each other."""
        return _area_distances(self.gauges, self._between)

    @property
    def _exponential(self) -> ExponentialCovariance:
        """The fitted covariance, whose nugget is the gauges' error."""
        return ExponentialCovariance.of(self.state.theta)

    def _covariance(self) -> Floats:
        return self._between.gauge_covariance(self._exponential, self._among_areas)

    def _links(self, targets: Catchments, covariates: Floats) -> TargetLinks:
        """Compute the targets' variances, and their covariances with the recorded gauges.

        Each target is split into the catchments of the next gauges upstream and a remainder. Each gauge has
        an area between it and the gauges above it. The covariances of those parts come from their Ghosh
        distances (mean distances between points), which are derived from the distances of whole catchments.
        """
        between = self._between
        rows = self.gauges.recorded
        cells = cells_of(targets)
        split = between.place(targets, self.gauges).split
        among_gauges = _catchment_distances(self.gauges.catchments)[np.ix_(rows, rows)]
        targets_to_gauges = ghosh_distances(cells, cells_of(self.gauges.catchments))[:, rows]
        remainders_to_gauges = split.remainder_means(targets_to_gauges, among_gauges)
        areas_to_remainders = between.gauge_split.remainder_means(
            remainders_to_gauges.T, remainders_to_gauges.T
        )
        remainder_to_its_target = split.paired_remainder_means(mean_within(cells, LAGS), targets_to_gauges)
        within_remainder = split.paired_remainder_means(remainder_to_its_target, remainders_to_gauges)

        covariance = self._exponential
        cross, variances = between.target_covariances(
            split,
            among_areas=covariance.at(self._among_areas),
            remainders_to_areas=covariance.at(areas_to_remainders.T.clip(0)),
            remainder_variances=covariance.at(within_remainder.clip(0)),
        )
        error = covariance.nugget
        # A target takes over the measured flow of the gauges upstream, so its weights follow their errors.
        return TargetLinks(
            cross, variances, covariates, error_cross=error * split.upstream, gauge_error=error
        )

    def _estimate_units(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Krige a network's units, and then adjust them so that they add up to the gauges' flows.

        A zone is the set of units between a gauge and the next gauges upstream. All the units of a zone are
        shifted by one amount in each year. A warning names the gauges whose zones end up with negative
        runoff.
        """
        kriged = super()._estimate_units(units, covariates, ask)
        zones = Zones.of(units, self.gauges.catchments.polygons[self.gauges.recorded])
        rows = self.gauges.recorded[zones.gauges]
        if len(rows) == 0:
            return kriged
        misfits = self._completed_records(rows, ask) - zones.means(kriged.annual.mean)[: len(rows)]
        shifts = np.linalg.lstsq(zones.shares_of_gauges(), misfits, rcond=1e-9)[0]
        shifted = kriged.centred_on(kriged.annual.mean + shifts[zones.zone])

        zone_flows = np.bincount(zones.zone, units.areas * shifted.period.mean, len(rows))[: len(rows)]
        losing_rows = rows[zone_flows < 0]
        if len(losing_rows) > 0:
            warn(
                f"gauges {listed(self.gauges.ids[losing_rows], 30)} have less flow than those upstream of "
                "them, which forces negative runoff on the area between: check them, or give --karst "
                "or --transfers"
            )
        return shifted

    def _completed_records(self, rows: Ints, ask: Ask) -> Floats:
        """These gauges' values (rows, years), with kriged ones in their gaps."""
        gauges = self.gauges
        kriged = self._estimate(gauges.catchments.take(rows), gauges.covariate_values[rows], ask)
        return np.where(gauges.known[rows], gauges.values[rows], kriged.annual.mean)

    def _parameters(self) -> list[Parameter]:
        of_covariance = self._exponential.parameters(self._variance_unit, self.gauges.unit)
        return of_covariance + self._slopes_and_persistence()
