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

_PARTS = {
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
_LENGTHS = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]


@dataclass(frozen=True)
class TimePlan:
    parts: Mapping[str, str]
    """The column of each part of a time that the rows give."""
    across_part: str = ""
    """`month`, `day` or `date`, if each column of values is for one of those."""
    across: Mapping[str, str] = field(default_factory=dict)
    """Which one each such column is for."""
    title_year: str = ""
    """The year of a table that has no column for it."""
    last_year: int = 0
    """The latest that a year of two digits may stand for; zero if such years stay as they are."""
    first_month: int = 1
    """The months from this one on lie in the calendar year before the one that is written, unless it is 1."""


def part_texts(batch: Batch, column: str) -> Texts:
    """Whole numbers, without what a spreadsheet adds to them: 2,001 and 2001.0 are 2001."""
    return mapped(batch.texts(column), lambda text: re.sub(r"(?<=^\d)\W(?=\d{3}$)|[.,]0*$", "", text))


def month_number(text: str) -> float:
    return int(text) if text.isdecimal() else month_of(text) or np.nan


def time_columns(table: Table) -> dict[str, str]:
    """The column that is named for each part of a time."""
    if table.stated.date:
        return {"date": table.stated.date}
    parts = {part: column for part, names in _PARTS.items() if (column := table.find(names)) is not None}
    if word(parts.get("month")) == "mm" and word(parts.get("year")) not in ("yyyy", "yy"):
        del parts["month"]  # it is a depth
    if parts.get("clock") == parts.get("date"):
        parts.pop("clock", None)
    if parts or any(re.search(r"\d{4}", column) for column in table.columns):
        return parts
    dated = [
        name
        for name in table.columns
        if re.match(r"((start|begin|obs[a-z]*|peak) ?)?date(time)?\b", words(name))
    ]
    if dated:
        return {"date": dated[0]}
    if UNNAMED in table.columns and matching(table.sample.texts(UNNAMED), r"^(1[89]|2[01])\d\d$").all():
        return {"year": UNNAMED}
    return {}


def of_rows(table: Table, parts: Mapping[str, str], ids: str | None) -> TimePlan | None:
    """For a table whose rows each have one time; None if they have none."""
    clock = {part: column for part, column in parts.items() if part in CLOCK_PARTS}
    if _has_dates(table, parts, ids):
        return TimePlan({"date": parts["date"]} | clock)
    if "year" not in parts or (
        "month" in parts and matching(table.sample.texts(parts["month"]), r"\d{4}").any()
    ):
        column = parts.get("month") or parts.get("day")
        return None if column is None else TimePlan({"date": column})

    year = {"year": parts["year"]}
    if "month" in parts:
        day = {"day": parts["day"]} | clock if "day" in parts else {}
        plan = TimePlan(year | {"month": parts["month"]} | day)
        return _with_months(table, plan, _first_month_of_rows(table, plan, ids))
    day_part = "day of year" if "day of year" in parts else "day"
    if day_part in parts and (_numbers(table, parts[day_part]) > 31).any():
        # In a water year, a `day` counts from its start, and a `day of year` from January.
        first_month = table.spelling.year_start if word(parts["year"]) in WATER_YEAR_WORDS else 1
        plan = TimePlan(year | {day_part: parts[day_part]} | clock, first_month=first_month)
        return _with_centuries(table, plan)
    return _with_centuries(table, TimePlan(year))


def of_columns(
    table: Table, parts: Mapping[str, str], ids: str | None, others: Sequence[str]
) -> TimePlan | None:
    """For a table that has a column for each month, or for each day of a month; None for any other."""
    if _has_dates(table, parts, ids):
        return None
    if "month" in parts:
        days = _numbered(others, 28, 31) if "year" in parts and "day" not in parts else {}
        if not days or (ids is None and not _are_days(table, parts["month"], days)):
            return None
        across = {column: str(day) for column, day in days.items()}
        return TimePlan({part: parts[part] for part in ("year", "month")}, "day", across)

    months = {column: _ROMAN.index(word(column)) + 1 for column in others if word(column) in _ROMAN}
    if len(months) < 12:
        months = {name: month for name in others if (month := month_of(re.split(r"[\s_(\[]", name)[0]))}
    if len(months) < 3 or (len(months) < 12 and len(others) > len(months) + 2):
        months = _numbered(others, 12, 12) if ids is not None or "day" in parts else {}
    rows = {part: parts[part] for part in ("year", "day") if part in parts}
    if not months or not rows:
        return None
    return TimePlan(rows, "month", {column: str(month) for column, month in months.items()})


