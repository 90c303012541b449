"""Long tables whose columns say what each row holds: its parameter, statistic, sensor or unit."""

import re
from typing import Any, NamedTuple

import pandas as pd

from spde_hydro.catchments.covariates import category
from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.names import (
    MONTH_WORDS,
    UNIT_WORDS,
    YEAR_WORDS,
    id_names,
    is_remark,
    measured,
    word,
)
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.tables import Table
from spde_hydro.io.units import unit_in

_PARAMETERS = (
    "parameter", "parametercode", "parametercd", "parmcd", "parametername", "param", "variable",
    "variablename", "quantity", "observedproperty", "characteristicname", "grandeur", "grandeurhydro",
    "messgrosse",
)  # fmt: skip
_STATISTICS = ("statistic", "sumstat", "statisticid", "statcd", "stat", "aggregation")
_SENSORS = ("sensor", "sensorid", "timeseriesid", "tsid", "seriesid", "instrument", "logger")
_CODES = {"1": "max", "2": "min", "3": "mean", "11": "mean", "maximum": "max", "minimum": "min"}
_CODES |= {"mq": "mean", "hq": "max", "nq": "min"}
_MEANS = re.compile("mean|average|avg|mittel|moyen|inst|^(sum|total)$")
_FEW = 30


class Described(NamedTuple):
    """The rows that hold runoff."""

    table: Table
    columns: dict[str, Any]
    """By what they name."""
    value: str | None
    """The column that was asked for, unless that was a parameter or a sensor."""
    about: str
    """What the rows or the layout say of the values."""


def described(table: Table, id: str | None, value: str | None, statistic: str) -> Described:
    texts, named = _few_texts(table, id), (word(id or ""), word(value or ""))
    columns = {
        "parameter": table.find(_PARAMETERS)
        or next((c for c in texts if _are_parameters(c, texts[c])), None),
        "unit": table.find(UNIT_WORDS) or next((c for c in texts if _are_units(texts[c])), None),
        "statistic": table.find(_STATISTICS),
        "sensor": table.find(_SENSORS),
    }
    columns = {
        role: own
        for role, own in columns.items()
        if own is not None and word(own) not in named and _plays(role, table, own)
    }
    asked = None if value is None or table.find((), value) is not None else _key(value)
    about, is_chosen = "", False
    for role in ("parameter", "sensor"):
        if role in columns and (rows := _keys(table, columns[role]) == asked).any():
            table, value, is_chosen = table.having(table.frame[rows]), None, is_chosen or role == "parameter"
    if "parameter" in columns:
        table, about = _of_runoff(table, columns["parameter"], is_chosen)
    if "statistic" in columns:
        table = _of_statistic(table, columns["statistic"], statistic)
    if "unit" in columns:
        table = _in_units_of_runoff(table, columns["unit"])
    if (full := table.find(["fullmonth"])) is not None:
        columns["complete months"] = full
        table = table.having(table.frame[~_keys(table, full).isin(["false", "0"])])
    return Described(table, columns, value, about + " m3/s" * _is_hydat(table))


def _plays(role: str, table: Table, column: Any) -> bool:
    """A name alone may mislead: an `aggregation` may be daily, and a `unit` a part of the basin."""
    texts = [text.lower() for text in id_texts(table.frame[column].unique()) if text]
    if role == "statistic":
        return not all(re.fullmatch("(dai|hour|month|year)ly|annual|day|month|year", own) for own in texts)
    if role == "unit" and texts and any(map(unit_in, table.frame.columns)):
        return not all(re.fullmatch(r"[\w ]{7,}", text) and not unit_in(text, True) for text in texts)
    return role != "parameter" or not any(re.fullmatch(r"\d+[.,]\d+", text) for text in texts)


def _key(text: str) -> str:
    """USGS's codes lose their zeros in a spreadsheet."""
    return text.zfill(5) if text.isdecimal() else category(text)


