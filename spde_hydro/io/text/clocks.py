"""Times of the day and their zones, as they follow a date."""

import math
import re
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pyarrow.compute as pc

from spde_hydro.errors import InputError
from spde_hydro.io.text.arrays import Texts, contains, repeated

DAY_SECONDS = 86_400
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "awst": 8, "acst": 9.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "ast": -4,
    "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10,
}  # fmt: skip
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?(?:m\.?)?)?"
    rf" ?({'|'.join(_ZONE_HOURS)})?(?:([+-])(\d\d?):?(\d\d)?)?"
)
_DAY_AND_CLOCK = r"(?is)^(?P<day>.*?)(?:[t ,]+(?P<clock>\d\d?:\d\d.*))?$"
"""A date and perhaps a time of the day, as in `2001-03-09T13:30` or `9 Mar 2001, 1:30 pm`."""


class DaysAndClocks(NamedTuple):
    """Texts split into their dates, and the times of the day after those, which may be empty."""

    days: Texts
    clocks: Texts


class TimeOfDay(NamedTuple):
    """A time of the day, and its zone."""

    seconds: float
    """Since midnight; NaN if the text is no time."""
    offset: float
    """From UTC in seconds; NaN if no zone is stated."""


def days_and_clocks(texts: Texts) -> DaysAndClocks:
    """Split each text into its date and its time of the day."""
    if not contains(texts, ":"):
        return DaysAndClocks(texts, repeated("", len(texts)))
    parts = pc.extract_regex(texts, _DAY_AND_CLOCK)
    return DaysAndClocks(parts.field("day"), parts.field("clock"))


@lru_cache(maxsize=100_000)
def time_of_day(clock: str) -> TimeOfDay:
    """Parse a text such as `13:30`, `1:30 pm EST` or `13:30:00+01:00`. An empty one is midnight."""
    if not clock:
        return TimeOfDay(seconds=0.0, offset=math.nan)
    match = _CLOCK.fullmatch(clock.casefold().strip())
    if match is None:
        return TimeOfDay(seconds=math.nan, offset=math.nan)
    hours, minutes, seconds, am_or_pm, zone, sign, offset_hours, offset_minutes = match.groups()
    hour = int(hours)
    if am_or_pm:
        hour %= 12
    if am_or_pm == "p":
        hour += 12
    if hour > 24 or int(minutes) > 59:
        return TimeOfDay(seconds=math.nan, offset=math.nan)
    offset = 3600 * _ZONE_HOURS.get(zone, math.nan)
    if sign:
        offset = 3600 * int(sign + offset_hours) + 60 * int(sign + (offset_minutes or "0"))
    return TimeOfDay(seconds=3600 * hour + 60 * int(minutes) + int(seconds or 0), offset=offset)


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {name!r}: give one such as Europe/Paris or UTC") from None
