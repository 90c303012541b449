"""Gauged catchments with discharge at regular times: what the space-time method is fitted to."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.catchments.gauges import Gauged
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Hydrographs(Gauged):
    """Discharge series on one clock."""

    times: pd.DatetimeIndex
    """Ascending, in equal steps."""
    discharge_m3s: Floats
    """Shape (gauges, times); NaN where missing."""
    areas_km2: Floats
    """What turns discharge into specific discharge: the stated areas, or else those of the polygons."""

    def __post_init__(self) -> None:
        if self.discharge_m3s.shape != (len(self.catchments), len(self.times)):
            raise InputError("the discharge must have a row for each catchment and a column for each time")
        steps = np.unique(np.diff(self.times.asi8))
        if len(steps) != 1 or steps[0] <= 0:
            raise InputError("a series needs two times or more, ascending in equal steps: put NaN in gaps")
        if (bad := ~(self.areas_km2 > 0)).any():
            raise InputError(f"the areas of {listed(self.ids[bad])} are not positive: correct them")
        if (bad := np.array([(row < 0).any() or np.isinf(row).any() for row in self.discharge_m3s])).any():
            raise InputError(f"{listed(self.ids[bad])} have negative or infinite discharge: make it NaN")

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

    def table(self, ids: Objects, mean: Floats, sd: Floats) -> pd.DataFrame:
        """`time, id, mean, sd`, from arrays of shape (ids, times)."""
        times, ids = self.times[np.tile(np.arange(len(self.times)), len(ids))], ids.repeat(len(self.times))
        return pd.DataFrame({"time": times, "id": ids, "mean": mean.ravel(), "sd": sd.ravel()})
