"""The third step of reading records: all that must be decided about a table, as plain data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.plans import ReadingPlan
from spde_hydro.io.records import quantities
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.calendars import time_columns
from spde_hydro.io.records.flags import SOUND, flag_columns, verdict
from spde_hydro.io.records.layout import Layout, find_id_column, has_one_a_year, plan_layout
from spde_hydro.io.records.selection import Selection, describing_columns, select
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.arrays import Column, distinct, is_text
from spde_hydro.io.text.names import VALUE_WORDS, id_names, is_flow, name_key
from spde_hydro.io.text.numbers import decimal_mark
from spde_hydro.io.units import Unit, catchment_area_columns, unit_in


@dataclass(frozen=True)
class RecordsPlan:
    """All the decisions by which a table's batches become rows of records."""

    layout: Layout
    selection: Selection
    decimal: str
    units: Mapping[tuple[str, str], Unit | str]
    """By the column of values and the text in the column of units: the unit, or the reason for none."""
    is_unit_given: bool
    flags: Mapping[str, str]
    """The column of values that each column of flags judges."""
    are_peaks: bool
    """Whether the values are yearly maxima."""
    sd: str | None
    """The column of the values' known errors."""
    area: str | None
    """The column by which depths become discharges."""

    def summarise(self, table: Table) -> ReadingPlan:
        """Summarise the plan for the user: the role of each column, and remarks on how the table is read.

        A column of flags is listed as used only if it marks some value in the first batch as other than
        sound.
        """
        layout = self.layout
        roles = {**layout.roles, **self.selection.columns, "sd": self.sd, "area": self.area}
        used_flags = []
        for column in self.flags:
            texts = distinct(table.sample.texts(column))
            if any(verdict(column, text, self.are_peaks) != SOUND for text in texts):
                used_flags.append(column)
        remarks = []
        if table.stated.publisher:
            remarks.append(f"format: {table.stated.publisher}")
        if layout.id is None and not layout.are_gauges:
            remarks.append("the id is the file's name")
        if layout.dates.order:
            remarks.append(f"the date order is {layout.dates.order}")
        if self.decimal == "comma":
            remarks.append("the decimal mark is a comma")
        return ReadingPlan.of(table.name, table.columns, roles | {"flags": used_flags}, remarks)


def plan_records(table: Table, choices: RecordChoices) -> RecordsPlan:
    """Decide which rows and columns of a table hold its records, and what their numbers and units are."""
    id_column = find_id_column(table, choices)
    describing = describing_columns(table, choices)
    selection = select(table, describing, choices, _statistic_of_rows(table, id_column, describing, choices))
    if selection.kept:
        table = table.reshaped(selection.rows)

    sd = None if choices.sd is None else table.need(choices.sd)
    sd_columns = [] if sd is None else [sd]
    taken = [*describing.values(), *sd_columns]
    column_choices = choices._replace(value=None) if selection.is_value_a_label else choices
    layout = plan_layout(table, id_column, column_choices, taken)

    publishers_unit = f"({table.stated.unit})" if table.stated.unit else ""
    about = f"{selection.parameter} {publishers_unit}"
    names = [about] if layout.are_gauges else [about, layout.values[0]]
    quantities.check_measured(table, names, is_asked=choices.value is not None)
    quantities.check_statistic(table, layout, choices)
    quantities.check_unscaled(table)
    _warn_of_code_page(table, layout)

    units = quantities.plan_units(table, layout, selection.units, about, choices.unit)
    decimal = plan_decimal(table, [*layout.values, *sd_columns])
    used = {layout.id, *layout.values, *layout.time.parts.values(), *taken}
    unused = [column for column in table.columns if column not in used]
    depths = [unit for unit in units.values() if isinstance(unit, Unit) and not unit.is_flow]
    area = _area_column(table, unused, depths[0]) if depths and choices.as_discharge else None
    are_peaks = choices.statistic == "max" and layout.is_yearly
    return RecordsPlan(
        layout=layout,
        selection=selection,
        decimal=decimal,
        units=units,
        is_unit_given=choices.unit is not None,
        flags=flag_columns(unused, layout.values, are_peaks),
        are_peaks=are_peaks,
        sd=sd,
        area=area,
    )


def _statistic_of_rows(
    table: Table, id_column: str | None, describing: Mapping[str, str], choices: RecordChoices
) -> str:
    """Decide which rows to keep in a table whose column `statistic` labels them as mean, max and so on.

    If the rows are yearly, those of the user's statistic are kept. Finer rows must be means, from which any
    statistic is computed later. `describing` maps roles such as `statistic` and `unit` to their columns.
    """
    if choices.statistic == "mean" or "statistic" not in describing:
        return "mean"
    return choices.statistic if has_one_a_year(table, [id_column, *describing.values()]) else "mean"


def plan_decimal(table: Table, columns: list[str]) -> str:
    """The decimal mark of these columns, `point` or `comma`: the user's, or else the one that they show."""
    if table.spelling.decimal:
        return table.spelling.decimal
    text_columns = [column for column in columns if is_text(table.sample.columns[column])]
    if not text_columns:
        return "point"

    def parts() -> Iterator[Column]:
        for batch in table.batches():
            yield pa.concat_arrays([batch.texts(column) for column in text_columns])

    return decimal_mark(parts(), table.name, table.separator)


def is_list_of_stations(table: Table) -> bool:
    """Whether a table is a list of stations, such as often lies in a folder of records.

    Such a list has one row per id. It has either no times, or else names, places or areas but no flows.
    """
    ids = id_names(table.columns)
    if not ids or not table.is_whole:
        return False
    has_repeated_ids = len(distinct(table.sample.texts(ids[0]))) < len(table.sample)
    if has_repeated_ids:
        return False
    if any(re.search(r"\d{4}", column) for column in table.columns):  # a column for each year
        return False
    has_flows = any(
        is_flow(column) or unit_in(column) or name_key(column) in VALUE_WORDS for column in table.columns
    )
    has_times = bool(time_columns(table))
    has_place = bool(catchment_area_columns(table.columns) or table.find(["name", "lat", "latitude", "x"]))
    return not has_times or (has_place and not has_flows)


def _area_column(table: Table, columns: list[str], unit: Unit) -> str:
    """The one column of areas by which depths in this `unit` become discharges."""
    areas = catchment_area_columns(columns)
    if len(areas) != 1:
        instead = f", not {listed(areas)}" if areas else ""
        raise InputError(
            f"{table.name} is in {unit.name}, which is no discharge without an area: give it to `map` or "
            f"`check` as it is, or give it one column area_km2{instead}"
        )
    return areas[0]


def _warn_of_code_page(table: Table, layout: Layout) -> None:
    """Warn if the file's encoding was guessed, and some ids have letters that depend on the guess."""
    if not table.is_encoding_guessed:
        return
    if layout.id is not None:
        ids = distinct(table.sample.texts(layout.id))
    elif layout.are_gauges:
        ids = list(map(gauge_name, layout.values))
    else:
        return
    not_ascii = [name for name in ids if not name.isascii()]
    if not_ascii:
        warn(
            f"{table.name} is not UTF-8, and is read as cp1252: if {listed(not_ascii, 3)} is misspelt, "
            "give --encoding"
        )
