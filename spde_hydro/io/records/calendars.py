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
    name_key,
    spaced_words,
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
_SPREADSHEET_MARKS = r"(?<=^\d)\W(?=\d{3}$)|[.,]0*$"
"""What a spreadsheet may add to a whole number: the comma of `2,001`, or the `.0` of `2001.0`."""
_FOUR_DIGITS = r"\d{4}"
"""Four digits in a row, which may be a year."""
_RARER_DATE_NAME = r"((start|begin|obs[a-z]*|peak) ?)?date(time)?\b"
"""The start of a column's name such as `start date`, `peak datetime` or `date of reading`."""
_ONLY_A_YEAR = r"^(1[89]|2[01])\d\d$"
"""A cell that is a year from 1800 to 2199."""
_YEAR_IN_TITLE = r"(?<!\d)(?:1[89]|20)\d\d(?!\d)"
"""A year from 1800 to 2099 that is no part of a longer number, as in `flows_1987`."""
_ONLY_A_TIME_OF_DAY = r"^\d\d?:[\d:]+$"
"""A cell such as `9:30` or `09:30:00`."""
_NUMBERED_NAME = r"(\D*)(\d\d?)"
"""A prefix and a number of one or two digits, as in `flow31`."""
_WORD_END = r"[\s_(\[]"
"""A space, an underscore or an opening bracket, which ends the `Jan` of `Jan_mm` or `Jan (mm)`."""
_LEAST_SHARE_IN_ORDER = 0.8
"""Rows count as in order if this share of them have the previous row's month or the next one."""
_THREE_DIGITS_OR_MORE = r"^\d{3}"
"""The start of a year that is written with its century."""


@dataclass(frozen=True)
class TimePlan:
    """How the time of each value is put together, from its row's cells and from its column's name.

    A part of a time is its `date`, `year`, `month`, `day`, `hour` and so on. Usually the rows give all the
    parts. In a table that runs "across", such as one with the columns Jan to Dec, each column gives one.
    """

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
    """Read a column of years, months or days as text, undoing a spreadsheet's 2,001 or 2001.0 for 2001."""
    return mapped(batch.texts(column), lambda text: re.sub(_SPREADSHEET_MARKS, "", text))


def month_number(text: str) -> float:
    """The month that a number or a name stands for; NaN if the text is neither."""
    if text.isdecimal():
        return int(text)
    month = month_of(text)
    return np.nan if month is None else month


def time_columns(table: Table) -> dict[str, str]:
    """Find the columns that give the time, by their names.

    Returns a mapping from each part of a time that was found (`date`, `year`, `month`, `hour` ...) to its
    column. It is empty if there is none, as in a table with a column for each year.
    """
    if table.stated.date:
        return {"date": table.stated.date}
    parts = {}
    for part, names in _NAMES_OF_PARTS.items():
        column = table.find(names)
        if column is not None:
            parts[part] = column
    if name_key(parts.get("month")) == "mm" and name_key(parts.get("year")) not in ("yyyy", "yy"):
        del parts["month"]  # `mm` means millimetres, unless it stands beside `yyyy` or `yy`
    if parts.get("clock") == parts.get("date"):
        parts.pop("clock", None)
    if parts or any(re.search(_FOUR_DIGITS, column) for column in table.columns):
        return parts
    # Nothing has a usual name, and no column is named by its year: try less usual ones.
    for column in table.columns:
        if re.match(_RARER_DATE_NAME, spaced_words(column)):
            return {"date": column}
    if UNNAMED in table.columns and matching(table.sample.texts(UNNAMED), _ONLY_A_YEAR).all():
        return {"year": UNNAMED}
    return {}


def plan_down_rows(table: Table, parts: Mapping[str, str], id_column: str | None) -> TimePlan | None:
    """Plan how to read times in a table in which each row has one time; None if the rows have none.

    `parts` maps each part of a time (`date`, `year`, `month` ...) to its column. In order of preference, the
    time comes from a date, from a year and a month (and perhaps a day), from a year and a day numbered
    through that year, or from a year alone.
    """
    if _has_dates(table, parts, id_column):
        return TimePlan(parts=_select_parts(parts, "date", *CLOCK_PARTS))
    months_have_years = "month" in parts and "year" in parts and _has_years(table, parts["month"])
    if "year" not in parts or months_have_years:
        # A column called month or day then holds whole dates, such as 2001-03.
        column = parts.get("month") or parts.get("day")
        return None if column is None else TimePlan(parts={"date": column})

    if "month" in parts:
        if "day" in parts:
            plan = TimePlan(parts=_select_parts(parts, "year", "month", "day", *CLOCK_PARTS))
        else:
            plan = TimePlan(parts=_select_parts(parts, "year", "month"))
        return _with_water_years(table, plan, _first_month_of_rows(table, plan, id_column))
    day_part = "day of year" if "day of year" in parts else "day"
    if day_part in parts and (_whole_numbers(table, parts[day_part]) > 31).any():
        first_month = table.spelling.year_start if name_key(parts["year"]) in WATER_YEAR_WORDS else 1
        plan = TimePlan(parts=_select_parts(parts, "year", day_part, *CLOCK_PARTS), first_month=first_month)
        return _with_centuries(table, plan)
    return _with_centuries(table, TimePlan(parts=_select_parts(parts, "year")))


