"""Predictions as the tables that users get."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.estimate import Estimate


def drained_areas(targets: Catchments) -> Floats:
    """The area that each target's values are for, m²."""
    return targets.areas if targets.network is None else targets.network.accumulate(targets.areas)


@dataclass(frozen=True, eq=False)
class Prediction:
    """An estimate with the targets and gauges that it is for."""

    gauges: Gauges
    targets: Catchments
    estimate: Estimate

    def period_table(self) -> GeoDataFrame:
        """`id, mean, sd, lower, upper, discharge_m3s`, and on a network `local_mean, local_sd`."""
        period, local = self.estimate.period, self.estimate.local
        discharge = period.mean * (self.gauges.m3s_per_km2 or np.nan) * drained_areas(self.targets) / 1e6
        columns = {"id": self.targets.ids, **period._asdict(), "discharge_m3s": discharge}
        if local is not None:
            columns |= {"local_mean": local.mean, "local_sd": local.sd}
        return GeoDataFrame(columns, geometry=self.targets.source.geometry)

    def annual_table(self) -> pd.DataFrame:
        """`id, year, mean, sd, lower, upper`. The year is missing where the values have none."""
        return record_table(self.gauges, self.targets.ids, self.estimate.annual._asdict())


def record_table(gauges: Gauges, ids: Objects, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each id and each of the gauges' years, from columns of shape (ids, years)."""
    years = pd.array(np.tile(gauges.years, len(ids)), dtype="Int64")
    return pd.DataFrame(
        {
            "id": np.repeat(ids, len(gauges.years)),
            "year": years.to_numpy(int) if gauges.has_years else years + pd.NA,
            **{name: values.ravel() for name, values in columns.items()},
        }
    )
