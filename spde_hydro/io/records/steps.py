"""How long each value of a record lasts, and on which clock."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.rows import Rows, Source, is_first_of_run, starts_of_runs
from spde_hydro.io.text.clocks import DAY_SECONDS, time_zone

YEAR = 365.0
"""The duration that stands for a calendar year, of whatever length."""
MONTH = 30.0
"""The duration that stands for a calendar month, of whatever length."""
SEVERAL_DAYS = 1.5
"""The duration that parts daily and finer values from coarser ones."""
NEARLY_A_YEAR = 360
NEARLY_A_MONTH = 27
_LONGEST_STEP = 16
"""Values so many days apart or more, unless they are monthly or yearly, are single days."""
_BRIDGED = 0.25
"""A gap of up to this share of a day hides nothing."""
_MIDNIGHT = (
    "{files}: times such as {names} UTC are taken for midnight in the river's time zone, "
    "which begins the next day. --timezone settles it, as in Europe/Oslo or UTC"
)
_GAP_IN_STEPS = 1.5
"""Values that are more than so many steps apart are taken to have missing values between them."""
_FEWEST_MONTHS = 6
"""One year of a finer record counts as monthly only if it has at least so many values."""


def _gaps(rows: Rows) -> Floats:
    """The days from the row before to each row; NaN at a gauge's first."""
    seconds: Ints = rows.clock.view(np.int64)
    gaps = np.diff(seconds, prepend=0) / DAY_SECONDS
    gaps[is_first_of_run(rows.gauge)] = np.nan
    return gaps


def _of_next_row(values: Floats) -> Floats:
    return np.append(values[1:], np.nan)


def durations(rows: Rows, source: Source) -> Floats:
    """How many days each value lasts, or `MONTH` or `YEAR`. The rows are in the order of gauge and time."""
    if source.is_yearly:
        return np.full(len(rows), YEAR)
    if source.resolution == "month":
        return np.full(len(rows), MONTH)
    gaps = _gaps(rows)
    days = np.ones(len(rows))
    is_not_daily = np.isin(rows.gauge, _gauges_not_daily(rows, gaps))
    if is_not_daily.any():
        days[is_not_daily] = _durations_at_any_steps(
            rows.take(is_not_daily), gaps[is_not_daily], source.unit.is_total
        )
    return days


def _gauges_not_daily(rows: Rows, gaps: Floats) -> Ints:
    """Return the codes of the gauges whose records are not plainly daily.

    `gaps` are the days since each row's previous one. A record is not plainly daily if some gap is zero or
    has a fraction of a day, or if some calendar year has no value that is one day from its neighbour.
    """
    has_fraction = (gaps % 1 > 0) | (gaps == 0)
    has_neighbour = (gaps == 1) | (_of_next_row(gaps) == 1)
    gauges = rows.gauge[has_fraction]
    if not has_neighbour.all():
        year_starts = starts_of_runs(rows.gauge, rows.clock.astype("datetime64[Y]"))
        has_days_in_a_row = np.logical_or.reduceat(has_neighbour, year_starts)
        gauges = np.append(gauges, rows.gauge[year_starts[~has_days_in_a_row]])
    return gauges[starts_of_runs(gauges)]


def _durations_at_any_steps(rows: Rows, clock_gaps: Floats, are_totals: bool) -> Floats:
    """Work out how many days each value stands for, in records whose time step may vary.

    `clock_gaps` are the days since the gauge's previous row. Yearly and monthly records get `YEAR` and
    `MONTH`. With regular steps of several days, a value lasts until the next one. Otherwise it lasts from
    halfway to the previous value until halfway to the next.

    A gap is taken to hold missing values, and is not shared between its neighbours, if it exceeds both a day
    and a half and 1.5 times that year's usual step. For totals at steps under a day (`are_totals`), 1.5 times
    the nearby step is enough, since a total covers only its own step.
    """
    before = pd.Series(_elapsed(rows, clock_gaps))
    after = before.shift(-1)
    gaps = before.where(before > 0)

    gauge_year = is_first_of_run(rows.gauge, rows.clock.astype("datetime64[Y]")).cumsum()
    nearest_by_year = np.fmin(gaps, gaps.shift(-1)).groupby(gauge_year)
    shortest_in_year = nearest_by_year.transform("min")
    usual_step = nearest_by_year.transform("median").fillna(1)
    # Values days apart are the means of those days only if they are regular. Otherwise each is one day's.
    is_regular = (usual_step < _LONGEST_STEP) & (shortest_in_year > usual_step / 2)
    usual_step = usual_step.where((usual_step < SEVERAL_DAYS) | is_regular, 1)

    longest_step = usual_step.clip(lower=1)
    if are_totals and (usual_step < 1).any():
        # A logger's step may change within a year.
        nearby_step = gaps.groupby(rows.gauge).transform(_rolling_median)
        usual_step = usual_step.mask((usual_step < 1) & (nearby_step < 1), nearby_step)
        longest_step = usual_step

    before = before.where(before <= _GAP_IN_STEPS * longest_step)
    after = after.where(after <= _GAP_IN_STEPS * longest_step)
    halfway = ((before.fillna(after) + after.fillna(before)) / 2).fillna(usual_step).clip(lower=1e-9)
    until_next = after.fillna(usual_step)

    shortest = gaps.groupby(rows.gauge).transform("min")
    is_yearly = shortest > NEARLY_A_YEAR
    is_in_monthly_year = (shortest_in_year > NEARLY_A_MONTH) & (
        nearest_by_year.transform("size") >= _FEWEST_MONTHS
    )
    is_monthly = (shortest > NEARLY_A_MONTH) | is_in_monthly_year
    return np.select([is_yearly, is_monthly, usual_step >= SEVERAL_DAYS], [YEAR, MONTH, until_next], halfway)