def _select_parts(parts: Mapping[str, str], *wanted: str) -> dict[str, str]:
    """The columns of the `wanted` parts of a time, as far as there are any."""
    return {part: column for part, column in parts.items() if part in wanted}


def _has_years(table: Table, column: str) -> bool:
    return bool(matching(table.sample.texts(column), _FOUR_DIGITS).any())


def plan_across_columns(
    table: Table, parts: Mapping[str, str], id_column: str | None, others: Sequence[str]
) -> TimePlan | None:
    """Plan how to read times in a table with a column for each month, or for each day of the month.

    `parts` maps each part of a time that the rows give (`year`, `month` ...) to its column. `others` are the
    columns without a role so far, among which those of months or days are sought. Returns None if the table
    is not laid out in this way.
    """
    if _has_dates(table, parts, id_column):
        return None
    if "month" in parts:
        if "year" not in parts or "day" in parts:
            return None
        days = _numbered_columns(others, least=28, most=31)
        if not days or (id_column is None and not _are_days(table, parts["month"], days)):
            return None
        across = {column: str(day) for column, day in days.items()}
        return TimePlan(parts=_select_parts(parts, "year", "month"), across_part="day", across=across)

    months = _named_months(others)
    if not months and (id_column is not None or "day" in parts):  # elsewhere 1 to 12 are gauges
        months = _numbered_columns(others, least=12, most=12)
    row_parts = _select_parts(parts, "year", "day")
    if not months or not row_parts:
        return None
    return TimePlan(
        parts=row_parts, across_part="month", across={column: str(month) for column, month in months.items()}
    )


def _named_months(columns: Sequence[str]) -> dict[str, int]:
    """Map the columns that are named for months, in words or Roman numerals, to the months' numbers.

    One or two such names may be chance. So the result is empty unless there are twelve, or at least three in
    words with at most two other columns.
    """
    in_numerals = {
        column: _ROMAN.index(name_key(column)) + 1 for column in columns if name_key(column) in _ROMAN
    }
    if len(in_numerals) >= 12:
        return in_numerals
    months = {}
    for column in columns:
        first_word = re.split(_WORD_END, column)[0]
        month = month_of(first_word)
        if month is not None:
            months[column] = month
    is_whole_year = len(months) >= 12
    is_season = len(months) >= 3 and len(columns) <= len(months) + 2
    return months if is_whole_year or is_season else {}


def resolve_years(table: Table, plan: TimePlan) -> TimePlan:
    """Settle which calendar years are meant, in a table with a column for each month or day.

    Without a column of years, the one year in the table's title or file name is used. Two-digit years get
    their century. Columns of months that run on past December, such as Oct to Sep, show water years.
    """
    if "year" not in plan.parts:
        title = table.preamble or Path(table.name).stem
        years = set(re.findall(_YEAR_IN_TITLE, title))
        if len(years) != 1:
            raise InputError(f"{table.name} has days and months, but no one year: add a column year")
        plan = replace(plan, title_year=years.pop())
    months = np.array([int(month) for month in plan.across.values()])
    steps = np.diff(months)
    runs_through_december = plan.across_part == "month" and (steps % 12 == 1).all() and (steps < 0).any()
    seen_start = int(months[0]) if runs_through_december else None
    return _with_water_years(table, plan, seen_start)


