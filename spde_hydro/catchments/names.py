"""What the names of columns say: ids, times, remarks, and what was measured."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_PLACES = ("gauge", "gage", "station", "site", "catchment", "basin")
ID_WORDS = ("id", *(place + end for end in ("id", "no", "number", "code", "") for place in _PLACES), "code")
_PLACE = "|".join((*_PLACES, "location", "pegel", "messstelle", "estacion", "stazione", "stasjon", "stn"))
_KEY = "id|nr|no|num|number|nummer|code|kode|cd|ref|reference"
_OTHER_IDS = (
    rf"(monitoring|gauging|usgs|hydro)?({_PLACE})({_KEY}|s?nummer)?|({_KEY})({_PLACE})|staid|grdcno|hzbnummer|hybasid|comid",
    rf"(monitoring|gauging)?({_PLACE})(name|nm)",
)
WATER_YEAR_WORDS = (
    "wateryear", "hydrologicalyear", "hydrologicyear", "hydroyear", "hydyear", "hyear", "wyear", "wy",
    "abflussjahr", "hydrologischesjahr", "anneehydrologique",
)  # fmt: skip
YEAR_WORDS = (
    "year",
    "yyyy",
    "yr",
    "calendaryear",
    *WATER_YEAR_WORDS,
    "jahr",
    "annee",
    "ano",
    "anno",
    "ar",
    "yy",
)
DATE_WORDS = (
    "date", "datetime", "timestamp", "time", "datum", "dato", "fecha", "tidspunkt", "zeit", "yyyymmdd",
    "datetimeutc", "timeutc", "dateutc",
)  # fmt: skip
MONTH_WORDS = ("month", "mm", "mon", "monat", "mois", "mes", "mnth")
UNIT_WORDS = ("unit", "units", "unitofmeasure", "unitname", "unitcd", "uom", "einheit", "unite", "unidad")
DAY_WORDS = ("day", "dd", "tag", "jour", "dia")

_FLOW = re.compile(
    "runoff|run off|discharge|flow"
    "|abfluss|durchfluss|debit|caudal|portata|vannforing|vattenforing|vazao|afvoer"
    r"|\b(00060|30208)\b|^mq\b|^q(obs|mean|m3s?|mm|ls|cms|mj)?\b"
)
_REMARK = re.compile(
    r"flag|qual(?!ity (control|check|assur)[a-z]*ed)|(code|cd|name|sd)$"
    r"|comment|remark|^sd|error|approval|status|symbol|modified|unnamed"
    r"|\b(name|units?|notes?|sym|grade|source|method|uncertainty|geometry)\b"
    r"|\b(estimated|provisional)\b(?! (flow|discharge|runoff))"
)
_EXTREME = re.compile(r"\b(max(im[a-z]+)?|minim[a-z]+|peak|[hn]q|low ?flow)|^(q )?min\b|(hoch|niedrig)wasser")
_DERIVED = re.compile(
    r"\b(sim(ulated)?|model(l?ed)?|predicted|raw|estimated|provisional|base ?flow)\b"
    r"|\b(days|coefficient|ratio|index|count)$"
)
_OTHERS = {
    "water levels": r"(water ?)?levels?|stage|(ga(u)?ge ?)?height|wasserstand|hauteur|niveau"
    r"|nivel|livello|vannstand|00065|^(h|w|wl)",
    "precipitation": r"precip[a-z]*|rain(fall)?|prcp|ppt|niederschlag[a-z]*|pluie|lluvia|nedbor"
    r"|00045|^(p|pr|rr|tp)(mm)?",
    "evaporation": "evap[a-z]*|[pa]et(mm)?|^et",
    "snow": "snow(fall|melt|depth)?|swe",
    "temperatures": r"(water ?)?temp(eratur[ea]?)?|wassertemperatur|00010",
    "another quantity": "velocity|sediment|turbidity|conductivity|concentration|storage|anomaly",
}
DEPTHS = ("precipitation", "evaporation", "snow")
"""What may be mapped in mm, though it is no runoff."""


def _folded(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold().replace("ø", "o")))


def word(name: object) -> str:
    """A column's name without case, accents, punctuation, or a remark in brackets."""
    return re.sub("[^a-z0-9]", "", _folded(re.sub(r"[(\[].*", "", str(name)) or str(name)))


def _words(name: object) -> str:
    return re.sub("[^a-z0-9]+", " ", _folded(re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", str(name)))).strip()


def id_names(columns: Iterable[Any]) -> list[Any]:
    """The columns that are named like ids, the likeliest first."""
    by_word = {word(column): column for column in reversed(list(columns))}
    others = (own for pattern in _OTHER_IDS for own in reversed(by_word) if re.fullmatch(pattern, own))
    return [by_word[own] for own in dict.fromkeys([*ID_WORDS, *others]) if own in by_word]


def is_remark(name: object) -> bool:
    return bool(_REMARK.search(_words(re.sub(r"(?<=.)[(\[].*", "", str(name)))))


def is_flow(name: object) -> bool:
    return bool(_FLOW.search(_words(name)))


def is_extreme(name: object) -> bool:
    return bool(_EXTREME.search(_words(name)))


def is_derived(name: object) -> bool:
    """Whether it is a model's flow, a part of the flow, or a number about it."""
    return bool(_DERIVED.search(_words(name)))


def measured(name: object) -> str | None:
    """`runoff`, what else the name says that it is, or None."""
    text = _words(name)
    other = next((what for what, pattern in _OTHERS.items() if re.search(rf"\b(?:{pattern})\b", text)), None)
    return other or ("runoff" if _FLOW.search(text) else None)
