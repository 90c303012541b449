"""What the names of columns say, by their whole words: ids, times, remarks, and the quantity measured."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import TypeVar, cast

from spde_hydro.catchments.statistics import is_low

Label = TypeVar("Label", bound=Hashable)
"""A column's name. In a frame it need not be text."""

_PLACES = ("gauge", "gage", "station", "site", "catchment", "basin")
_ID_ENDINGS = ("id", "no", "number", "code", "")
ID_WORDS = ("id", *(place + ending for ending in _ID_ENDINGS for place in _PLACES), "code")
"""The usual names of a column of ids, the likeliest first."""
_PLACE = "|".join((*_PLACES, "location", "pegel", "messstelle", "estacion", "stazione", "stasjon", "stn"))
_KEY = "id|nr|no|num|number|nummer|code|kode|cd|ref|reference"
_OTHER_IDS = re.compile(
    rf"(monitoring|gauging|usgs|hydro)?({_PLACE})({_KEY}|s?nummer)?|({_KEY})({_PLACE})"
    "|staid|grdcno|hzbnummer|hybasid|comid"
)
_NAMES_OF_PLACES = re.compile(rf"(monitoring|gauging)?({_PLACE})(name|nm)")

WATER_YEAR_WORDS = (
    "wateryear", "hydrologicalyear", "hydrologicyear", "hydroyear", "hydyear", "hyear", "wyear", "wy",
    "abflussjahr", "hydrologischesjahr", "anneehydrologique",
)  # fmt: skip
YEAR_WORDS = (
    "year", "yyyy", "yr", "calendaryear", *WATER_YEAR_WORDS, "jahr", "annee", "ano", "anno", "ar", "yy",
)  # fmt: skip
DATE_WORDS = (
    "date", "datetime", "timestamp", "time", "datum", "dato", "fecha", "tidspunkt", "zeit", "yyyymmdd",
    "datetimeutc", "timeutc", "dateutc",
)  # fmt: skip
MONTH_WORDS = ("month", "mm", "mon", "monat", "mois", "mes", "mnth")
DAY_WORDS = ("day", "dd", "tag", "jour", "dia")
UNIT_WORDS = ("unit", "units", "unitofmeasure", "unitname", "unitcd", "uom", "einheit", "unite", "unidad")
VALUE_WORDS = ("value", "wert", "valeur", "valor")

