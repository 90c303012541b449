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
"""The lags of the table are 0, `_FIRST_HOURS`, and then each so many times the one before."""


@dataclass(frozen=True, kw_only=True)
class FilterVariogram:
    """A point variogram, the response times that go with it, and the gauges' own departures from both."""

    point: Fractal
    mu_hours: float
    """The response time of 1 km²."""
    kappa: float
    error_variance: float = 0.0
    """The variance of a gauge's own errors, which are independent between gauges and exponential in time."""
    error_hours: float = 1.0

    def response_hours(self, areas_km2: Floats) -> Floats:
        """The response time T = μA^κ of catchments with these areas."""
        return self.mu_hours * areas_km2**self.kappa

    def __call__(self, pairs: PairHistograms, lags_hours: Floats) -> Floats:
        """The semivariances (pairs, lags): half the expected square of q_first(t + lag) - q_second(t).

        q is a catchment's specific discharge. The point variogram is averaged over each pair's distances and
        over both catchments' response times. Half of that mean within each catchment is subtracted, and the
        semivariance of the gauges' own errors is added.
        """
        response = self.response_hours(pairs.areas_km2)
        hours = _table_hours(longest=np.abs(lags_hours).max() + response.max() + 1)
        table = self.point(pairs.km[:, None], hours)
        catchments = np.arange(len(response))
        within = _window_means(pairs.within @ table, hours, response, catchments, catchments, np.zeros(1))
        between = _window_means(pairs.between @ table, hours, response, pairs.first, pairs.second, lags_hours)
        of_runoff = between - (within[pairs.first] + within[pairs.second]) / 2
        error_correlation = np.where(pairs.same[:, None], np.exp(-np.abs(lags_hours) / self.error_hours), 0)
        return of_runoff + self.error_variance * (1 - error_correlation)


def _table_hours(longest: float) -> Floats:
    """The lags at which the point variogram is tabulated. The last is beyond the `longest`."""
    count = int(np.log(longest / _FIRST_HOURS) / np.log(_GROWTH)) + 2
    return np.append(0, _FIRST_HOURS * _GROWTH ** np.arange(count))


@njit(cache=True, nogil=True)
def _window_means(
    table: Floats, hours: Floats, response: Floats, first: Ints, second: Ints, lags: Floats
) -> Floats:
    """Average each pair's variogram over its two catchments' response times. The shape is (pairs, lags).

    A row of `table` is a function g that is linear between the `hours`. With a and b the response times of
    the `first` and the `second`, the mean of g(|u - v|) for u in (lag - a, lag) and v in (-b, 0) is
    (G(lag + b) + G(lag - a) - G(lag) - G(lag + b - a)) / ab, where G is g's double integral from 0.
    """
    means = np.empty((len(table), len(lags)))
    integral = np.zeros(len(hours))
    double_integral = np.zeros(len(hours))
    for pair in range(len(table)):
        g = table[pair]
        for k in range(len(hours) - 1):
            step = hours[k + 1] - hours[k]
            integral[k + 1] = integral[k] + step * (g[k] + g[k + 1]) / 2
            mean_integral = integral[k] + step * (2 * g[k] + g[k + 1]) / 6
            double_integral[k + 1] = double_integral[k] + step * mean_integral
        a = response[first[pair]]
        b = response[second[pair]]
        for column, lag in enumerate(lags):
            total = 0.0
            for corner, sign in ((lag + b, 1.0), (lag - a, 1.0), (lag, -1.0), (lag + b - a, -1.0)):
                k = np.searchsorted(hours, abs(corner), side="right") - 1
                step = abs(corner) - hours[k]
                slope = (g[k + 1] - g[k]) / (hours[k + 1] - hours[k])
                mean_integral = integral[k] + step * (g[k] / 2 + step * slope / 6)
                total += sign * (double_integral[k] + step * mean_integral)
            means[pair, column] = total / (a * b)
    return means
