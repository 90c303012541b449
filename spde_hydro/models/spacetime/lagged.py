"""Sums of squared differences between series with gaps, for each pair of gauges and each lag."""

from typing import NamedTuple

import numpy as np
from numba import njit

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.parallel import run_tasks

_TASK_STEPS = 32_768
_CACHED_STEPS = 1024
_LONGEST_LAG_HOURS = 1000
_LEAST_LONGEST_LAG = 8
"""In steps, for records whose steps are so long that few of them fit into those hours."""
_LAGS_A_DECADE = 6


class LaggedSums(NamedTuple):
    """The sums of (q_first(t + lag) - q_second(t))² where both are known, and their counts: (pairs, lags)."""

    squares: Floats
    counts: Floats


class _LaggedJob(NamedTuple):
    """What the tasks of `lagged_sums` share."""

    discharge_m3s: Floats
    areas_km2: Floats
    first: Ints
    second: Ints
    lags: Ints


def default_lags(hydrographs: Hydrographs) -> Ints:
    """The sample variogram's lags in steps: 0, and then about six for each factor of ten.

    The longest is 1000 hours or eight steps, whichever is more, but at most a quarter of the period.
    """
    wanted = max(_LONGEST_LAG_HOURS / hydrographs.step_hours, _LEAST_LONGEST_LAG)
    longest = max(min(wanted, len(hydrographs.times) / 4), 1)
    lags = np.geomspace(1, longest, int(_LAGS_A_DECADE * np.log10(longest)) + 1)
    return np.unique(np.append(0, lags.round())).astype(np.int64)


def lagged_sums(hydrographs: Hydrographs, first: Ints, second: Ints, lags: Ints) -> LaggedSums:
    """Sum the squared differences in specific discharge between the gauges `first` and `second`.

    The first is `lags` steps later than the second. No lag may be negative.
    """
    job = _LaggedJob(hydrographs.discharge_m3s, hydrographs.areas_km2, first, second, lags)
    starts = range(0, len(hydrographs.times), _TASK_STEPS)
    totals = np.zeros((2, len(first), len(lags)))
    for sums in run_tasks(_sums_of_stretch, job, starts, "Sample variograms"):
        totals += sums
    return LaggedSums(*totals)


def _sums_of_stretch(job: _LaggedJob, start: int) -> Floats:
    """Sum the squared lagged differences over one task's time steps, which begin at `start`.

    The result (2, pairs, lags) holds the sums, and then the numbers of differences in them.
    """
    length = min(_TASK_STEPS, job.discharge_m3s.shape[1] - start)
    padded_length = length + job.lags.max()
    discharge = job.discharge_m3s[:, start : start + padded_length]
    # Single precision doubles the speed. Its sums are short, so they lose about 1e-6.
    specific = np.full((len(discharge), padded_length), np.nan, dtype=np.float32)
    np.divide(discharge, job.areas_km2[:, None], out=specific[:, : discharge.shape[1]], casting="same_kind")
    known = np.isfinite(specific).astype(np.float32)
    return _sums(np.nan_to_num(specific), known, length, job.first, job.second, job.lags)


@njit(cache=True, nogil=True, fastmath=True)
def _sums(values: Floats, known: Floats, length: int, first: Ints, second: Ints, lags: Ints) -> Floats:
    """The sums of squared differences and their counts (2, pairs, lags), over the first `length` steps.

    `values` must reach the longest lag past `length`. `known` is 1 or 0: a mask, unlike NaN, lets the sums
    vectorise.
    """
    sums = np.zeros((2, len(first), len(lags)))
    for start in range(0, length, _CACHED_STEPS):
        end = min(start + _CACHED_STEPS, length)
        for pair in range(len(first)):
            earlier = values[second[pair]][start:end]
            earlier_known = known[second[pair]][start:end]
            first_values = values[first[pair]]
            first_known = known[first[pair]]
            for column in range(len(lags)):
                later = first_values[start + lags[column] :]
                later_known = first_known[start + lags[column] :]
                squares = np.float32(0)
                count = np.float32(0)
                for t in range(len(earlier)):
                    both_known = earlier_known[t] * later_known[t]
                    squares += both_known * (earlier[t] - later[t]) * (earlier[t] - later[t])
                    count += both_known
                sums[0, pair, column] += squares
                sums[1, pair, column] += count
    return sums
