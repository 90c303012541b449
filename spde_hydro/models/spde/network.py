"""Estimates for the units of a network and for all that drains to each, from one pass over the tiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate, Covariate, by_year, upstream_values
from spde_hydro.catchments.zones import Zones
from spde_hydro.models.estimate import Ask, Estimate, Predictive, map_arrays
from spde_hydro.models.spde.reconcile import Adjustments, adjustments, ungauged_zones
from spde_hydro.models.spde.solvers.posterior import Posterior, blended
from spde_hydro.models.spde.space import Regions
from spde_hydro.scratch import Kept

_VALUES_AT_ONCE = 8_000_000


class Aims(NamedTuple):
    """The trusted gauges' catchments and extended records, which a map is reconciled to."""

    polygons: Objects
    records: Floats
    usual: float | None
    """The usual runoff; None if values may be negative."""


class UnitsAndBasins:
    """Predictions for each unit of a network alone, and for each unit's basin as one polygon.

    `aims` are the gauges' records to which the map is reconciled. With them, the gauges cut the network into
    zones, and each zone without a gauge is predicted too. The rows of `blend` are the units, then the basins
    of more than one unit, and then those zones.
    """

    def __init__(
        self,
        posterior: Posterior,
        units: Catchments,
        covariate_sources: Sequence[Covariate],
        covariates: Floats,
        ask: Ask,
        aims: Aims | None = None,
    ) -> None:
        self.units = units
        self.aims = aims
        basins = Regions.drained_by(units)
        # A headwater's basin is the unit itself.
        self._non_headwaters = np.flatnonzero(basins.stop > basins.start + 1)
        regions = [basins.firsts(), basins.take(self._non_headwaters)]
        if aims is not None:
            self._zones = Zones.of(units, aims.polygons)
            ungauged, shares = ungauged_zones(self._zones, units)
            regions.append(ungauged)

        def of_regions(of_units: Floats) -> Floats:
            """The covariates of all the regions, from those of the units."""
            values = [of_units, upstream_values(covariate_sources, units, of_units)[self._non_headwaters]]
            if aims is not None:
                of_zones = shares @ of_units.reshape(len(units), -1)
                of_zones = of_zones.reshape(len(ungauged), *of_units.shape[1:])
                is_area = [isinstance(source, AreaCovariate) for source in covariate_sources]
                of_zones[..., is_area] = np.log(ungauged.areas / 1e6)[:, None, None]
                values.append(of_zones)
            return np.concatenate(values)

        self.blend = blended(posterior, Regions.concatenate(regions), by_year(of_regions, covariates), ask)

    def take(self, rows: slice) -> Estimate:
        """The estimates for these units' basins, with those for the units alone in `local`."""
        first, last, _ = rows.indices(len(self.units))
        estimate = self.blend.take(slice(first, last))
        local = map_arrays(np.copy, estimate.period)
        start, stop = np.searchsorted(self._non_headwaters, [first, last])

        def put_basins(of_units: Floats, of_basins: Floats) -> None:
            of_units[self._non_headwaters[start:stop] - first] = of_basins

        basins = self.blend.take(slice(len(self.units) + start, len(self.units) + stop))
        map_arrays(put_basins, estimate, basins)
        return estimate._replace(local=local)

    def unit_means(self, years: slice) -> Floats:
        """The mean of each unit alone, of shape (units, years)."""
        return self.blend.select(_annual_mean, slice(len(self.units)), years)

    def adjustments(self, unit_means: Floats, years: slice) -> Adjustments:
        """The factors and shifts that bring the units' means for these years near the gauges' records.

        A zone without a gauge is brought near its own prediction as one polygon. Without `aims`, nothing
        changes.
        """
        if self.aims is None:
            return Adjustments(np.ones(unit_means.shape), np.zeros(unit_means.shape))
        of_ungauged = self.blend.select(
            _annual_mean, slice(len(self.units) + len(self._non_headwaters), None), years
        )
        aims = np.vstack([self.aims.records[self._zones.gauges, years], of_ungauged])
        return adjustments(self._zones, unit_means, aims, self.aims.usual)


def _annual_mean(estimate: Estimate) -> Floats:
    return estimate.annual.mean


class Balanced:
    """Estimates on a network whose means add up downstream.

    Such means cannot hold the gauges' effects, so the intervals are stretched to cover those. The `direct`
    predictions must leave the effects out (`Ask.balanced`). `positive` says that no value is below zero.
    """

    def __init__(self, direct: UnitsAndBasins, year_count: int, positive: bool) -> None:
        """Adjust the units' means to the gauges and average them over each basin, in batches of years."""
        units = direct.units
        assert units.network is not None
        self._direct = direct
        self._positive = positive
        self._local_mean = np.zeros(len(units))
        self._upstream: list[Kept] = []
        step = max(_VALUES_AT_ONCE // len(units), 1)
        for first in range(0, year_count, step):
            years = slice(first, first + step)
            means = direct.unit_means(years)
            factors, shifts = direct.adjustments(means, years)
            means = means * factors + shifts
            self._local_mean += means.sum(axis=1) / year_count
            self._upstream.append(direct.blend.scratch.keep(units.network.upstream_mean(means, units.areas)))

    def take(self, rows: slice) -> Estimate:
        """The estimates for these units: the direct predictions' spread, around the means that add up."""
        direct = self._direct.take(rows)
        assert direct.local is not None and direct.shared is not None
        shared = direct.shared
        upstream = np.hstack([of_years[rows] for of_years in self._upstream])

        def moved(summary: Predictive, mean: Floats) -> Predictive:
            # At a gauge, the mean plus the effect must still be the record.
            effect = summary.effect - (shared * (mean - summary.mean).T).T
            return summary.moved_to(mean, self._positive).stretched(effect, self._positive)

        return Estimate(
            moved(direct.annual, upstream),
            moved(direct.period, upstream.mean(axis=1)),
            direct.local.moved_to(self._local_mean[rows], self._positive),
            shared,
        )
