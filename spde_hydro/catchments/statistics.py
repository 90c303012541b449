"""The flow statistics that can be mapped."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError


def checked(statistic: str) -> str:
    name = str(statistic).strip().lower()
    share = re.fullmatch(r"q(\d+(\.\d+)?)", name)
    if name not in ("mean", "max", "min7") and not (share and 0 < float(share[1]) < 100):
        raise InputError(
            f"the statistic must be mean, max, min7, or q and a percentage as in q95, not {statistic!r}"
        )
    return name


def is_low(statistic: str) -> bool:
    return statistic == "min7" or (statistic[0] == "q" and float(statistic[1:]) >= 50)


def title(statistic: str, return_period: float | tuple[float, ...] | None) -> str:
    names = {"mean": "runoff", "max": "highest daily flow", "min7": "lowest 7-day flow"}
    name = names.get(statistic, f"flow exceeded {statistic[1:]}% of the time")
    if return_period is None:
        return name
    periods = "-, ".join(f"{period:g}" for period in np.atleast_1d(return_period))
    return f"{periods}-year {name}"


def of_days(statistic: str, daily: Floats) -> Floats:
    """For each row of consecutive days, which are NaN in gaps. A week with a gap is passed over."""
    if statistic == "max":
        return np.fmax.reduce(daily, axis=1)
    if statistic == "min7":
        weeks = sum(daily[:, day : daily.shape[1] - 6 + day] for day in range(7)) / 7
        return np.fmin.reduce(weeks, axis=1)
    ascending = np.sort(daily, axis=1)
    last = np.maximum(np.isfinite(daily).sum(axis=1) - 1, 0)
    rank = last * (1 - float(statistic[1:]) / 100)
    below = rank.astype(int)
    rows = np.arange(len(daily))
    low, high = ascending[rows, below], ascending[rows, np.minimum(below + 1, last)]
    return low + (rank - below) * (high - low)


def checked_periods(return_period: Any, statistic: str) -> tuple[float, ...]:
    """One return period or a list of them, as ascending numbers."""
    is_list = isinstance(return_period, Iterable) and not isinstance(return_period, str)
    periods = list(return_period) if is_list else [return_period]
    if not periods or not all(isinstance(period, Real) for period in periods):
        raise InputError(f"return_period must be a number of years, or a list of them, not {return_period!r}")
    if statistic == "mean":
        raise InputError("a return period is of a flood or a low flow: give --statistic max, min7 or q95 too")
    for period in periods:
        if not 1 < period < np.inf:
            raise InputError(f"the return period must be over 1 year, not {period}")
    return tuple(sorted(set(map(float, periods))))
