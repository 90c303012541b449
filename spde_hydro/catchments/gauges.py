"""Gauged catchments and their records: what every method is fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate, covariate_values
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit

YEAR_SECONDS = 365.25 * 86_400


@dataclass(frozen=True, eq=False)
class Gauges:
    """Catchments with a value for each year. A gauge may have no value at all, as when it is held out."""

    catchments: Catchments
    observed: Floats
    """Shape (gauges, years); NaN where missing."""
    years: Ints
    """Ascending. `[0]` where each catchment has a single value."""
    unit: str = "mm/yr"
    m3s_per_km2: float | None = 1000 / YEAR_SECONDS
    """The specific discharge that a value of 1 stands for, or None if the values are not runoff."""
    variances: Floats | None = None
    """Known error variances, shaped like `observed`."""
    covariates: tuple[Covariate, ...] = ()
    transfers: Transfers | None = None

    def __post_init__(self) -> None:
        check_limit("gauges", len(self.catchments), "split the region")
        if self.observed.shape != (len(self.catchments), len(self.years)):
            raise InputError("the values must have a row for each catchment and a column for each year")
        if self.transfers is not None and self.m3s_per_km2 is None:
            raise InputError("transfers need values that are runoff: give their --unit")

    def __len__(self) -> int:
        return len(self.catchments)

    @property
    def ids(self) -> Objects:
        return self.catchments.ids

    @property
    def has_years(self) -> bool:
        return list(self.years) != [0]

    @cached_property
    def values(self) -> Floats:
        """What methods are fitted to: the records without the known transfers."""
        if self.transfers is None:
            return self.observed
        natural = self.observed - self.imported(self.catchments, self.catchments.areas)
        return np.where(self.observed >= 0, np.maximum(natural, 0), natural)

    @cached_property
    def known(self) -> Bools:
        """Shape (gauges, years): where there is a value."""
        return np.isfinite(self.observed)

    @cached_property
    def recorded(self) -> Ints:
        """The rows that have at least one value."""
        return np.flatnonzero(self.known.any(axis=1))

    @cached_property
    def covariate_values(self) -> Floats:
        """Shape (gauges, years, covariates)."""
        return covariate_values(self.covariates, self.catchments, self.years)

    def imported(self, catchments: Catchments, areas: Floats) -> Floats:
        """The net known transfer into each catchment and year, spread over `areas`, in the values' unit."""
        if self.transfers is None or self.m3s_per_km2 is None:
            return np.zeros((len(catchments), len(self.years)))
        return self.transfers.net_import(catchments) / (self.m3s_per_km2 * areas[:, None] / 1e6)

    def with_transfers(self, more: Transfers) -> "Gauges":
        if (own := self.transfers) is not None:
            more = Transfers(
                np.append(own.places, more.places), np.vstack([own.discharge_m3s, more.discharge_m3s])
            )
        return replace(self, transfers=more)

    def hide(self, hidden: Bools) -> "Gauges":
        """The same catchments, without the values where `hidden` (gauges, years) is true."""
        variances = None if self.variances is None else np.where(hidden, np.nan, self.variances)
        return replace(self, observed=np.where(hidden, np.nan, self.observed), variances=variances)

    def take(self, rows: Ints) -> "Gauges":
        """These gauges alone."""
        variances = None if self.variances is None else self.variances[rows]
        return replace(
            self, catchments=self.catchments.take(rows), observed=self.observed[rows], variances=variances
        )


def row_means(values: Floats) -> Floats:
    """The mean of each row's finite values; NaN where it has none."""
    count = np.isfinite(values).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(count > 0, count, np.nan)
