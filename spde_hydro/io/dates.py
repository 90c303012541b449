"""Years, months, dates and times as people write them."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.names import word
from spde_hydro.errors import InputError, warn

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
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "awst": 8, "acst": 9.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "ast": -4,
    "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10,
}  # fmt: skip
_CLOCK = re.compile(
    r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?(?:m\.?)?)?"
    rf" ?({'|'.join(_ZONES)})?(?:([+-])(\d\d?):?(\d\d)?)?$"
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
    at_ends: bool = False
    """Whether the times are the ends of their steps, as 24:00 shows."""


@lru_cache(maxsize=1000)
def month_of(text: str) -> int | None:
    """From its name, whole or cut to three letters or more."""
    start = word(text)
    found = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(start) for name in names.split())]
    return found[0] if len(found) == 1 and len(start) > 2 else None


def centuries(years: Iterable[int], name: str) -> dict[int, int]:
    """Two-digit years as the latest that are not in the future, unless that tears a record in two."""
    now, short = date.today().year, sorted(set(years))
    found = {year: now - (now - year) % 100 for year in short}
    full = sorted(found.values())
    if len(full) > 1 and (gaps := np.diff(full)).max() > 5 * (full[0] + 100 - full[-1]) + 10:
        found = {year: own - 100 * (own > full[gaps.argmax()]) for year, own in found.items()}
        warn(
            f"{name}: its two-digit years are taken to run from {min(found.values())} to "
            f"{max(found.values())}"
        )
    return found


def parse_times(column: pd.Series, name: str, order: str | None = None) -> Times:
    """`order` (dmy, mdy or ymd) is needed where no date shows which of its numbers is the day."""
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
    parts = {day: _parts(day, order) for day in days}
    full = centuries(
        (own[0] for own in parts.values() if isinstance(own, list) and own[3] and own[0] < 100), name
    )
    parsed = {day: water_years.get(day) or _day(own, full) for day, own in parts.items()}
    clocks = {second for day, second, _ in pieces if parsed[day]}
    if clocks <= {0, 86_400} and len({day for day, _, _ in pieces}) == len(
        pieces
    ):  # 24:00 ends the day that is named
        pieces, clocks = [(day, 0, offset) for day, _, offset in pieces], set()
    seconds = [
        None if (found := parsed[day]) is None else round(found[0] * 86_400) + second
        for day, second, _ in pieces
    ]
    finest = max((found[1] for found in parsed.values() if found), default=0)
    offset = np.array([offset for _, _, offset in pieces])
    return Times(
        np.array(seconds, dtype="datetime64[s]")[codes],
        offset[codes],
        ("year", "month", "day")[finest],
        86_400 in clocks,
    )


def _split(text: str) -> tuple[str, int, float]:
    """The date's text, the seconds into the day, and the offset."""
    if (match := _CLOCK.search(text)) is None:
        return text, 0, np.nan
    hour, minute, second, half, zone, sign, hours, minutes = match.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    if hour > 24 or int(minute) > 59:
        return text, 0, np.nan
    offset = 3600 * _ZONES.get(zone, np.nan)
    if sign:
        offset = int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
    return text[: match.start()], 3600 * hour + 60 * int(minute) + int(second or 0), offset


def _order(days: Sequence[str], name: str) -> str:
    found = [
        m for day in days if (m := re.fullmatch(r"(\d\d?)([-/. ])\s?(\d\d?)[-/. ]\s?((?:\d\d){1,2})\.?", day))
    ]
    first, second = (max((int(m[k]) for m in found), default=0) for k in (1, 3))
    leading, trailing = ({int(m[k]) for m in found} for k in (1, 4))
    are_days = len(trailing) >= 28 and trailing <= set(range(1, 32))
    if (
        second <= 12
        and trailing <= set(range(1, 32))
        and (first > 31 or 0 in leading or (are_days and len(leading) < 28))
    ):
        return "ymd"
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


def _parts(text: str, order: str) -> list[int] | float | None:
    """The year as written, the month, the day, and how many of the last two were given.

    For a spreadsheet's serial number, the days since 1970.
    """
    text = re.sub(r"\.0+$" if text.count(".") == 1 else "$", "", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        return float(text) + _EXCEL - _UNIX
    if re.fullmatch(r"\d{6}(\d\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"[12][,.' \xa0\u202f]\d{3}", text):
        text = text[0] + text[2:]
    parts: list[Any] = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if named := [part for part in parts if not part.isdigit()]:
        numbers = [part for part in parts if part.isdigit()]
        if len(named) > 1 or not month_of(named[0]) or not 0 < len(numbers) < 3:
            return None
        year = numbers.pop(0 if len(numbers[0]) == 4 or order == "ymd" else -1)
        parts = [year, month_of(named[0]), *numbers]
    elif len(parts) == 3 and len(parts[0]) < 4 and order != "ymd":
        parts = [parts[2], parts[1], parts[0]] if order == "dmy" else [parts[2], parts[0], parts[1]]
    elif len(parts) == 2 and len(parts[1]) == 4:
        parts.reverse()
    elif not 0 < len(parts) < 4 or (len(parts) == 2 and len(parts[0]) != 4):
        return None
    if max(len(str(part)) for part in parts) > 4:
        return None
    return [*(*map(int, parts), 1, 1)[:3], len(parts) - 1]


def _day(parts: list[int] | float | None, centuries: dict[int, int]) -> tuple[float, int] | None:
    """Days since 1970, and 0, 1 or 2 for a year, a month or a date."""
    if not isinstance(parts, list):
        return None if parts is None else (parts, 2)
    year, month, day, level = parts
    try:
        return date(centuries.get(year, year) if level else year, month, day).toordinal() - _UNIX, level
    except ValueError:
        return None
