"""Hydrographs for any targets, from fitted space-time variograms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.estimate import joined, map_arrays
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
    """The fitted variogram of each point model, by its name."""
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
        """Make a fit whose sds and duration-curve intervals are calibrated on leave-one-out errors.

        `trials` maps the row of a gauge to its hydrograph as kriged from the other gauges.
        """
        hydrographs = kriging.hydrographs
        records = hydrographs.specific[list(trials)]
        spread = Spread.fit(list(trials.values()), records)
        predicted = []
        observed = []
        for kriged, record in zip(trials.values(), records, strict=True):
            known = np.isfinite(record)
            on_known_steps = Kriged(kriged.mean[known], kriged.variance[known])
            predicted.append(_root_curves(on_known_steps))
            observed.append(np.sqrt(duration_curves(record[None]) / _mean_flow(on_known_steps)))
        curve_errors = CurveErrors.of(joined(predicted), joined(observed))
        return cls(model, hydrographs, variograms, kriging, trials, spread, curve_errors)

    def trials(self, level: float) -> Trials:
        """The leave-one-out predictions in m³/s of the gauges that the intervals were calibrated on."""
        rows = np.array(list(self._trials))
        flows = joined([self._specific_flows(kriged, level) for kriged in self._trials.values()])
        return Trials(rows, flows.scaled_by(self.hydrographs.areas_km2[rows]))

    def _flows(self, targets: Catchments, level: float, covariates: Sequence[Covariate]) -> Iterator[Flows]:
        """Krige each target as a separate task, and yield the flows in m³/s for a few targets at a time."""
        gauges = self.hydrographs
        if targets.network is not None:
            # Each unit is replaced by its whole upstream catchment. The table's other columns are dropped,
            # because an `area_km2` there would be that of the unit alone.
            targets = replace(targets.drained(), source=targets.source[[targets.source.geometry.name]])
        outlets = TargetOutlets.of(targets, gauges)
        if targets is gauges.catchments:
            sites = gauge_sites(gauges)
        else:
            sites = SpaceTimeSites.of(gauges.catchments.polygons, targets.polygons)
        # A target that is a gauge has that gauge's site. The other targets' sites come after the gauges'.
        target_sites = np.where(outlets.gauges < 0, len(gauges) + np.arange(len(targets)), outlets.gauges)
        by_target = run_tasks(_flows_at_site, _SiteJob(self, sites, level), target_sites.tolist(), "Kriging")
        for rows in stretches(len(targets), len(gauges.times)):
            areas_km2 = outlets.areas_km2[rows]
            next_targets = list(islice(by_target, len(areas_km2)))
            yield joined(next_targets).scaled_by(areas_km2)

    def _specific_flows(self, kriged: Kriged, level: float) -> Flows:
        """Turn one site's kriged hydrograph into flows in m³/s/km², with intervals and a duration curve."""
        sd = np.sqrt(self._spread.variance(kriged))[None]
        relative_curves = self._curve_errors.bounded(_root_curves(kriged), level)
        duration = map_arrays(lambda curve: curve * _mean_flow(kriged), relative_curves)
        return Flows(Bounded.normal(kriged.mean[None], sd, level), sd, duration)


class _SiteJob(NamedTuple):
    """What the tasks of one prediction share."""

    fit: SpaceTimeFit
    sites: SpaceTimeSites
    level: float


def _flows_at_site(job: _SiteJob, site: int) -> Flows:
    """One site's flows in m³/s/km². A gauge gets its record with gaps filled, and any other is kriged."""
    fit, sites, level = job
    gauges = fit.hydrographs
    if site not in gauges.recorded:
        return fit._specific_flows(fit._kriging.at(sites, site), level)
    if gauges.known[site].all():
        return Filled.of_complete(gauges.specific[site]).flows(level)
    return fill_gaps(gauges, site, fit._kriging.at(sites, site).mean).flows(level)


def _mean_flow(kriged: Kriged) -> float:
    """The kriged hydrograph's mean, kept above zero so that it can divide."""
    return max(float(kriged.mean.mean()), 1e-30)


def _root_curves(kriged: Kriged) -> RootCurves:
    """The duration curve of √(flow / mean flow) for a kriged hydrograph, with the scale of its errors.

    The scale is √(kriging sd / mean flow) at every point. No separate error is counted for the mean flow.
    """
    roots: Floats = np.sqrt(duration_curves(kriged.mean[None]) / _mean_flow(kriged))
    scale = np.sqrt(np.sqrt(kriged.variance.mean()) / _mean_flow(kriged))
    return RootCurves(roots, scales=np.full(roots.shape, scale), level_sds=np.zeros(roots.shape))
