"""Predictions as the tables that users get."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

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
    """Cut `size` targets, each with `steps` years or days, into slices with a bounded number of values."""
    step = max(_ROWS_AT_ONCE // steps, 1)
    return [slice(first, first + step) for first in range(0, size, step)]


def annual_means(estimates: Estimates, size: int, years: int) -> Floats:
    """The means (targets, years) of estimates for `size` targets."""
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
        """Go through the estimates in slices, and keep the period's estimates and each lowest mean."""
        parts = stretches(len(targets), len(gauges.years))
        if len(parts) == 1:  # they are few enough to keep, so that no table computes them again
            estimates = estimates.take(parts[0])
        of_periods = []
        of_units = []
        lowest = []
        for rows in parts:
            estimate = estimates.take(rows)
            of_periods.append(estimate.period)
            of_units.append(estimate.local)
            alone = estimate.period if estimate.local is None else estimate.local
            lowest.append(np.minimum(estimate.annual.mean.min(axis=1), alone.mean))
        return cls(
            gauges,
            targets,
            estimates,
            joined(of_periods),
            joined(of_units),
            joined(lowest),
            level,
            outside_range,
        )

    def __getstate__(self) -> dict[str, object]:
        """Pickle the estimates as arrays, since the scratch file that may hold them is not sent along."""
        return vars(self) | {"estimates": self.estimates.take(slice(None))}

    def period_table(self) -> GeoDataFrame:
        """The targets with their means over the period: the columns of runoff.gpkg in docs/outputs.md."""
        period = self.period.columns()
        m3s_per_km2 = np.nan if self.gauges.m3s_per_km2 is None else self.gauges.m3s_per_km2
        columns: dict[str, object] = {"id": self.targets.ids}
        columns |= {name: period[name] for name in ("mean", "sd", "lower", "upper")}
        columns["discharge_m3s"] = period["mean"] * (m3s_per_km2 * drained_areas(self.targets) / 1e6)
        if self.local is not None:
            columns["local_mean"] = self.local.mean
            columns["local_sd"] = self.local.field_sd
        columns["field_sd"] = period["field_sd"]
        columns["effect"] = period["effect"]
        if self.outside_range is not None:
            columns["outside_range"] = self.outside_range
        return GeoDataFrame(columns | self.gauges.labels, geometry=self.targets.source.geometry)

    def annual_table(self, rows: slice = slice(None)) -> pd.DataFrame:
        """A row for each of these targets and each year: the columns of annual.csv in docs/outputs.md."""
        return record_table(self.gauges, self.targets.ids[rows], self.estimates.take(rows).annual.columns())

    def annual_tables(self) -> Iterator[pd.DataFrame]:
        """The annual table of all the targets, in parts of a few targets each."""
        return map(self.annual_table, stretches(len(self.targets), len(self.gauges.years)))


def checks_table(
    gauges: Gauges, observed: Floats, predicted: Predictive, levels: Sequence[float]
) -> pd.DataFrame:
    """A row for each finite value of `observed` (gauges, years), with its prediction.

    The column `pit` is the predicted probability of a value below the observed one.
    """
    columns = {"observed": observed, **predicted.columns(), "pit": predicted.probability(observed, levels)}
    return record_table(gauges, gauges.ids, columns).dropna(subset="observed").reset_index(drop=True)


def record_table(gauges: Gauges, ids: Objects, columns: Mapping[str, Floats]) -> pd.DataFrame:
    """A row for each id and each of the gauges' years, from columns of shape (ids, years)."""
    year = np.tile(gauges.years, len(ids)).astype(int)
    if not gauges.has_years:
        year = pd.arrays.IntegerArray(year, mask=np.ones(len(year), dtype=bool))
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"id": np.repeat(ids, len(gauges.years)), "year": year, **flat, **gauges.labels})
