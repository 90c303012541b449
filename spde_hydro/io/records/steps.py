"""How long each value of a record lasts, and on which clock."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.rows import Rows, Source, is_first_of_run, starts_of_runs
from spde_hydro.io.text.clocks import DAY_SECONDS, time_zone

YEAR, MONTH = 365.0, 30.0
"""The durations that stand for a calendar year and a calendar month."""
_LONGEST = 16
_BRIDGED = 0.25
"""A gap of up to this share of a day hides nothing."""
_MIDNIGHT = (
    "{files}: times such as {names} UTC are taken for midnight in the river's time zone, "
    "which begins the next "
    "day. --timezone settles it, as in Europe/Oslo or UTC"
)


def _gaps(rows: Rows) -> Floats:
    """In days, from each row to the one before it; NaN at a gauge's first."""
    seconds: Ints = rows.clock.view(np.int64)
    gaps = np.diff(seconds, prepend=0) / DAY_SECONDS
    gaps[is_first_of_run(rows.gauge)] = np.nan
    return gaps


def _shifted_back(values: Floats) -> Floats:
    return np.append(values[1:], np.nan)


def durations(rows: Rows, source: Source) -> Floats:
    """In days, for rows in the order of gauge and time."""
    if source.is_yearly or source.resolution == "month":
        return np.full(len(rows), YEAR if source.is_yearly else MONTH)
    gaps = _gaps(rows)
    days = np.ones(len(rows))
    is_odd = np.isin(rows.gauge, _not_daily(rows, gaps))
    if is_odd.any():
        days[is_odd] = _of_any_steps(rows.take(is_odd), gaps[is_odd], source.unit.is_total)
    return days


def _not_daily(rows: Rows, gaps: Floats) -> np.ndarray:
    """The gauges with a step that is no whole number of days, or a year without two days in a row."""
    has_fraction = (gaps % 1 > 0) | (gaps == 0)
    has_neighbour = (gaps == 1) | (_shifted_back(gaps) == 1)
    odd = rows.gauge[has_fraction]
    if not has_neighbour.all():
        years = starts_of_runs(rows.gauge, rows.clock.astype("datetime64[Y]"))
        odd = np.append(odd, rows.gauge[years[~np.logical_or.reduceat(has_neighbour, years)]])
    return odd[starts_of_runs(odd)]


def _of_any_steps(rows: Rows, local_gaps: Floats, are_totals: bool) -> Floats:
    """A reading lasts halfway to its neighbours, and a value of several days until the next.

    A gap is missing if it is over a day and a half, and over one and a half of the usual steps in that year.
    Totals hold nothing of a gap, however short.
    """
    gauge = rows.gauge
    year = is_first_of_run(gauge, rows.clock.astype("datetime64[Y]")).cumsum()
    # Days count by the calendar, and hours across a change of clocks.
    change_of_clocks = np.nan_to_num(np.diff(rows.offset, prepend=np.nan)) / DAY_SECONDS
    before = pd.Series(np.where(local_gaps > 0.9, local_gaps, np.maximum(local_gaps - change_of_clocks, 0)))
    after = before.shift(-1)
    gaps = before.where(before > 0)

    nearest = np.fmin(gaps, gaps.shift(-1)).groupby(year)
    shortest_in_year = nearest.transform("min")
    usual = nearest.transform("median").fillna(1)
    usual = usual.where((usual < 1.5) | ((usual < _LONGEST) & (shortest_in_year > usual / 2)), 1)
    longest = usual.clip(lower=1)
    if are_totals and (usual < 1).any():
        nearby = gaps.groupby(gauge).transform(lambda of_gauge: of_gauge.rolling(9, 1, center=True).median())
        usual = usual.mask((usual < 1) & (nearby < 1), nearby)
        longest = usual

    before = before.where(before <= 1.5 * longest)
    after = after.where(after <= 1.5 * longest)
    halfway = ((before.fillna(after) + after.fillna(before)) / 2).fillna(usual).clip(lower=1e-9)
    shortest = gaps.groupby(gauge).transform("min")
    is_monthly = (shortest > 27) | ((shortest_in_year > 27) & (nearest.transform("size") >= 6))
    return np.select([shortest > 360, is_monthly, usual >= 1.5], [YEAR, MONTH, after.fillna(usual)], halfway)


