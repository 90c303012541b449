"""Gaps in a record: the neighbours' kriged hydrograph, tied to the record at both ends of each gap.

The record is regressed on that hydrograph in square roots. What is left is kriged in time, with its own
sample variogram.
"""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.series.bridge import Gaps, bridge_to_mean
from spde_hydro.models.series.flows import Bounded, Flows, duration_curves

_TINY = 1e-300


class Filled(NamedTuple):
    """A gauge's specific discharge at each time. A recorded value has no variance."""

    mean: Floats
    variance: Floats

    @classmethod
    def of_complete(cls, record: Floats) -> "Filled":
        return cls(record, np.zeros(len(record)))

    def flows(self, level: float) -> Flows:
        sd = np.sqrt(self.variance)[None]
        series = Bounded.normal(self.mean[None], sd, level)
        return Flows(series, sd, Bounded(*map(duration_curves, series)))


def fill_gaps(hydrographs: Hydrographs, gauge: int, kriged: Floats) -> Filled:
    """For a gauge that has gaps, given the specific discharge that the other gauges give it."""
    record = hydrographs.specific[gauge]
    known = np.isfinite(record)
    mean = record.copy()
    variance = np.zeros(len(record))
    gaps = Gaps.of(known)
    y = np.sqrt(record)
    x = np.sqrt(kriged)
    slope = _slope(y, x, gaps)
    # Errors grow with the flow, so they are taken relative to it.
    activity = x + 0.1 * x.mean() + _TINY
    residual, spread = bridge_to_mean(y - slope * x, activity)
    # Where no gauge has a value, the kriged hydrograph is itself only a bridge.
    is_outage = hydrographs.known.sum(axis=0) == 0
    if is_outage.any():
        _, of_kriged = bridge_to_mean(np.where(is_outage, np.nan, x), activity)
        spread[is_outage[gaps.steps]] += slope**2 * of_kriged
    root = np.maximum(residual + slope * x[gaps.steps], 0)
    mean[gaps.steps] = np.where(root > 0, root**2 + spread, 0)
    variance[gaps.steps] = 4 * root**2 * spread + 2 * spread**2
    return Filled(mean, variance)


def _slope(y: Floats, x: Floats, gaps: Gaps) -> float:
    """Of the changes over the gaps' length, since the level comes from their ends.

    It is drawn towards the ratio of the means. The lag is at most half the record's length.
    """
    known = np.isfinite(y)
    reach = np.maximum(abs(gaps.after - gaps.steps), abs(gaps.steps - gaps.before))
    lag = max(min(int(np.median(reach)), known.sum() // 2), 1)
    dy = y[lag:] - y[:-lag]
    dx = (x[lag:] - x[:-lag])[np.isfinite(dy)]
    dy = dy[np.isfinite(dy)]
    ratio = y[known].mean() / max(x[known].mean(), _TINY) if x[known].any() else 1.0
    prior_weight = 10 * np.var(x) + _TINY
    return max((dy @ dx + prior_weight * ratio) / (dx @ dx + prior_weight), 0)
