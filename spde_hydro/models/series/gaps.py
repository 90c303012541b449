"""Gaps in a record: the neighbours' kriged hydrograph, tied to the record at both ends of each gap.

The record is regressed on that hydrograph in square roots. What is left is kriged in time, with its own
sample variogram.
"""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.models.series.bridge import Gaps, bridge_to_mean
from spde_hydro.models.series.flows import Bounded, Flows, duration_curves

_TINY = 1e-300


def completed(record: Floats, kriged: Floats | None, level: float) -> Flows:
    """One gauge's flows: its record with the gaps filled. Without gaps, it needs no `kriged` hydrograph."""
    mean = record
    variance: Floats = np.zeros(len(record))
    if kriged is not None:
        mean, variance = fill_gaps(record, kriged)
    sd = np.sqrt(variance)[None]
    series = Bounded.normal(mean[None], sd, level)
    return Flows(series, sd, Bounded(*map(duration_curves, series)))


def fill_gaps(record: Floats, kriged: Floats) -> tuple[Floats, Floats]:
    """The mean and variance at each time; a known value stays, with no variance."""
    known = np.isfinite(record)
    mean = record.copy()
    variance = np.zeros(len(record))
    gaps = Gaps.of(known)
    if not len(gaps.steps):
        return mean, variance
    y = np.sqrt(record)
    x = np.sqrt(kriged)
    slope = _slope(y, x, gaps)
    # Errors grow with the flow, so they are taken relative to it.
    activity = x + 0.1 * x.mean() + _TINY
    residual, spread = bridge_to_mean(y - slope * x, activity)
    root = np.maximum(residual + slope * x[gaps.steps], 0)
    mean[gaps.steps] = np.where(root > 0, root**2 + spread, 0)
    variance[gaps.steps] = 4 * root**2 * spread + 2 * spread**2
    return mean, variance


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