def _has_dates(table: Table, parts: Mapping[str, str], id_column: str | None) -> bool:
    """Whether the rows' times should be read from the column of dates. `parts` maps `date` etc. to columns.

    If there is also a column of years, the dates are passed over when they are empty, when they are only
    times of the day, or when there is one row per gauge and year and no column of months. In the last case
    they are likely to be the dates of each year's extreme.
    """
    if "date" not in parts:
        return False
    if "year" not in parts:
        return True
    dates = table.sample.texts(parts["date"])
    if matching(dates, "^(NA)?$").all() or matching(dates[:20], _ONLY_A_TIME_OF_DAY).all():
        return False
    if "month" in parts:
        return True
    gauge_years = pd.DataFrame(
        {column: table.texts(column) for column in (parts["year"], id_column) if column}
    )
    return bool(gauge_years.duplicated().any())


def _whole_numbers(table: Table, column: str) -> Floats:
    """The sample's whole numbers in a column; NaN for other cells."""
    return looked_up(
        part_texts(table.sample, column), lambda text: int(text) if text.isdecimal() else np.nan, float
    )


def _are_days(table: Table, month_column: str, numbered: Mapping[str, int]) -> bool:
    """Whether the `numbered` columns, 1, 2, 3 ..., are the days of each row's month, and not gauges' ids.

    They are days if there are enough of them for the longest month in the table (February aside), and if the
    last of them has no positive value in the rows of months that are too short for that day.
    """
    months = pd.Series(looked_up(part_texts(table.sample, month_column), month_number, float))
    lengths = months.map(dict(enumerate(_LONGEST_MONTHS, 1))).to_numpy()
    if (lengths > max(len(numbered), 29)).any():
        return False
    last_column = max(numbered, key=lambda column: numbered[column])
    has_last_value = matching(table.sample.texts(last_column), "^[0.,]*[1-9]")
    return not has_last_value[lengths < len(numbered)].any()


def _numbered_columns(columns: Sequence[str], least: int, most: int) -> dict[str, int]:
    """Find columns that are numbered 1 to n after a common prefix, such as FLOW1 ... FLOW31.

    n must be from `least` to `most`, and columns of flags do not count. Returns each column's number, or {}.
    """
    runs: dict[str, dict[str, int]] = {}
    for column in columns:
        match = re.fullmatch(_NUMBERED_NAME, name_key(column.removesuffix(".0")))
        if match:
            prefix, number = match.groups()
            runs.setdefault(prefix, {})[column] = int(number)
    for prefix, run in runs.items():
        is_whole = least <= len(run) <= most and sorted(run.values()) == list(range(1, len(run) + 1))
        if is_whole and not re.search("sym|flag|qual", prefix):
            return run
    return {}


def _first_month_of_rows(table: Table, plan: TimePlan, id_column: str | None) -> int | None:
    """Detect water years from the order of a table's rows, and return their first month; else None.

    The sign is that January follows December while the column of years keeps its value, as in 2001-12,
    2001-01. The first month is then the one in which that value changes.
    """
    months = looked_up(part_texts(table.sample, plan.parts["month"]), month_number, float)
    steps = np.diff(months, prepend=np.nan)
    are_in_order = (steps % 12 <= 1).mean() >= _LEAST_SHARE_IN_ORDER
    follows_december = steps == 1 - 12  # from month 12 to month 1
    if not are_in_order or not follows_december.any():
        return None
    years = table.texts(plan.parts["year"])
    starts_year = is_first_of_run(years)
    if starts_year[follows_december].any():
        return None
    if id_column is not None and is_first_of_run(table.texts(id_column))[follows_december].any():
        return None
    # A year's first row shows the starting month only if no earlier months may be missing: if it directly
    # follows the previous month, or if it is at the top of the table.
    is_at_the_top = np.logical_and.accumulate(starts_year)
    starts = months[starts_year & ((steps == 1) | is_at_the_top) & ~np.isnan(months)]
    if len(starts) == 0 or starts[-1] <= 1:
        return None
    return int(starts[-1])


def _with_centuries(table: Table, plan: TimePlan) -> TimePlan:
    """If the table's years have only two digits, set the plan's `last_year`, which fixes their century."""
    column = plan.parts.get("year")
    if column is None or matching(part_texts(table.sample, column), _THREE_DIGITS_OR_MORE).any():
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
    """Settle the century of two-digit years, and set the plan's `first_month` if years are water years.

    There are two signs of water years. One is in the labels: a column called `water_year`, or years such as
    2001/02. The other is `seen_start`, the first month as the order of the rows or columns shows it, or None.
    If only one of the signs is present, the user must confirm it with `--year-start`.
    """
    plan = _with_centuries(table, plan)
    year = plan.parts.get("year")
    is_named = year is not None and (
        name_key(year) in WATER_YEAR_WORDS or matching(table.sample.texts(year), SPLIT_YEAR).any()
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
