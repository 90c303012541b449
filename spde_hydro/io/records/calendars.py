"""The plan for a table's times: the columns that give them or their parts, and what those parts mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, warn
from spde_hydro.io.opening.tables import UNNAMED, Batch, Table
from spde_hydro.io.records.rows import is_first_of_run
from spde_hydro.io.text.arrays import Texts, distinct, looked_up, mapped, matching
from spde_hydro.io.text.dates import last_year_of, month_of
from spde_hydro.io.text.names import (
    DATE_WORDS,
    DAY_WORDS,
    MONTH_WORDS,
    WATER_YEAR_WORDS,
    YEAR_WORDS,
    word,
    words,
)

_NAMES_OF_PARTS = {
    "date": DATE_WORDS,
    "year": YEAR_WORDS,
    "month": MONTH_WORDS,
    "day": DAY_WORDS,
    "day of year": ("doy", "dayofyear", "yday", "jday", "julianday"),
    "hour": ("hour", "hh", "stunde"),
    "minute": ("minute", "mi"),
    "clock": ("time", "hhmm", "uhrzeit", "zeit", "heure"),
    "zone": ("tzcd", "tz", "timezone"),
}
CLOCK_PARTS = ("clock", "hour", "minute", "zone")
SPLIT_YEAR = r"^(\d{4})[-/–](?:\d\d){1,2}$"
_LONGEST_MONTHS = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]


@dataclass(frozen=True)
class TimePlan:
    """How the time of each value is put together, from its row's cells and from its column's name."""

    parts: Mapping[str, str]
    """The column of each part of a time that the rows give."""
    across_part: str = ""
    """`month`, `day` or `date`, if each column of values is for one of those."""
    across: Mapping[str, str] = field(default_factory=dict)
    """The month, day or date that each such column is for."""
    title_year: str = ""
    """The year of a table that has no column for it."""
    last_year: int = 0
    """The latest that a year of two digits may stand for; zero if such years stay as they are."""
    first_month: int = 1
    """The months from this one on lie in the calendar year before the one that is written, unless it is 1."""


def part_texts(batch: Batch, column: str) -> Texts:
    """A column of years, months or days, without what a spreadsheet adds: 2,001 and 2001.0 are 2001."""
    return mapped(batch.texts(column), lambda text: re.sub(r"(?<=^\d)\W(?=\d{3}$)|[.,]0*$", "", text))


def month_number(text: str) -> float:
    """The month that a number or a name stands for; NaN if the text is neither."""
    if text.isdecimal():
        return int(text)
    month = month_of(text)
    return np.nan if month is None else month


def time_columns(table: Table) -> dict[str, str]:
    """The column that is named for each part of a time."""
    if table.stated.date:
        return {"date": table.stated.date}
    parts = {}
    for part, names in _NAMES_OF_PARTS.items():
        column = table.find(names)
        if column is not None:
            parts[part] = column
    if word(parts.get("month")) == "mm" and word(parts.get("year")) not in ("yyyy", "yy"):
        del parts["month"]  # it is a depth
    if parts.get("clock") == parts.get("date"):
        parts.pop("clock", None)
    if parts or any(re.search(r"\d{4}", column) for column in table.columns):
        return parts
    # Nothing has a usual name, and no column is named by its year: try less usual ones.
    for column in table.columns:
        if re.match(r"((start|begin|obs[a-z]*|peak) ?)?date(time)?\b", words(column)):
            return {"date": column}
    if UNNAMED in table.columns and matching(table.sample.texts(UNNAMED), r"^(1[89]|2[01])\d\d$").all():
        return {"year": UNNAMED}
    return {}


def plan_down_rows(table: Table, parts: Mapping[str, str], id_column: str | None) -> TimePlan | None:
    """The plan for a table whose rows each have one time; None if they have none."""
    if _has_dates(table, parts, id_column):
        return TimePlan(_only(parts, "date", *CLOCK_PARTS))
    months_have_years = "month" in parts and "year" in parts and _has_years(table, parts["month"])
    if "year" not in parts or months_have_years:
        # A column called month or day then holds whole dates, such as 2001-03.
        column = parts.get("month") or parts.get("day")
        return None if column is None else TimePlan({"date": column})

    if "month" in parts:
        if "day" in parts:
            plan = TimePlan(_only(parts, "year", "month", "day", *CLOCK_PARTS))
        else:
            plan = TimePlan(_only(parts, "year", "month"))
        return _with_water_years(table, plan, _first_month_of_rows(table, plan, id_column))
    day_part = "day of year" if "day of year" in parts else "day"
    if day_part in parts and (_numbers(table, parts[day_part]) > 31).any():
        first_month = table.spelling.year_start if word(parts["year"]) in WATER_YEAR_WORDS else 1
        plan = TimePlan(_only(parts, "year", day_part, *CLOCK_PARTS), first_month=first_month)
        return _with_centuries(table, plan)
    return _with_centuries(table, TimePlan(_only(parts, "year")))


def _only(parts: Mapping[str, str], *wanted: str) -> dict[str, str]:
    """The columns of the `wanted` parts of a time, as far as there are any."""
    return {part: column for part, column in parts.items() if part in wanted}


def _has_years(table: Table, column: str) -> bool:
    return bool(matching(table.sample.texts(column), r"\d{4}").any())


def plan_across_columns(
    table: Table, parts: Mapping[str, str], id_column: str | None, others: Sequence[str]
) -> TimePlan | None:
    """The plan for a table whose `others` have a column for each month, or each day of a month; or None."""
    if _has_dates(table, parts, id_column):
        return None
    if "month" in parts:
        if "year" not in parts or "day" in parts:
            return None
        days = _numbered(others, 28, 31)
        if not days or (id_column is None and not _are_days(table, parts["month"], days)):
            return None
        across = {column: str(day) for column, day in days.items()}
        return TimePlan(_only(parts, "year", "month"), "day", across)

    months = _named_months(others)
    if not months and (id_column is not None or "day" in parts):  # elsewhere 1 to 12 are gauges
        months = _numbered(others, 12, 12)
    row_parts = _only(parts, "year", "day")
    if not months or not row_parts:
        return None
    return TimePlan(row_parts, "month", {column: str(month) for column, month in months.items()})


def _named_months(columns: Sequence[str]) -> dict[str, int]:
    """The month of each column that is named for one, in words or Roman numerals; empty if too few are."""
    in_numerals = {column: _ROMAN.index(word(column)) + 1 for column in columns if word(column) in _ROMAN}
    if len(in_numerals) >= 12:
        return in_numerals
    months = {}
    for column in columns:
        first_word = re.split(r"[\s_(\[]", column)[0]
        month = month_of(first_word)
        if month is not None:
            months[column] = month
    is_whole_year = len(months) >= 12
    is_season = len(months) >= 3 and len(columns) <= len(months) + 2
    return months if is_whole_year or is_season else {}


def with_meaning_of_years(table: Table, plan: TimePlan) -> TimePlan:
    """Complete a plan across columns with its years: from the title, in full, or as water years."""
    if "year" not in plan.parts:
        title = table.preamble or Path(table.name).stem
        years = set(re.findall(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", title))
        if len(years) != 1:
            raise InputError(f"{table.name} has days and months, but no one year: add a column year")
        plan = replace(plan, title_year=years.pop())
    months = np.array([int(month) for month in plan.across.values()])
    steps = np.diff(months)
    runs_through_december = plan.across_part == "month" and (steps % 12 == 1).all() and (steps < 0).any()
    seen_start = int(months[0]) if runs_through_december else None
    return _with_water_years(table, plan, seen_start)


def _has_dates(table: Table, parts: Mapping[str, str], id_column: str | None) -> bool:
    """Whether a column of dates gives the rows' times.

    Beside a column of years it need not: it may be empty, have only times of the day, or date each year's
    extreme.
    """
    if "date" not in parts:
        return False
    if "year" not in parts:
        return True
    dates = table.sample.texts(parts["date"])
    if matching(dates, "^(NA)?$").all() or matching(dates[:20], r"^\d\d?:[\d:]+$").all():
        return False
    if "month" in parts:
        return True
    gauge_years = pd.DataFrame(
        {column: table.texts(column) for column in (parts["year"], id_column) if column}
    )
    return bool(gauge_years.duplicated().any())


def _numbers(table: Table, column: str) -> Floats:
    """The sample's whole numbers in a column; NaN for other cells."""
    return looked_up(
        part_texts(table.sample, column), lambda text: int(text) if text.isdecimal() else np.nan, float
    )


