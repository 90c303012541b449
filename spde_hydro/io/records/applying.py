"""The last step of reading records: a plan is applied to each batch, with no further guess."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError, listed
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.records import flags
from spde_hydro.io.records.cells import Long, lengthen
from spde_hydro.io.records.planning import RecordsPlan
from spde_hydro.io.records.quantities import sd_factor
from spde_hydro.io.records.rows import BatchRows, Rows, Source
from spde_hydro.io.text.arrays import encoded, looked_up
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


class Application:
    """Of a plan to one table. The doubts and the counts grow as its pieces are taken."""

    def __init__(self, file: str, plan: RecordsPlan, differences: Callable[[int, int], list[str]]) -> None:
        self.file = file
        self.plan = plan
        self.doubts: list[Doubt] = []
        self.sources: dict[Unit, Source] = {}
        """By their units. Those that differ by a number become the first of them."""
        self.rows_left_out = 0
        self._differences = differences

    def pieces(self, table: Table) -> Iterator[BatchRows]:
        has_times = False
        for batch in table.batches():
            selected = self.plan.selection.rows(batch)
            self.rows_left_out += len(batch) - len(selected)
            if len(selected):
                form = NumberForm(self.plan.decimal, is_flow=True)
                long = lengthen(selected, self.plan.layout, form, self.file, self.doubts)
                has_times |= len(long.row) > 0
                yield self._piece(selected, long)
        if not has_times:
            raise InputError(f"{self.file} has no row with a year or date that can be read")

    def _piece(self, batch: Batch, long: Long) -> BatchRows:
        for flag, column in self.plan.flags.items():
            self._judge(batch, long, flag, column)
        if (is_negative := long.value < 0).any():
            ids = [long.ids[code] for code in np.unique(long.gauge[is_negative])]
            self.doubts.append(Doubt(_NEGATIVE, self.file, ids, is_negative.sum()))
        is_known = long.value >= 0
        kept = slice(None) if is_known.all() else is_known
        row, gauge, value = long.row[kept], long.gauge[kept], long.value[kept]

        source, factor, sd_factors = self._units(batch, row, long.column[kept])
        sd = np.full(len(row), np.nan)
        if self.plan.sd is not None:
            sd = self._numbers(batch, self.plan.sd, row) * np.where(
                np.isnan(sd_factors), value / 100, sd_factors
            )
        if self.plan.area is not None:
            is_depth = np.array([not unit.is_flow for unit in self.sources], dtype=bool)[source]
            factor = np.where(is_depth, factor * self._areas(batch, row, is_depth), factor)

        sensor: Ints = np.zeros(len(batch), dtype=np.int32)
        sensors = [""]
        if "sensor" in self.plan.selection.columns:
            sensor, sensors = encoded(batch.texts(self.plan.selection.columns["sensor"]))
        clock, offset = long.times.clock[kept], long.times.offset[kept]
        rows = Rows(
            gauge, gauge, source, sensor[row], clock, offset, value * factor, sd * factor, batch.lines[row]
        )
        return BatchRows(rows, long.ids, list(self.sources.values()), sensors)

    def _judge(self, batch: Batch, long: Long, flag: str, column: str) -> None:
        """Set the values that are rejected or historic to NaN, and those of a dry river to zero."""
        codes, texts = encoded(batch.texts(flag))
        of_texts = np.array([flags.verdict(flag, text, self.plan.are_peaks) for text in texts])
        if not of_texts.any():
            return
        is_judged = long.column == self.plan.layout.values.index(column)
        verdicts = np.where(is_judged, of_texts[codes[long.row]], flags.SOUND)
        is_known = ~np.isnan(long.value)
        for verdict, message in _FLAGGED.items():
            if count := int((is_known & (verdicts == verdict)).sum()):
                said = [f"{flag} {text}" for text, its in zip(texts, of_texts, strict=True) if its == verdict]
                self.doubts.append(Doubt(message, self.file, said, count))
        for verdict, message in _PEAKS.items():
            is_marked = is_known & (verdicts == verdict)
            if is_marked.any():
                ids = [long.ids[code] for code in np.unique(long.gauge[is_marked])]
                self.doubts.append(Doubt(message, self.file, ids, int(is_marked.sum()), most_names=30))
        long.value[np.isin(verdicts, [flags.REJECTED, flags.HISTORIC])] = np.nan
        long.value[~is_known & (verdicts == flags.DRY)] = 0

    def _units(self, batch: Batch, row: Ints, column: Ints) -> tuple[Ints, Floats, Floats]:
        """For each value: its source, the factor to that source's unit, and that from its sd to its own."""
        values, cells = self.plan.layout.values, self.plan.selection.units
        pair = column * len(cells)
        if len(cells) > 1:
            pair += looked_up(batch.texts(self.plan.selection.columns["unit"]), cells.index, np.int32)[row]
        source = np.zeros(len(values) * len(cells), dtype=np.int32)
        factor, of_sd = np.ones((2, len(source)))
        for k in np.flatnonzero(np.bincount(pair)).tolist():
            unit = self.plan.units[values[k // len(cells)], cells[k % len(cells)]]
            if isinstance(unit, str):
                raise InputError(unit)
            first = next((other for other in self.sources if unit.ratio(other)), unit)
            if first not in self.sources:
                self.sources[first] = self._source(first)
            source[k], factor[k] = list(self.sources).index(first), unit.ratio(first)
            if self.plan.sd is not None:
                of_sd[k] = sd_factor(self.plan.sd, unit, self.file) or np.nan
        return source[pair], factor[pair], of_sd[pair]

    def _source(self, unit: Unit) -> Source:
        layout = self.plan.layout
        name = layout.values[0] if len(layout.values) == 1 and not layout.are_gauges else ""
        is_called_daily = unit.is_total and "daily" in name.lower() and not re.search("(?i)sum|total", name)
        return Source(
            file=self.file,
            unit=unit.on_a_km2() if self.plan.area is not None and not unit.is_flow else unit,
            resolution=layout.dates.resolution,
            at_ends=layout.dates.at_ends,
            is_yearly=layout.is_yearly,
            called_daily=name if is_called_daily and not self.plan.is_unit_given else "",
            differences=self._differences,
        )

    def _numbers(self, batch: Batch, column: str, row: Ints) -> Floats:
        cells = batch.columns[column].take(row)
        return parse_numbers(cells, NumberForm(self.plan.decimal), self.file, batch.lines[row], self.doubts)

    def _areas(self, batch: Batch, row: Ints, is_needed: np.ndarray) -> Floats:
        """In km²."""
        column = str(self.plan.area)
        areas = self._numbers(batch, column, row) * (area_km2(column) or 1)
        if (is_lacking := is_needed & ~(areas > 0)).any():
            raise InputError(
                f"{self.file}, lines {listed(batch.lines[row[is_lacking]], 3)}: {column} is missing, so the "
                "depths there are no discharge: fill it in, or give the file to `map` as it is"
            )
        return areas
