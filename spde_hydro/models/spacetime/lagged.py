"""Sums of squared differences between series with gaps, for each pair of gauges and each lag."""

from typing import NamedTuple

import numpy as np
from numba import njit

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.parallel import run_tasks

_TASK_STEPS = 32_768
_CACHED_STEPS = 1024
LONGEST_LAG_HOURS = 1000


class LaggedSums(NamedTuple):
    """Of (q_first(t + lag) - q_second(t))² where both are known; each has shape (pairs, lags)."""

    squares: Floats
    counts: Floats


def default_lags(hydrographs: Hydrographs) -> Ints:
    """In steps: 0, then about six a decade up to 1000 hours, or to a quarter of a shorter record."""
    longest = max(min(max(LONGEST_LAG_HOURS / hydrographs.step_hours, 8), len(hydrographs.times) / 4), 1)
    lags = np.geomspace(1, longest, int(6 * np.log10(longest)) + 1)
    return np.unique(np.append(0, lags.round())).astype(np.int64)


def lagged_sums(hydrographs: Hydrographs, first: Ints, second: Ints, lags: Ints) -> LaggedSums:
    """For the specific discharge of rows `first` and `second`, at `lags` in steps that are not negative."""
    shared = hydrographs.discharge_m3s, hydrographs.areas_km2, first, second, lags
    starts = range(0, len(hydrographs.times), _TASK_STEPS)
    total = np.zeros((2, len(first), len(lags)))
    for part in run_tasks(_stretch, shared, starts, "Sample variograms"):
        total += part
    return LaggedSums(*total)


def _stretch(shared: tuple[Floats, Floats, Ints, Ints, Ints], start: int) -> Floats:
    discharge, areas, first, second, lags = shared
    length = min(_TASK_STEPS, discharge.shape[1] - start)
    part = discharge[:, start : start + length + lags.max()]
    # Single precision doubles the speed. Its sums are short, so they lose about 1e-6.
    specific = np.full((len(areas), length + lags.max()), np.nan, dtype=np.float32)
    np.divide(part, areas[:, None], out=specific[:, : part.shape[1]], casting="same_kind")
    return _sums(
        np.nan_to_num(specific), np.isfinite(specific).astype(np.float32), length, first, second, lags
    )


@njit(cache=True, nogil=True, fastmath=True)
def _sums(values: Floats, known: Floats, length: int, first: Ints, second: Ints, lags: Ints) -> Floats:
    """`values` must reach the longest lag past `length`. A mask, unlike NaN, lets the sums vectorise."""
    sums = np.zeros((2, len(first), len(lags)))
    for start in range(0, length, _CACHED_STEPS):
        end = min(start + _CACHED_STEPS, length)
        for pair in range(len(first)):
            a, has_a = values[second[pair]][start:end], known[second[pair]][start:end]
            row, has_row = values[first[pair]], known[first[pair]]
            for column in range(len(lags)):
                b, has_b = row[start + lags[column] :], has_row[start + lags[column] :]
                squares, count = np.float32(0), np.float32(0)
                for t in range(len(a)):
                    both = has_a[t] * has_b[t]
                    squares += both * (a[t] - b[t]) * (a[t] - b[t])
                    count += both
                sums[0, pair, column] += squares
                sums[1, pair, column] += count
    return sums