def completed(table: Table, plan: TimePlan) -> TimePlan:
    """A plan `of_columns`, with what its years mean."""
    if "year" not in plan.parts:
        title = table.preamble or Path(table.name).stem
        years = set(re.findall(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", title))
        if len(years) != 1:
            raise InputError(f"{table.name} has days and months, but no one year: add a column year")
        plan = replace(plan, title_year=years.pop())
    months = np.array([int(month) for month in plan.across.values()])
    steps = np.diff(months)
    runs_through_december = plan.across_part == "month" and (steps % 12 == 1).all() and (steps < 0).any()
    return _with_months(table, plan, int(months[0]) if runs_through_december else None)


def _has_dates(table: Table, parts: Mapping[str, str], ids: str | None) -> bool:
    """Beside years, they may only be those of each year's extreme, or only times of the day."""
    if "date" not in parts or "year" not in parts:
        return "date" in parts
    dates = table.sample.texts(parts["date"])
    if matching(dates, "^(NA)?$").all() or matching(dates[:20], r"^\d\d?:[\d:]+$").all():
        return False
    keys = pd.DataFrame({column: table.texts(column) for column in (parts["year"], ids) if column})
    return "month" in parts or bool(keys.duplicated().any())


def _numbers(table: Table, column: str) -> Floats:
    return looked_up(
        part_texts(table.sample, column), lambda text: int(text) if text.isdecimal() else np.nan, float
    )


def _are_days(table: Table, month: str, columns: Mapping[str, int]) -> bool:
    """Numbered gauges are too few for the longest month, or have values after the end of the others."""
    months = pd.Series(looked_up(part_texts(table.sample, month), month_number, float))
    lengths = months.map(dict(enumerate(_LENGTHS, 1))).to_numpy()
    last = table.sample.texts(max(columns, key=columns.__getitem__))
    has_last = matching(last, "^[0.,]*[1-9]")
    return not (lengths > max(len(columns), 29)).any() and not has_last[lengths < len(columns)].any()


def _numbered(columns: Sequence[str], least: int, most: int) -> dict[str, int]:
    """Columns such as 1 ... 31 or FLOW1 ... FLOW31."""
    runs: dict[str, dict[str, int]] = {}
    for column in columns:
        if match := re.fullmatch(r"(\D*)(\d\d?)", word(column.removesuffix(".0"))):
            runs.setdefault(match[1], {})[column] = int(match[2])
    for prefix, run in runs.items():
        is_whole = least <= len(run) <= most and sorted(run.values()) == list(range(1, len(run) + 1))
        if is_whole and not re.search("sym|flag|qual", prefix):
            return run
    return {}


def _first_month_of_rows(table: Table, plan: TimePlan, ids: str | None) -> int | None:
    """If the rows run through December into January within one year."""
    months = looked_up(part_texts(table.sample, plan.parts["month"]), month_number, float)
    steps = np.diff(months, prepend=np.nan)
    wraps = steps == -11
    if (steps % 12 <= 1).mean() < 0.8 or not wraps.any():
        return None
    years = table.texts(plan.parts["year"])
    is_same_year = np.append(False, years[1:] == years[:-1])
    if not is_same_year[wraps].all():
        return None
    if ids is not None:
        gauges = table.texts(ids)
        if (gauges[1:] != gauges[:-1])[wraps[1:]].any():
            return None
    starts = months[~is_same_year & ((steps == 1) | (is_same_year.cumsum() == 0)) & ~np.isnan(months)]
    return int(starts[-1]) if len(starts) and starts[-1] > 1 else None


def _with_centuries(table: Table, plan: TimePlan) -> TimePlan:
    """Years that stand alone and count from 1 are a simulation's, and stay."""
    if "year" not in plan.parts or matching(part_texts(table.sample, plan.parts["year"]), r"^\d{3}").any():
        return plan
    years = {text for batch in table.batches() for text in distinct(part_texts(batch, plan.parts["year"]))}
    short = [text for text in years if re.fullmatch(r"\d\d?", text)]
    is_alone = len(plan.parts) == 1 and not plan.across
    if not short or (is_alone and "1" in short and "99" not in short):
        return plan
    return replace(plan, last_year=last_year_of(map(int, short), table.name))


def _with_months(table: Table, plan: TimePlan, seen_start: int | None) -> TimePlan:
    """Water years are known by their column's name, by labels such as 2001/02, or by a `seen_start`."""
    plan = _with_centuries(table, plan)
    year = plan.parts.get("year")
    is_named = year is not None and (
        word(year) in WATER_YEAR_WORDS or matching(table.sample.texts(year), SPLIT_YEAR).any()
    )
    if not is_named and not seen_start:
        return plan
    given = table.spelling.year_start
    if given == 1 and not (is_named and seen_start):
        raise InputError(
            f"{table.name} has the months of water years, so some belong to the calendar year before: give "
            f"their first month, as in --year-start {seen_start or 10}"
        )
    if not is_named:
        warn(
            f"{table.name}: its years run from month {seen_start}, "
            "and are taken to be named for the year of their end"
        )
    return replace(plan, first_month=seen_start or given)
