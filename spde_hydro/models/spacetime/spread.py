"""Standard deviations that follow the flow.

A stationary variogram gives one kriging variance for flood and drought alike. Real errors grow with the
flow and with its rate of change, so the variance is multiplied by a + bq + cq² + d(Δq)². The coefficients
are those of greatest Gaussian likelihood when gauges are predicted from each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from spde_hydro.arrays import Floats
from spde_hydro.models.spacetime.kriging import Kriged

_MOST_ERRORS = 5_000


@dataclass(frozen=True, eq=False)
class Spread:
    """The factor a + bq + cq² + d(Δq)² on the kriging variance, at the kriged flow q."""

    coefficients: Floats

    @classmethod
    def fit(cls, predictions: Sequence[Kriged], records: Floats) -> "Spread":
        """Estimate the coefficients from gauges' `records` (NaN where missing) and their `predictions`."""
        terms_by_gauge = []
        squares_by_gauge = []
        for kriged, record in zip(predictions, records, strict=True):
            steps = np.flatnonzero(np.isfinite(record) & (kriged.variance > 0))
            steps = steps[:: len(steps) // _MOST_ERRORS + 1]
            terms_by_gauge.append(_terms(kriged.mean)[steps] * kriged.variance[steps, None])
            squares_by_gauge.append((record - kriged.mean)[steps] ** 2)
        terms = np.concatenate(terms_by_gauge)
        squared_errors = np.concatenate(squares_by_gauge)
        if not squared_errors.any():
            return cls(np.array([1.0, 0, 0, 0]))
        # For the search, the terms and the squared errors are scaled to a mean of 1. A term that is always
        # zero is divided by infinity, which makes its coefficient zero.
        term_means = np.where(terms.any(axis=0), terms.mean(axis=0), np.inf)
        relative = _likeliest_coefficients(terms / term_means, squared_errors / squared_errors.mean())
        return cls(relative * squared_errors.mean() / term_means)

    def variance(self, kriged: Kriged) -> Floats:
        """The variance of the kriged hydrograph's error at each time."""
        return kriged.variance * (_terms(kriged.mean) @ self.coefficients)


def _likeliest_coefficients(terms: Floats, squared_errors: Floats) -> Floats:
    """The positive c that minimises the mean of log v + e² / v, for errors e of variances v = terms @ c."""

    def deviance_and_gradient(logs: Floats) -> tuple[float, Floats]:
        variances = terms @ np.exp(logs)
        by_variance = (1 - squared_errors / variances) / variances
        gradient = (by_variance @ terms) * np.exp(logs) / len(squared_errors)
        return float(np.mean(np.log(variances) + squared_errors / variances)), gradient

    # The search is over the logarithms of the four coefficients. The terms and the squared errors have a mean
    # of 1, so coefficients that start at exp(-1.5), or about a quarter, give variances of about their size.
    start = np.full(4, -1.5)
    log_bounds = [(-12, 5)] * 4
    optimum = minimize(deviance_and_gradient, start, jac=True, bounds=log_bounds, method="L-BFGS-B")
    return np.exp(optimum.x)


def _terms(flow: Floats) -> Floats:
    """The columns 1, q, q² and (Δq)² for a hydrograph q."""
    return np.column_stack([np.ones(len(flow)), flow, flow**2, np.gradient(flow) ** 2])
