"""Kriging in time alone, from the known values on either side of a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints

_MOST_PAIRS = 50_000
_LEAST_VALUES = 30
_UNKNOWN_SILL = 0.1
"""Fewer values than the least cannot tell the series' variance, which is then taken as at least this."""


class Gaps(NamedTuple):
    """For each missing step, the nearest known ones. At an end of the record, both are the same."""

    steps: Ints
    before: Ints
    after: Ints

    @classmethod
    def of(cls, known: Bools) -> "Gaps":
        """At least one step must be known."""
        steps, anchors = np.flatnonzero(~known), np.flatnonzero(known)
        place = np.searchsorted(anchors, steps)
        return cls(steps, anchors[np.maximum(place - 1, 0)], anchors[np.minimum(place, len(anchors) - 1)])


def bridge(values: Floats, gaps: Gaps, semivariance: Callable[[Ints], Floats]) -> tuple[Floats, Floats]:
    """The mean and variance at `gaps.steps`, by ordinary kriging from the two ends."""
    a, b = semivariance(np.abs(gaps.steps - gaps.before)), semivariance(np.abs(gaps.after - gaps.steps))
    across = semivariance(gaps.after - gaps.before)
    late = np.clip(0.5 + np.divide(a - b, 2 * across, out=np.zeros(len(a)), where=across > 0), 0, 1)
    variance = 2 * ((1 - late) * a + late * b - late * (1 - late) * across)
    return (1 - late) * values[gaps.before] + late * values[gaps.after], np.maximum(variance, 0)


def bridge_to_mean(values: Floats, activity: Floats) -> tuple[Floats, Floats]:
    """The mean and variance in the gaps of a series whose changes are proportional to its `activity`.

    It is bridged by its own sample variogram. Where the nearer end is so far that the semivariance is over
    half its sill, the series' mean is the better guess, and the bridge fades into that.
    """
    known = np.isfinite(values)
    gaps = Gaps.of(known)
    lags, semivariances = _sample_variogram(values, activity)
    sill = semivariances[-1]
    if known.sum() < _LEAST_VALUES:
        sill = max(sill, _UNKNOWN_SILL)

    def semivariance(steps_apart: Ints) -> Floats:
        return np.interp(steps_apart, lags, semivariances, right=sill)

    bridged, variance = bridge(values, gaps, semivariance)
    variance *= ((activity[gaps.before] + 2 * activity[gaps.steps] + activity[gaps.after]) / 4) ** 2
    nearer = np.minimum(abs(gaps.steps - gaps.before), abs(gaps.after - gaps.steps))
    faded = np.maximum(2 * semivariance(nearer) / (sill or 1.0) - 1, 0)
    return (
        (1 - faded) * bridged + faded * values[known].mean(),
        (1 - faded) * variance + faded * sill * activity[gaps.steps] ** 2,
    )


def _sample_variogram(values: Floats, activity: Floats) -> tuple[Ints, Floats]:
    """The lags that have pairs, and the semivariances of the changes over the activity. They never fall."""
    lags = [0]
    semivariances = [0.0]
    for lag in np.unique(np.geomspace(1, len(values) - 1, 30).round().astype(int)).tolist():
        later = np.arange(lag, len(values), len(values) // _MOST_PAIRS + 1)
        changes = 2 * (values[later] - values[later - lag]) / (activity[later] + activity[later - lag])
        if np.isfinite(changes).any():
            lags.append(lag)
            semivariances.append(np.nanmean(changes**2) / 2)
    return np.array(lags), np.maximum.accumulate(semivariances)
