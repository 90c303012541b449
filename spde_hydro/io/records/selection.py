"""The plan for long tables whose columns give each row's parameter, statistic, sensor or unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.text.arrays import distinct, is_text, looked_up
from spde_hydro.io.text.names import (
    UNIT_WORDS,
    agrees,
    category,
    column_named,
    id_names,
    is_remark,
    measured,
    named_statistic,
    word,
)
from spde_hydro.io.units import unit_in

_NAMES = {
    "parameter": (
        "parameter", "parametercode", "parametercd", "parmcd", "parametername", "param", "variable",
        "variablename", "quantity", "observedproperty", "characteristicname", "grandeur", "grandeurhydro",
        "messgrosse",
    ),
    "unit": UNIT_WORDS,
    "statistic": ("statistic", "sumstat", "statisticid", "statcd", "stat", "aggregation", "peakcode"),
    "sensor": ("sensor", "sensorid", "timeseriesid", "tsid", "seriesid", "instrument", "logger"),
    "complete months": ("fullmonth",),
}  # fmt: skip
_CODES = {"00001": "max", "00002": "min", "00003": "mean", "00011": "mean"}
_MEANS = re.compile("mean|average|avg|mittel|moyen|inst|^(sum|total)$")
_FEW = 30


@dataclass(frozen=True)
class Selection:
    """The rows that hold runoff."""

    columns: Mapping[str, str]
    """By what they describe."""
    kept: Mapping[str, frozenset[str]]
    """The texts that are kept in each column by which some rows are left out."""
    parameter: str = ""
    units: tuple[str, ...] = ("",)
    """The texts that the kept rows have in the column of units."""
    has_taken_value: bool = False
    """Whether `--value` named a parameter or a sensor, and so no column."""

    def rows(self, batch: Batch) -> Batch:
        is_kept = np.ones(len(batch), dtype=bool)
        for column, texts in self.kept.items():
            is_kept &= looked_up(batch.texts(column), texts.__contains__, bool)
        return batch.where(is_kept)


def describing_columns(table: Table, asked: Asked) -> dict[str, str]:
    """By their names, or else by the few texts that they hold."""
    columns = {role: table.find(names) for role, names in _NAMES.items()}
    for column, texts in _few_texts(table, asked.id).items():
        if column in columns.values():
            continue
        if columns["parameter"] is None and _are_parameters(column, texts):
            columns["parameter"] = column
        elif columns["unit"] is None and _are_units(texts):
            columns["unit"] = column
    asked_for = {word(name) for name in (asked.id, asked.value) if name}
    return {
        role: column
        for role, column in columns.items()
        if column is not None and word(column) not in asked_for and _plays(role, table, column)
    }


def select(table: Table, columns: Mapping[str, str], asked: Asked, statistic: str) -> Selection:
    """`statistic` is the one that each value should be."""
    if not columns:
        return Selection({}, {})
    every = _combinations(table, columns)
    kinds = every
    chosen_by = None
    if asked.value is not None and column_named(table.columns, asked.value) is None:
        for role in ("parameter", "sensor"):
            if role in columns and (is_asked := kinds[role].map(_key) == _key(asked.value)).any():
                kinds, chosen_by = kinds[is_asked], chosen_by or role
    parameter = ""
    if "parameter" in columns:
        kinds, parameter = _of_runoff(kinds, table, columns["parameter"], chosen_by == "parameter")
    if "statistic" in columns:
        kinds = _of_statistic(kinds, table, columns["statistic"], statistic)
    if "unit" in columns:
        kinds = _in_units_of_runoff(kinds, table)
    if "complete months" in columns:
        kinds = kinds[~kinds["complete months"].str.lower().isin(["false", "0"])]
    kept = {
        column: frozenset(kinds[role])
        for role, column in columns.items()
        if kinds[role].nunique() < every[role].nunique()
    }
    units = tuple(kinds["unit"].unique()) if "unit" in columns else ("",)
    return Selection(columns, kept, parameter, units, chosen_by is not None)


def _combinations(table: Table, columns: Mapping[str, str]) -> pd.DataFrame:
    """Each combination of texts that the table has in these columns, and its number of `rows`."""
    roles = list(columns)
    counts: dict[tuple[str, ...], int] = {}
    for batch in table.batches():
        texts = pa.table({role: batch.texts(column) for role, column in columns.items()})
        for row in texts.group_by(roles, use_threads=False).aggregate([([], "count_all")]).to_pylist():
            key = tuple(row[role] for role in roles)
            counts[key] = counts.get(key, 0) + row["count_all"]
    return pd.DataFrame(list(counts), columns=roles, dtype=object).assign(rows=list(counts.values()))


def _plays(role: str, table: Table, column: str) -> bool:
    """A name alone may mislead: an `aggregation` may be daily, and a `unit` a part of the basin."""
    texts = [text.lower() for text in distinct(table.sample.texts(column)) if text]
    if role == "statistic":
        return not all(re.fullmatch("(dai|hour|month|year)ly|annual|day|month|year", text) for text in texts)
    if role == "unit" and texts and any(map(unit_in, table.columns)):
        return not all(re.fullmatch(r"[\w ]{7,}", text) and not unit_in(text, True) for text in texts)
    if role == "parameter":
        return not any(re.fullmatch(r"\d+[.,]\d+", text) for text in texts)
    return True


def _key(text: str) -> str:
    """USGS's codes lose their zeros in a spreadsheet."""
    return text.zfill(5) if text.isdecimal() else category(text)


