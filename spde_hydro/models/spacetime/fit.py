"""Hydrographs for any targets, from fitted space-time variograms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.estimate import joined
from spde_hydro.models.prediction import stretches
from spde_hydro.models.series.base import SeriesFit, SeriesModel, TargetOutlets, Trials
from spde_hydro.models.series.curves import CurveErrors, RootCurves
from spde_hydro.models.series.flows import Bounded, Flows, duration_curves
from spde_hydro.models.series.gaps import Filled, fill_gaps
from spde_hydro.models.spacetime.kriging import Kriged, LaggedKriging
from spde_hydro.models.spacetime.sites import SpaceTimeSites, gauge_sites
from spde_hydro.models.spacetime.spread import Spread
from spde_hydro.models.spacetime.wls import VariogramFit
from spde_hydro.parallel import run_tasks


@dataclass(frozen=True, eq=False)
class SpaceTimeFit(SeriesFit):
    """The fit of `SpaceTimeKriging`."""

    model: SeriesModel
    hydrographs: Hydrographs
    variograms: dict[str, VariogramFit]
    """For each point model."""
    _kriging: LaggedKriging
    _trials: Mapping[int, Kriged]
    _spread: Spread
    _curve_errors: CurveErrors

    @classmethod
    def calibrated(
        cls,
        model: SeriesModel,
        kriging: LaggedKriging,
        variograms: dict[str, VariogramFit],
        trials: Mapping[int, Kriged],
    ) -> "SpaceTimeFit":
        """With the errors of the `trials`: some gauges by their rows, each kriged from the others."""
        hydrographs = kriging.hydrographs
        records = hydrographs.specific[list(trials)]
        spread = Spread.fit(list(zip(trials.values(), records, strict=True)))
        predicted = []
        observed = []
        for kriged, record in zip(trials.values(), records, strict=True):
            known = np.isfinite(record)
            on_known_steps = Kriged(kriged.mean[known], kriged.variance[known])
            predicted.append(_root_curves(on_known_steps))
            observed.append(np.sqrt(duration_curves(record[None]) / _level(on_known_steps)))
        curve_errors = CurveErrors.of(joined(predicted), joined(observed))
        return cls(model, hydrographs, variograms, kriging, trials, spread, curve_errors)

    def trials(self, level: float) -> Trials:
        rows = np.array(list(self._trials))
        flows = joined([self._specific(kriged, level) for kriged in self._trials.values()])
        return Trials(rows, flows.times(self.hydrographs.areas_km2[rows]))

    def _flows(self, targets: Catchments, level: float, covariates: Sequence[Covariate]) -> Iterator[Flows]:
        gauges = self.hydrographs
        if targets.network is not None:
            # A unit's stated area is not that of all which drains to it.
            targets = replace(targets.drained(), source=targets.source[[targets.source.geometry.name]])
        outlets = TargetOutlets.of(targets, gauges)
        if targets is gauges.catchments:
            sites = gauge_sites(gauges)
        else:
            sites = SpaceTimeSites.of(gauges.catchments.polygons, targets.polygons)
        rows = np.where(outlets.gauges < 0, len(gauges) + np.arange(len(targets)), outlets.gauges)
        of_each = run_tasks(_at_site, (self, sites, level), rows.tolist(), "Kriging")
        for part in stretches(len(targets), len(gauges.times)):
            areas = outlets.areas_km2[part]
            yield joined(list(islice(of_each, len(areas)))).times(areas)

    def _specific(self, kriged: Kriged, level: float) -> Flows:
        """One ungauged site's flows in m³/s/km²."""
        sd = np.sqrt(self._spread.variance(kriged))[None]
        relative = self._curve_errors.bounded(_root_curves(kriged), level)
        duration = Bounded(*(curve * _level(kriged) for curve in relative))
        return Flows(Bounded.normal(kriged.mean[None], sd, level), sd, duration)


def _at_site(shared: tuple[SpaceTimeFit, SpaceTimeSites, float], site: int) -> Flows:
    fit, sites, level = shared
    gauges = fit.hydrographs
    if site not in gauges.recorded:
        return fit._specific(fit._kriging(sites, site), level)
    if gauges.known[site].all():
        return Filled.of_complete(gauges.specific[site]).flows(level)
    return fill_gaps(gauges, site, fit._kriging(sites, site).mean).flows(level)


def _level(kriged: Kriged) -> float:
    return max(float(kriged.mean.mean()), 1e-30)


def _root_curves(kriged: Kriged) -> RootCurves:
    """The curve of the kriged hydrograph. The scale of its errors is the root of the sd over the mean."""
    roots: Floats = np.sqrt(duration_curves(kriged.mean[None]) / _level(kriged))
    scale = np.sqrt(np.sqrt(kriged.variance.mean()) / _level(kriged))
    return RootCurves(roots, np.full(roots.shape, scale), np.zeros(roots.shape))
