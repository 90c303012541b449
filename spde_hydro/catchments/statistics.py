"""The flow statistics that can be mapped, and their values for a return period."""

import re

import numpy as np
from scipy.special import gamma

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError

SHORTEST = 5
"""Years, for a return period."""
_SHAPE_YEARS = 40
"""A record's own shape counts against Gumbel's as its years against these."""
_RESAMPLES = 300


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


def title(statistic: str, return_period: float | None) -> str:
    names = {"mean": "runoff", "max": "highest daily flow", "min7": "lowest 7-day flow"}
    name = names.get(statistic, f"flow exceeded {statistic[1:]}% of the time")
    return name if return_period is None else f"{return_period:g}-year {name}"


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


def return_levels(values: Floats, statistic: str, period: float) -> tuple[Floats, Floats]:
    """Each row's value that is passed once in `period` years, and its sampling variance; NaN if it is short.

    Floods are GEV and low flows Weibull, by L-moments. The variance is that of records drawn from the fit.
    """
    if statistic == "mean":
        raise InputError("a return period is of a flood or a low flow: give --statistic max, min7 or q95 too")
    if not 1 < period < np.inf:
        raise InputError(f"the return period must be over 1 year, not {period}")
    quantile, probability = (_weibull, 1 / period) if is_low(statistic) else (_gev, 1 - 1 / period)
    found = np.full((2, len(values)), np.nan)
    for row, record in enumerate(values):
        if len(record := np.sort(record[np.isfinite(record)])[None]) and record.size >= SHORTEST:
            drawn = quantile(record, np.sort(np.random.default_rng(0).random((_RESAMPLES, record.size))))
            found[:, row] = quantile(record, probability).item(), quantile(drawn, probability).var()
    return found[0].clip(0), found[1]


def _l_moments(ordered: Floats, used: np.ndarray) -> tuple[Floats, Floats, Floats]:
    """The first three, of the values that are `used` in each ascending row."""
    rank, count = used.cumsum(axis=1) - 1, used.sum(axis=1, keepdims=True)
    first = rank / (count - 1).clip(1)
    b0, b1, b2 = (
        (ordered * used * weights).sum(axis=1, keepdims=True) / count.clip(1)
        for weights in (1, first, first * (rank - 1) / (count - 2).clip(1))
    )
    return b0, (2 * b1 - b0).clip(0), 6 * b2 - 6 * b1 + b0


def _gev(ordered: Floats, probability: Floats | float) -> Floats:
    mean, spread, third = _l_moments(ordered, np.ones(ordered.shape, bool))
    c = 2 / (3 + (third / spread.clip(1e-100)).clip(-0.5, 0.8)) - np.log(2) / np.log(3)
    k = (7.859 * c + 2.9554 * c**2) * ordered.shape[1] / (ordered.shape[1] + _SHAPE_YEARS)
    k = np.where(abs(k) < 1e-6, 1e-6, k)
    return mean + spread * (1 - (-np.log(probability)) ** k / gamma(1 + k)) / (1 - 2**-k)


def _weibull(ordered: Floats, probability: Floats | float) -> Floats:
    """Of the years with flow, beside the share that is dry."""
    mean, spread, _ = _l_moments(ordered, ordered > 0)
    power = -np.log2(1 - (spread / mean.clip(1e-100)).clip(0, 0.9))
    flowing = (ordered > 0).mean(axis=1, keepdims=True)
    above = (1 - probability) / flowing.clip(1e-100)
    return np.where(above < 1, mean / gamma(1 + power) * (-np.log(above.clip(None, 1))) ** power, 0)
