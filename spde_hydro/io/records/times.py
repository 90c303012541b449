"""Each row's time as one cell, put together from its parts by a `TimePlan`."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.arrays import Bools
from spde_hydro.io.opening.tables import Batch
from spde_hydro.io.records.calendars import CLOCK_PARTS, SPLIT_YEAR, TimePlan, month_number, part_texts
from spde_hydro.io.text.arrays import Column, Texts, as_objects, joined, looked_up, mapped, matching, repeated
from spde_hydro.io.text.dates import full_year

_DAY_NUMBER = r"\d{1,3}"
"""A day of the year, such as `7` or `366`."""
_FULL_YEAR = r"\d{4}"
"""A year with its century."""
_ENDS_IN_A_TIME = r":\d\d$"
"""A text that ends in minutes or seconds, as `2001-03-09 13:30` does, and so has no zone's name yet."""


def time_cells(plan: TimePlan, batch: Batch, id_column: str | None, value_column: str) -> Column:
    """Assemble each row's time from the columns that hold its parts, into one cell such as `2001-03-09`.

    In a table with a column for each month, day or date, the name of `value_column` supplies that part. The
    result can be read by `parse_times`.
    """
    parts = plan.parts
    if plan.across_part == "date":
        return repeated(plan.across[value_column], len(batch))
    if "date" in parts:
        if parts.keys().isdisjoint(CLOCK_PARTS):
            return batch.columns[parts["date"]]
        dates = pc.replace_substring_regex(batch.texts(parts["date"]), " 00:00:00$", "")
        return _with_clock(plan, batch, dates)

    years = _years(plan, batch)
    months = _month_or_day("month", plan, batch, value_column)
    days = _month_or_day("day", plan, batch, value_column)
    if months is None and days is None and "day of year" not in parts:
        return years
    if months is None:
        return _with_clock(plan, batch, _dates_of_numbered_days(plan, batch, years, id_column))
    year_months = mapped(joined("\t", years, months), partial(_year_month, plan.first_month))
    if days is None:
        return year_months
    is_date = matching(days, r"^\d+$") & as_objects(pc.not_equal(year_months, ""))
    dates = joined("-", year_months, pc.utf8_lpad(days, 2, "0"))
    return _with_clock(plan, batch, pc.if_else(is_date, dates, ""))


def _month_or_day(part: str, plan: TimePlan, batch: Batch, value_column: str) -> Texts | None:
    """Return each row's month or day (`part`) as text; None if the table does not give that part.

    It comes from a column of months or days, or from the name of `value_column` if each has its own column.
    """
    if plan.across_part == part:
        return repeated(plan.across[value_column], len(batch))
    if part in plan.parts:
        return part_texts(batch, plan.parts[part])
    return None


def _years(plan: TimePlan, batch: Batch) -> Texts:
    """Each row's year as it is written, but with its century."""
    if plan.title_year:
        return repeated(plan.title_year, len(batch))
    years = part_texts(batch, plan.parts["year"])

    def with_century(text: str) -> str:
        return str(full_year(int(text), plan.last_year)) if text.isdecimal() else text

    if plan.last_year:
        years = mapped(years, with_century)
    if plan.across_part == "month" and "day" in plan.parts:  # a yearbook names each year once
        years = pc.fill_null_forward(pc.if_else(pc.equal(years, ""), None, years)).fill_null("")
    return years


def _year_month(first_month: int, year_and_month: str) -> str:
    """Convert a year and a month, joined by a tab, to a calendar month such as `2001-03`.

    If `first_month` is above 1, the year is a water year that is named for its end, so the months from
    `first_month` on lie in the calendar year before. A year such as 2000/01 counts as 2001. The result is
    empty if the month is not one, as in a row of totals.
    """
    year, _, name = year_and_month.partition("\t")
    month = month_number(name)
    if np.isnan(month):
        return ""
    split = re.match(SPLIT_YEAR, year)
    if split:
        year = str(int(split[1]) + 1)
    if year.isdecimal() and 1 < first_month <= month:
        year = str(int(year) - 1)
    return f"{year}-{month:02}"


def _dates_of_numbered_days(plan: TimePlan, batch: Batch, years: Texts, id_column: str | None) -> Texts:
    """Convert years, and days that are numbered from 1 to 366, to ISO dates.

    If the years are water years, a column `day` counts from the water year's start, while a column `day of
    year` counts from 1 January. An impossible day gives a text such as `2001 day 400`, which fails to parse
    later and so appears in the message.
    """
    part = "day of year" if "day of year" in plan.parts else "day"
    days = part_texts(batch, plan.parts[part])
    day_numbers = looked_up(days, lambda text: int(text) if re.fullmatch(_DAY_NUMBER, text) else 0, int)
    year_numbers = looked_up(years, lambda text: int(text) if re.fullmatch(_FULL_YEAR, text) else 0, int)

    # NumPy counts months from January 1970, and a number added to a month counts months too.
    january = (12 * (year_numbers - 1970)).astype("datetime64[M]")
    counted_from = january
    if plan.first_month > 1:
        year_start = january - (13 - plan.first_month)
        if part == "day":
            counted_from = year_start
        else:
            days_before_start = year_start.astype("datetime64[D]") - year_start.astype("datetime64[Y]")
            start_number = days_before_start.astype(int) + 1
            # In a leap year, the first day's number is also the last's.
            is_last_day = (day_numbers == start_number) & _repeats_a_time(plan, batch, id_column)
            is_before_january = (day_numbers >= start_number) & ~is_last_day
            counted_from = np.where(is_before_january, january - 12, january)

    dates = counted_from.astype("datetime64[D]") + (day_numbers - 1)
    is_date = (day_numbers > 0) & (year_numbers > 0) & (dates < counted_from + 12)
    return pc.if_else(is_date, pa.array(dates).cast(pa.string()), joined(" day ", years, days))


def _repeats_a_time(plan: TimePlan, batch: Batch, id_column: str | None) -> Bools:
    """Whether each row has the same id and the same parts of a time as an earlier row."""
    keys = {column: as_objects(batch.texts(column)) for column in (*plan.parts.values(), id_column) if column}
    return pd.DataFrame(keys).duplicated().to_numpy()


def _with_clock(plan: TimePlan, batch: Batch, dates: Texts) -> Texts:
    """The dates followed by the time of the day and its zone, as far as the table has columns for those."""
    parts = plan.parts
    if "clock" in parts:
        dates = joined(" ", dates, batch.texts(parts["clock"]))
    elif "hour" in parts and not matching(dates, ":").any():
        hours = part_texts(batch, parts["hour"])
        minutes = pc.utf8_lpad(part_texts(batch, parts["minute"]), 2, "0") if "minute" in parts else "00"
        clocks = pc.if_else(matching(hours, ":"), hours, joined(":", hours, minutes))
        dates = joined(" ", dates, clocks)
    if "zone" in parts:
        zones = batch.texts(parts["zone"])
        # A region, such as America/Denver, states no one offset.
        takes_zone = matching(dates, _ENDS_IN_A_TIME) & ~matching(zones, "/")
        dates = pc.if_else(takes_zone, joined(" ", dates, zones), dates)
    return dates
