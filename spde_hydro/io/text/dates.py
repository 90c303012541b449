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

from spde_hydro.arrays import Floats, Ints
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
from spde_hydro.io.text.clocks import DAY_SECONDS, days_and_clocks, time_of_day
from spde_hydro.io.text.names import name_key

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
_THREE_NUMBERS = re.compile(
    r"(?P<first>\d\d?)(?P<mark>[-/. ])\s?(?P<second>\d\d?)[-/. ]\s?(?P<third>(?:\d\d){1,2})\.?"
)
"""A date whose order is not plain from its shape, such as 01/02/2003 or 01.02.03."""
_TWO_YEARS = r"([12]\d{3})[-/–](\d\d|\d{4})"
_UNIX_DAY_ZERO = date(1970, 1, 1).toordinal()
_EXCEL_DAY_ZERO = date(1899, 12, 30).toordinal()
_RESOLUTIONS = ("year", "month", "day")
"""From the coarsest to the finest."""
_ISO_WITHOUT_ZONE = r"^\d{4}-\d\d-\d\d([T ][\d:]+)?$"
"""A cell such as `2001-03-09` or `2001-03-09T13:30`."""
_ZERO_DECIMALS = r"\.0+$"
"""The `.0` of `2001.0`."""
_SERIAL_DAY = r"\d{5}(\.\d+)?"
"""A spreadsheet's serial number of a day, perhaps with a fraction, such as `36959.5`."""
_COMPACT_DATE = r"\d{6}(\d\d)?"
"""A month or a date without separators: `200103` or `20010309`."""
_GROUPED_YEAR = r"[12][,.' \xa0\u202f]\d{3}"
"""A year with a mark for thousands, such as `2,001` or `2 001`."""
_ORDINAL_ENDING = r"(?<=\d)(st|nd|rd|th)\b"
"""The `th` of `9th`, and the like."""


class DateForm(NamedTuple):
    """How the dates of a column are written: all that one date cannot tell by itself."""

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
    times_end_steps: bool = False
    """Whether the times are the ends of their steps, as 24:00 among other times shows."""


class Times(NamedTuple):
    """The times of a column."""

    clock: np.ndarray
    """As written, in `datetime64[s]`; NaT where a cell is no time."""
    offset: Floats
    """From UTC in seconds; NaN where no zone is stated."""


class _DateNumbers(NamedTuple):
    """A date's numbers. A month or a day that is not written is 1."""

    year: int
    month: int
    day: int
    resolution: str
    hours: float = 0.0
    """The fraction of a spreadsheet's serial number."""

    @property
    def has_short_year(self) -> bool:
        """Whether the year lacks its century. A small year that stands alone is a simulation's, and whole."""
        return self.resolution != "year" and self.year < 100


def calendar_years(clock: np.ndarray) -> Ints:
    """The calendar year of each `datetime64`."""
    return clock.astype("datetime64[Y]").view(np.int64) + 1970


def water_years(clock: np.ndarray, first_month: int) -> Ints:
    """The year of each `datetime64`, if years start with `first_month` and are named for their end."""
    months_before_january = (13 - first_month) % 12
    months_since_1970 = clock.astype("datetime64[M]").view(np.int64)
    return (months_since_1970 + months_before_january) // 12 + 1970


@lru_cache(maxsize=1000)
def month_of(text: str) -> int | None:
    """The number of the month with this name, whole or cut to three letters or more; else None."""
    start = name_key(text)
    if len(start) < 3:
        return None
    months = []
    for month, names in enumerate(_MONTHS, 1):
        if any(name.startswith(start) for name in names.split()):
            months.append(month)
    return months[0] if len(months) == 1 else None


def full_year(short: int, last_year: int) -> int:
    """The latest year, up to `last_year`, that ends in the two digits `short`."""
    return last_year - (last_year - short) % 100


def last_year_of(short_years: Iterable[int], file: str) -> int:
    """Choose the century for two-digit years, by returning the latest full year that they may stand for.

    That is normally the present year. But years such as 00 to 50 would then fall into two parts, one from
    2000 to now and one in the last century. If that leaves a long gap, the years are read as one run,
    here from 1900 to 1950, with a warning.
    """
    now = date.today().year
    years = sorted({full_year(short, now) for short in short_years})
    if len(years) < 2:
        return now
    gaps = np.diff(years)
    gap_around_now = years[0] + 100 - years[-1]
    # A gap is long only if it is far longer than the one that the other reading would leave.
    longest_plausible_gap = 5 * gap_around_now + 10
    if gaps.max() <= longest_plausible_gap:
        return now
    last_year = years[gaps.argmax()]
    first_year = years[gaps.argmax() + 1] - 100
    warn(f"{file}: its two-digit years are taken to run from {first_year} to {last_year}")
    return last_year