def seen_durations(rows: Rows, days: Floats) -> Floats:
    """The part of each reading's duration that is no long gap among short steps."""
    before = _gaps(rows)
    after = _shifted_back(before)
    step = np.fmin(before, after)
    longest = np.fmax(_BRIDGED, 3 * step)
    seen = (np.where(before <= longest, before, step) + np.where(after <= longest, after, step)) / 2
    return np.fmin(seen, days)


def step_name(days: Floats) -> str:
    usual = float(np.median(days))
    if usual in (YEAR, MONTH, 1):
        name = {YEAR: "a year", MONTH: "a month", 1: "a day"}[usual]
    elif usual > 1:
        name = f"{usual:.3g} days"
    elif usual > 0.04:
        name = f"{24 * usual:.3g} h"
    else:
        name = f"{1440 * usual:.3g} min"
    return name if (abs(days / usual - 1) < 0.01).mean() > 0.99 else f"irregular, mostly {name}"


def on_local_clock(rows: Rows, timezone: str | None, file: str, doubts: list[Doubt]) -> Rows:
    """Times that state their zone, in the river's. Without that, UTC shows it for days, months and years."""
    is_stated = ~np.isnan(rows.offset)
    if timezone is not None and is_stated.any():
        utc = rows.clock - np.nan_to_num(rows.offset).astype("timedelta64[s]")
        zoned = pd.DatetimeIndex(utc, tz="UTC").tz_convert(time_zone(timezone))
        local = zoned.tz_localize(None).to_numpy("datetime64[s]")
        # A date at midnight UTC is that date anywhere.
        is_stated &= _in_any_row(rows, rows.clock != rows.clock.astype("datetime64[D]"))
        offset = np.where(is_stated, (local - utc).astype(float), rows.offset)
        return replace(rows, clock=np.where(is_stated, local, rows.clock), offset=offset)
    if (rows.offset == 0).any():
        return _from_late_utc(rows, file, doubts)
    return rows


def _in_any_row(rows: Rows, is_so: np.ndarray) -> np.ndarray:
    """Whether it is so in any row of the same gauge."""
    return np.bincount(rows.gauge, is_so)[rows.gauge] > 0


def _from_late_utc(rows: Rows, file: str, doubts: list[Doubt]) -> Rows:
    """One value a day, always late in the day in UTC, is at local midnight."""
    day = rows.clock.astype("datetime64[D]")
    hours = (rows.clock - day) / np.timedelta64(1, "h")
    is_month_end = (day + 1).astype("datetime64[M]") != day.astype("datetime64[M]")
    earliest = np.where(_in_any_row(rows, ~is_month_end), 13, 10)
    is_late = (rows.offset == 0) & (hours >= earliest) & (hours <= 23) & (hours % 0.25 == 0)
    is_late = ~_in_any_row(rows, ~is_late)
    if not is_late.any():
        return rows
    times = pd.DataFrame({"gauge": rows.gauge, "clock": rows.clock, "day": day}).drop_duplicates()
    if times.duplicated(["gauge", "day"]).any():
        return rows
    doubts.append(Doubt(_MIDNIGHT, file, [f"{pd.Timestamp(rows.clock[is_late][0]):%Y-%m-%d %H:%M}"]))
    return replace(
        rows,
        clock=np.where(is_late, (day + 1).astype(rows.clock.dtype), rows.clock),
        offset=np.where(is_late, 3600 * (24 - hours), rows.offset),
    )
