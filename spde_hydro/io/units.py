"""The units of runoff and discharge, as columns' names spell them: an amount, per a time, per an area."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spde_hydro.errors import InputError
from spde_hydro.io.text.names import word, words

UNIT_NAMES = "mm, mm/yr, mm/day, m3/s, L/s, ft3/s, ML/day, L/s/km2 or 1000 m3/day"


class Unit(NamedTuple):
    """`factor` leads to m³/s for a `discharge`, mm/day for a `rate`, and m³ or mm in each time step for a
    `volume` or a `depth`."""

    name: str
    kind: str
    factor: float
    period: float = 0.0
    """The days that `factor` takes a year or a month to have, if the unit is per one."""
    unread: str = ""
    """What was written beside it, and may change it."""

    @property
    def is_flow(self) -> bool:
        """Whether it is not yet per area."""
        return self.kind in ("discharge", "volume")

    @property
    def is_total(self) -> bool:
        """Whether it is an amount in each time step."""
        return self.kind in ("depth", "volume")

    def per_time(self, days: Any) -> Any:
        """The factor to m³/s or mm/day, for values of so many `days` each."""
        if self.is_total:
            return self.factor / days / (86_400 if self.is_flow else 1)
        return self.factor * np.where(abs(days - self.period) < self.period / 10, self.period / days, 1)

    def on_a_km2(self) -> "Unit":
        """This depth or rate, as the volume or the discharge that it makes on one km²."""
        if self.is_total:
            return self._replace(kind="volume", factor=1000 * self.factor)
        return self._replace(kind="discharge", factor=self.factor / 86.4)

    def per_day(self) -> "Unit":
        """This total, as the amount in each day."""
        if self.is_flow:
            return Unit(f"{self.name}/day", "discharge", self.factor / 86_400)
        return Unit(f"{self.name}/day", "rate", self.factor)

    def ratio(self, other: "Unit") -> float | None:
        """The factor to the `other`, if that is one number."""
        return self.factor / other.factor if (self.kind, self.period) == (other.kind, other.period) else None


_FOOT = 0.3048
_SHORT = {
    "cms|cumecs?|30208": "m3/s", "cfs|cusecs?|00060": "ft3/s", "kcfs": "thousand ft3/s", "lps|ls": "l/s",
    "lskm2|ls km2": "l/s/km2", "lsha": "l/s/ha", "mld": "ml/d", "mgd": "million gal/d", "gpm": "gal/min",
    "cfsm|csm": "ft3/s/mi2", "taf|kaf": "thousand acft", "maf": "million acft",
}  # fmt: skip
_VOLUMES = {
    r"m3|cbm|cu m|cubic met(?:er|re)s?": ("m3", 1.0), "km3": ("km3", 1e9), "hm3|mm3|mcm": ("hm3", 1e6),
    "dam3": ("dam3", 1e3), r"ml|megalit(?:er|re)s?": ("ML", 1e3), r"gl|gigalit(?:er|re)s?": ("GL", 1e6),
    r"dm3|l|lit(?:er|re)s?": ("L", 1e-3), r"ft3|cu ?ft|cubic f(?:ee|oo)t": ("ft3", _FOOT**3),
    r"ac(?:re)? ?f(?:ee|oo)?t": ("acre-ft", 43_560 * _FOOT**3), r"gal(?:lons?)?": ("gal", 0.003785411784),
}  # fmt: skip
_DEPTHS = {
    r"mm|millimet(?:er|re)s?|kg[ /]*m-?2": ("mm", 1.0), "inch(?:es)?|in": ("in", 25.4), "cm": ("cm", 10.0),
    "m": ("m", 1000.0),
}  # fmt: skip
_TIMES = {
    "seconds?|se[ckg]|s": ("s", 1 / 86_400), "minutes?|(?<=/)min": ("min", 1 / 1440),
    "hours?|hr|h": ("h", 1 / 24), "days?|tag|jour|dia|d": ("day", 1.0), "weeks?|wk": ("week", 7.0),
    "months?|monat|mois|mon?|mth": ("month", 30.4375),
    "(?:water )?years?|annum|jahr|ano|yr|an|ar|a|y": ("yr", 365.25),
}  # fmt: skip
_AREAS = {
    "km-?2|sq ?km|square kilomet(?:er|re)s?": ("km2", 1e6), "hectares?|ha": ("ha", 1e4), "m-?2": ("m2", 1.0),
    "mi-?2|sq ?mi|square miles?": ("mi2", (5280 * _FOOT) ** 2), "acres?": ("acre", 43_560 * _FOOT**2),
}  # fmt: skip
_PUBLISHED_AREAS = {"drainareava": (5280 * _FOOT) ** 2 / 1e6}
"""The km² in the unit of a publisher's column that does not state it."""
_PARTS_OF_A_CATCHMENT = (
    r"\b(lakes?|glaciers?|ice|forest(ed)?|urban|irrigated|reservoirs?|wetlands?|karst|crop\w*|local|sub"
    r"|incremental|density|per|pop\w*)\b"
)
_MULTIPLES = {
    "hundredths?": 0.01, "tenths?": 0.1, "hundreds?": 1e2, "thousands?|tsd|tausend|milliers?": 1e3,
    "millions?|millionen|millones|milioni|mio|mln": 1e6, "billions?|bn|mrd|milliards?": 1e9,
}  # fmt: skip
_BEFORE_A_VOLUME = (
    "mill|in|en|is|are|units?|total|sum|volume|mean|average|annual|[a-z]+ly|flow|runoff|discharge"
)
_NUMBER = r"10\^-?\d+|\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_AMOUNT = re.compile(rf"(?<![a-z0-9^.])(?:({_NUMBER}) ?)?({'|'.join(_VOLUMES | _DEPTHS)})")
_PER = re.compile(rf"(?: ?/ ?(?:({_NUMBER}) ?)?| ?)({'|'.join(_AREAS | _TIMES)})(?:-1)?")
_ODD = re.compile(
    rf"(?<![a-z])(?:(?:x|times) ?(?:{_NUMBER})|10+ ?x(?![a-z])|(?:log|ln|sqrt)(?:10)?(?![a-z])"
    r"|percent)|%|10\^\S+"
)


