"""The third step of reading records: all that must be decided about a table, as plain data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.plans import ReadingPlan
from spde_hydro.io.records import quantities
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.calendars import time_columns
from spde_hydro.io.records.flags import flag_columns, verdict
from spde_hydro.io.records.layout import Layout, has_one_a_year, id_column, plan_layout
from spde_hydro.io.records.selection import Selection, describing_columns, select
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.arrays import Column, distinct, is_text
from spde_hydro.io.text.names import VALUE_WORDS, id_names, is_flow, word
from spde_hydro.io.text.numbers import decimal_mark
from spde_hydro.io.units import Unit, catchment_area_columns, unit_in


@dataclass(frozen=True)
class RecordsPlan:
    layout: Layout
    selection: Selection
    decimal: str
    units: Mapping[tuple[str, str], Unit | str]
    """As `plan_units` gives them."""
    is_unit_given: bool
    flags: Mapping[str, str]
    """The column of values that each column of flags judges."""
    are_peaks: bool
    """Whether the values are yearly maxima."""
    sd: str | None
    area: str | None
    """The column by which depths become discharges."""

    def shown(self, table: Table) -> ReadingPlan:
        layout = self.layout
        roles = {**layout.roles, **self.selection.columns, "sd": self.sd, "area": self.area}
        telling = [
            flag
            for flag in self.flags
            if any(verdict(flag, text, self.are_peaks) for text in distinct(table.sample.texts(flag)))
        ]
        remarks = []
        if table.stated.publisher:
            remarks.append(f"format: {table.stated.publisher}")
        if layout.id is None and not layout.are_gauges:
            remarks.append("the id is the file's name")
        if layout.dates.order:
            remarks.append(f"the date order is {layout.dates.order}")
        if self.decimal == "comma":
            remarks.append("the decimal mark is a comma")
        return ReadingPlan.of(table.name, table.columns, roles | {"flags": telling}, remarks)


def plan_records(table: Table, asked: Asked) -> RecordsPlan:
    ids = id_column(table, asked)
    describing = describing_columns(table, asked)
    statistic = "mean"
    if (
        asked.statistic != "mean"
        and "statistic" in describing
        and has_one_a_year(table, [ids, *describing.values()])
    ):
        statistic = asked.statistic
    selection = select(table, describing, asked, statistic)
    if selection.kept:
        table = table.reshaped(selection.rows)

    sd = None if asked.sd is None else table.need(asked.sd)
    taken = [*describing.values(), *filter(None, [sd])]
    layout = plan_layout(
        table, ids, asked._replace(value=None) if selection.has_taken_value else asked, taken
    )
    stated_unit = f"({table.stated.unit})" if table.stated.unit else ""
    about = f"{selection.parameter} {stated_unit}"
    first_column = [] if layout.are_gauges else [layout.values[0]]
    quantities.check_measured(table, [about, *first_column], asked.value is not None)
    quantities.check_statistic(table, layout, asked)
    quantities.check_unscaled(table)
    _warn_of_code_page(table, layout)

    used = {layout.id, *layout.values, *layout.time.parts.values(), *taken}
    unused = [column for column in table.columns if column not in used]
    units = quantities.plan_units(table, layout, selection.units, about, asked.unit)
    depths = [unit for unit in units.values() if isinstance(unit, Unit) and not unit.is_flow]
    are_peaks = asked.statistic == "max" and layout.is_yearly
    return RecordsPlan(
        layout=layout,
        selection=selection,
        decimal=plan_decimal(table, [*layout.values, *filter(None, [sd])]),
        units=units,
        is_unit_given=asked.unit is not None,
        flags=flag_columns(unused, layout.values, are_peaks),
        are_peaks=are_peaks,
        sd=sd,
        area=_area_column(table, unused, depths[0]) if depths and asked.as_discharge else None,
    )


def plan_decimal(table: Table, columns: list[str]) -> str:
    written = [column for column in columns if is_text(table.sample.columns[column])]
    if table.spelling.decimal or not written:
        return table.spelling.decimal or "point"

    def parts() -> Iterator[Column]:
        for batch in table.batches():
            yield pa.concat_arrays([batch.texts(column) for column in written])

    return decimal_mark(parts(), table.name, table.separator)


def is_list_of_stations(table: Table) -> bool:
    """Whether it has a row for each id, and no times or no flows: what often lies beside the records."""
    ids = id_names(table.columns)
    if not ids or not table.is_whole or len(distinct(table.sample.texts(ids[0]))) < len(table.sample):
        return False
    if any(re.search(r"\d{4}", column) for column in table.columns):  # a column for each year
        return False
    has_flows = any(
        is_flow(column) or unit_in(column) or word(column) in VALUE_WORDS for column in table.columns
    )
    parts = time_columns(table)
    has_place = bool(catchment_area_columns(table.columns) or table.find(["name", "lat", "latitude", "x"]))
    return not parts or (has_place and not has_flows)


def _area_column(table: Table, columns: list[str], unit: Unit) -> str:
    areas = catchment_area_columns(columns)
    if len(areas) != 1:
        raise InputError(
            f"{table.name} is in {unit.name}, which is no discharge without an area: give it to `map` or "
            f"`check` as it is, or give it one column area_km2{f', not {listed(areas)}' if areas else ''}"
        )
    return areas[0]


def _warn_of_code_page(table: Table, layout: Layout) -> None:
    if not table.is_guessed:
        return
    ids = list(map(gauge_name, layout.values)) if layout.are_gauges else []
    if layout.id is not None:
        ids = distinct(table.sample.texts(layout.id))
    if odd := [name for name in ids if not name.isascii()]:
        warn(
            f"{table.name} is not UTF-8, and is read as cp1252: if {listed(odd, 3)} is misspelt, "
            "give --encoding"
        )