def _are_days(table: Table, month_column: str, numbered: Mapping[str, int]) -> bool:
    """Whether columns numbered from 1 are the days of each row's month, and not gauges.

    Days are enough for the longest month, and the last of them has no value in shorter months.
    """
    months = pd.Series(looked_up(part_texts(table.sample, month_column), month_number, float))
    lengths = months.map(dict(enumerate(_LONGEST_MONTHS, 1))).to_numpy()
    if (lengths > max(len(numbered), 29)).any():
        return False
    last_column = max(numbered, key=lambda column: numbered[column])
    has_last_value = matching(table.sample.texts(last_column), "^[0.,]*[1-9]")
    return not has_last_value[lengths < len(numbered)].any()


def _numbered(columns: Sequence[str], least: int, most: int) -> dict[str, int]:
    """The numbers of columns such as 1 ... 31 or FLOW1 ... FLOW31, if `least` to `most` form such a run."""
    runs: dict[str, dict[str, int]] = {}
    for column in columns:
        match = re.fullmatch(r"(\D*)(\d\d?)", word(column.removesuffix(".0")))
        if match:
            prefix, number = match.groups()
            runs.setdefault(prefix, {})[column] = int(number)
    for prefix, run in runs.items():
        is_whole = least <= len(run) <= most and sorted(run.values()) == list(range(1, len(run) + 1))
        if is_whole and not re.search("sym|flag|qual", prefix):
            return run
    return {}