def _few_texts(table: Table, id: str | None) -> dict[str, list[str]]:
    """Of the columns that hold a few words, and no ids."""
    ids = {*id_names(table.columns), column_named(table.columns, id)}
    few = {}
    for column, cells in table.sample.columns.items():
        if column in ids or not is_text(cells) or re.fullmatch(r"[\W\d_]+", cells[0].as_py()):
            continue
        texts = [text for text in distinct(cells) if text]
        if 0 < len(texts) <= _FEW and all(re.search(r"[^\W\d]", text) for text in texts):
            few[column] = texts
    return few


def _are_parameters(column: str, texts: list[str]) -> bool:
    quantities = [measured(text) for text in texts]
    if is_remark(column) or word(column) == "river" or not all(quantities) or max(map(len, texts)) >= 30:
        return False
    return "runoff" in quantities or min(map(len, texts)) > 3


def _are_units(texts: list[str]) -> bool:
    return (
        max(map(len, texts)) < 15
        and any("/" in text or len(text) > 2 for text in texts)
        and any(map(unit_in, texts))
        and all(unit_in(text, True) or text in ("m", "cm", "ft") for text in texts)
    )


def _of_runoff(kinds: pd.DataFrame, table: Table, column: str, is_chosen: bool) -> tuple[pd.DataFrame, str]:
    keys = kinds["parameter"].map(_key)
    names = [name for name in keys.unique() if name]
    flows = [name for name in names if measured(name) == "runoff"]
    wanted = flows if flows and not is_chosen else names
    if len(wanted) > 1:
        raise InputError(
            f"{table.name} has the parameters {listed(wanted)} in its column {column}: "
            "say with --value which "
            f"is runoff, or give --id {column} if they are gauges"
        )
    if len(names) > 1:
        kinds = kinds[keys == wanted[0]]
    return kinds, next(iter(wanted), "")


def _of_statistic(kinds: pd.DataFrame, table: Table, column: str, statistic: str) -> pd.DataFrame:
    keys = kinds["statistic"].map(lambda text: _CODES.get(_key(text), _key(text)))
    is_wanted = keys == statistic
    if not is_wanted.any():
        is_wanted = keys.map(lambda key: agrees(named_statistic(key), statistic))
    if not is_wanted.any() and statistic == "mean":
        is_wanted = keys.map(lambda key: not key or bool(_MEANS.search(key)))
    if not is_wanted.any():
        raise InputError(
            f"{table.name} has only {listed(kinds['statistic'].unique())} in its column {column}, and the "
            f"{statistic} is needed: check the download, or --statistic"
        )
    return kinds[is_wanted]


def _in_units_of_runoff(kinds: pd.DataFrame, table: Table) -> pd.DataFrame:
    others = [text for text in kinds["unit"].unique() if text and not unit_in(text, alone=True)]
    if not others or kinds["unit"].isin([*others, ""]).all():
        return kinds
    is_other = kinds["unit"].isin(others)
    warn(
        f"{table.name}: {kinds['rows'][is_other].sum()} rows in {listed(others)} are no runoff, "
        "and are left out"
    )
    return kinds[~is_other]
