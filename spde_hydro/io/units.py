"""The units of runoff and discharge, as columns' names spell them: an amount, per a time, per an area."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.text.clocks import DAY_SECONDS
from spde_hydro.io.text.measures import (
    AREAS,
    NUMBER,
    SQUARE_MILE,
    UnitPhrase,
    measure_spelt,
    normalised,
    unit_phrases,
)
from spde_hydro.io.text.names import name_key, spaced_words

UNIT_NAMES = "mm, mm/yr, mm/day, m3/s, L/s, ft3/s, ML/day, L/s/km2 or 1000 m3/day"
MM_A_DAY_OF_M3S = 86.4
"""The runoff, in mm/day, of 1 m³/s from 1 km²."""

_SHORTEST_MONTH = 28
_MULTIPLES = {
    "hundredths?": 0.01,
    "tenths?": 0.1,
    "hundreds?": 1e2,
    "thousands?|tsd|tausend|milliers?": 1e3,
    "millions?|millionen|millones|milioni|mio|mln": 1e6,
    "billions?|bn|mrd|milliards?": 1e9,
}
_ALSO_OTHER_WORDS = ("l", "m", "cm", "in", "gal")
"""Spellings of amounts that are also plain words, or units of water levels."""
_BEFORE_A_VOLUME = (
    "mill|in|en|is|are|units?|total|sum|volume|mean|average|annual|[a-z]+ly|flow|runoff|discharge"
)
"""Words that are understood in front of a volume. Any other may be an unknown multiple."""
_TRANSFORMATION = re.compile(
    rf"(?<![a-z])(?:(?:x|times) ?(?:{NUMBER})|10+ ?x(?![a-z])|(?:log|ln|sqrt)(?:10)?(?![a-z])"
    r"|percent)|%|10\^\S+"
)
_PUBLISHED_AREAS = {"drainareava": SQUARE_MILE.size / 1e6}
"""The km² in the unit of a publisher's column that does not state it."""
_PARTS_OF_A_CATCHMENT = (
    r"\b(lakes?|glaciers?|ice|forest(ed)?|urban|irrigated|reservoirs?|wetlands?|karst|crop\w*|local|sub"
    r"|incremental|density|per|pop\w*)\b"
)
_ENDS_IN_AN_OPERATOR = r"(\bx|/) ?$"
"""A text that ends in `x` or `/`, as that before the number in `flow x 1000` does."""
_LAST_WORD_IN_BRACKETS = r"\([^(]*?\b([a-z]+)(?: de| of)? ?$"
"""The last word after an opening bracket, apart from `of` or `de`: the `millions` of `( millions of`."""
_MORE_OF_A_UNIT = r" ?(/|-\d|\^|km\b)"
"""A start of text that would continue a unit, such as `/ha`, `-1`, `^2` or `km`."""


class Unit(NamedTuple):
    """A unit of runoff or of discharge."""

    name: str
    kind: str
    """`discharge` or `rate` if it is per time; `volume` or `depth` if it is an amount in each time step."""
    factor: float
    """It converts a discharge to m³/s, a rate to mm/day, a volume to m³ and a depth to mm."""
    period: float = 0.0
    """The days that `factor` takes a year or a month to have, if the unit is per one."""
    unread: str = ""
    """What was written beside it and not understood, though it may change the unit."""

    @property
    def is_flow(self) -> bool:
        """Whether it is a discharge or a volume, which is not yet divided by the catchment's area."""
        return self.kind in ("discharge", "volume")

    @property
    def is_total(self) -> bool:
        """Whether it is an amount in each time step."""
        return self.kind in ("depth", "volume")

    def per_time(self, days: float | Floats) -> Floats:
        """Return the factor that converts values in this unit to m³/s or to mm/day.

        `days` is how long each value lasts, which matters for totals and for units per month or per year.
        """
        if self.kind == "volume":
            return np.asarray(self.factor / days / DAY_SECONDS)
        if self.kind == "depth":
            return np.asarray(self.factor / days)
        # A value "per month" that lasts about a month is the total of that month, whatever its length.
        lasts_the_period = np.abs(days - self.period) < self.period / 10
        return self.factor * np.where(lasts_the_period, self.period / days, 1)

    def on_a_km2(self) -> "Unit":
        """This depth or rate, as the volume or the discharge that it makes on one km²."""
        if self.is_total:
            return self._replace(kind="volume", factor=1000 * self.factor)
        return self._replace(kind="discharge", factor=self.factor / MM_A_DAY_OF_M3S)

    def per_day(self) -> "Unit":
        """This volume or depth per day, such as mm/day for mm."""
        if self.is_flow:
            return Unit(f"{self.name}/day", kind="discharge", factor=self.factor / DAY_SECONDS)
        return Unit(f"{self.name}/day", kind="rate", factor=self.factor)

    def ratio(self, other: "Unit") -> float | None:
        """The factor that converts this unit to the `other`, or None if no single number does."""
        if self.kind != other.kind or self.period != other.period:
            return None
        return self.factor / other.factor


