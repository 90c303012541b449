"""The plan for what the values are: their unit, and whether they are the runoff and the statistic wanted."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from spde_hydro.errors import InputError, collecting, warn
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.layout import Layout
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.names import DEPTHS, is_flow, is_same_statistic, named_quantity, named_statistic
from spde_hydro.io.units import UNIT_NAMES, Unit, stated_unit, unit_in

_UNIT_OF_LEVELS = r"[(\[](c?m|ft)[)\]]"
"""A unit of water levels in brackets: `(m)`, `(cm)` or `[ft]`."""


def check_measured(table: Table, names: Sequence[str], is_asked: bool) -> None:
    """Refuse values that are named as another quantity than runoff, such as water levels.

    `names` are the texts that describe the values: their parameter, and their column's name. There is only a
    warning if the user chose the values with `--value` (`is_asked`), if the quantity is a depth such as rain,
    or if only the table's title names the other quantity.
    """
    name = next(filter(named_quantity, names), None)
    if name is None:
        units = [unit_in(text) for text in names]
        if not any(unit.is_flow for unit in units if unit):
            _warn_of_title(table)
        return

    quantity = named_quantity(name)
    unit = unit_in(name)
    is_discharge = is_flow(name) and unit is not None and unit.kind == "discharge"
    if quantity == "runoff" or is_discharge:
        return
    if quantity not in DEPTHS and not is_asked:
        raise InputError(
            f"{table.name} holds {quantity} ({name.strip()}), not runoff: give discharge, "
            "or name it with --value"
        )
    warn(f"{table.name} seems to hold {quantity} ({name.strip()}), but is read as runoff")


def _warn_of_title(table: Table) -> None:
    """Warn if the text above the header, or the file's name, speaks of another quantity and of no flow."""
    # The word in front keeps a first letter, such as P or H, from being read as a quantity's symbol.
    title = re.sub("(?i)sea level", "", f"a {table.preamble} {Path(table.name).stem}")
    if is_flow(title):
        return
    quantity = named_quantity(title)
    if quantity not in ("runoff", None):
        warn(f"{table.name} seems to hold {quantity} (its title or name), but is read as runoff")


def check_statistic(table: Table, layout: Layout, choices: RecordChoices) -> None:
    """Refuse, or warn of, a column that is named for another statistic than the one that is asked for.

    Means that are finer than a year are fine, since every statistic can be computed from them.
    """
    if layout.are_gauges:
        return
    column = layout.values[0]
    named = named_statistic(column)
    if (
        named is None
        or is_same_statistic(named, choices.statistic)
        or (named == "mean" and not layout.is_yearly)
    ):
        return
    if layout.is_yearly and choices.value is None and (choices.statistic != "mean" or table.stated.publisher):
        said = "low flow" if named == "low" else named
        advice = "min7" if named == "low" else named
        raise InputError(
            f"{table.name}: {column} says that it holds each year's {said}, and not the {choices.statistic}: "
            f"give --statistic {advice}, or name the column with --value if it is what you want"
        )
    if choices.statistic != "mean":
        warn(f"{table.name}: {column} seems to hold the {named}, but is read for the {choices.statistic}")
    elif choices.value is None:
        warn(f"{table.name}: {column} seems to hold extremes, but is read as means: check --statistic")


def check_unscaled(table: Table) -> None:
    """Warn of a column of multipliers other than 1, since it is not applied."""
    factor = table.find(["scalefactor", "multiplier", "unitmultiplier"])
    if factor is not None and set(table.distinct(factor)) - {"", "1"}:
        warn(f"{table.name}: its column {factor} is not applied: scale the values, or give --unit")


