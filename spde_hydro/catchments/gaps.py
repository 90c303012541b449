"""Gaps in covariates, filled from a catchment's other years and other covariates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from spde_hydro.arrays import Bools, Floats

_RIDGE = 0.05
_SIGNS = hadamard(8)[:, 1:]
"""Each row is one variant's draw for the missing covariates. The columns have mean 0 and are uncorrelated."""
VARIANTS = len(_SIGNS)


def is_unknown(values: Floats) -> Bools:
    """Whether each catchment (rows) lacks each covariate (columns) in all the years."""
    return np.asarray(np.isnan(values).all(axis=1))


@dataclass(frozen=True, eq=False)
class Filler:
    """Imputes missing covariates, from a multivariate normal model of the catchments' long-term means.

    `centre`, `spread` and `correlation` describe that distribution. `anomalies` are each year's average
    departure from the long-term mean. Imputed values are kept between `low` and `high`.
    """

    centre: Floats
    spread: Floats
    correlation: Floats
    anomalies: Floats
    """Shape (years, covariates)."""
    low: Floats
    high: Floats

    @classmethod
    def of(cls, values: Floats) -> "Filler":
        """Learn it from the gauges' values (catchments, years, covariates). Each covariate must have some."""
        table = np.ma.masked_invalid(values)
        means = table.mean(axis=1)
        centre = means.mean(axis=0).data
        spread = means.std(axis=0).data
        scores = ((means - centre) / np.where(spread > 0, spread, 1)).filled(0)
        gauge_count, covariate_count = scores.shape
        norms = np.sqrt((scores**2).sum(axis=0)).clip(1e-100)
        # The correlations are shrunk towards zero, and more so if there are few gauges.
        weight = _RIDGE + (1 - _RIDGE) * covariate_count / (gauge_count + covariate_count) / 2
        correlation = (1 - weight) * scores.T @ scores / norms / norms[:, None]
        correlation += weight * np.eye(covariate_count)
        return cls(
            centre=centre,
            spread=spread,
            correlation=correlation,
            anomalies=(table - means[:, None]).mean(axis=0).filled(0),
            low=table.min(axis=(0, 1)).data,
            high=table.max(axis=(0, 1)).data,
        )

    def fill(self, values: Floats, variant: int | None = None) -> Floats:
        """The values (catchments, years, covariates), with each NaN imputed.

        A missing year gets the catchment's long-term mean plus that year's anomaly. If a catchment lacks a
        covariate in all years, its mean is the conditional expectation given its other covariates. A
        `variant`, from 0 to `VARIANTS` - 1, adds one of a fixed set of deviations to that expectation, to
        show how uncertain it is.
        """
        rows = np.flatnonzero(np.isnan(values).any(axis=(1, 2)))
        if not len(rows):
            return values
        means = np.ma.masked_invalid(values[rows] - self.anomalies).mean(axis=1).filled(np.nan)
        patterns, pattern_of_row = np.unique(np.isnan(means), axis=0, return_inverse=True)
        for k, is_missing in enumerate(patterns):
            alike = np.flatnonzero(pattern_of_row == k)
            means[np.ix_(alike, is_missing)] = self._missing_means(means[alike], is_missing, variant)
        guesses = (means[:, None] + self.anomalies).clip(self.low, self.high)
        filled = values.copy()
        filled[rows] = np.where(np.isnan(values[rows]), guesses, values[rows])
        return filled

    def _missing_means(self, means: Floats, is_missing: Bools, variant: int | None) -> Floats:
        """Impute the columns `is_missing` of `means` (catchments, covariates) from the other columns.

        In standard scores z, the conditional mean is z_k C_kk⁻¹ C_km, where C is the correlation, k the known
        columns and m the missing ones. A `variant` adds a fixed vector of signs times the Cholesky factor of
        the conditional covariance.
        """
        is_known = ~is_missing
        known_with_known = self.correlation[np.ix_(is_known, is_known)]
        known_with_missing = self.correlation[np.ix_(is_known, is_missing)]
        gain = np.linalg.solve(known_with_known, known_with_missing)
        scores = (means - self.centre) / np.where(self.spread > 0, self.spread, 1)
        missing_scores = scores[:, is_known] @ gain
        if variant is not None:
            covariance = self.correlation[np.ix_(is_missing, is_missing)] - known_with_missing.T @ gain
            missing_scores += np.linalg.cholesky(covariance) @ np.resize(_SIGNS[variant], len(covariance))
        return self.centre[is_missing] + self.spread[is_missing] * missing_scores
