"""Each year's flood or low flow from its whole days, and what may hide the true one."""

from collections.abc import Callable

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.statistics import is_low, of_days
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.spans import RecordSpans

_WHOLE_DAY = 0.75
"""A day counts if this share of it was measured."""
_WEEK = 7
_PARTIAL = "{count} days of which only a part was measured count as gaps, in {names}"


def yearly_statistic(
    spans: RecordSpans, year_index: Ints, statistic: str, name: Callable[[int], str], doubts: list[Doubt]
) -> Floats:
    """Compute a statistic of daily flows, such as `max` or `min7`, for each gauge and year.

    `spans` has one row per day. `year_index` numbers each row's gauge and year, rising from zero without a
    gap, and `name` puts such a number into words. Days of which under three quarters was measured count as
    gaps. Warnings of those, and of extremes next to a gap, are appended to `doubts`.
    """
    first_rows = np.searchsorted(year_index, np.arange(year_index[-1] + 1))
    day_index = (spans.day - spans.day[first_rows][year_index]).view(np.int64)
    is_whole = spans.seen >= _WHOLE_DAY
    daily = np.full((len(first_rows), max(day_index.max() + 1, _WEEK)), np.nan)
    daily[year_index, day_index] = np.where(is_whole, spans.rate, np.nan)
    if not is_whole.all():
        names = list(map(name, np.unique(year_index[~is_whole])))
        doubts.append(Doubt(_PARTIAL, names=names, cases=int((~is_whole).sum())))

    if statistic in ("max", "min7"):
        lengths = np.maximum.reduceat(day_index, first_rows) + 1
        years = _with_extreme_beside_gap(daily, lengths, is_low(statistic))
        if len(years):
            message = (
                f"the most extreme day is beside a gap for {{names}}, so the true {statistic} may be missing"
            )
            doubts.append(Doubt(message, names=list(map(name, years))))
    return of_days(statistic, daily)


def _with_extreme_beside_gap(daily: Floats, lengths: Ints, is_lowest: bool) -> Ints:
    """The rows of `daily` (years, days) whose lowest or highest flow is above zero and beside a gap.

    Only the first `lengths` days of each row belong to its year.
    """
    is_gap = np.isnan(daily) & (np.arange(daily.shape[1]) < lengths[:, None])
    is_beside = np.zeros_like(is_gap)
    is_beside[:, 1:] |= is_gap[:, :-1]
    is_beside[:, :-1] |= is_gap[:, 1:]
    if is_lowest:
        extreme = np.fmin.reduce(daily, axis=1, keepdims=True)
    else:
        extreme = np.fmax.reduce(daily, axis=1, keepdims=True)
    return np.flatnonzero((is_beside & (daily == extreme) & (daily > 0)).any(axis=1))
