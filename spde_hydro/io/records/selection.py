"""The plan for long tables whose columns give each row's parameter, statistic, sensor or unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.text.arrays import distinct, is_among, is_text
from spde_hydro.io.text.names import (
    UNIT_WORDS,
    category,
    column_named,
    id_names,
    is_remark,
    is_same_statistic,
    name_key,
    named_quantity,
    named_statistic,
)
from spde_hydro.io.units import unit_in

_NAMES_BY_ROLE = {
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
_USGS_STATISTICS = {"00001": "max", "00002": "min", "00003": "mean", "00011": "mean"}
_MEANS = re.compile("mean|average|avg|mittel|moyen|inst|^(sum|total)$")
_MOST_LABELS = 30
_TIME_STEP = "(dai|hour|month|year)ly|annual|day|month|year"
"""A word for a time step, such as `daily` or `month`."""
_LONG_NAME = r"[\w ]{7,}"
"""Seven or more letters, digits or spaces, without punctuation, as in `upper basin`."""
_DECIMAL_NUMBER = r"\d+[.,]\d+"
"""A number such as `12.5` or `12,5`."""
_WITHOUT_LETTERS = r"[\W\d_]+"
"""Only digits and punctuation, as in `2001-03-09`."""
_LETTER = r"[^\W\d]"
"""A letter or an underscore."""


@dataclass(frozen=True)
class Selection:
    """Which rows of a table hold the runoff that is wanted."""

    columns: Mapping[str, str]
    """The describing columns by their roles, such as `parameter` or `unit`."""
    kept: Mapping[str, frozenset[str]]
    """The texts that are kept in each column by which some rows are left out."""
    parameter: str = ""
    units: tuple[str, ...] = ("",)
    """The texts that the kept rows have in the column of units."""
    is_value_a_label: bool = False
    """Whether `--value` named a parameter or a sensor, and so no column."""

    def rows(self, batch: Batch) -> Batch:
        """The batch without the rows that are left out."""
        is_kept = np.ones(len(batch), dtype=bool)
        for column, texts in self.kept.items():
            is_kept &= is_among(batch.texts(column), texts)
        return batch.where(is_kept)


def describing_columns(table: Table, choices: RecordChoices) -> dict[str, str]:
    """Find the columns that describe each row of a long table, such as its parameter, unit or sensor.

    Returns a mapping from each such role to its column. Columns are recognised by their names; those of
    parameters and units also by their texts. A column that the user gave as `--id` or `--value` is left out.
    """
    columns = {role: table.find(names) for role, names in _NAMES_BY_ROLE.items()}
    for column, texts in _label_columns(table, choices.id).items():
        if column in columns.values():
            continue
        if columns["parameter"] is None and _are_parameters(column, texts):
            columns["parameter"] = column
        elif columns["unit"] is None and _are_units(texts):
            columns["unit"] = column
    asked_for = {name_key(name) for name in (choices.id, choices.value) if name}
    return {
        role: column
        for role, column in columns.items()
        if column is not None and name_key(column) not in asked_for and _fits_role(role, table, column)
    }


def select(table: Table, columns: Mapping[str, str], choices: RecordChoices, statistic: str) -> Selection:
    """Decide which rows of a long table hold the wanted runoff.

    `columns` maps roles (`parameter`, `statistic`, `unit`, `sensor` ...) to the columns that describe each
    row. The combinations of their texts are narrowed down in turn: to the parameter or sensor that `--value`
    names, to the parameter of runoff, to the wanted `statistic`, to units of runoff, and to complete months.
    """
    if not columns:
        return Selection(columns={}, kept={})
    present = _count_combinations(table, columns)
    chosen = present
    is_value_a_label = False
    if choices.value is not None and column_named(table.columns, choices.value) is None:
        for role in ("parameter", "sensor"):
            if role not in columns:
                continue
            is_asked_for = chosen[role].map(_canonical) == _canonical(choices.value)
            if is_asked_for.any():
                chosen = chosen[is_asked_for]
                is_value_a_label = True
    parameter = ""
    if "parameter" in columns:
        parameter = _parameter_of_runoff(chosen, table, columns["parameter"])
        chosen = _keep_parameter(chosen, parameter)
    if "statistic" in columns:
        chosen = _keep_statistic(chosen, table, columns["statistic"], statistic)
    if "unit" in columns:
        chosen = _keep_runoff_units(chosen, table)
    if "complete months" in columns:
        chosen = chosen[~chosen["complete months"].str.lower().isin(["false", "0"])]

    kept = {
        column: frozenset(chosen[role])
        for role, column in columns.items()
        if chosen[role].nunique() < present[role].nunique()
    }
    units = tuple(chosen["unit"].unique()) if "unit" in columns else ("",)
    return Selection(
        columns=columns, kept=kept, parameter=parameter, units=units, is_value_a_label=is_value_a_label
    )


def _count_combinations(table: Table, columns: Mapping[str, str]) -> pd.DataFrame:
    """Count the table's rows for each distinct combination of texts in these columns.

    `columns` maps roles to columns. The result has a column for each role, and the counts in `rows`.
    """
    roles = list(columns)
    counts: dict[tuple[str, ...], int] = {}
    for batch in table.batches():
        texts = pa.table({role: batch.texts(column) for role, column in columns.items()})
        counted = texts.group_by(roles, use_threads=False).aggregate([([], "count_all")])
        for row in counted.to_pylist():
            key = tuple(row[role] for role in roles)
            counts[key] = counts.get(key, 0) + row["count_all"]
    return pd.DataFrame(list(counts), columns=roles, dtype=object).assign(rows=list(counts.values()))


def _fits_role(role: str, table: Table, column: str) -> bool:
    """Whether a column's texts suit the role that its name suggests.

    A `statistic` must not hold only time steps, as a column `aggregation` of `daily` does. A `unit` must not
    hold only long names, such as sub-basins', while the header states a unit. A `parameter` must not hold
    decimal numbers.
    """
    texts = [text.lower() for text in distinct(table.sample.texts(column)) if text]
    if role == "statistic":
        return not all(re.fullmatch(_TIME_STEP, text) for text in texts)
    if role == "unit" and texts and any(map(unit_in, table.columns)):
        return not all(re.fullmatch(_LONG_NAME, text) and not unit_in(text, alone=True) for text in texts)
    if role == "parameter":
        return not any(re.fullmatch(_DECIMAL_NUMBER, text) for text in texts)
    return True


def _canonical(text: str) -> str:
    """One spelling for a label. USGS's codes get back the zeros that they lose in a spreadsheet."""
    return text.zfill(5) if text.isdecimal() else category(text)


