"""The words for volumes, depths, times and areas, and the phrases in which a text joins them into a unit."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_UNCLOSED_BRACKET = r"\([^(]*$"
"""The last opening bracket and all that follows it, as in `flow ( about`."""
_POWER_OF_TEN = r"10{3,}|.*[e^].*"
"""A number such as `1000`, `10^3` or `1e3`."""


class Measure(NamedTuple):
    """A simple unit. Its size is in m³ for a volume, mm for a depth, days for a time and m² for an area."""

    name: str
    size: float


_FOOT = 0.3048
SQUARE_MILE = Measure("mi2", (5280 * _FOOT) ** 2)

# The keys of these tables are regular expressions for the ways of spelling each unit.
_ABBREVIATIONS = {
    "cms|cumecs?|30208": "m3/s",
    "cfs|cusecs?|00060": "ft3/s",
    "kcfs": "thousand ft3/s",
    "lps|ls": "l/s",
    "lskm2|ls km2": "l/s/km2",
    "lsha": "l/s/ha",
    "mld": "ml/d",
    "mgd": "million gal/d",
    "gpm": "gal/min",
    "cfsm|csm": "ft3/s/mi2",
    "taf|kaf": "thousand acft",
    "maf": "million acft",
}
_VOLUMES = {
    r"m3|cbm|cu m|cubic met(?:er|re)s?": Measure("m3", 1.0),
    "km3": Measure("km3", 1e9),
    "hm3|mm3|mcm": Measure("hm3", 1e6),
    "dam3": Measure("dam3", 1e3),
    r"ml|megalit(?:er|re)s?": Measure("ML", 1e3),
    r"gl|gigalit(?:er|re)s?": Measure("GL", 1e6),
    r"dm3|l|lit(?:er|re)s?": Measure("L", 1e-3),
    r"ft3|cu ?ft|cubic f(?:ee|oo)t": Measure("ft3", _FOOT**3),
    r"ac(?:re)? ?f(?:ee|oo)?t": Measure("acre-ft", 43_560 * _FOOT**3),
    r"gal(?:lons?)?": Measure("gal", 0.003785411784),
}
_DEPTHS = {
    r"mm|millimet(?:er|re)s?|kg[ /]*m-?2": Measure("mm", 1.0),
    "inch(?:es)?|in": Measure("in", 25.4),
    "cm": Measure("cm", 10.0),
    "m": Measure("m", 1000.0),
}
_AMOUNTS = _VOLUMES | _DEPTHS
_AFTER_A_SLASH = "(?<=/)"
"""Anywhere else, `min` is a minimum."""
_TIMES = {
    "seconds?|se[ckg]|s": Measure("s", 1 / 86_400),
    f"minutes?|{_AFTER_A_SLASH}min": Measure("min", 1 / 1440),
    "hours?|hr|h": Measure("h", 1 / 24),
    "days?|tag|jour|dia|d": Measure("day", 1.0),
    "weeks?|wk": Measure("week", 7.0),
    "months?|monat|mois|mon?|mth": Measure("month", 30.4375),
    "(?:water )?years?|annum|jahr|ano|yr|an|ar|a|y": Measure("yr", 365.25),
}
AREAS = {
    "km-?2|sq ?km|square kilomet(?:er|re)s?": Measure("km2", 1e6),
    "hectares?|ha": Measure("ha", 1e4),
    "m-?2": Measure("m2", 1.0),
    "mi-?2|sq ?mi|square miles?": SQUARE_MILE,
    "acres?": Measure("acre", 43_560 * _FOOT**2),
}

NUMBER = r"10\^-?\d+|\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_AMOUNT = re.compile(rf"(?<![a-z0-9^.])(?:({NUMBER}) ?)?({'|'.join(_AMOUNTS)})")
_DIVISOR = re.compile(rf"(?: ?/ ?(?:({NUMBER}) ?)?| ?)({'|'.join(AREAS | _TIMES)})(?:-1)?")
_MOST_MORE_LETTERS = 11
"""How far the spelling of an amount may go on beyond a shorter one, as `millimetres` does beyond `m`."""
_MOST_DIVISORS = 2


class Divisor(NamedTuple):
    """A time or an area that an amount is per, such as `/s` or `/100 km2`."""

    text: str
    """All of it, with the slash or the space before it."""
    number: str | None
    spelling: str
    measure: Measure
    is_time: bool


class UnitPhrase(NamedTuple):
    """A part of a text that looks like a unit: perhaps a number, an amount, and what that is per."""

    before: str
    number: str | None
    spelling: str
    """The amount as it is written."""
    amount: Measure
    is_volume: bool
    divisors: list[Divisor]
    after: str

    @property
    def times(self) -> list[Divisor]:
        return [divisor for divisor in self.divisors if divisor.is_time]

    @property
    def areas(self) -> list[Divisor]:
        return [divisor for divisor in self.divisors if not divisor.is_time]

    @property
    def is_per_second(self) -> bool:
        return bool(self.times) and self.times[0].measure.name == "s"

    @property
    def surroundings(self) -> str:
        """The rest of the text."""
        return f"{self.before} {self.after}"


def measure_spelt(spelling: str, measures: Mapping[str, Measure]) -> Measure | None:
    """The one of the `measures` that is spelt in this way, or None."""
    for pattern, measure in measures.items():
        if re.fullmatch(pattern.replace(_AFTER_A_SLASH, ""), spelling):
            return measure
    return None


def normalised(text: str) -> str:
    """The text in lower-case ASCII, with abbreviations written out and `per` as a slash."""
    # A power of ten gets a caret before its superscript becomes a plain digit.
    text = re.sub("(?<=10)([⁻⁰¹²³⁴-⁹]+)", r"^\1", text.replace("**", "^"))
    text = unicodedata.normalize("NFKD", text).casefold().replace("−", "-").replace("×", " x ")
    # Drop accents, the caret of m^3, and the mm of a date's or a time's format.
    text = re.sub(r"[\u0300-\u036f]|(?<=[a-z])\^|(?:yyyy|dd|hh)\W?mm|mm\W?(?:dd|yyyy)", "", text)
    text = re.sub(r"(?<![\d.])(0),(?=\d)", r"\1.", text)  # 0,1 is 0.1
    text = re.sub(r"(?<=\d)[,' ](?=000\b)", "", text)  # 1,000 is 1000
    text = re.sub(r"/ ?\(", "/", text)  # l/(s km2) is l/s km2
    text = re.sub(r"[(\[]", " ( ", text)  # every opening bracket becomes a word of its own
    text = re.sub(r"\*(?= ?\d)", " x ", text)  # *1000 is x 1000
    # All punctuation that is no part of a unit or of a number becomes a space.
    text = re.sub(r"(?:[^a-z0-9/^%(.-]|(?<!\d)\.|\.(?!\d)|-(?!\d))+", " ", text)
    text = re.sub(r" ?\b(?:per|pro|par)\b ?", "/", text)  # mm per year is mm/year
    for abbreviation, in_full in _ABBREVIATIONS.items():
        text = re.sub(rf"\b(?:{abbreviation})\b", in_full, text)
    return text.strip()


def unit_phrases(text: str) -> Iterator[UnitPhrase]:
    """Yield the phrases of a `normalised` text that look like units and end where a word ends."""
    for match in _AMOUNT.finditer(text):
        spelling = _longest_amount(text, match)
        amount = measure_spelt(spelling, _AMOUNTS)
        assert amount is not None
        end = match.start(2) + len(spelling)

        divisors = _divisors_from(text, end)
        end += sum(len(divisor.text) for divisor in divisors)
        while divisors and _is_within_word(text, end):
            end -= len(divisors.pop().text)
        if _is_within_word(text, end):
            continue

        before = text[: match.start()]
        number = match[1]
        if number and not _is_factor(number, before):
            number = None
        is_volume = amount in _VOLUMES.values()
        yield UnitPhrase(before, number, spelling, amount, is_volume, divisors, text[end:])


def _longest_amount(text: str, match: re.Match[str]) -> str:
    """Return the longest name of a volume or depth that starts where the match's second group does.

    The regular expression stops at the first spelling that fits, such as the `l` of `litres`.
    """
    last_end = min(match.end() + _MOST_MORE_LETTERS, len(text))
    for end in range(last_end, match.end(), -1):
        spelling = text[match.start(2) : end]
        if measure_spelt(spelling, _AMOUNTS):
            return spelling
    return match[2]


def _divisors_from(text: str, position: int) -> list[Divisor]:
    """Parse up to two divisors of a unit, such as `/s` and `/km2`, from this position in the text on."""
    divisors: list[Divisor] = []
    while len(divisors) < _MOST_DIVISORS:
        match = _DIVISOR.match(text, position)
        if match is None:
            break
        number, spelling = match.groups()
        measure = measure_spelt(spelling, _TIMES | AREAS)
        assert measure is not None
        divisors.append(Divisor(match[0], number, spelling, measure, is_time=measure in _TIMES.values()))
        position = match.end()
    return divisors


def _is_within_word(text: str, position: int) -> bool:
    return text[position : position + 1].isalnum()


def _is_factor(number: str, before: str) -> bool:
    """Whether a number in front of a unit multiplies it, as in `flow (1000 m3)`.

    The number may instead be an id, a year or a return period. It is a factor if it is inside brackets, or if
    it follows other text (`before`) and is written like 1000, 10^3 or 1e3.
    """
    is_in_brackets = re.search(_UNCLOSED_BRACKET, before)
    is_power_of_ten = re.fullmatch(_POWER_OF_TEN, number)
    return bool(is_in_brackets or (before and is_power_of_ten))
