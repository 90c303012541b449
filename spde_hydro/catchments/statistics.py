"""The flow statistics that can be mapped."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError

_TITLES = {"mean": "runoff", "max": "highest daily flow", "min7": "lowest 7-day flow"}
"""The statistics other than the quantiles, such as q95."""
_QUANTILE_NAME = re.compile(r"q(?P<percent>\d+(\.\d+)?)")
"""The letter q and a percentage, as in "q95" or "q99.5"."""


def checked_statistic(statistic: str) -> str:
    """The name of a statistic in lower case. An unknown one is refused."""
    name = str(statistic).strip().lower()
    quantile = _QUANTILE_NAME.fullmatch(name)
    is_quantile = quantile is not None and 0 < float(quantile["percent"]) < 100
    if name not in _TITLES and not is_quantile:
        raise InputError(
            f"the statistic must be mean, max, min7, or q and a percentage as in q95, not {statistic!r}"
        )
    return name


def is_low(statistic: str) -> bool:
    """Whether the statistic is a low flow: min7, or a flow that is exceeded at least half the time."""
    return statistic == "min7" or (statistic[0] == "q" and float(statistic[1:]) >= 50)


def title(statistic: str, return_period: float | tuple[float, ...] | None) -> str:
    """A statistic in words, as in "10-, 100-year highest daily flow"."""
    name = _TITLES.get(statistic, f"flow exceeded {statistic[1:]}% of the time")
    if return_period is None:
        return name
    periods = "-, ".join(f"{period:g}" for period in np.atleast_1d(return_period))
    return f"{periods}-year {name}"


def of_days(statistic: str, daily: Floats) -> Floats:
    """Compute a flow statistic for each row of consecutive daily values, which are NaN in gaps.

    "max" is the highest value. "min7" is the lowest mean of seven days in a row, of the weeks without a gap.
    "q95" and the like are the flow that is exceeded on that percentage of the days.
    """
    if statistic == "max":
        return np.fmax.reduce(daily, axis=1)
    if statistic == "min7":
        # A week starts on every day but the last six.
        week_count = daily.shape[1] - 6
        weekly_means = sum(daily[:, day : day + week_count] for day in range(7)) / 7
        return np.fmin.reduce(weekly_means, axis=1)
    return _row_quantiles(daily, 1 - float(statistic[1:]) / 100)


def _row_quantiles(values: Floats, probability: float) -> Floats:
    """The quantile of each row's finite values, interpolated linearly. `np.nanquantile` is far slower."""
    ascending = np.sort(values, axis=1)
    last = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    rank = last * probability
    below = rank.astype(int)
    rows = np.arange(len(values))
    low, high = ascending[rows, below], ascending[rows, np.minimum(below + 1, last)]
    return low + (rank - below) * (high - low)


def checked_periods(return_period: object, statistic: str) -> tuple[float, ...]:
    """One return period or a list of them, as ascending numbers."""
    periods: list = [return_period]
    if isinstance(return_period, Iterable) and not isinstance(return_period, str):
        periods = list(return_period)
    if not periods or not all(isinstance(period, Real) for period in periods):
        raise InputError(f"return_period must be a number of years, or a list of them, not {return_period!r}")
    if statistic == "mean":
        raise InputError("a return period is of a flood or a low flow: give --statistic max, min7 or q95 too")
    for period in periods:
        if not 1 < period < np.inf:
            raise InputError(f"the return period must be over 1 year, not {period}")
    return tuple(sorted(set(map(float, periods))))
