"""Predictions as the tables that users get."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.estimate import Estimates, Predictive, joined

_ROWS_AT_ONCE = 500_000


def drained_areas(targets: Catchments) -> Floats:
    """The area that each target's values are for, m²."""
    return targets.areas if targets.network is None else targets.network.accumulate(targets.areas)


def stretches(size: int, steps: int) -> list[slice]:
    """Slices of so many targets with so many years or days, with a bounded number of values in each."""
    step = max(_ROWS_AT_ONCE // steps, 1)
    return [slice(first, first + step) for first in range(0, size, step)]


def annual_means(estimates: Estimates, size: int, years: int) -> Floats:
    return np.concatenate([estimates.take(rows).annual.mean for rows in stretches(size, years)])


@dataclass(frozen=True, eq=False)
class Prediction:
    """Estimates with the targets and gauges that they are for. Only the period's are held for all targets."""

    gauges: Gauges
    targets: Catchments
    estimates: Estimates
    period: Predictive
    local: Predictive | None
    lowest: Floats
    """Each target's least mean: in any year, or on a network in the unit alone."""
    level: float
    outside_range: Bools | None
    """With covariates: where one is outside the gauges' range."""

    @classmethod
    def of(
        cls,
        gauges: Gauges,
        targets: Catchments,
        estimates: Estimates,
        level: float,
        outside_range: Bools | None,
    ) -> "Prediction":
        parts = stretches(len(targets), len(gauges.years))
        if len(parts) == 1:
            estimates = estimates.take(parts[0])
        periods, locals_, lowest = [], [], []
        for rows in parts:
            estimate = estimates.take(rows)
            periods.append(estimate.period)
            locals_.append(estimate.local)
            lowest.append(
                np.minimum(estimate.annual.mean.min(axis=1), (estimate.local or estimate.period).mean)
            )
        return cls(
            gauges, targets, estimates, joined(periods), joined(locals_), joined(lowest), level, outside_range
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the estimates themselves, as their scratch file stays behind."""
        return vars(self) | {"estimates": self.estimates.take(slice(None))}

    def period_table(self) -> GeoDataFrame:
        """The columns of runoff.gpkg in docs/outputs.md."""
        columns, local = self.period.columns(), self.local
        last: dict[str, Any] = {name: columns.pop(name) for name in ("field_sd", "effect")}
        last |= (
            {} if self.outside_range is None else {"outside_range": self.outside_range}
        ) | self.gauges.labels
        per_mm = (self.gauges.m3s_per_km2 or np.nan) * drained_areas(self.targets) / 1e6
        columns["discharge_m3s"] = columns["mean"] * per_mm
        if local is not None:
            columns |= {"local_mean": local.mean, "local_sd": local.field_sd}
        return GeoDataFrame(
            {"id": self.targets.ids, **columns, **last}, geometry=self.targets.source.geometry
        )

    def annual_table(self, rows: slice = slice(None)) -> pd.DataFrame:
        """`id, year, mean, sd, lower, upper, field_sd, effect`. Values without years have none."""
        return record_table(self.gauges, self.targets.ids[rows], self.estimates.take(rows).annual.columns())

    def annual_tables(self) -> Iterator[pd.DataFrame]:
        """The same, a few targets at a time."""
        return map(self.annual_table, stretches(len(self.targets), len(self.gauges.years)))


def checks_table(
    gauges: Gauges, observed: Floats, found: Predictive, levels: Sequence[float]
) -> pd.DataFrame:
    """A row for each finite value of `observed` (gauges, years), with its prediction and its `pit`."""
    columns = {"observed": observed, **found.columns(), "pit": found.probability(observed, levels)}
    return record_table(gauges, gauges.ids, columns).dropna(subset="observed").reset_index(drop=True)


def record_table(gauges: Gauges, ids: Objects, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each id and each of the gauges' years, from columns of shape (ids, years)."""
    years = pd.array(np.tile(gauges.years, len(ids)), dtype="Int64")
    year = years.to_numpy(int) if gauges.has_years else years + pd.NA
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"id": np.repeat(ids, len(gauges.years)), "year": year, **flat, **gauges.labels})
