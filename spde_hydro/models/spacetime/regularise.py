"""The variogram of catchments: a point variogram averaged over their areas and response times.

A catchment of area A reports at time t the mean of point runoff over A and over (t - T, t), T = μA^κ.
The point variogram is tabulated, and taken as linear between the lags of the table. Its mean over two
time windows is then exactly a second difference of its double integral. That integral is even in the
lag, which folds negative lags onto positive ones; eq. 20 of the paper cuts them off, and disagrees with
simulation at lags shorter than T.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spde_hydro.arrays import Floats, Ints
from spde_hydro.models.spacetime.points import Fractal
from spde_hydro.models.spacetime.supports import PairHistograms

_FIRST_HOURS = 1e-3
_GROWTH = 1.12


@dataclass(frozen=True, kw_only=True)
class FilterVariogram:
    """A point variogram, the response times that go with it, and the gauges' own departures from both."""

    point: Fractal
    mu_hours: float
    """The response time of 1 km²."""
    kappa: float
    error_variance: float = 0.0
    """Of what a gauge records besides filtered runoff: independent between gauges, exponential in time."""
    error_hours: float = 1.0

    def response_hours(self, areas_km2: Floats) -> Floats:
        """T = μA^κ."""
        return self.mu_hours * areas_km2**self.kappa

    def __call__(self, pairs: PairHistograms, lags_hours: Floats) -> Floats:
        """Half the expected square of q_first(t + lag) - q_second(t), shape (pairs, lags)."""
        response = self.response_hours(pairs.areas_km2)
        longest = np.abs(lags_hours).max() + response.max() + 1
        count = int(np.log(longest / _FIRST_HOURS) / np.log(_GROWTH)) + 2
        hours = np.append(0, _FIRST_HOURS * _GROWTH ** np.arange(count))
        table = self.point(pairs.km[:, None], hours)
        own = np.arange(len(response))
        within = _window_means(pairs.within @ table, hours, response, own, own, np.zeros(1))
        between = _window_means(pairs.between @ table, hours, response, pairs.first, pairs.second, lags_hours)
        shared_error = pairs.same[:, None] * np.exp(-np.abs(lags_hours) / self.error_hours)
        filtered = between - (within[pairs.first] + within[pairs.second]) / 2
        return filtered + self.error_variance * (1 - shared_error)


@njit(cache=True, nogil=True)
def _window_means(
    table: Floats, hours: Floats, response: Floats, first: Ints, second: Ints, lags: Floats
) -> Floats:
    """The mean of each row of `table` at |u - v|, for u in (lag - T_first, lag) and v in (-T_second, 0)."""
    means = np.empty((len(table), len(lags)))
    once, twice = np.zeros(len(hours)), np.zeros(len(hours))
    for pair in range(len(table)):
        g = table[pair]
        for k in range(len(hours) - 1):
            step = hours[k + 1] - hours[k]
            once[k + 1] = once[k] + step * (g[k] + g[k + 1]) / 2
            twice[k + 1] = twice[k] + step * (once[k] + step * (2 * g[k] + g[k + 1]) / 6)
        a, b = response[first[pair]], response[second[pair]]
        for column, lag in enumerate(lags):
            total = 0.0
            for corner, sign in ((lag + b, 1.0), (lag - a, 1.0), (lag, -1.0), (lag + b - a, -1.0)):
                k = np.searchsorted(hours, abs(corner), side="right") - 1
                x = abs(corner) - hours[k]
                slope = (g[k + 1] - g[k]) / (hours[k + 1] - hours[k])
                total += sign * (twice[k] + x * (once[k] + x * (g[k] / 2 + x * slope / 6)))
            means[pair, column] = total / (a * b)
    return means
