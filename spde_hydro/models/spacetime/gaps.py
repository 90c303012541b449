"""Gaps in a record: the neighbours' kriged hydrograph, tied to the record at both ends of each gap.

The record is regressed on that hydrograph in square roots. What is left is kriged in time, with its own
sample variogram.
"""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.models.spacetime.bridge import Gaps, bridge

_MOST_PAIRS = 50_000


def fill_gaps(record: Floats, kriged: Floats) -> tuple[Floats, Floats]:
    """The mean and variance at each time; a known value stays, with no variance."""
    known, mean, variance = np.isfinite(record), record.copy(), np.zeros(len(record))
    gaps = Gaps.of(known)
    if not len(gaps.steps):
        return mean, variance
    y, x = np.sqrt(record), np.sqrt(kriged)
    # The slope that fits changes over the gaps' length, since the level comes from their ends.
    lag = int(np.median(np.maximum(abs(gaps.after - gaps.steps), abs(gaps.steps - gaps.before))))
    dy, dx = y[lag:] - y[:-lag], x[lag:] - x[:-lag]
    dy, dx = dy[np.isfinite(dy)], dx[np.isfinite(dy)]
    prior = 10 * np.var(x) + 1e-300
    slope = max((dy @ dx + prior * y[known].mean() / max(x[known].mean(), 1e-300)) / (dx @ dx + prior), 0)
    residual = y - slope * x

    # Errors grow with the flow, so the variogram is that of the changes relative to it.
    activity = x + 0.1 * x.mean() + 1e-300
    lags = np.unique(np.append(0, np.geomspace(1, len(y) - 1, 30).round())).astype(np.int64)
    gamma = np.zeros(len(lags))
    for k, step in enumerate(lags[1:], 1):
        later = np.arange(step, len(y), len(y) // _MOST_PAIRS + 1)
        change = 2 * (residual[later] - residual[later - step]) / (activity[later] + activity[later - step])
        gamma[k] = np.nanmean(change**2) / 2 if np.isfinite(change).any() else gamma[k - 1] or 0.1
    gamma = np.maximum.accumulate(gamma)
    level, spread = bridge(residual, gaps, lambda lag: np.interp(lag, lags, gamma))
    root = np.maximum(level + slope * x[gaps.steps], 0)
    spread = spread * ((activity[gaps.before] + 2 * activity[gaps.steps] + activity[gaps.after]) / 4) ** 2
    mean[gaps.steps], variance[gaps.steps] = root**2 + spread, 4 * root**2 * spread + 2 * spread**2
    return mean, variance