def date_form(parts: Iterable[Column], file: str, order: str | None = None) -> DateForm:
    """Work out how a column's dates are written: their resolution, order, century and use of 24:00.

    `parts` are the column's batches, of which only as many are read as are needed. `order` (dmy, mdy or ymd)
    is the user's, and is needed only if no date shows which of its numbers is the day.
    """
    texts = pa.array([], pa.string())
    for column in parts:
        if _as_timestamps(column) is not None:
            return DateForm()
        texts = pc.unique(pa.concat_arrays([texts, as_texts(pc.unique(column))]))
        days = distinct(days_and_clocks(texts).days)
        if _are_enough_dates(days, order):
            break

    order = order or _infer_order(days, file)
    parsed = [_date_numbers(day, order) for day in days]
    dates = [numbers for numbers in parsed if numbers is not None]
    short_years = {numbers.year for numbers in dates if numbers.has_short_year}
    has_split_years = _are_split_years(days)
    resolutions = {numbers.resolution for numbers in dates}
    if has_split_years:
        resolutions.discard("month")

    seconds = {time_of_day(clock).seconds for clock in distinct(days_and_clocks(texts).clocks)}
    has_24_00 = DAY_SECONDS in seconds
    is_one_a_day = len(days) == len(texts)
    names_its_day = has_24_00 and seconds <= {0, DAY_SECONDS} and is_one_a_day
    return DateForm(
        resolution=max(resolutions, key=_RESOLUTIONS.index, default="year"),
        order=order,
        last_year=last_year_of(short_years, file) if short_years else 0,
        has_split_years=has_split_years,
        names_its_day=names_its_day,
        times_end_steps=has_24_00 and not names_its_day,
    )


def _are_enough_dates(days: Sequence[str], order: str | None) -> bool:
    """Whether these distinct dates settle how a column's dates are written, so that no more need be read.

    At least 30 of the first 40 must be dates, all with four-digit years. The order of day and month must be
    given, shown by a day above 12, or plain from the dates' shape, as in 2001-03-09.
    """
    dates = [day for day in days[:40] if _date_numbers(day, "dmy")]
    if len(dates) < 30 or not all(re.search(r"\d{4}", day) for day in dates):
        return False
    return bool(order or _evident_order(days) or not _THREE_NUMBERS.fullmatch(dates[0]))


def _evident_order(days: Sequence[str]) -> str | None:
    """Return `dmy` or `mdy` if some date such as 25/03/2001 shows the order by a day above 12; else None."""
    for day in days:
        match = _THREE_NUMBERS.fullmatch(day)
        if match is None or len(match["third"]) != 4:
            continue
        if int(match["first"]) > 12:
            return "dmy"
        if int(match["second"]) > 12:
            return "mdy"
    return None


def _infer_order(days: Sequence[str], file: str) -> str:
    """Infer whether dates such as 01/02/03 are `dmy`, `mdy` or `ymd`, from the ranges of their numbers.

    The result is empty if no date has that shape. If the order matters and stays unclear, it is an error.
    """
    evident = _evident_order(days)
    if evident:
        return evident
    matches = [match for match in map(_THREE_NUMBERS.fullmatch, days) if match]
    if not matches:
        return ""
    firsts = {int(match["first"]) for match in matches}
    seconds = {int(match["second"]) for match in matches}
    thirds = {int(match["third"]) for match in matches}
    may_be_ymd = max(seconds) <= 12 and thirds <= set(range(1, 32))
    firsts_are_years = max(firsts) > 31 or 0 in firsts
    # A whole month has at least 28 different days.
    thirds_are_days = len(thirds) >= 28 and len(firsts) < 28
    if may_be_ymd and (firsts_are_years or thirds_are_days):
        return "ymd"
    if max(firsts) > 12:
        return "dmy"
    if max(seconds) > 12:
        return "mdy"
    # Dates with points always have the day first.
    for match in matches:
        if match["mark"] != "." and int(match["first"]) != int(match["second"]):
            raise InputError(
                f"{file}: in {match[0]} the day may be first or second: give --date-order dmy or mdy"
            )
    return "dmy"


def _are_split_years(days: Sequence[str]) -> bool:
    """Whether labels such as 2001/02 are years that span two calendar years, and not months.

    They are if there are several, and in each the second number is the year after the first.
    """
    texts = pa.array(days, pa.string())
    labels = as_objects(texts.filter(matching(texts, f"^{_TWO_YEARS}$")))
    return len(labels) > 1 and all((int(label[:4]) + 1 - int(label[5:])) % 100 == 0 for label in labels)