def _looked_up(table: dict[str, Any], text: str) -> Any:
    return next(
        (own for pattern, own in table.items() if re.fullmatch(pattern.replace("(?<=/)", ""), text)), None
    )


def _plain(text: str) -> str:
    text = re.sub("(?<=10)([⁻⁰¹²³⁴-⁹]+)", r"^\1", text.replace("**", "^"))
    text = unicodedata.normalize("NFKD", text).casefold().replace("−", "-").replace("×", " x ")
    text = re.sub(r"[\u0300-\u036f]|(?<=[a-z])\^|(?:yyyy|dd|hh)\W?mm|mm\W?(?:dd|yyyy)", "", text)
    text = re.sub(r"(?<=\d)[,' ](?=000\b)", "", re.sub(r"(?<![\d.])(0),(?=\d)", r"\1.", text))
    text = re.sub(r"\*(?= ?\d)", " x ", re.sub(r"[(\[]", " ( ", re.sub(r"/ ?\(", "/", text)))
    text = re.sub(r"(?:[^a-z0-9/^%(.-]|(?<!\d)\.|\.(?!\d)|-(?!\d))+", " ", text)
    text = re.sub(r" ?\b(?:per|pro|par)\b ?", "/", text)
    for short, full in _SHORT.items():
        text = re.sub(rf"\b(?:{short})\b", full, text)
    return text.strip()


@lru_cache(maxsize=20_000)
def unit_in(text: str, alone: bool = False) -> Unit | None:
    """The unit that a column's name or a remark states. With `alone`, the text is nothing but a unit."""
    plain = "( " * alone + _plain(text)
    units = [unit for match in _AMOUNT.finditer(plain) if (unit := _unit_at(plain, match))]
    return max(units, key=lambda unit: (unit.kind in ("discharge", "rate"), not unit.unread), default=None)