_BEFORE_FLOW = "stream|river|base|in|out|mean|avg|annual|monthly|daily|peak|max|min|low|total|obs|sim|spec"
_AFTER_FLOW = r"s|rate|value|depth|volume|obs|sim|mean|avg|max|min|cfs|cms|cumecs|m3s?|mm\w*|mld?|ls|\d+"
_FLOW = re.compile(
    rf"\b({_BEFORE_FLOW})*(runoff|run off|discharge|flow|debit|caudal|portata|vazao)({_AFTER_FLOW})*\b"
    r"|\b\w*(abfluss|durchfluss|vannforing|vattenforing|afvoer)\w*"
    r"|\b(00060|30208)\b|^mq\b|^q(obs|mean|m3s?|mm|ls|cms|mj)?\b"
)
_ABOUT_FLOW = re.compile(
    r"mean|average|avg|annual|yearly|monthly|daily|hourly|day|month|year|yr|total|specific|observed|obs"
    r"|measured|gauged|gaged|natural(i[sz]ed)?|river|stream|water|rate|depth|volume|value|data|of|in|per|the"
    r"|max(imum)?|min(imum)?|peak|low|corrected|quality|controlled|cubic|feet|met(er|re)s|second|sec"
    r"|[a-z]{1,3}\d?|\w*\d\w*|cumecs|run"
)
_FLAG = re.compile(
    r"\b(q|qc|qa|data|flow|value|quality)?(flags?|qual|quality|qcode|symbol|sym)(code)?\d*\b"
    r"(?! (control|check|assur)[a-z]*ed)"
    r"|\b(qualifiers?|qualification|qualite|qualitae?t\w*|comments?|remarks?|notes?|status|statut|grade)\b"
)
_REMARK = re.compile(
    rf"\b({_PLACE}|river|stream|unit|data|flow|approval)(name|code|sd|status)\b|(\b|\d)(code|cd|sd)$|^sd\b"
    r"|\b(names?|units?|source|method|uncertainty|geometry|(std)?errors?|approval|(last)?modified|unnamed)\b"
    r"|\b(reject(ed)?|invalid|valid|accepted|suspect|doubtful)$"
    r"|\b(estimated|provisional)\b(?! (flow|discharge|runoff))"
)
_DERIVED = re.compile(
    r"\b(sim(ulated)?|model(l?ed)?|predicted|forecast|raw|estimated|provisional|base ?flow)\b"
    r"|\b(days|coefficient|ratio|index|count)$"
)
_STATISTICS = {
    "max": r"\b(a?max(im[a-z]+|flow)?|qmax|peaks?(flow)?|floods?|hq)\b|hochwasser",
    "min7": r"\b(min ?7|7 ?d(ay)? (min|low)\w*|nm7q|mam7|7q)\b",
    "low": r"\b(minim[a-z]+|qmin|nq|low ?flow)\b|niedrigwasser"
    r"|(?<!\d)(?<!\d )(?<!\bl )(?<!per )(?<!gal )\bmin\b",  # and no minute
    "mean": r"\b(mean(flow)?|qmean|average|avg|mq|mittel\w*|moyen(ne)?)\b",
}
_OTHER_QUANTITIES = {
    "water levels": r"(water ?)?levels?|stage|(ga(u)?ge ?)?height|wasserstand|hauteur|niveau"
    r"|nivel|livello|vannstand|00065|^(h|w|wl)",
    "precipitation": r"precip[a-z]*|rain(fall)?|prcp|ppt|niederschlag[a-z]*|pluie|lluvia|nedbor"
    r"|00045|^(p|pr|rr|tp)(mm)?",
    "evaporation": "evap[a-z]*|[pa]et(mm)?|^et",
    "snow": "snow(fall|melt|depth)?|swe",
    "temperatures": r"(water ?)?temp(eratur[ea]?)?|wassertemperatur|00010",
    "another quantity": "velocity|sediment|turbidity|conductivity|concentration|storage|anomaly|load|suscon",
}
DEPTHS = ("precipitation", "evaporation", "snow")
"""What may be mapped in mm, though it is no runoff."""

_cached = lru_cache(maxsize=20_000)
_FROM_A_LATER_BRACKET = r"(?<=.)[(\[].*"
"""A bracket that does not start the name, and all after it: the `(mm)` of `runoff (mm)`."""
_IN_OR_OUTFLOW = r"\b(in|out)flows?\b"
"""The word `inflow` or `outflow`, which may be part of a place's name."""
_FLOW_QUANTILE = r"\bq ?([1-9]\d?)\b(?! \d)"
"""A flow that is exceeded for a percentage of the time, such as `q95` or `q 5`, but not `q 7 10`."""


def _folded(text: str) -> str:
    """The text in lower case and without accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold().replace("ø", "o")))


def without_brackets(name: str) -> str:
    """The name up to its first bracket, unless it starts with that."""
    return re.sub(_FROM_A_LATER_BRACKET, "", name)


@_cached
def name_key(name: object) -> str:
    """Reduce a name to lower-case letters and digits, for comparing: `Gauge_ID (old)` gives `gaugeid`."""
    return re.sub("[^a-z0-9]", "", _folded(without_brackets(str(name))))


@_cached
def spaced_words(name: object) -> str:
    """Split a name into lower-case words with spaces between them: `meanFlow_m3s` gives `mean flow m3s`."""
    spaced = re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", str(name))
    return re.sub("[^a-z0-9]+", " ", _folded(spaced)).strip()


def category(text: str) -> str:
    """The one spelling of a category, whatever its case, spacing or final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split()).rstrip(".")