def parse_times(column: Column, form: DateForm) -> Times:
    """The times in a column whose dates have this form. Each distinct text is parsed once."""
    timestamps = _as_timestamps(column)
    if timestamps is not None:
        return _of_timestamps(timestamps)
    codes, texts = encoded(as_texts(column))
    days, clocks = days_and_clocks(pa.array(texts, pa.string()))
    seconds = looked_up(days, lambda day: _day_seconds(day, form), float)
    if not form.names_its_day:
        seconds += looked_up(clocks, lambda clock: time_of_day(clock).seconds, float)
    offsets = looked_up(clocks, lambda clock: time_of_day(clock).offset, float)
    clock = np.nan_to_num(seconds).astype(np.int64).astype("datetime64[s]")
    clock[np.isnan(seconds)] = np.datetime64("NaT")
    return Times(clock[codes], offsets[codes])


def clock_of(column: Column, file: str, order: str | None = None) -> np.ndarray:
    """Parse a whole column's times as they are written, in the form that the column itself shows."""
    return parse_times(column, date_form([column], file, order)).clock


def _as_timestamps(column: Column) -> Column | None:
    """The column as timestamps, if it has those or only ISO 8601's dates and times without a zone."""
    if pa.types.is_timestamp(column.type):
        return column
    if not is_text(column) or not matching(column[:1], _ISO_WITHOUT_ZONE).any():
        return None
    try:
        return column.cast(pa.timestamp("s"))
    except pa.ArrowInvalid:
        return None


def _of_timestamps(timestamps: Column) -> Times:
    """Arrow's timestamps on the clock of their own zone, with its offsets from UTC."""
    utc = timestamps.to_numpy(zero_copy_only=False).astype("datetime64[s]")
    if timestamps.type.tz is None:
        return Times(utc, np.full(len(utc), np.nan))
    clock = timestamps.to_pandas().dt.tz_localize(None).to_numpy("datetime64[s]")
    return Times(clock, (clock - utc) / np.timedelta64(1, "s"))


@lru_cache(maxsize=100_000)
def _day_seconds(text: str, form: DateForm) -> float:
    """Parse a date as seconds since 1970; NaN if the text is no date.

    A year or a month stands for its first day, and a year such as 2001/02 for the first day of 2002.
    """
    numbers = _date_numbers(text, form.order)
    if form.has_split_years and re.fullmatch(_TWO_YEARS, text):
        numbers = _DateNumbers(int(text[:4]) + 1, 1, 1, resolution="year")
    if numbers is None:
        return math.nan
    year = numbers.year
    if numbers.has_short_year:
        year = full_year(year, form.last_year or date.today().year)
    try:
        days = date(year, numbers.month, numbers.day).toordinal() - _UNIX_DAY_ZERO
    except ValueError:
        return math.nan
    return days * DAY_SECONDS + round(3600 * numbers.hours)


@lru_cache(maxsize=100_000)
def _date_numbers(text: str, order: str) -> _DateNumbers | None:
    """The numbers of a year, a month or a date in any spelling; None if the text is none of those."""
    text = _WEEKDAY.sub("", text.strip().casefold())
    if text.count(".") == 1:
        text = re.sub(_ZERO_DECIMALS, "", text)
    if re.fullmatch(_SERIAL_DAY, text):
        days, fraction = divmod(float(text), 1)
        day = date.fromordinal(_EXCEL_DAY_ZERO + int(days))
        return _DateNumbers(day.year, day.month, day.day, resolution="day", hours=24 * fraction)
    if re.fullmatch(_COMPACT_DATE, text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(_GROUPED_YEAR, text):
        text = text[0] + text[2:]
    text = re.sub(_ORDINAL_ENDING, "", text)
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d]+", text)
    parts = _year_first(numbers, words, order)
    if not parts or max(map(len, parts)) > 4:
        return None
    year, month, day_number = [*map(int, parts), 1, 1][:3]  # a missing month or day is the first
    return _DateNumbers(year, month, day_number, resolution=_RESOLUTIONS[len(parts) - 1])


def _year_first(numbers: list[str], names: list[str], order: str) -> list[str]:
    """Put a date's numbers and month's name in the order year, month, day; empty if they are no date."""
    if names:
        if len(names) > 1 or not month_of(names[0]) or len(numbers) not in (1, 2):
            return []
        month = str(month_of(names[0]))
        if len(numbers[0]) == 4 or order == "ymd":
            return [numbers[0], month, *numbers[1:]]
        return [numbers[-1], month, *numbers[:-1]]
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
