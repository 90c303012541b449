"""Kriging in time alone, from the known values on either side of a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints

_MOST_PAIRS = 50_000
_MOST_LAGS = 30
_LEAST_VALUES = 30
_UNKNOWN_SILL = 0.1
"""Fewer values than the least cannot tell the series' variance, which is then taken as at least this."""


class Gaps(NamedTuple):
    """The missing `steps` of a series, each with the nearest known step `before` and `after` it.

    At an end of the series there is a known step on one side only, which then stands for both.
    """

    steps: Ints
    before: Ints
    after: Ints

    @classmethod
    def of(cls, known: Bools) -> "Gaps":
        """Find the gaps of a series in which at least one step is `known`."""
        missing_steps = np.flatnonzero(~known)
        known_steps = np.flatnonzero(known)
        next_known = np.searchsorted(known_steps, missing_steps)
        before = known_steps[np.maximum(next_known - 1, 0)]
        after = known_steps[np.minimum(next_known, len(known_steps) - 1)]
        return cls(missing_steps, before, after)

    @property
    def steps_back(self) -> Ints:
        """How far each missing step is from `before`."""
        return np.abs(self.steps - self.before)

    @property
    def steps_ahead(self) -> Ints:
        """How far each missing step is from `after`."""
        return np.abs(self.after - self.steps)


class Bridged(NamedTuple):
    """The mean and variance at each missing step of a series."""

    mean: Floats
    variance: Floats


def bridge(values: Floats, gaps: Gaps, semivariance: Callable[[Ints], Floats]) -> Bridged:
    """Fill the gaps by ordinary kriging from their two ends, given the semivariance at each lag in steps.

    With the semivariances a and b to the earlier and the later end, and c between the ends, the later end
    has the weight w = 1/2 + (a - b) / 2c. The variance is 2 ((1 - w) a + w b - w (1 - w) c).
    """
    a = semivariance(gaps.steps_back)
    b = semivariance(gaps.steps_ahead)
    c = semivariance(gaps.after - gaps.before)
    w = np.clip(0.5 + np.divide(a - b, 2 * c, out=np.zeros(len(a)), where=c > 0), 0, 1)
    mean = (1 - w) * values[gaps.before] + w * values[gaps.after]
    variance = 2 * ((1 - w) * a + w * b - w * (1 - w) * c)
    return Bridged(mean, np.maximum(variance, 0))


def bridge_to_mean(values: Floats, local_scale: Floats) -> Bridged:
    """Fill the gaps (NaN) in a series by kriging in time, fading to the series' mean in long gaps.

    The series' changes are taken to be proportional to `local_scale`, which has a value for each step. Each
    gap is kriged from its two ends, with the series' own sample variogram. Where the semivariance to the
    nearer end is over half the sill, the series' mean is the better guess, and it gets a growing weight.
    """
    known = np.isfinite(values)
    gaps = Gaps.of(known)
    lags, semivariances = _sample_variogram(values, local_scale)
    sill = semivariances[-1]
    if known.sum() < _LEAST_VALUES:
        sill = max(sill, _UNKNOWN_SILL)

    def semivariance(steps_apart: Ints) -> Floats:
        return np.interp(steps_apart, lags, semivariances, right=sill)

    bridged, variance = bridge(values, gaps, semivariance)
    variance *= ((local_scale[gaps.before] + 2 * local_scale[gaps.steps] + local_scale[gaps.after]) / 4) ** 2
    if sill == 0:
        return Bridged(bridged, variance)
    to_nearer_end = semivariance(np.minimum(gaps.steps_back, gaps.steps_ahead))
    mean_weight = np.maximum(2 * to_nearer_end / sill - 1, 0)
    return Bridged(
        mean=(1 - mean_weight) * bridged + mean_weight * values[known].mean(),
        variance=(1 - mean_weight) * variance + mean_weight * sill * local_scale[gaps.steps] ** 2,
    )


def _sample_variogram(values: Floats, local_scale: Floats) -> tuple[Ints, Floats]:
    """The lags in steps, and the series' sample semivariance at each, starting with 0 at lag 0.

    Each difference is divided by the mean `local_scale` of its two steps. A lag without any pair of values is
    left out. The semivariances are made non-decreasing.
    """
    lags = [0]
    semivariances = [0.0]
    tried_lags = np.unique(np.geomspace(1, len(values) - 1, _MOST_LAGS).round().astype(int))
    stride = len(values) // _MOST_PAIRS + 1
    for lag in tried_lags.tolist():
        later = np.arange(lag, len(values), stride)
        changes = 2 * (values[later] - values[later - lag]) / (local_scale[later] + local_scale[later - lag])
        if np.isfinite(changes).any():
            lags.append(lag)
            semivariances.append(np.nanmean(changes**2) / 2)
    return np.array(lags), np.maximum.accumulate(semivariances)