def plan_units(
    table: Table, layout: Layout, unit_cells: Sequence[str], about: str, given: Unit | None
) -> dict[tuple[str, str], Unit | str]:
    """Work out the unit for each pair of a column of values and a text in the column of units.

    `unit_cells` are the distinct texts in the column of units; an empty one takes the only other, if there is
    just one. `about` is the parameter's name and the publisher's unit, and `given` is the user's `--unit`.

    A pair whose unit is not clear gets an error message instead. That is raised later, and only if some value
    belongs to the pair.
    """
    stated = [cell for cell in unit_cells if cell]
    for_empty_cells = stated[0] if len(stated) == 1 else ""
    units: dict[tuple[str, str], Unit | str] = {}
    with collecting() as warned:
        for column in layout.values:
            header = column
            if layout.are_gauges and gauge_name(column) != column:
                # A gauge's name, such as Thousand Springs, says nothing of the unit in brackets after it.
                header = column.removeprefix(gauge_name(column))
            for cell in unit_cells:
                try:
                    units[column, cell] = _find_unit(table, cell or for_empty_cells, header, about, given)
                except InputError as refusal:
                    units[column, cell] = str(refusal)
    for message in dict.fromkeys(map(str, warned)):
        warn(message)
    return units


def _find_unit(table: Table, cell: str, column: str, about: str, given: Unit | None) -> Unit:
    """Find the unit of one column's values. The user's `given` unit overrides all that the table says.

    Otherwise the unit is sought in the row's `cell` of the column of units, in the name of the `column`, in
    `about` (the parameter's name and the publisher's unit), and above the header, in that order.
    """
    texts = [f"({cell})" if cell else "", column, about]
    if given:
        stated = next(filter(None, map(unit_in, texts)), None)
        _warn_if_overridden(table, cell, column, stated, given)
        return given
    in_cell, in_header, in_about = (stated_unit(text, table.name) for text in texts)
    if cell and not in_cell:
        raise InputError(
            f"{table.name} is in {cell!r}, which is no unit of runoff: give --unit, such as {UNIT_NAMES}"
        )
    # A header may say mm where the cells say mm/day.
    if in_cell and in_header and not f"{in_cell.name}/".startswith(f"{in_header.name}/"):
        raise InputError(
            f"{table.name} has {cell} in its column of units, but {column} in its header: give --unit"
        )
    return in_cell or in_header or in_about or _unit_above_header(table)


def _warn_if_overridden(table: Table, cell: str, column: str, stated: Unit | None, given: Unit) -> None:
    """Warn if the user's `given` unit differs from what the table itself says.

    `stated` is the unit of runoff that the table states, or None. With None, any text in the `cell` of the
    column of units, or a unit of length in the `column`'s name, still counts as a difference.
    """
    if stated is not None:
        ratio = stated.ratio(given)
        if ratio is not None and abs(ratio - 1) <= 1e-9:
            return
        other = stated.name
    elif cell:
        other = cell
    elif re.search(_UNIT_OF_LEVELS, column):
        other = column
    else:
        return
    warn(f"{table.name} states the unit {other}, but is read as {given.name}, as was asked")


def _unit_above_header(table: Table) -> Unit:
    """The one unit that the lines above the header state for the flow. Without one, the table is refused."""
    units = set()
    for line in table.preamble.splitlines():
        if re.search("(?i)unit|einheit|runoff|flow|discharge", line):
            unit = stated_unit(line, table.name)
            if unit is not None:
                units.add(unit)
    if len(units) != 1:
        raise InputError(f"{table.name} does not state its unit: give --unit, such as {UNIT_NAMES}")
    unit = units.pop()
    warn(f"{table.name} is read as {unit.name}, as the text above its header says")
    return unit


def sd_factor(column: str, unit: Unit, file: str) -> float:
    """The factor from the unit of a column of sds to the values' `unit`; NaN if they are percentages."""
    if re.search("(?i)%|percent|pct|perc$", column):
        return math.nan
    stated = stated_unit(column, file, advice="rename it") or unit
    if unit.name.startswith(f"{stated.name}/"):
        return 1.0
    ratio = stated.ratio(unit)
    if ratio is None:
        raise InputError(
            f"{file}: the column {column} is in {stated.name}, and the values in {unit.name}: convert one"
        )
    return ratio
