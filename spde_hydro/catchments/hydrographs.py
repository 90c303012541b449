"""Gauged catchments with discharge at regular times: what the methods for hydrographs are fitted to."""

from calendar import isleap
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.gauges import COMPLETENESS, YEAR_SECONDS, Gauged, Gauges, row_means
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property

_MM_A_DAY = 86.4
"""The runoff of 1 m³/s/km²."""


@dataclass(frozen=True, eq=False)
class Hydrographs(Gauged):
    """Discharge series on one clock."""

    times: pd.DatetimeIndex
    """Ascending, in equal steps."""
    discharge_m3s: Floats
    """Shape (gauges, times); NaN where missing."""
    areas_km2: Floats
    """What turns discharge into specific discharge: the stated areas, or else those of the polygons."""
    covariates: tuple[Covariate, ...] = ()

    def __post_init__(self) -> None:
        if self.discharge_m3s.shape != (len(self.catchments), len(self.times)):
            raise InputError("the discharge must have a row for each catchment and a column for each time")
        steps = np.unique(np.diff(self.times.asi8))
        if len(steps) != 1 or steps[0] <= 0:
            raise InputError("a series needs two times or more, ascending in equal steps: put NaN in gaps")
        has_area = self.areas_km2 > 0
        if not has_area.all():
            raise InputError(f"the areas of {listed(self.ids[~has_area])} are not positive: correct them")
        is_bad = np.array([(row < 0).any() or np.isinf(row).any() for row in self.discharge_m3s])
        if is_bad.any():
            raise InputError(f"{listed(self.ids[is_bad])} have negative or infinite discharge: make it NaN")

    def __repr__(self) -> str:
        steps = f"{len(self.times):,} steps of {self.step_hours:g} h from {self.times[0]:%Y-%m-%d}"
        return f"<Hydrographs: {len(self):,} catchments, {steps}>"

    @property
    def _table(self) -> Floats:
        return self.discharge_m3s

    @property
    def step_hours(self) -> float:
        return (self.times[1] - self.times[0]) / pd.Timedelta(hours=1)

    @cached_property
    def specific(self) -> Floats:
        """Specific discharge in m³/s/km², shape (gauges, times)."""
        return self.discharge_m3s / self.areas_km2[:, None]

    def hide(self, hidden: Bools) -> "Hydrographs":
        """The same catchments, without the values where `hidden`, broadcast to (gauges, times), is true."""
        return replace(self, discharge_m3s=np.where(hidden, np.nan, self.discharge_m3s))

    def yearly(self) -> Gauges:
        """The runoff in mm of each complete calendar year, as `read_gauges` gives it for the same records.

        If fewer than half of the gauges, or fewer than two, have a complete year, the result is not yearly.
        Each gauge then has one value, the mean of its whole series, and the years are `[0]`.
        """
        by_year = pd.DataFrame(self.specific.T).groupby(self.times.year.to_numpy())
        counts = by_year.count()
        years = counts.index.to_numpy(int)
        days = np.array([366 if isleap(year) else 365 for year in years])
        is_complete = counts.to_numpy().T * self.step_hours >= COMPLETENESS * 24 * days
        if is_complete.any(axis=1).sum() < max(len(self.recorded) / 2, 2):
            # From m³/s/km² to mm a year: 1 m³ on 1 km² is 1/1000 mm deep.
            depths = row_means(self.specific)[:, None] * YEAR_SECONDS / 1000
            return Gauges(self.catchments, depths, np.array([0]), covariates=self.covariates)
        depths = np.where(is_complete, by_year.mean().to_numpy().T * _MM_A_DAY * days, np.nan)
        first, last = np.flatnonzero(is_complete.any(axis=0))[[0, -1]]
        period = slice(first, last + 1)
        return Gauges(self.catchments, depths[:, period], years[period], covariates=self.covariates)