def _elapsed(rows: Rows, clock_gaps: Floats) -> Floats:
    """Correct the days between rows (`clock_gaps`) for changes in the offset from UTC, as in summer time.

    Gaps of about a day or more are left as they are, so that a calendar day of 23 or 25 hours counts as one.
    """
    change_of_clocks = np.nan_to_num(np.diff(rows.offset, prepend=np.nan)) / DAY_SECONDS
    return np.where(clock_gaps > 0.9, clock_gaps, np.maximum(clock_gaps - change_of_clocks, 0))


def _rolling_median(gaps: pd.Series) -> pd.Series:
    return gaps.rolling(9, min_periods=1, center=True).median()


def seen_durations(rows: Rows, days: Floats) -> Floats:
    """Return how much of each value's duration (`days`) was really measured, in days.

    A value's duration includes half of the gap on each side. A gap of over six hours and over three times the
    gap on the other side counts as an outage, and is replaced by that shorter gap.
    """
    before = _gaps(rows)
    after = _of_next_row(before)
    step = np.fmin(before, after)
    longest = np.fmax(_BRIDGED, 3 * step)
    seen = (np.where(before <= longest, before, step) + np.where(after <= longest, after, step)) / 2
    return np.fmin(seen, days)


def step_name(days: Floats) -> str:
    """Words for the time step of values with these durations, such as `a day` or `irregular, mostly 1 h`."""
    usual = float(np.median(days))
    if usual == YEAR:
        name = "a year"
    elif usual == MONTH:
        name = "a month"
    elif usual == 1:
        name = "a day"
    elif usual > 1:
        name = f"{usual:.3g} days"
    elif usual > 0.04:  # just under an hour
        name = f"{24 * usual:.3g} h"
    else:
        name = f"{24 * 60 * usual:.3g} min"
    is_within_a_percent = abs(days / usual - 1) < 0.01
    is_regular = is_within_a_percent.mean() > 0.99
    return name if is_regular else f"irregular, mostly {name}"


def on_local_clock(rows: Rows, timezone: str | None, file: str, doubts: list[Doubt]) -> Rows:
    """Convert the times that state an offset from UTC to local time in the river's `timezone`.

    Without a `timezone`, only daily times in UTC that look like local midnights, such as 23:00, are moved. A
    warning of that is appended to `doubts`.
    """
    states_zone = ~np.isnan(rows.offset)
    if timezone is not None and states_zone.any():
        utc = rows.clock - np.nan_to_num(rows.offset).astype("timedelta64[s]")
        zoned = pd.DatetimeIndex(utc, tz="UTC").tz_convert(time_zone(timezone))
        local = zoned.tz_localize(None).to_numpy("datetime64[s]")
        # A record with nothing but midnights has dates, which are the same anywhere.
        is_moved = states_zone & _in_any_row_of_gauge(rows, rows.clock != rows.clock.astype("datetime64[D]"))
        offset = np.where(is_moved, (local - utc).astype(float), rows.offset)
        return replace(rows, clock=np.where(is_moved, local, rows.clock), offset=offset)
    if (rows.offset == 0).any():
        return _with_late_utc_as_midnight(rows, file, doubts)
    return rows


def _in_any_row_of_gauge(rows: Rows, condition: Bools) -> Bools:
    """For each row, whether the condition holds in any row of the same gauge."""
    return np.bincount(rows.gauge, condition)[rows.gauge] > 0


def _with_late_utc_as_midnight(rows: Rows, file: str, doubts: list[Doubt]) -> Rows:
    """Move daily times such as 23:00 UTC to the next midnight, which they are east of Greenwich.

    A gauge's times are moved only if all of them are in UTC and late in the day. Nothing is moved if any
    gauge has two times on one day. A warning of the move is appended to `doubts`.
    """
    day = rows.clock.astype("datetime64[D]")
    hours = (rows.clock - day) / np.timedelta64(1, "h")
    is_month_end = (day + 1).astype("datetime64[M]") != day.astype("datetime64[M]")
    # 10:00 to 13:00 UTC is midnight in the far east, but is more likely a reading around noon. It is taken
    # for midnight only if it is always on a month's last day, as monthly values dated the 1st would be.
    earliest_hour = np.where(_in_any_row_of_gauge(rows, ~is_month_end), 13, 10)
    is_on_a_quarter_hour = hours % 0.25 == 0  # as the offsets of all time zones are
    is_late = (rows.offset == 0) & (hours >= earliest_hour) & (hours <= 23) & is_on_a_quarter_hour
    is_always_late = ~_in_any_row_of_gauge(rows, ~is_late)
    if not is_always_late.any():
        return rows
    times = pd.DataFrame({"gauge": rows.gauge, "clock": rows.clock, "day": day}).drop_duplicates()
    if times.duplicated(["gauge", "day"]).any():
        return rows
    example = pd.Timestamp(rows.clock[is_always_late][0])
    doubts.append(Doubt(_MIDNIGHT, file=file, names=[f"{example:%Y-%m-%d %H:%M}"]))
    return replace(
        rows,
        clock=np.where(is_always_late, (day + 1).astype(rows.clock.dtype), rows.clock),
        offset=np.where(is_always_late, 3600 * (24 - hours), rows.offset),
    )
