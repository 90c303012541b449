"""Each row's time as one cell, put together from its parts by a `TimePlan`."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.io.opening.tables import Batch
from spde_hydro.io.records.calendars import CLOCK_PARTS, SPLIT_YEAR, TimePlan, month_number, part_texts
from spde_hydro.io.text.arrays import Column, Texts, as_objects, joined, looked_up, mapped, matching, repeated
from spde_hydro.io.text.dates import full_year


def time_cells(plan: TimePlan, batch: Batch, ids: str | None, value_column: str) -> Column:
    """For the values of one column."""
    parts = plan.parts
    if plan.across_part == "date":
        return repeated(plan.across[value_column], len(batch))
    if "date" in parts:
        if parts.keys().isdisjoint(CLOCK_PARTS):
            return batch.columns[parts["date"]]
        dates = pc.replace_substring_regex(batch.texts(parts["date"]), " 00:00:00$", "")
        return _with_clock(plan, batch, dates)

    def part(name: str) -> Texts | None:
        if plan.across_part == name:
            return repeated(plan.across[value_column], len(batch))
        return part_texts(batch, parts[name]) if name in parts else None

    years, months, days = _years(plan, batch), part("month"), part("day")
    if months is None and days is None and "day of year" not in parts:
        return years
    if months is None:
        return _with_clock(plan, batch, _numbered_days(plan, batch, years, ids))
    year_months = mapped(joined("\t", years, months), partial(_year_month, plan.first_month))
    if days is None:
        return year_months
    is_date = matching(days, r"^\d+$") & as_objects(pc.not_equal(year_months, ""))
    dates = joined("-", year_months, pc.utf8_lpad(days, 2, "0"))
    return _with_clock(plan, batch, pc.if_else(is_date, dates, ""))


def _years(plan: TimePlan, batch: Batch) -> Texts:
    if plan.title_year:
        return repeated(plan.title_year, len(batch))
    years = part_texts(batch, plan.parts["year"])
    if plan.last_year:
        years = mapped(
            years, lambda text: str(full_year(int(text), plan.last_year)) if text.isdecimal() else text
        )
    if plan.across_part == "month" and "day" in plan.parts:  # a yearbook names each year once
        years = pc.fill_null_forward(pc.if_else(pc.equal(years, ""), None, years)).fill_null("")
    return years


def _year_month(first_month: int, year_and_month: str) -> str:
    """As in 2001-03; empty if there is no month, as in a row of totals."""
    year, _, name = year_and_month.partition("\t")
    month = month_number(name)
    if np.isnan(month):
        return ""
    if split := re.match(SPLIT_YEAR, year):
        year = str(int(split[1]) + 1)
    if year.isdecimal() and 1 < first_month <= month:
        year = str(int(year) - 1)
    return f"{year}-{month:02}"


def _numbered_days(plan: TimePlan, batch: Batch, years: Texts, ids: str | None) -> Texts:
    """What is no day of its year stays as a text that is no date."""
    part = "day of year" if "day of year" in plan.parts else "day"
    texts = part_texts(batch, plan.parts[part])
    numbers = looked_up(texts, lambda text: int(text) if re.fullmatch(r"\d{1,3}", text) else 0, int)
    year_numbers = looked_up(years, lambda text: int(text) if re.fullmatch(r"\d{4}", text) else 0, int)
    first = (12 * (year_numbers - 1970)).astype("datetime64[M]")
    if plan.first_month > 1:
        begins = first - (13 - plan.first_month)
        if part == "day":
            first = begins
        else:
            begins_on = (begins.astype("datetime64[D]") - begins.astype("datetime64[Y]")).astype(int) + 1
            # In a leap year, the first day's number is also the last's.
            keys = {
                column: as_objects(batch.texts(column)) for column in (*plan.parts.values(), ids) if column
            }
            is_second = pd.DataFrame(keys).duplicated().to_numpy()
            first = np.where(numbers >= begins_on + is_second, first - 12, first)
    dates = first.astype("datetime64[D]") + (numbers - 1)
    is_date = (numbers > 0) & (year_numbers > 0) & (dates < first + 12)
    return pc.if_else(is_date, pa.array(dates).cast(pa.string()), joined(" day ", years, texts))


def _with_clock(plan: TimePlan, batch: Batch, dates: Texts) -> Texts:
    parts = plan.parts
    if "clock" in parts:
        dates = joined(" ", dates, batch.texts(parts["clock"]))
    elif "hour" in parts and not matching(dates, ":").any():
        hours = part_texts(batch, parts["hour"])
        minutes = pc.utf8_lpad(part_texts(batch, parts["minute"]), 2, "0") if "minute" in parts else "00"
        dates = joined(" ", dates, pc.if_else(matching(hours, ":"), hours, joined(":", hours, minutes)))
    if "zone" in parts:
        zones = batch.texts(parts["zone"])
        is_offset = matching(dates, r":\d\d$") & ~matching(zones, "/")
        dates = pc.if_else(is_offset, joined(" ", dates, zones), dates)
    return dates
