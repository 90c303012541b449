"""The gauges' values and covariates, with the years grouped so that each group needs one kriging system."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError
from spde_hydro.lazy import cached_property

MOST_GAUGES = 5_000
PRIOR_COUNT = 3
"""A year's variance is drawn to that of all years, as if by this many more gauges."""


class YearGroup(NamedTuple):
    """Years with the same gauges, covariates and known variances."""

    rows: Ints
    years: Ints
    drift: Floats
    """Shape (rows, covariates), standardised. No columns where the gauges are too few to fit slopes."""

    def basis(self) -> Floats:
        """Orthonormal columns that span the mean and the covariates."""
        vectors, sizes, _ = np.linalg.svd(np.c_[np.ones(len(self.rows)), self.drift], full_matrices=False)
        return vectors[:, sizes > 1e-7 * sizes[0]]


@dataclass(frozen=True, eq=False)
class Panel:
    """Gauges that each have at least one value."""

    values: Floats
    """Shape (gauges, years); NaN where missing."""
    covariates: Floats
    """Shape (gauges, years, covariates)."""
    variances: Floats
    """Known error variances, shaped like `values`; 0 where there are none."""

    @classmethod
    def of(cls, gauges: Gauges, covariates: Floats | None = None) -> "Panel":
        """The rows `gauges.recorded`, with the gauges' own covariates unless others are given."""
        rows = gauges.recorded
        covariates = gauges.covariate_values if covariates is None else covariates
        return cls(gauges.values[rows], covariates[rows], gauges.known_variances[rows])

    def __post_init__(self) -> None:
        check_size(len(self.values))

    def standardised(self, covariates: Floats) -> Floats:
        """Covariates (along the last axis), on the scale where the gauges' have mean 0 and sd 1."""
        centre, spread = self._covariate_moments
        return (covariates - centre) / spread

    @cached_property
    def _covariate_moments(self) -> tuple[Floats, Floats]:
        centre, spread = self.covariates.mean(axis=(0, 1)), self.covariates.std(axis=(0, 1))
        return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)

    @cached_property
    def groups(self) -> list[YearGroup]:
        """Years without any value are in no group."""
        known, drift = np.isfinite(self.values), self.standardised(self.covariates)
        alike: dict[object, list[int]] = {}
        for year in np.flatnonzero(known.any(axis=0)):
            key = year if self.variances.any() else known[:, year].tobytes() + drift[:, year].tobytes()
            alike.setdefault(key, []).append(int(year))
        groups = []
        for years in alike.values():
            rows = np.flatnonzero(known[:, years[0]])
            slopes = drift.shape[2] if len(rows) >= drift.shape[2] + 2 else 0
            groups.append(YearGroup(rows, np.array(years), drift[rows, years[0], :slopes]))
        return groups

    @cached_property
    def residuals(self) -> Floats:
        """What each year's least-squares regression on the covariates leaves."""
        residuals = np.full(self.values.shape, np.nan)
        for group in self.groups:
            block, basis = np.ix_(group.rows, group.years), group.basis()
            residuals[block] = self.values[block] - basis @ (basis.T @ self.values[block])
        return residuals

    @cached_property
    def spread(self) -> Floats:
        """Each year's residual sd: positive, and negligible if the values are all the same."""
        freedom = np.zeros(self.values.shape[1])
        for group in self.groups:
            freedom[group.years] = len(group.rows) - group.basis().shape[1]
        squares = np.nansum(self.residuals**2, axis=0)
        pooled = squares.sum() / freedom.sum() if freedom.any() else np.nanvar(self.values)
        least = 1e-9 * (np.nanmax(np.abs(self.values)) or 1.0)
        return np.maximum(np.sqrt((squares + PRIOR_COUNT * pooled) / (freedom + PRIOR_COUNT)), least)


def check_size(gauges: int) -> None:
    """Refuse more gauges than dense matrices can hold."""
    if gauges > MOST_GAUGES:
        raise InputError(
            f"this method takes at most {MOST_GAUGES:,} gauges, not {gauges:,}: split the region"
        )