def _unit_at(plain: str, start: re.Match[str]) -> Unit | None:
    before, (number, amount) = plain[: start.start()], start.groups()
    if (
        not re.search(r"\([^(]*$", before)
        and number
        and not (before and re.fullmatch(r"10{3,}|.*[e^].*", number))
    ):
        number = None  # an id, a year or a return period
    for end in range(start.end(), min(start.end() + 12, len(plain) + 1)):  # the longest spelling too
        amount = own if _looked_up(_VOLUMES | _DEPTHS, own := plain[start.start(2) : end]) else amount
    volume = _looked_up(_VOLUMES, amount)
    (name, size), end = volume or _looked_up(_DEPTHS, amount), start.start(2) + len(amount)
    pers, whole = list[re.Match[str]](), None
    while True:
        whole = (end, list(pers)) if not plain[end : end + 1].isalnum() else whole
        if len(pers) == 2 or not (per := _PER.match(plain, end)):
            break
        pers, end = [*pers, per], per.end()
    if whole is None:
        return None
    after, pers = plain[whole[0] :], whole[1]
    times = [(own, per[1]) for per in pers if (own := _looked_up(_TIMES, per[2]))]
    areas = [(own, per[1]) for per in pers if (own := _looked_up(_AREAS, per[2]))]
    is_word = amount in ("l", "m", "cm", "in", "gal")  # or a unit of levels
    is_timed = times and pers[0][0][0] in " /" and (volume or times[0][0][0] != "s")
    if is_word and not is_timed and not (amount == "in" and before and not after.strip()):
        return None
    if (amount == "in" and times and "/" not in pers[0][0] and (after or len(pers[0][2]) > 3)) or (
        volume and not pers and not before
    ):
        return None
    scale = _value(number)
    for pattern, multiple in _MULTIPLES.items():
        scale *= multiple ** len(re.findall(rf"\b(?:{pattern})\b", f"{before} {after}"))
    is_per_second = bool(times) and times[0][0][0] == "s"
    if volume and re.search(r"\bmill $", before) and not is_per_second:  # anywhere else it is a place
        scale *= 1e6
    unread = [odd[0] for odd in _ODD.finditer(f"{before} {after}")]
    if number and re.search(r"(\bx|/) ?$", before):
        unread.append(f"{before.strip()[-1]} {number}")
    if number in ("103", "106", "109"):  # a power that lost its superscript
        unread.append(number)
    last = re.search(r"\([^(]*?\b([a-z]+)(?: de| of)? ?$", before)
    is_known = not last or re.fullmatch("|".join([*_MULTIPLES, _BEFORE_A_VOLUME]), last[1])
    if last and volume and not is_known and not is_per_second:
        unread.append(last[1])
    if re.match(r" ?(/|-\d|\^|km\b)", after) or re.search(rf"\b({'|'.join(_AREAS)})\b", after):
        unread.append(after.strip())
    if len(times) > 1 or len(areas) > (volume is not None):
        unread.append(pers[-1][0].strip())
    name, size = (f"{scale:g} " * (scale != 1)) + name, size * scale
    for (own, length), count in times[:1] + areas[:1]:
        name, size = f"{name}/{f'{count} ' if count else ''}{own}", size / (length * _value(count) or np.nan)
    if not 0 < size < np.inf:
        return None
    is_flow, period = volume and not areas, times[0][0][1] if times and not times[0][1] else 0.0
    size *= 1000 if volume and areas else 1 / 86_400 if is_flow and times else 1
    kind = ("discharge" if is_flow else "rate") if times else ("volume" if is_flow else "depth")
    return Unit(name, kind, size, period * (period > 28), ", ".join(unread))


def _value(number: str | None) -> float:
    return 1.0 if number is None else float(number.replace("10^", "1e"))


def parse_unit(name: str) -> Unit:
    if (unit := unit_in(name, alone=True)) is None or unit.unread:
        raise InputError(f"the unit must be one such as {UNIT_NAMES}, not {name!r}")
    return unit


def stated_unit(text: str, where: str, advice: str = "give --unit") -> Unit | None:
    """A unit that is only partly understood is refused."""
    if (unit := unit_in(text)) and unit.unread:
        raise InputError(
            f"{where}: the unit in {text!r} is not just {unit.name}, as it also has {unit.unread!r}: "
            f"{advice}, such as {UNIT_NAMES}"
        )
    return unit


def area_km2(text: str) -> float | None:
    """The km² in the unit of area that a column's name states."""
    if word(text) in _PUBLISHED_AREAS:
        return _PUBLISHED_AREAS[word(text)]
    pattern = rf"(?:\b|(?<=area)|(?<=\bda)|(?<=totda)|(?<=drain))({'|'.join(_AREAS)})\b"
    stated_unit = re.search(pattern, _plain(text))
    if stated_unit is None:
        return None
    square_metres = _looked_up(_AREAS, stated_unit[1])[1]
    return square_metres / 1e6


def catchment_area_columns(columns: Iterable[str]) -> list[str]:
    """`area_km2`; or else those that state a unit of area, and are no part of it or amount on it."""
    areas = [
        column
        for column in columns
        if area_km2(column) and not unit_in(column) and not re.search(_PARTS_OF_A_CATCHMENT, words(column))
    ]
    return [column for column in areas if word(column) == "areakm2"] or areas