@lru_cache(maxsize=20_000)
def unit_in(text: str, alone: bool = False) -> Unit | None:
    """Find the unit of runoff or discharge in a text, such as a column's name; None if it has none.

    Pass `alone` if the text is known to be just a unit. It is then read as if it stood in brackets, so that
    `m3` is not taken for an id, and the 1000 of `1000 m3` is a factor.
    """
    text = normalised(text)
    if alone:
        text = "( " + text
    units = []
    for phrase in unit_phrases(text):
        if _is_meant_as_unit(phrase):
            unit = _unit_of(phrase)
            if unit is not None:
                units.append(unit)
    # Of several, one that is per time comes first, and then one that is wholly understood.
    return min(units, key=lambda unit: (unit.is_total, bool(unit.unread)), default=None)


def _is_meant_as_unit(phrase: UnitPhrase) -> bool:
    """Whether a phrase that looks like a unit really is one of runoff.

    It may instead be an id (`M3`), a plain word (the `in` of `flow in year`), a water level (`m`) or a
    velocity (`m/s`). So such short spellings mostly count only if they are per a time, as in `in/day`.
    """
    if phrase.is_volume and not phrase.divisors and not phrase.before:  # an id such as M3
        return False
    if phrase.spelling not in _ALSO_OTHER_WORDS:
        return True

    if phrase.spelling == "in":
        if phrase.times and "/" not in phrase.divisors[0].text:
            is_whole_word = len(phrase.divisors[0].spelling) > 3
            if phrase.after or is_whole_word:  # "flow in year"
                return False
        if phrase.before and not phrase.after.strip():  # "runoff_in"
            return True

    if not phrase.times:
        return False
    is_set_apart = phrase.divisors[0].text.startswith((" ", "/"))
    is_velocity = phrase.is_per_second and not phrase.is_volume
    return is_set_apart and not is_velocity


def _unit_of(phrase: UnitPhrase) -> Unit | None:
    """Convert a parsed phrase, such as `1000 m3/day`, to a `Unit` with its name, kind and factor.

    Returns None if the phrase's numbers would make the factor zero or infinite.
    """
    scale = _scale(phrase)
    name = phrase.amount.name
    if scale != 1:
        name = f"{scale:g} {name}"
    factor = phrase.amount.size * scale

    for divisor in phrase.times[:1] + phrase.areas[:1]:
        if divisor.number:
            name += f"/{divisor.number} {divisor.measure.name}"
        else:
            name += f"/{divisor.measure.name}"
        size = divisor.measure.size * _value(divisor.number)
        if size == 0:
            return None
        factor /= size
    if not 0 < factor < np.inf:
        return None

    kind = _kind(phrase)
    if kind == "discharge":
        factor *= 1 / DAY_SECONDS  # from m³/day
    elif phrase.is_volume and phrase.areas:
        factor *= 1000  # from m³/m² to mm
    return Unit(
        name, kind=kind, factor=factor, period=_period(phrase), unread=", ".join(_unclear_parts(phrase))
    )


def _kind(phrase: UnitPhrase) -> str:
    """The `Unit.kind` of a phrase. A volume per area is a depth."""
    if phrase.is_volume and not phrase.areas:
        return "discharge" if phrase.times else "volume"
    return "rate" if phrase.times else "depth"


def _period(phrase: UnitPhrase) -> float:
    """Return the days in a month or a year if the unit is per one of those, as mm/yr is; otherwise zero."""
    if not phrase.times or phrase.times[0].number:
        return 0.0
    days = phrase.times[0].measure.size
    return days if days > _SHORTEST_MONTH else 0.0


