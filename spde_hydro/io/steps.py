"""How long each value of a record lasts, and on which clock."""

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, warn

YEAR, MONTH = 365.0, 30.0
"""The durations that stand for a calendar year and a calendar month."""
_LONGEST = 16
_DAY = pd.Timedelta(days=1)


def durations(rows: pd.DataFrame, resolution: str, are_totals: bool) -> Floats:
    """In days, for rows in the order of id and time.

    A reading lasts halfway to its neighbours, and a value of several days until the next. A gap is missing
    if it is over a day and a half, and over one and a half of the usual steps in that year. Totals
    hold nothing of a gap, however short.
    """
    if resolution != "day":
        return np.full(len(rows), YEAR if resolution == "year" else MONTH)
    gauge = pd.factorize(rows["id"])[0]
    year, local = (
        gauge * 10_000 + rows["clock"].dt.year.to_numpy(),
        rows["clock"].groupby(gauge).diff() / _DAY,
    )
    # Days count by the calendar, and hours across a change of clocks.
    before = local.where(local > 0.9, (local - rows["offset"].diff().fillna(0) / 86_400).clip(lower=0))
    after, gaps = before.shift(-1), before.where(before > 0)
    shortest = gaps.groupby(gauge).transform("min")
    by_year = np.fmin(gaps, gaps.shift(-1)).groupby(year)
    usual = by_year.transform("median").fillna(1)
    usual = usual.where((usual < 1.5) | ((usual < _LONGEST) & (by_year.transform("min") > usual / 2)), 1)
    longest = usual.clip(lower=1)
    if are_totals and (usual < 1).any():
        near = gaps.groupby(gauge).transform(lambda own: own.rolling(9, 1, center=True).median())
        longest = usual = usual.mask((usual < 1) & (near < 1), near)
    before, after = (own.where(own <= 1.5 * longest) for own in (before, after))
    days = ((before.fillna(after) + after.fillna(before)) / 2).fillna(usual).clip(lower=1e-9)
    monthly = (shortest > 27) | ((by_year.transform("min") > 27) & (by_year.transform("size") >= 6))
    return np.select([shortest > 360, monthly, usual >= 1.5], [YEAR, MONTH, after.fillna(usual)], days)


def step_name(days: Floats) -> str:
    usual = float(np.median(days))
    if usual in (YEAR, MONTH, 1):
        name = {YEAR: "a year", MONTH: "a month", 1: "a day"}[usual]
    else:
        name = (
            f"{usual:.3g} days"
            if usual > 1
            else f"{24 * usual:.3g} h"
            if usual > 0.04
            else f"{1440 * usual:.3g} min"
        )
    return name if (abs(days / usual - 1) < 0.01).mean() > 0.99 else f"irregular, mostly {name}"


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {name!r}: give one such as Europe/Paris or UTC") from None


def on_local_clock(rows: pd.DataFrame, timezone: str | None, name: str) -> pd.DataFrame:
    """Times that state their zone, in the river's. Without that, UTC shows it for days, months and years."""
    stated, clock = rows["offset"].notna(), rows["clock"]
    if timezone is not None:
        utc = clock - pd.to_timedelta(rows["offset"].fillna(0), "s")
        local = utc.dt.tz_localize("UTC").dt.tz_convert(time_zone(timezone)).dt.tz_localize(None)
        # A date at midnight UTC is that date anywhere.
        stated &= (clock != clock.dt.normalize()).groupby(rows["id"].to_numpy()).transform("any")
        return rows.assign(
            clock=local.where(stated, clock),
            offset=(local - utc).dt.total_seconds().where(stated, rows["offset"]),
        )
    if not (rows["offset"] == 0).any():
        return rows
    day, gauge = clock.dt.normalize(), rows["id"].to_numpy()
    hours = (clock - day) / pd.Timedelta(hours=1)
    earliest = np.where(clock.dt.is_month_end.groupby(gauge).transform("all"), 10, 13)
    late = (rows["offset"] == 0) & (hours >= earliest) & (hours <= 23) & (hours % 0.25 == 0)
    is_alone = ~rows.assign(day=day).drop_duplicates(["id", "clock"]).duplicated(["id", "day"]).any()
    if not (is_alone and (late := late.groupby(gauge).transform("all")).any()):
        return rows
    first = clock[late].iloc[0]
    warn(
        f"{name}: times such as {first:%Y-%m-%d %H:%M} UTC are taken for midnight in the river's time zone, "
        f"so that is {first + _DAY:%Y-%m-%d}. --timezone settles it, as in Europe/Oslo or UTC"
    )
    return rows.assign(
        clock=(day + _DAY).where(late, clock), offset=(3600 * (24 - hours)).where(late, rows["offset"])
    )
