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
    """The coefficients a to d."""

    coefficients: Floats

    @classmethod
    def fit(cls, trials: Sequence[tuple[Kriged, Floats]]) -> "Spread":
        """From predictions, each with what was observed (NaN where missing)."""
        terms, squares = [], []
        for kriged, observed in trials:
            steps = np.flatnonzero(np.isfinite(observed) & (kriged.variance > 0))
            steps = steps[:: len(steps) // _MOST_ERRORS + 1]
            terms.append(_terms(kriged.mean)[steps] * kriged.variance[steps, None])
            squares.append((observed - kriged.mean)[steps] ** 2)
        design, errors = np.concatenate(terms), np.concatenate(squares)
        if not errors.any():
            return cls(np.array([1.0, 0, 0, 0]))
        scales = np.where(design.any(axis=0), design.mean(axis=0), np.inf)
        x, y = design / scales, errors / errors.mean()

        def deviance(logs: Floats) -> tuple[float, Floats]:
            variance = x @ np.exp(logs)
            gradient = ((1 - y / variance) / variance) @ x * np.exp(logs) / len(y)
            return float(np.mean(np.log(variance) + y / variance)), gradient

        best = minimize(deviance, np.full(4, -1.5), jac=True, bounds=[(-12, 5)] * 4, method="L-BFGS-B")
        return cls(np.exp(best.x) * errors.mean() / scales)

    def variance(self, kriged: Kriged) -> Floats:
        return kriged.variance * (_terms(kriged.mean) @ self.coefficients)


def _terms(flow: Floats) -> Floats:
    return np.column_stack([np.ones(len(flow)), flow, flow**2, np.gradient(flow) ** 2])