def _keys(table: Table, column: Any) -> pd.Series:
    texts = pd.Series(id_texts(table.frame[column]), table.frame.index, dtype=object)
    return texts.map({text: _key(text) for text in texts.unique()})


def _few_texts(table: Table, id: str | None) -> dict[Any, list[str]]:
    """Of the columns that hold a few words, and no ids."""
    ids, found = {*id_names(table.frame), table.find((), id)}, {}
    for column, values in table.frame.items():
        if column not in ids and values.dtype.kind == "O" and values.head(200).astype(str).nunique() <= _FEW:
            texts = [text for text in map(str, values.dropna().astype(str).unique()) if text]
            if 0 < len(texts) <= _FEW and all(re.search(r"[^\W\d]", text) for text in texts):
                found[column] = texts
    return found


def _are_parameters(column: Any, texts: list[str]) -> bool:
    kinds = [measured(text) for text in texts]
    return (
        not is_remark(column)
        and all(kinds)
        and ("runoff" in kinds or min(map(len, texts)) > 3)
        and max(map(len, texts)) < 30
        and word(column) not in ("river", "name")
    )


def _are_units(texts: list[str]) -> bool:
    return (
        max(map(len, texts)) < 15
        and any("/" in text or len(text) > 2 for text in texts)
        and any(map(unit_in, texts))
        and all(unit_in(text, True) or text in ("m", "cm", "ft") for text in texts)
    )


def _of_runoff(table: Table, column: Any, is_chosen: bool) -> tuple[Table, str]:
    keys = _keys(table, column)
    names = [name for name in keys.unique() if name]
    flows = [name for name in names if measured(name) == "runoff"]
    if len(kept := names if is_chosen else flows or names) > 1:
        raise InputError(
            f"{table.name} has the parameters {listed(kept)} in its column {column}: say with --value which "
            f"is runoff, or give --id {column} if they are gauges"
        )
    return (
        (table.having(table.frame[keys.isin([*kept, ""] if len(names) == 1 else kept)]), kept[0])
        if kept
        else (table, "")
    )


def _of_statistic(table: Table, column: Any, statistic: str) -> Table:
    """Days and months are wanted as means, and years as the `statistic` itself."""
    keys = _keys(table, column).map(lambda key: _CODES.get(key.lstrip("0"), key))
    frame, year, ids = table.frame, table.find(YEAR_WORDS), id_names(table.frame)[:1]
    is_yearly = year and not table.find(MONTH_WORDS) and not frame.duplicated([*ids, year, column]).any()
    wanted = statistic if is_yearly else "mean"
    rows = keys == wanted
    if wanted == "mean" and not rows.any():
        rows = keys.map(lambda key: not key or bool(_MEANS.search(key)))
    if not rows.any():
        raise InputError(
            f"{table.name} has only {listed(frame[column].unique())} in its column {column}, and the "
            f"{wanted} is needed: check the download, or --statistic"
        )
    return table.having(frame[rows])


def _in_units_of_runoff(table: Table, column: Any) -> Table:
    texts = pd.Series(id_texts(table.frame[column]), table.frame.index)
    others = [text for text in texts.unique() if text and not unit_in(text, alone=True)]
    if not others or texts.isin([*others, ""]).all():
        return table
    warn(f"{table.name}: {texts.isin(others).sum()} rows in {listed(others)} are no runoff, and are left out")
    return table.having(table.frame[~texts.isin(others)])


def _is_hydat(table: Table) -> bool:
    """tidyhydat's tables state no unit."""
    has = {word(column) for column in table.frame}
    if not {"stationnumber", "value"} <= has or has & set(UNIT_WORDS):
        return False
    ids = pd.Series(id_texts(table.frame[table.find(["stationnumber"])].unique()), dtype=object)
    return (
        "sumstat" in has
        or {"parameter", "symbol"} <= has
        or bool(ids.str.fullmatch(r"\d\d[A-Z]{2}\d{3}").all())
    )
