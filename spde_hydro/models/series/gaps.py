"""Gaps in a record: the neighbours' kriged hydrograph, tied to the record at both ends of each gap.

The record is regressed on that hydrograph in square roots. What is left is kriged in time, with its own
sample variogram.
"""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.estimate import map_arrays
from spde_hydro.models.series.bridge import Gaps, bridge_to_mean
from spde_hydro.models.series.flows import Bounded, Flows, duration_curves

_TINY = 1e-300


class Filled(NamedTuple):
    """A gauge's specific discharge at each time. A recorded value has no variance."""

    mean: Floats
    variance: Floats

    @classmethod
    def of_complete(cls, record: Floats) -> "Filled":
        """Take a record without gaps as it is."""
        return cls(record, np.zeros(len(record)))

    def flows(self, level: float) -> Flows:
        """The record as the `Flows` of one target, with normal intervals of the probability `level`.

        The bounds of the duration curve are the duration curves of the lower and of the upper hydrograph.
        """
        sd = np.sqrt(self.variance)[None]
        series = Bounded.normal(self.mean[None], sd, level)
        return Flows(series, sd, duration=map_arrays(duration_curves, series))


def fill_gaps(hydrographs: Hydrographs, gauge: int, kriged: Floats) -> Filled:
    """Fill the gaps in a gauge's record from `kriged`, its specific discharge as other gauges predict it.

    The work is in square roots of the flow. The record is regressed on the kriged series, and the residuals
    are kriged in time across each gap.
    """
    record = hydrographs.specific[gauge]
    gaps = Gaps.of(np.isfinite(record))
    record_roots = np.sqrt(record)
    kriged_roots = np.sqrt(kriged)
    slope = _slope(record_roots, kriged_roots, gaps)
    # Errors grow with the flow, so they are taken relative to it.
    # A tenth of the mean is added, so that the scale does not vanish at low flows.
    local_scale = kriged_roots + 0.1 * kriged_roots.mean() + _TINY
    residuals, root_variance = bridge_to_mean(record_roots - slope * kriged_roots, local_scale)
    # Where no gauge has a value, the kriged series was itself interpolated in time, which adds variance.
    is_outage = hydrographs.known.sum(axis=0) == 0
    if is_outage.any():
        outages = bridge_to_mean(np.where(is_outage, np.nan, kriged_roots), local_scale)
        root_variance[is_outage[gaps.steps]] += slope**2 * outages.variance
    roots = np.maximum(residuals + slope * kriged_roots[gaps.steps], 0)

    # These are the mean and variance of the square of a normal variable. A dry step keeps a mean of zero.
    mean = record.copy()
    mean[gaps.steps] = np.where(roots > 0, roots**2 + root_variance, 0)
    variance = np.zeros(len(record))
    variance[gaps.steps] = 4 * roots**2 * root_variance + 2 * root_variance**2
    return Filled(mean, variance)


def _slope(y: Floats, x: Floats, gaps: Gaps) -> float:
    """The regression slope of the record y, which has `gaps`, on the complete series x; at least zero.

    The values at a gap's ends already fix the intercept, so the slope is fitted to differences dy and dx.
    Their lag is that of a typical gap, or half the record if that is less. The slope is (Σ dy dx + p r) / (Σ
    dx² + p), where the weight p = 10 var(x) shrinks it towards r, the ratio of the means of y and x.
    """
    known = np.isfinite(y)
    reach = np.maximum(gaps.steps_ahead, gaps.steps_back)
    lag = max(min(int(np.median(reach)), known.sum() // 2), 1)
    dy = y[lag:] - y[:-lag]
    dx = (x[lag:] - x[:-lag])[np.isfinite(dy)]
    dy = dy[np.isfinite(dy)]
    ratio = y[known].mean() / max(x[known].mean(), _TINY) if x[known].any() else 1.0
    prior_weight = 10 * np.var(x) + _TINY
    return max((dy @ dx + prior_weight * ratio) / (dx @ dx + prior_weight), 0)
