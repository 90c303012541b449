"""The last step of reading records: a plan is applied to each batch, with no further guess."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import InputError, listed
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.records import flags
from spde_hydro.io.records.cells import LongCells, to_long_form
from spde_hydro.io.records.planning import RecordsPlan
from spde_hydro.io.records.quantities import sd_factor
from spde_hydro.io.records.rows import BatchRows, Rows, Source
from spde_hydro.io.text.arrays import CodedTexts, encoded, looked_up
from spde_hydro.io.text.numbers import NumberForm, parse_numbers
from spde_hydro.io.units import Unit, area_km2

_NEGATIVE = "{files}: {count} negative values of {names} are taken to be missing"
_FLAGGED = {
    flags.REJECTED: "{files}: {count} values that the publisher rejects are left out ({names})",
    flags.DOUBTED: "{files}: {count} values that the publisher doubts are used ({names})",
}
_PEAKS = {
    flags.HISTORIC: (
        "{files}: {count} historic peaks of gauges {names} are left out: they are known because they were "
        "large, so they are no ordinary years"
    ),
    flags.REGULATED: (
        "{files}: {count} peaks of gauges {names} are marked as regulated, and are used: leave them out to "
        "map natural floods"
    ),
}


class _Conversions(NamedTuple):
    """How each value is brought to the unit of its source."""

    source: Ints
    """The index of its source."""
    factor: Floats
    sd_factor: Floats
    """From the unit of its sd to its own; NaN if the sd is a percentage."""


class PlanApplier:
    """Converts one table's batches of cells into rows of records, as its `RecordsPlan` prescribes.

    Along the way it collects `doubts` (warnings to be given later), `sources` (a description of the table's
    values in each kind of unit), and the number of rows that were left out.
    """

    def __init__(self, file: str, plan: RecordsPlan, differences: Callable[[int, int], list[str]]) -> None:
        self.file = file
        self.plan = plan
        self.doubts: list[Doubt] = []
        self.sources: dict[Unit, Source] = {}
        """By their units. Units that differ only by a factor share the source of the first of them."""
        self.rows_left_out = 0
        self._differences = differences

    def convert_batches(self, table: Table) -> Iterator[BatchRows]:
        """Yield the rows of each batch. A table in which no row has a time is refused at its end."""
        form = NumberForm(self.plan.decimal, is_flow=True)
        has_times = False
        for batch in table.batches():
            selected = self.plan.selection.rows(batch)
            self.rows_left_out += len(batch) - len(selected)
            if len(selected):
                cells = to_long_form(selected, self.plan.layout, form, self.file, self.doubts)
                has_times |= len(cells.row) > 0
                for flag_column in self.plan.flags:
                    cells = self._with_flags_applied(selected, cells, flag_column)
                yield self._to_rows(selected, cells)
        if not has_times:
            raise InputError(f"{self.file} has no row with a year or date that can be read")

    def _to_rows(self, batch: Batch, cells: LongCells) -> BatchRows:
        """Turn a batch's `cells` (one per value) into rows of records, dropping missing and negative values.

        Values and their sds are converted to the unit of their `Source`. If the plan has a column of areas,
        depths are also multiplied by the area, which makes them volumes or discharges.
        """
        is_negative = cells.value < 0
        if is_negative.any():
            self.doubts.append(
                Doubt(_NEGATIVE, file=self.file, names=cells.ids_where(is_negative), cases=is_negative.sum())
            )
        cells = cells.where(cells.value >= 0)

        source, factor, sd_factors = self._conversions(batch, cells)
        sd = np.full(len(cells.row), np.nan)
        if self.plan.sd is not None:
            sd_factors = np.where(np.isnan(sd_factors), cells.value / 100, sd_factors)
            sd = self._numbers(batch, self.plan.sd, cells.row) * sd_factors
        if self.plan.area is not None:
            is_depth = np.array([not unit.is_flow for unit in self.sources], dtype=bool)[source]
            areas_km2 = self._areas_km2(batch, self.plan.area, cells.row, is_depth)
            factor = np.where(is_depth, factor * areas_km2, factor)

        sensors = self._sensors(batch)
        rows = Rows(
            gauge=cells.gauge,
            group=cells.gauge,
            source=source,
            sensor=sensors.codes[cells.row],
            clock=cells.times.clock,
            offset=cells.times.offset,
            value=cells.value * factor,
            sd=sd * factor,
            line=batch.lines[cells.row],
        )
        return BatchRows(rows, cells.ids, list(self.sources.values()), sensors.labels)

    def _with_flags_applied(self, batch: Batch, cells: LongCells, flag_column: str) -> LongCells:
        """Apply one column of quality flags to the values in the column that it refers to.

        Rejected values and historic peaks become NaN. A missing value that is flagged as dry becomes zero.
        Warnings of rejected, doubtful, historic and regulated values are added to `doubts`.
        """
        codes, texts = encoded(batch.texts(flag_column))
        text_verdicts = np.array([flags.verdict(flag_column, text, self.plan.are_peaks) for text in texts])
        if (text_verdicts == flags.SOUND).all():
            return cells
        is_judged = cells.column == self.plan.layout.values.index(self.plan.flags[flag_column])
        verdicts = np.where(is_judged, text_verdicts[codes[cells.row]], flags.SOUND)
        is_known = ~np.isnan(cells.value)

        for verdict, message in _FLAGGED.items():
            count = int((is_known & (verdicts == verdict)).sum())
            if count:
                names = [f"{flag_column} {texts[code]}" for code in np.flatnonzero(text_verdicts == verdict)]
                self.doubts.append(Doubt(message, file=self.file, names=names, cases=count))
        for verdict, message in _PEAKS.items():
            is_marked = is_known & (verdicts == verdict)
            if is_marked.any():
                ids = cells.ids_where(is_marked)
                self.doubts.append(
                    Doubt(message, file=self.file, names=ids, cases=int(is_marked.sum()), most_names=30)
                )

        values = np.where(np.isin(verdicts, [flags.REJECTED, flags.HISTORIC]), np.nan, cells.value)
        values[~is_known & (verdicts == flags.DRY)] = 0
        return cells._replace(value=values)

    def _conversions(self, batch: Batch, cells: LongCells) -> _Conversions:
        """Find each cell's `Source`, and the factors that convert its value and its sd.

        Units that differ only by a constant factor, such as L/s and m³/s, share one source, in the unit that
        came first. A new source is added to `sources` when a unit fits none so far.
        """
        value_columns = self.plan.layout.values
        unit_texts = self.plan.selection.units
        # A cell's unit depends on its column and on its row's text of a unit. Each such pair gets a number.
        pair_of_cell = cells.column * len(unit_texts)
        if len(unit_texts) > 1:
            unit_column = batch.texts(self.plan.selection.columns["unit"])
            pair_of_cell += looked_up(unit_column, unit_texts.index, np.int32)[cells.row]

        pair_count = len(value_columns) * len(unit_texts)
        sources = np.zeros(pair_count, dtype=np.int32)
        factors = np.ones(pair_count)
        sd_factors = np.ones(pair_count)
        for pair in np.flatnonzero(np.bincount(pair_of_cell)).tolist():
            column_index, text_index = divmod(pair, len(unit_texts))
            unit = self.plan.units[value_columns[column_index], unit_texts[text_index]]
            if isinstance(unit, str):  # the reason why there is none
                raise InputError(unit)
            source_unit = next((other for other in self.sources if unit.ratio(other)), unit)
            if source_unit not in self.sources:
                self.sources[source_unit] = self._new_source(source_unit)
            sources[pair] = list(self.sources).index(source_unit)
            factors[pair] = unit.ratio(source_unit)
            if self.plan.sd is not None:
                sd_factors[pair] = sd_factor(self.plan.sd, unit, self.file)
        return _Conversions(sources[pair_of_cell], factors[pair_of_cell], sd_factors[pair_of_cell])

    def _new_source(self, unit: Unit) -> Source:
        """Describe this table's values in one unit. With a column of areas, depths become volumes.

        A lone column of totals whose name says `daily`, such as `daily_runoff_mm`, is noted as
        `called_daily`. If its values turn out to be days apart, they are later read as amounts per day.
        """
        layout = self.plan.layout
        called_daily = ""
        if (
            unit.is_total
            and not self.plan.is_unit_given
            and len(layout.values) == 1
            and not layout.are_gauges
        ):
            column = layout.values[0]
            if "daily" in column.lower() and not re.search("(?i)sum|total", column):
                called_daily = column
        if self.plan.area is not None and not unit.is_flow:
            unit = unit.on_a_km2()
        return Source(
            file=self.file,
            unit=unit,
            resolution=layout.dates.resolution,
            times_end_steps=layout.dates.times_end_steps,
            is_yearly=layout.is_yearly,
            called_daily=called_daily,
            differences=self._differences,
        )

    def _sensors(self, batch: Batch) -> CodedTexts:
        """The sensor of each row. Without a column for them, all rows have one sensor with an empty name."""
        column = self.plan.selection.columns.get("sensor")
        if column is None:
            return CodedTexts(np.zeros(len(batch), dtype=np.int32), [""])
        return encoded(batch.texts(column))

    def _numbers(self, batch: Batch, column: str, rows: Ints) -> Floats:
        """The numbers in these rows of a column. What is odd in them is added to the doubts."""
        cells = batch.columns[column].take(rows)
        return parse_numbers(cells, NumberForm(self.plan.decimal), self.file, batch.lines[rows], self.doubts)

    def _areas_km2(self, batch: Batch, column: str, rows: Ints, is_needed: Bools) -> Floats:
        """Read the areas in these rows of a column, in km². Where `is_needed`, the area must be positive."""
        areas = self._numbers(batch, column, rows) * (area_km2(column) or 1)
        is_lacking = is_needed & ~(areas > 0)
        if is_lacking.any():
            raise InputError(
                f"{self.file}, lines {listed(batch.lines[rows[is_lacking]], 3)}: {column} is missing, so the "
                "depths there are no discharge: fill it in, or give the file to `map` as it is"
            )
        return areas
