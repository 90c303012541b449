"""Years, months, dates and times as people write them."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError

_NAMES = (
    "jan jän ene, feb fév fev, mar mär mrz, apr avr abr, may mai, jun, "
    "jul, aug aoû ago, sep, oct okt, nov, dec dez déc des dic"
)
MONTHS = {name: number for number, names in enumerate(_NAMES.split(","), 1) for name in names.split()}
_CLOCK = re.compile(
    r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap])?\.?(?:m\.?)?"
    r" ?(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_UNIX = date(1970, 1, 1).toordinal()
_EXCEL = date(1899, 12, 30).toordinal()


class Times(NamedTuple):
    """`clock` is as written, NaT where it is no time. `offset` is from UTC in seconds, NaN where unstated."""

    clock: np.ndarray
    offset: Floats
    resolution: str
    """The finest that is written: `year`, `month` or `day` (which may have a time)."""


def parse_times(column: pd.Series, name: str, order: str | None = None) -> Times:
    """`order` (dmy or mdy) is needed where no date shows which of its numbers is the day."""
    if pd.api.types.is_datetime64_any_dtype(column):
        clock = column.dt.tz_localize(None)
        offset = np.full(len(column), np.nan)
        if column.dt.tz is not None:
            offset = (clock - column.dt.tz_convert(None)).dt.total_seconds().to_numpy()
        return Times(clock.to_numpy("datetime64[s]"), offset, "day")
    codes, written = pd.factorize(column.astype(object).where(column.notna(), ""))
    pieces = [_split(str(text).strip().casefold()) for text in written]
    days = list(dict.fromkeys(day for day, _, _ in pieces))
    order = order or _order(days, name)
    water_years = _water_years(days)
    parsed = {day: water_years.get(day) or _day(day, order) for day in days}
    seconds = [
        None if (found := parsed[day]) is None else round(found[0] * 86_400) + second
        for day, second, _ in pieces
    ]
    finest = max((found[1] for found in parsed.values() if found), default=0)
    offset = np.array([offset for _, _, offset in pieces])
    return Times(
        np.array(seconds, dtype="datetime64[s]")[codes], offset[codes], ("year", "month", "day")[finest]
    )


def _split(text: str) -> tuple[str, int, float]:
    """The date's text, the seconds into the day, and the offset."""
    if (match := _CLOCK.search(text)) is None:
        return text, 0, np.nan
    hour, minute, second, half, utc, sign, hours, minutes = match.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    if hour > 24 or int(minute) > 59:
        return text, 0, np.nan
    offset = int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0)) if sign else 0 if utc else np.nan
    return text[: match.start()], 3600 * hour + 60 * int(minute) + int(second or 0), offset


def _order(days: Sequence[str], name: str) -> str:
    found = [
        m for day in days if (m := re.fullmatch(r"(\d\d?)([-/. ])\s?(\d\d?)[-/. ]\s?(?:\d\d){1,2}\.?", day))
    ]
    first, second = (max((int(m[k]) for m in found), default=0) for k in (1, 3))
    if first > 12 or second > 12:
        return "dmy" if first > 12 else "mdy"
    if unclear := [m[0] for m in found if m[2] != "." and int(m[1]) != int(m[3])]:
        raise InputError(
            f"{name}: in {unclear[0]} the day may be first or second: give --date-order dmy or mdy"
        )
    return "dmy"


def _water_years(days: Sequence[str]) -> dict[str, tuple[float, int]]:
    """Labels such as 2001/02, if all that look so are; they stand for the year in which they end."""
    found = [m for day in days if (m := re.fullmatch(r"([12]\d{3})[-/–](\d\d|\d{4})", day))]
    if len(found) < 2 or any((int(m[1]) + 1 - int(m[2])) % 100 for m in found):
        return {}
    return {m[0]: (date(int(m[1]) + 1, 1, 1).toordinal() - _UNIX, 0) for m in found}


def _day(text: str, order: str) -> tuple[float, int] | None:
    """Days since 1970, and 0, 1 or 2 for a year, a month or a date."""
    text = re.sub(r"\.0+$" if text.count(".") == 1 else "$", "", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        return float(text) + _EXCEL - _UNIX, 2
    if re.fullmatch(r"\d{6}(\d\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"[12][,.' \xa0\u202f]\d{3}", text):
        text = text[0] + text[2:]
    parts: list[Any] = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if named := [part for part in parts if not part.isdigit()]:
        numbers = [part for part in parts if part.isdigit()]
        if len(named) > 1 or named[0][:3] not in MONTHS or not 0 < len(numbers) < 3:
            return None
        year = numbers.pop(0 if len(numbers[0]) == 4 else -1)
        parts = [year, MONTHS[named[0][:3]], *numbers]
    elif len(parts) == 3 and len(parts[0]) < 4:
        parts = [parts[2], parts[1], parts[0]] if order == "dmy" else [parts[2], parts[0], parts[1]]
    elif len(parts) == 2 and len(parts[1]) == 4:
        parts.reverse()
    elif not 0 < len(parts) < 4 or (len(parts) == 2 and len(parts[0]) != 4):
        return None
    year, month, day = (*map(int, parts), 1, 1)[:3]
    if len(parts) > 1 and len(parts[0]) == 2:  # the latest such year that is not in the future
        year = date.today().year - (date.today().year - year) % 100
    try:
        return date(year, month, day).toordinal() - _UNIX, len(parts) - 1
    except (ValueError, OverflowError):
        return None