def _first_month_of_rows(table: Table, plan: TimePlan, id_column: str | None) -> int | None:
    """The month with which the years start, if the rows pass from December to January within a year."""
    months = looked_up(part_texts(table.sample, plan.parts["month"]), month_number, float)
    steps = np.diff(months, prepend=np.nan)
    are_in_order = (steps % 12 <= 1).mean() >= 0.8
    follows_december = steps == -11
    if not are_in_order or not follows_december.any():
        return None
    years = table.texts(plan.parts["year"])
    starts_year = is_first_of_run(years)
    if starts_year[follows_december].any():
        return None
    if id_column is not None and is_first_of_run(table.texts(id_column))[follows_december].any():
        return None
    # A year's first row shows the start if the month before it is there, or if the table starts with it.
    is_at_the_top = np.logical_and.accumulate(starts_year)
    starts = months[starts_year & ((steps == 1) | is_at_the_top) & ~np.isnan(months)]
    if len(starts) == 0 or starts[-1] <= 1:
        return None
    return int(starts[-1])


def _with_centuries(table: Table, plan: TimePlan) -> TimePlan:
    """The plan with the `last_year` that two-digit years may stand for, if the table has such years."""
    column = plan.parts.get("year")
    if column is None or matching(part_texts(table.sample, column), r"^\d{3}").any():
        return plan
    years: set[str] = set()
    for batch in table.batches():
        years.update(distinct(part_texts(batch, column)))
    short = [text for text in years if re.fullmatch(r"\d\d?", text)]
    # Years that stand alone and count from 1 are a simulation's, and stay as they are.
    stand_alone = len(plan.parts) == 1 and not plan.across
    are_counted = stand_alone and "1" in short and "99" not in short
    if not short or are_counted:
        return plan
    return replace(plan, last_year=last_year_of(map(int, short), table.name))


def _with_water_years(table: Table, plan: TimePlan, seen_start: int | None) -> TimePlan:
    """The plan with its centuries, and with the `first_month` of its years if those are water years.

    They are known by their column's name, by labels such as 2001/02, or by a `seen_start`: the first month
    that the order of the rows or columns shows. Unless both a name and a start do, `--year-start` is needed.
    """
    plan = _with_centuries(table, plan)
    year = plan.parts.get("year")
    is_named = year is not None and (
        word(year) in WATER_YEAR_WORDS or matching(table.sample.texts(year), SPLIT_YEAR).any()
    )
    if not is_named and not seen_start:
        return plan
    year_start = table.spelling.year_start
    if year_start == 1 and not (is_named and seen_start):
        raise InputError(
            f"{table.name} has the months of water years, so some belong to the calendar year before: give "
            f"their first month, as in --year-start {seen_start or 10}"
        )
    if not is_named:
        warn(
            f"{table.name}: its years run from month {seen_start}, "
            "and are taken to be named for the year of their end"
        )
    return replace(plan, first_month=seen_start or year_start)
