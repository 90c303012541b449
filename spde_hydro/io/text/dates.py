"""Years, months and dates as people write them: first their form, and then the times in that form."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, warn
from spde_hydro.io.text.arrays import (
    Column,
    as_objects,
    as_texts,
    distinct,
    encoded,
    is_text,
    looked_up,
    matching,
)
from spde_hydro.io.text.clocks import DAY_SECONDS, days_and_clocks, seconds_and_offset
from spde_hydro.io.text.names import word

_MONTHS = [
    "january januar janner janvier enero gennaio janeiro",
    " february februar fevrier febrero febbraio fevereiro",
    " march marz mrz mars marzo marco",
    " april avril abril aprile",
    " may mai mayo maggio maio",
    " june juni juin junio giugno junho",
    " july juli juillet julio luglio julho",
    " august aout agosto",
    " september septembre septiembre settembre setembro",
    " october oktober octobre octubre ottobre outubro",
    " november novembre noviembre novembro",
    " december dezember desember decembre diciembre dicembre dezembro",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_THREE_NUMBERS = re.compile(r"(\d\d?)([-/. ])\s?(\d\d?)[-/. ]\s?((?:\d\d){1,2})\.?")
_TWO_YEARS = r"([12]\d{3})[-/–](\d\d|\d{4})"
_UNIX = date(1970, 1, 1).toordinal()
_EXCEL = date(1899, 12, 30).toordinal()
_RESOLUTIONS = ("year", "month", "day")


class DateForm(NamedTuple):
    """All that one date cannot tell by itself."""

    resolution: str = "day"
    """The finest that is written: `year`, `month` or `day` (which may have a time)."""
    order: str = ""
    """`dmy`, `mdy` or `ymd`; empty if no date needs it."""
    last_year: int = 0
    """The latest that two digits may stand for, if any year has only two."""
    has_split_years: bool = False
    """Whether labels such as 2001/02 are years, and not months."""
    names_its_day: bool = False
    """Whether 24:00 only ends the day that is named."""
    at_ends: bool = False
    """Whether the times are the ends of their steps, as 24:00 among other times shows."""


class Times(NamedTuple):
    """`clock` is as written, NaT where it is no time. `offset` is from UTC in seconds, NaN where unstated."""

    clock: np.ndarray
    offset: Floats


class _Written(NamedTuple):
    """A date's numbers, and the index of its resolution. A spreadsheet's serial number has `hours`."""

    year: int
    month: int
    day: int
    level: int
    hours: float = 0.0

    @property
    def is_short(self) -> bool:
        """Whether the year has two digits. One that stands alone is a simulation's, and stays."""
        return self.level > 0 and self.year < 100


@lru_cache(maxsize=1000)
def month_of(text: str) -> int | None:
    """From its name, whole or cut to three letters or more."""
    start = word(text)
    months = [
        k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(start) for name in names.split())
    ]
    return months[0] if len(months) == 1 and len(start) > 2 else None


def full_year(short: int, last_year: int) -> int:
    return last_year - (last_year - short) % 100


def last_year_of(short_years: Iterable[int], file: str) -> int:
    """Two-digit years are the latest that are not in the future, unless that tears a record in two."""
    now = date.today().year
    years = sorted({full_year(short, now) for short in short_years})
    gaps = np.diff(years)
    if not len(gaps) or gaps.max() <= 5 * (years[0] + 100 - years[-1]) + 10:
        return now
    last_year = years[gaps.argmax()]
    warn(f"{file}: its two-digit years are taken to run from {years[gaps.argmax() + 1] - 100} to {last_year}")
    return last_year


def date_form(parts: Iterable[Column], file: str, order: str | None = None) -> DateForm:
    """The `parts` of the column are read only until they tell.

    `order` (dmy, mdy or ymd) is needed where no date shows which of its numbers is the day.
    """
    texts = pa.array([], pa.string())
    for column in parts:
        if _as_timestamps(column) is not None:
            return DateForm()
        texts = pc.unique(pa.concat_arrays([texts, as_texts(pc.unique(column))]))
        days = distinct(days_and_clocks(texts)[0])
        if _need_no_more(days, order):
            break

    order = order or _order(days, file)
    written = [numbers for day in days if (numbers := _written(day, order))]
    short_years = {numbers.year for numbers in written if numbers.is_short}
    form = DateForm(
        order=order,
        last_year=last_year_of(short_years, file) if short_years else 0,
        has_split_years=_are_split_years(days),
    )
    levels = [numbers.level for numbers in written if numbers.level != 1 or not form.has_split_years]
    seconds = {seconds_and_offset(clock)[0] for clock in distinct(days_and_clocks(texts)[1])}
    has_ends = DAY_SECONDS in seconds
    names_its_day = has_ends and seconds <= {0, DAY_SECONDS} and len(days) == len(texts)
    return form._replace(
        resolution=_RESOLUTIONS[max(levels, default=0)],
        names_its_day=names_its_day,
        at_ends=has_ends and not names_its_day,
    )


def _need_no_more(days: Sequence[str], order: str | None) -> bool:
    """Whether these are whole dates with four-digit years, in an order that is given or that they show."""
    some = [day for day in days[:40] if _written(day, "dmy")]
    if len(some) < 30 or not all(re.search(r"\d{4}", day) for day in some):
        return False
    return bool(order or _evident_order(days) or not _THREE_NUMBERS.fullmatch(some[0]))


def _evident_order(days: Sequence[str]) -> str | None:
    """From the first date with a four-digit year and a day above 12."""
    for match in filter(None, map(_THREE_NUMBERS.fullmatch, days)):
        if len(match[4]) == 4 and max(int(match[1]), int(match[3])) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    return None


