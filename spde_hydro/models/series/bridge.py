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
    """The mean and variance in the gaps of a stationary series, whose sd is proportional to its `activity`.

    This is simple kriging from the two ends, with the series' own sample variogram. Far from both ends it
    gives the series' mean.
    """
    known = np.isfinite(values)
    gaps = Gaps.of(known)
    mean = values[known].mean()
    departures = values - mean
    sill = np.mean(departures[known] ** 2) / max(np.mean(activity[known] ** 2), 1e-300)
    lags, semivariances = _sample_variogram(departures, activity)
    if known.sum() < _LEAST_VALUES:
        sill = max(sill, _UNKNOWN_SILL)
    if sill == 0:
        return np.full(len(gaps.steps), mean), np.zeros(len(gaps.steps))

    def correlation(steps_apart: Ints) -> Floats:
        return np.maximum(1 - np.interp(abs(steps_apart), lags, semivariances, right=sill) / sill, 0)

    early = correlation(gaps.steps - gaps.before)
    late = correlation(gaps.after - gaps.steps)
    across = np.minimum(correlation(gaps.after - gaps.before), 1 - 1e-9)
    late_weight = np.clip((late - across * early) / (1 - across**2), 0, 1)
    early_weight = np.maximum(early - across * late_weight, 0)
    estimate = mean + early_weight * departures[gaps.before] + late_weight * departures[gaps.after]
    unexplained = np.maximum(1 - early_weight * early - late_weight * late, 0)
    # Near an end, the activity there matters too.
    activity_between = (
        early * activity[gaps.before] + 2 * activity[gaps.steps] + late * activity[gaps.after]
    ) / (early + 2 + late)
    return estimate, sill * unexplained * activity_between**2


def _sample_variogram(values: Floats, activity: Floats) -> tuple[Ints, Floats]:
    """The lags that have pairs, and the semivariances of the changes over the activity. They never fall."""
    lags = [0]
    semivariances = [0.0]
    for lag in np.unique(np.geomspace(1, max(len(values) // 2, 1), 30).round().astype(int)).tolist():
        later = np.arange(lag, len(values), len(values) // _MOST_PAIRS + 1)
        changes = 2 * (values[later] - values[later - lag]) / (activity[later] + activity[later - lag])
        if np.isfinite(changes).any():
            lags.append(lag)
            semivariances.append(np.nanmean(changes**2) / 2)
    return np.array(lags), np.maximum.accumulate(semivariances)
