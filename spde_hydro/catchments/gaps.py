"""Gaps in covariates: filled from each catchment's other covariates, as they go together at the gauges."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from spde_hydro.arrays import Floats

_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class Filler:
    """A normal distribution of the covariates' means over the years, and each year's usual departure."""

    centre: Floats
    spread: Floats
    correlation: Floats
    anomalies: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, values: Floats) -> "Filler":
        """From (catchments, years, covariates), where each covariate has some value."""
        table = np.ma.masked_invalid(values)
        means = table.mean(axis=1)
        centre, spread = means.mean(axis=0).data, means.std(axis=0).data
        z = ((means - centre) / np.where(spread > 0, spread, 1)).filled(0)
        seen = np.sqrt((z**2).sum(axis=0)).clip(1e-100)
        # Drawn towards independence, the more so the fewer the gauges.
        weight = _RIDGE + (1 - _RIDGE) * z.shape[1] / (len(z) + z.shape[1]) / 2
        correlation = (1 - weight) * z.T @ z / seen / seen[:, None] + weight * np.eye(z.shape[1])
        anomalies = (table - means[:, None]).mean(axis=0).filled(0)
        return cls(
            centre, spread, correlation, anomalies, table.min(axis=(0, 1)).data, table.max(axis=(0, 1)).data
        )

    def fill(self, values: Floats, variant: int | None = None) -> Floats:
        """With the expected values; or with one of `VARIANTS` sets that together have their covariance."""
        if not len(rows := np.flatnonzero(np.isnan(values).any(axis=(1, 2)))):
            return values
        found, means = (
            values.copy(),
            np.ma.masked_invalid(values[rows] - self.anomalies).mean(axis=1).filled(np.nan),
        )
        patterns, which = np.unique(np.isnan(means), axis=0, return_inverse=True)
        for k, gaps in enumerate(patterns):
            own, known, c = np.flatnonzero(which == k), ~gaps, self.correlation
            gain = np.linalg.solve(c[np.ix_(known, known)], c[np.ix_(known, gaps)])
            z = ((means[own] - self.centre) / np.where(self.spread > 0, self.spread, 1))[:, known] @ gain
            if variant is not None:
                root = np.linalg.cholesky(c[np.ix_(gaps, gaps)] - c[np.ix_(gaps, known)] @ gain)
                z += root @ np.resize(_SIGNS[variant], len(root))
            means[np.ix_(own, gaps)] = self.centre[gaps] + self.spread[gaps] * z
        guesses = (means[:, None] + self.anomalies).clip(self.low, self.high)
        found[rows] = np.where(np.isnan(values[rows]), guesses, values[rows])
        return found


_SIGNS = hadamard(8)[:, 1:]
VARIANTS = len(_SIGNS)