def _scale(phrase: UnitPhrase) -> float:
    """What the amount is multiplied by: its number, and words such as `thousand` anywhere in the text."""
    scale = _value(phrase.number)
    for pattern, multiple in _MULTIPLES.items():
        count = len(re.findall(rf"\b(?:{pattern})\b", phrase.surroundings))
        scale *= multiple**count
    # "Mill" is a million in front of a large volume, and anywhere else a place.
    if phrase.is_volume and not phrase.is_per_second and re.search(r"\bmill $", phrase.before):
        scale *= 1e6
    return scale


def _unclear_parts(phrase: UnitPhrase) -> list[str]:
    """List the text around a unit that may change its meaning, but that cannot be interpreted safely.

    Examples are `log`, `%`, `x 1000`, an unknown word before a volume, and a divisor too many.
    """
    unclear = _TRANSFORMATION.findall(phrase.surroundings)
    if phrase.number and re.search(_ENDS_IN_AN_OPERATOR, phrase.before):  # x1000 may multiply or divide
        operator = phrase.before.strip()[-1]
        unclear.append(f"{operator} {phrase.number}")
    if phrase.number in ("103", "106", "109"):  # a power that lost its superscript
        unclear.append(phrase.number)

    if phrase.is_volume and not phrase.is_per_second:
        word_before = re.search(_LAST_WORD_IN_BRACKETS, phrase.before)
        if word_before and not re.fullmatch("|".join([*_MULTIPLES, _BEFORE_A_VOLUME]), word_before[1]):
            unclear.append(word_before[1])

    goes_on = re.match(_MORE_OF_A_UNIT, phrase.after)
    if goes_on or re.search(rf"\b({'|'.join(AREAS)})\b", phrase.after):
        unclear.append(phrase.after.strip())

    most_areas = 1 if phrase.is_volume else 0
    if len(phrase.times) > 1 or len(phrase.areas) > most_areas:
        unclear.append(phrase.divisors[-1].text.strip())
    return unclear


def _value(number: str | None) -> float:
    """The value of a number such as `1000` or `10^3`; 1 if there is none."""
    return 1.0 if number is None else float(number.replace("10^", "1e"))


def parse_unit(name: str) -> Unit:
    """The unit that a user has named. Anything that is not wholly understood is refused."""
    unit = unit_in(name, alone=True)
    if unit is None or unit.unread:
        raise InputError(f"the unit must be one such as {UNIT_NAMES}, not {name!r}")
    return unit


def stated_unit(text: str, where: str, advice: str = "give --unit") -> Unit | None:
    """The unit that a text states, or None. One that is only partly understood is refused."""
    unit = unit_in(text)
    if unit is not None and unit.unread:
        raise InputError(
            f"{where}: the unit in {text!r} is not just {unit.name}, as it also has {unit.unread!r}: "
            f"{advice}, such as {UNIT_NAMES}"
        )
    return unit


def area_km2(text: str) -> float | None:
    """Return the size in km² of the unit of area in a column's name, such as 0.01 for `area_ha`; or None."""
    if name_key(text) in _PUBLISHED_AREAS:
        return _PUBLISHED_AREAS[name_key(text)]
    # The unit starts a word, as in `area km2`, or is joined to a name for the area, as in `areakm2`.
    pattern = rf"(?:\b|(?<=area)|(?<=\bda)|(?<=totda)|(?<=drain))({'|'.join(AREAS)})\b"
    match = re.search(pattern, normalised(text))
    if match is None:
        return None
    area = measure_spelt(match[1], AREAS)
    assert area is not None
    return area.size / 1e6


def catchment_area_columns(columns: Iterable[str]) -> list[str]:
    """The columns that may hold the catchment's area. One called `area_km2` excludes all others.

    Such a column states a unit of area, and is neither a part of the catchment nor an amount per area.
    """
    areas = [
        column
        for column in columns
        if area_km2(column)
        and not unit_in(column)
        and not re.search(_PARTS_OF_A_CATCHMENT, spaced_words(column))
    ]
    return filter_or_keep_all(areas, lambda column: name_key(column) == "areakm2")