def _label_columns(table: Table, id: str | None) -> dict[str, list[str]]:
    """Find the columns of labels, which have only a few distinct texts, each with a letter.

    Returns those texts by column. Columns of ids, including the user's `id`, are left out.
    """
    ids = {*id_names(table.columns), column_named(table.columns, id)}
    few = {}
    for column, cells in table.sample.columns.items():
        if column in ids or not is_text(cells) or re.fullmatch(_WITHOUT_LETTERS, cells[0].as_py()):
            continue
        texts = [text for text in distinct(cells) if text]
        if 0 < len(texts) <= _MOST_LABELS and all(re.search(_LETTER, text) for text in texts):
            few[column] = texts
    return few


def _are_parameters(column: str, texts: list[str]) -> bool:
    """Whether a column's distinct texts are all short names of quantities, such as `flow` and `level`."""
    quantities = [named_quantity(text) for text in texts]
    if is_remark(column) or name_key(column) == "river" or not all(quantities) or max(map(len, texts)) >= 30:
        return False
    return "runoff" in quantities or min(map(len, texts)) > 3  # letters such as P and H may be flags


def _are_units(texts: list[str]) -> bool:
    """Whether a column's distinct texts are all units of runoff or of levels, and some are of runoff."""
    if max(map(len, texts)) >= 15:
        return False
    may_be_flags = all("/" not in text and len(text) <= 2 for text in texts)
    if may_be_flags or not any(map(unit_in, texts)):
        return False
    return all(unit_in(text, alone=True) or text in ("m", "cm", "ft") for text in texts)


def _parameter_of_runoff(combinations: pd.DataFrame, table: Table, column: str) -> str:
    """Choose the parameter that is runoff, among those in the table's `combinations` of labels.

    It is the only one named like runoff, or else the only one at all. If several remain, the user is asked to
    choose. The result is empty if all the cells of the parameters' `column` are.
    """
    names = filter_or_keep_all(_parameters(combinations), lambda name: named_quantity(name) == "runoff")
    if len(names) > 1:
        raise InputError(
            f"{table.name} has the parameters {listed(names)} in its column {column}: "
            f"say with --value which is runoff, or give --id {column} if they are gauges"
        )
    return names[0] if names else ""


def _keep_parameter(combinations: pd.DataFrame, parameter: str) -> pd.DataFrame:
    """Keep the combinations of labels that have this parameter.

    If the table names no other parameter, all are kept, including those whose parameter is blank.
    """
    if len(_parameters(combinations)) <= 1:
        return combinations
    return combinations[combinations["parameter"].map(_canonical) == parameter]


def _parameters(combinations: pd.DataFrame) -> list[str]:
    """The distinct parameters that are named, each in its one spelling."""
    return [name for name in combinations["parameter"].map(_canonical).unique() if name]


def _keep_statistic(combinations: pd.DataFrame, table: Table, column: str, statistic: str) -> pd.DataFrame:
    """Keep the combinations of labels whose statistic is the wanted one, and refuse a table without it.

    An exact label is preferred, and then one that means the same, such as `peak` for `max`. For the mean,
    blank labels and those of instantaneous values or totals will do as a last resort.
    """
    names = combinations["statistic"].map(_statistic_name)
    is_wanted = names == statistic
    if not is_wanted.any():
        is_wanted = names.map(lambda name: is_same_statistic(named_statistic(name), statistic))
    if not is_wanted.any() and statistic == "mean":
        is_wanted = names.map(lambda name: name == "" or bool(_MEANS.search(name)))
    if not is_wanted.any():
        present = listed(combinations["statistic"].unique())
        raise InputError(
            f"{table.name} has only {present} in its column {column}, and the "
            f"{statistic} is needed: check the download, or --statistic"
        )
    return combinations[is_wanted]


def _statistic_name(text: str) -> str:
    """A statistic's label in one spelling, and in words if it is one of USGS's codes."""
    label = _canonical(text)
    return _USGS_STATISTICS.get(label, label)


def _keep_runoff_units(combinations: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Drop, with a warning, the combinations of labels whose unit is no unit of runoff.

    If no unit is one of runoff, nothing is dropped: the user may still override the unit with `--unit`.
    """
    others = [text for text in combinations["unit"].unique() if text and not unit_in(text, alone=True)]
    if not others or combinations["unit"].isin([*others, ""]).all():
        return combinations
    is_other = combinations["unit"].isin(others)
    warn(
        f"{table.name}: {combinations['rows'][is_other].sum()} rows in {listed(others)} are no runoff, "
        "and are left out"
    )
    return combinations[~is_other]
