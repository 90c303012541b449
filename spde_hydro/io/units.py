"""The units of runoff and discharge, and how they are spelt."""

import re
import unicodedata
from typing import NamedTuple

from spde_hydro.errors import InputError, listed


class Unit(NamedTuple):
    """`kind` is `discharge` (factor to m³/s), `rate` (to mm/day), or `depth` (mm in each time step)."""

    name: str
    kind: str
    factor: float


_SECOND = "(?:s|sec|second)"
_KNOWN = {
    rf"m3 ?{_SECOND} ?km2": Unit("m3/s/km2", "rate", 86.4),
    rf"l ?{_SECOND} ?km2": Unit("L/s/km2", "rate", 0.0864),
    rf"m3 ?{_SECOND}|cms|cumecs?|cubic met(?:er|re)s? second": Unit("m3/s", "discharge", 1.0),
    rf"l ?{_SECOND}|lps|lit(?:er|re)s? second": Unit("L/s", "discharge", 1e-3),
    rf"ft3 ?{_SECOND}|cfs|cusecs?|cubic feet second": Unit("ft3/s", "discharge", 0.3048**3),
    "ml ?(?:d|day)": Unit("ML/day", "discharge", 1000 / 86_400),
    "mm ?(?:d|day)": Unit("mm/day", "rate", 1.0),
    "mm ?(?:h|hr|hour)": Unit("mm/h", "rate", 24.0),
    "mm ?(?:a|y|yr|year)": Unit("mm/yr", "rate", 1 / 365.25),
    "mm": Unit("mm", "depth", 1.0),
}
_PATTERNS = [
    (re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])"), unit) for pattern, unit in _KNOWN.items()
]
UNIT_NAMES = listed((unit.name for unit in _KNOWN.values()), 20)


def unit_in(text: str) -> Unit | None:
    """The unit that a column's name or a remark states."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("^", "").replace("**", "")
    plain = re.sub(
        r"(?<=[a-z])[-−]1|(?<=km)[-−]|\bper\b|(?<=_)per_|(?:yyyy|dd|hh)\W?mm|mm\W?(?:dd|yyyy)", "", plain
    )
    plain = re.sub("[^a-z0-9]+", " ", plain)
    return next((unit for pattern, unit in _PATTERNS if pattern.search(plain)), None)


def parse_unit(name: str) -> Unit:
    if (unit := unit_in(name)) is None:
        raise InputError(f"the unit must be one of {UNIT_NAMES}, not {name!r}")
    return unit