def _order(days: Sequence[str], file: str) -> str:
    if evident := _evident_order(days):
        return evident
    matches = [match for day in days if (match := _THREE_NUMBERS.fullmatch(day))]
    if not matches:
        return ""
    firsts, seconds, thirds = ({int(match[k]) for match in matches} for k in (1, 3, 4))
    if max(seconds) <= 12 and thirds <= set(range(1, 32)):
        thirds_are_days = len(thirds) >= 28 and len(firsts) < 28
        if max(firsts) > 31 or 0 in firsts or thirds_are_days:
            return "ymd"
    if max(firsts) > 12:
        return "dmy"
    if max(seconds) > 12:
        return "mdy"
    for match in matches:
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise InputError(
                f"{file}: in {match[0]} the day may be first or second: give --date-order dmy or mdy"
            )
    return "dmy"


def _are_split_years(days: Sequence[str]) -> bool:
    """Whether all the labels that look like 2001/02 name two years in a row."""
    texts = pa.array(days, pa.string())
    labels = as_objects(texts.filter(matching(texts, f"^{_TWO_YEARS}$")))
    return len(labels) > 1 and all((int(label[:4]) + 1 - int(label[5:])) % 100 == 0 for label in labels)


def parse_times(column: Column, form: DateForm) -> Times:
    timestamps = _as_timestamps(column)
    if timestamps is not None:
        return _of_timestamps(timestamps)
    codes, texts = encoded(as_texts(column))
    days, clocks = days_and_clocks(pa.array(texts, pa.string()))
    seconds = looked_up(days, lambda day: _day_seconds(day, form), float)
    if not form.names_its_day:
        seconds += looked_up(clocks, lambda clock: seconds_and_offset(clock)[0], float)
    offsets = looked_up(clocks, lambda clock: seconds_and_offset(clock)[1], float)
    clock = np.nan_to_num(seconds).astype(np.int64).astype("datetime64[s]")
    clock[np.isnan(seconds)] = np.datetime64("NaT")
    return Times(clock[codes], offsets[codes])


def clock_of(column: Column, file: str, order: str | None = None) -> np.ndarray:
    """The times of a column that is all there is to tell its form by."""
    return parse_times(column, date_form([column], file, order)).clock


def _as_timestamps(column: Column) -> Column | None:
    """If it has them, or has nothing but dates and times of ISO 8601 without a zone."""
    if pa.types.is_timestamp(column.type):
        return column
    if not is_text(column) or not matching(column[:1], r"^\d{4}-\d\d-\d\d([T ][\d:]+)?$").any():
        return None
    try:
        return column.cast(pa.timestamp("s"))
    except pa.ArrowInvalid:
        return None


def _of_timestamps(timestamps: Column) -> Times:
    utc = timestamps.to_numpy(zero_copy_only=False).astype("datetime64[s]")
    if timestamps.type.tz is None:
        return Times(utc, np.full(len(utc), np.nan))
    clock = timestamps.to_pandas().dt.tz_localize(None).to_numpy("datetime64[s]")
    return Times(clock, (clock - utc) / np.timedelta64(1, "s"))


@lru_cache(maxsize=100_000)
def _day_seconds(text: str, form: DateForm) -> float:
    """Since 1970; NaN if it is no date. A split year stands for the one in which it ends."""
    numbers = _written(text, form.order)
    if form.has_split_years and re.fullmatch(_TWO_YEARS, text):
        numbers = _Written(int(text[:4]) + 1, 1, 1, 0)
    if numbers is None:
        return math.nan
    year = numbers.year
    if numbers.is_short:
        year = full_year(year, form.last_year or date.today().year)
    try:
        days = date(year, numbers.month, numbers.day).toordinal() - _UNIX
    except ValueError:
        return math.nan
    return days * DAY_SECONDS + round(3600 * numbers.hours)


@lru_cache(maxsize=100_000)
def _written(text: str, order: str) -> _Written | None:
    text = _WEEKDAY.sub("", text.strip().casefold())
    if text.count(".") == 1:
        text = re.sub(r"\.0+$", "", text)
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        days, fraction = divmod(float(text), 1)
        day = date.fromordinal(_EXCEL + int(days))
        return _Written(day.year, day.month, day.day, 2, 24 * fraction)
    if re.fullmatch(r"\d{6}(\d\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"[12][,.' \xa0\u202f]\d{3}", text):  # a year with a mark for thousands
        text = text[0] + text[2:]
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    parts = _year_first(re.findall(r"\d+", text), re.findall(r"[^\W\d]+", text), order)
    if not parts or max(map(len, parts)) > 4:
        return None
    year, month, day_number = [*map(int, parts), 1, 1][:3]
    return _Written(year, month, day_number, len(parts) - 1)


def _year_first(numbers: list[str], names: list[str], order: str) -> list[str]:
    """The year, and the month and the day if they are written; empty if it is no date."""
    if names:
        if len(names) > 1 or not month_of(names[0]) or len(numbers) not in (1, 2):
            return []
        year = numbers.pop(0 if len(numbers[0]) == 4 or order == "ymd" else -1)
        return [year, str(month_of(names[0])), *numbers]
    match numbers:
        case [first, second, year] if len(first) < 4 and order in ("dmy", ""):
            return [year, second, first]
        case [first, second, year] if len(first) < 4 and order == "mdy":
            return [year, first, second]
        case [month, year] if len(year) == 4:
            return [year, month]
        case [year, _] if len(year) == 4:
            return numbers
        case [_] | [_, _, _]:
            return numbers
    return []