def column_named(columns: Iterable[Label], name: str | None) -> Label | None:
    """The column with exactly this name, or else with it in another case or spelling; or None."""
    if not name:
        return None
    columns = list(columns)
    if name in columns:
        return cast(Label, name)
    for column in columns:
        if str(column).strip().casefold() == name.casefold():
            return column
    if not name_key(name):
        return None
    return next((column for column in columns if name_key(column) == name_key(name)), None)


def first_named(columns: Iterable[str], names: Iterable[str]) -> str | None:
    """Return the column that has one of these names, trying them in order; None if there is none.

    The names must be in lower case and without punctuation. The columns' names are compared in that form.
    """
    by_word = {name_key(column): column for column in reversed(list(columns))}
    return next((by_word[name] for name in names if name in by_word), None)


def id_names(columns: Iterable[Label]) -> list[Label]:
    """The columns that are named like ids, the likeliest first."""
    columns = list(columns)
    usual = [column for column in columns if name_key(column) in ID_WORDS]
    usual.sort(key=lambda column: ID_WORDS.index(name_key(column)))
    others = [column for column in columns if _OTHER_IDS.fullmatch(name_key(column))]
    names = [column for column in columns if _NAMES_OF_PLACES.fullmatch(name_key(column))]
    return list(dict.fromkeys([*usual, *others, *names]))


@_cached
def is_flag(name: str) -> bool:
    """Whether a column is named like a judgement of the values beside it, such as `quality`."""
    return bool(_FLAG.search(spaced_words(without_brackets(name))))


@_cached
def is_remark(name: str) -> bool:
    """Whether a column is named like a flag, a name, a code or anything else that is no measurement."""
    return is_flag(name) or bool(_REMARK.search(spaced_words(without_brackets(name))))


def is_flow(name: str) -> bool:
    """Whether the name has a word for runoff or discharge, in any of the known languages."""
    return bool(_FLOW.search(spaced_words(name)))


@_cached
def is_only_flow(name: str) -> bool:
    """Whether a column's name describes a flow and nothing else, so that it cannot be a gauge's name.

    `mean_discharge_m3s` does, while `Lake Outflow` may be a place.
    """
    text = spaced_words(without_brackets(name))
    if not _FLOW.search(text) or re.search(_IN_OR_OUTFLOW, text):
        return False
    return all(_ABOUT_FLOW.fullmatch(other) for other in _FLOW.sub(" ", text).split())


def is_derived(name: str) -> bool:
    """Whether the name is that of a model's flow, a part of the flow, or a number about the flow."""
    return bool(_DERIVED.search(spaced_words(name)))


@_cached
def named_quantity(name: str) -> str | None:
    """The quantity that a name speaks of: `runoff`, another such as `water levels`, or None."""
    text = spaced_words(name)
    for quantity, pattern in _OTHER_QUANTITIES.items():
        if re.search(rf"\b(?:{pattern})\b", text):
            return quantity
    return "runoff" if _FLOW.search(text) else None


@_cached
def named_statistic(name: str) -> str | None:
    """The statistic in a name: `mean`, `max`, `min7`, one such as `q95`, `low` for any low flow, or None.

    An extreme comes before the mean, as in `max_daily_mean`.
    """
    text = spaced_words(name)
    exceeded = re.search(_FLOW_QUANTILE, text)
    if exceeded:
        return f"q{exceeded[1]}"
    return next((statistic for statistic, pattern in _STATISTICS.items() if re.search(pattern, text)), None)


def is_same_statistic(named: str | None, statistic: str) -> bool:
    """Whether the statistic in a column's name (`named`) is the wanted one. `low` fits any low flow."""
    return named == statistic or (named == "low" and is_low(statistic))
