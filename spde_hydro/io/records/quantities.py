"""The plan for what the values are: their unit, and whether they are the runoff and the statistic wanted."""

import re
from collections.abc import Sequence
from pathlib import Path

from spde_hydro.errors import InputError, collecting, warn
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.layout import Layout
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.names import DEPTHS, agrees, is_flow, measured, named_statistic
from spde_hydro.io.units import UNIT_NAMES, Unit, stated_unit, unit_in


def check_measured(table: Table, names: Sequence[str], is_asked: bool) -> None:
    """By the parameter's or the column's name; or else, less surely, by the title or the file's."""
    name = next(filter(measured, names), None)
    if name is None:
        if any((unit := unit_in(text)) and unit.is_flow for text in names):
            return
        title = re.sub("(?i)sea level", "", f"a {table.preamble} {Path(table.name).stem}")
        quantity = None if is_flow(title) else measured(title)
        name = "its title or name"
    else:
        quantity = measured(name)
        if is_flow(name) and (unit := unit_in(name)) and unit.kind == "discharge":
            return
        if quantity not in ("runoff", *DEPTHS) and not is_asked:
            raise InputError(
                f"{table.name} holds {quantity} ({name.strip()}), not runoff: give discharge, "
                "or name it with --value"
            )
    if quantity not in ("runoff", None):
        warn(f"{table.name} seems to hold {quantity} ({name.strip()}), but is read as runoff")


def check_statistic(table: Table, layout: Layout, asked: Asked) -> None:
    """Yearly values must be the statistic that is asked for, and finer ones means or that statistic."""
    if layout.are_gauges:
        return
    column = layout.values[0]
    named = named_statistic(column)
    if named is None or agrees(named, asked.statistic) or (named == "mean" and not layout.is_yearly):
        return
    if layout.is_yearly and asked.value is None and (asked.statistic != "mean" or table.stated.publisher):
        said, advice = ("low flow", "min7") if named == "low" else (named, named)
        raise InputError(
            f"{table.name}: {column} says that it holds each year's {said}, and not the {asked.statistic}: "
            f"give --statistic {advice}, or name the column with --value if it is what you want"
        )
    if asked.statistic != "mean":
        warn(f"{table.name}: {column} seems to hold the {named}, but is read for the {asked.statistic}")
    elif asked.value is None:
        warn(f"{table.name}: {column} seems to hold extremes, but is read as means: check --statistic")


def check_unscaled(table: Table) -> None:
    factor = table.find(["scalefactor", "multiplier", "unitmultiplier"])
    if factor is not None and set(table.distinct(factor)) - {"", "1"}:
        warn(f"{table.name}: its column {factor} is not applied: scale the values, or give --unit")


def plan_units(
    table: Table, layout: Layout, cells: Sequence[str], about: str, given: Unit | None
) -> dict[tuple[str, str], Unit | str]:
    """For each column of values and each text in the column of units: the unit, or why there is none.

    That is refused only where there is a value. `about` is what the parameter or the publisher says.
    """
    stated = [cell for cell in cells if cell]
    usual = stated[0] if len(stated) == 1 else ""
    units: dict[tuple[str, str], Unit | str] = {}
    with collecting() as warned:
        for column in layout.values:
            # A gauge's name, such as Thousand Springs, says nothing of the unit in brackets after it.
            header = (column.removeprefix(gauge_name(column)) if layout.are_gauges else "") or column
            for cell in cells:
                try:
                    units[column, cell] = _unit(table, cell or usual, header, about, given)
                except InputError as refusal:
                    units[column, cell] = str(refusal)
    for message in dict.fromkeys(map(str, warned)):
        warn(message)
    return units


def _unit(table: Table, cell: str, column: str, about: str, given: Unit | None) -> Unit:
    texts = [f"({cell})" if cell else "", column, about]
    if given:
        _warn_if_overridden(table, cell, column, next(filter(None, map(unit_in, texts)), None), given)
        return given
    in_cell, in_header, in_about = (stated_unit(text, table.name) for text in texts)
    if cell and not in_cell:
        raise InputError(
            f"{table.name} is in {cell!r}, which is no unit of runoff: give --unit, such as {UNIT_NAMES}"
        )
    if in_cell and in_header and not f"{in_cell.name}/".startswith(f"{in_header.name}/"):
        raise InputError(
            f"{table.name} has {cell} in its column of units, but {column} in its header: give --unit"
        )
    return in_cell or in_header or in_about or _unit_above_header(table)


def _warn_if_overridden(table: Table, cell: str, column: str, stated: Unit | None, given: Unit) -> None:
    if stated:
        other = stated.name if abs((stated.ratio(given) or 0) - 1) > 1e-9 else ""
    else:
        other = cell or (column if re.search(r"[(\[](c?m|ft)[)\]]", column) else "")
    if other:
        warn(f"{table.name} states the unit {other}, but is read as {given.name}, as was asked")


def _unit_above_header(table: Table) -> Unit:
    lines = (
        line
        for line in table.preamble.splitlines()
        if re.search("(?i)unit|einheit|runoff|flow|discharge", line)
    )
    units = {unit for line in lines if (unit := stated_unit(line, table.name))}
    if len(units) != 1:
        raise InputError(f"{table.name} does not state its unit: give --unit, such as {UNIT_NAMES}")
    unit = units.pop()
    warn(f"{table.name} is read as {unit.name}, as the text above its header says")
    return unit


def sd_factor(column: str, unit: Unit, file: str) -> float | None:
    """From the unit of a column of sds to the values' `unit`; None if they are percentages of the values."""
    if re.search("(?i)%|percent|pct|perc$", column):
        return None
    stated = stated_unit(column, file, "rename it") or unit
    if unit.name.startswith(f"{stated.name}/"):
        return 1.0
    if (ratio := stated.ratio(unit)) is None:
        raise InputError(
            f"{file}: the column {column} is in {stated.name}, and the values in {unit.name}: convert one"
        )
    return ratio
