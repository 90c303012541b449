"""Times of the day and their zones, as they follow a date."""

import math
import re
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pyarrow.compute as pc

from spde_hydro.errors import InputError
from spde_hydro.io.text.arrays import Texts, contains, repeated

DAY_SECONDS = 86_400
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "awst": 8, "acst": 9.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "ast": -4,
    "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10,
}  # fmt: skip
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?(?:m\.?)?)?"
    rf" ?({'|'.join(_ZONES)})?(?:([+-])(\d\d?):?(\d\d)?)?"
)


def days_and_clocks(texts: Texts) -> tuple[Texts, Texts]:
    """Each text's date, and the time of the day after it, which may be empty."""
    if not contains(texts, ":"):
        return texts, repeated("", len(texts))
    parts = pc.extract_regex(texts, r"(?is)^(?P<day>.*?)(?:[t ,]+(?P<clock>\d\d?:\d\d.*))?$")
    return parts.field("day"), parts.field("clock")


@lru_cache(maxsize=100_000)
def seconds_and_offset(clock: str) -> tuple[float, float]:
    """Into the day, and from UTC. The first is NaN if it is no time, and the second if it states no zone."""
    if not clock:
        return 0.0, math.nan
    match = _CLOCK.fullmatch(clock.casefold().strip())
    if match is None:
        return math.nan, math.nan
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = match.groups()
    hour = int(hours)
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    if hour > 24 or int(minutes) > 59:
        return math.nan, math.nan
    offset = 3600 * _ZONES.get(zone, math.nan)
    if sign:
        offset = 3600 * int(sign + offset_hours) + 60 * int(sign + (offset_minutes or "0"))
    return 3600 * hour + 60 * int(minutes) + int(seconds or 0), offset


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {name!r}: give one such as Europe/Paris or UTC") from None
