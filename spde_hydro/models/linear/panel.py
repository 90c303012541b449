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
RIDGE = 1e-10
"""Added to a covariance's diagonal when solving, so that two gauges on one polygon share their weight."""


class YearGroup(NamedTuple):
    """Years with the same gauges, covariates and known variances."""

    rows: Ints
    years: Ints
    drift: Floats
    """The standardised covariates (rows, covariates), with no columns if the rows are too few for slopes."""

    @property
    def block(self) -> tuple[Ints, ...]:
        """The index of the group's values in an array of shape (gauges, years)."""
        return np.ix_(self.rows, self.years)

    @property
    def has_slopes(self) -> bool:
        return self.drift.shape[1] > 0

    def basis(self) -> Floats:
        """An orthonormal basis (rows, terms) of the trend, which spans a constant and the covariates."""
        design = np.column_stack([np.ones(len(self.rows)), self.drift])
        vectors, singular_values, _ = np.linalg.svd(design, full_matrices=False)
        return vectors[:, singular_values > 1e-7 * singular_values[0]]


@dataclass(frozen=True, eq=False)
class Panel:
    """The values, covariates and known errors of gauges that each have at least one value."""

    values: Floats
    """Shape (gauges, years); NaN where missing."""
    covariates: Floats
    """Shape (gauges, years, covariates)."""
    variances: Floats
    """Known error variances, shaped like `values`; 0 where there are none."""

    @classmethod
    def of(cls, gauges: Gauges, covariates: Floats | None = None) -> "Panel":
        """Take the recorded gauges, with their own covariates unless others are given."""
        if covariates is None:
            covariates = gauges.covariate_values
        rows = gauges.recorded
        return cls(gauges.values[rows], covariates[rows], gauges.known_variances[rows])

    def __post_init__(self) -> None:
        check_size(len(self.values))

    def standardised(self, covariates: Floats) -> Floats:
        """Standardise covariates (along the last axis) by the mean and sd that they have among the gauges."""
        centre, spread = self._covariate_moments
        return (covariates - centre) / spread

    def scaled_variances(self, group: YearGroup, scale: Floats) -> Floats:
        """The known error variances of the group's gauges, divided by the square of their year's `scale`.

        The group's first year stands for all, since with known variances each group is a single year.
        """
        year = group.years[0]
        return self.variances[group.rows, year] / scale[year] ** 2

    @cached_property
    def _covariate_moments(self) -> tuple[Floats, Floats]:
        """Each covariate's mean and sd. A constant one gets an infinite sd, so it is standardised to zero."""
        centre = self.covariates.mean(axis=(0, 1))
        spread = self.covariates.std(axis=(0, 1))
        return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)

    @cached_property
    def groups(self) -> list[YearGroup]:
        """The years, grouped so that those with the same gauges and covariates share one kriging system.

        A year without any value is in no group. A group with too few gauges to estimate slopes has no
        covariates.
        """
        known = np.isfinite(self.values)
        drift = self.standardised(self.covariates)
        has_known_variances = self.variances.any()
        alike_years: dict[int | bytes, list[int]] = {}
        for year in np.flatnonzero(known.any(axis=0)).tolist():
            # Known variances do not follow a year's scale, so with them each year has a system to itself.
            key = year if has_known_variances else known[:, year].tobytes() + drift[:, year].tobytes()
            alike_years.setdefault(key, []).append(year)

        covariate_count = drift.shape[2]
        groups = []
        for years in alike_years.values():
            rows = np.flatnonzero(known[:, years[0]])
            slope_count = covariate_count if len(rows) >= covariate_count + 2 else 0
            groups.append(YearGroup(rows, np.array(years), drift[rows, years[0], :slope_count]))
        return groups

    @cached_property
    def residuals(self) -> Floats:
        """The residuals (gauges, years) of each year's least-squares regression on the covariates."""
        residuals = np.full(self.values.shape, np.nan)
        for group in self.groups:
            basis = group.basis()
            values = self.values[group.block]
            residuals[group.block] = values - basis @ (basis.T @ values)
        return residuals

    @cached_property
    def spread(self) -> Floats:
        """Each year's residual sd, shrunk towards the pooled sd of all the years.

        The pooled variance counts as `PRIOR_COUNT` more degrees of freedom. The result is never zero, so
        values can be divided by it.
        """
        freedom = np.zeros(self.values.shape[1])
        for group in self.groups:
            freedom[group.years] = len(group.rows) - group.basis().shape[1]
        squares = np.nansum(self.residuals**2, axis=0)
        pooled = squares.sum() / freedom.sum() if freedom.any() else np.nanvar(self.values)
        variances = (squares + PRIOR_COUNT * pooled) / (freedom + PRIOR_COUNT)
        largest_value = np.nanmax(np.abs(self.values))
        negligible = 1e-9 * largest_value if largest_value > 0 else 1e-9
        return np.maximum(np.sqrt(variances), negligible)


def check_size(gauge_count: int) -> None:
    """Refuse more gauges than dense matrices can hold."""
    if gauge_count > MOST_GAUGES:
        raise InputError(
            f"this method takes at most {MOST_GAUGES:,} gauges, not {gauge_count:,}: split the region"
        )
