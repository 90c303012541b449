"""Records from tables, files and folders, reduced a few gauges at a time as they stream by."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from spde_hydro.errors import InputError, collecting, listed, warn
from spde_hydro.io.doubts import Doubt, warn_of
from spde_hydro.io.formats import recognise
from spde_hydro.io.opening.sources import open_source
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.records.applying import Application
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.grouping import ScatteredError, as_they_come, by_sorting
from spde_hydro.io.records.planning import is_list_of_stations, plan_records
from spde_hydro.io.records.readings import Readings, readings_of
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.rows import BatchRows, Rows, Source
from spde_hydro.io.records.steps import step_name
from spde_hydro.parallel import stream_here
from spde_hydro.progress import track

T = TypeVar("T")
Reduce = Callable[[list[Readings], Register, list[Doubt]], T]
"""Gives what is kept of some whole gauges, and adds what is odd in them to the doubts."""

_NOT_RECORDS = re.compile(
    r"(?i)^[.~]|^(readme|licen[cs]e)|\.(md|pdf|html?|docx?|png|jpe?g|ini|db|xml|json|gpkg|shp|shx|dbf|prj|cpg)$"
)


class Origin(NamedTuple):
    """A table or a file. One that was found in a folder may turn out to be no record."""

    source: Any
    is_in_folder: bool = False

    def table(self, spelling: Spelling, asked: Asked) -> Table | None:
        """None for a list of stations."""
        table = recognise(open_source(self.source, spelling), asked.value)
        return None if self.is_in_folder and is_list_of_stations(table) else table


def origins_of(sources: Any) -> list[Origin]:
    """Of a table, a file, a folder, or a list of those."""
    origins = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
            origins.append(Origin(source))
            continue
        paths = (
            path for path in Path(source).rglob("*") if path.is_file() and not _NOT_RECORDS.search(path.name)
        )
        visible = [
            path for path in paths if not any(part[0] == "." for part in path.relative_to(source).parts)
        ]
        if not visible:
            raise InputError(f"the folder {source} has no files of records")
        origins += [Origin(path, True) for path in sorted(visible)]
    return origins


def read_records(sources: Any, spelling: Spelling, asked: Asked, reduce: Reduce[T]) -> list[T]:
    """What `reduce` gives for each chunk of gauges.

    Most records have one gauge after the other. If these turn out not to, they are read again and sorted.
    """
    origins = origins_of(sources)
    reading = _Reading(origins, spelling, asked, reduce)
    try:
        try:
            results = reading.results(as_they_come)
        except ScatteredError:
            reading = _Reading(origins, spelling, asked, reduce)
            results = reading.results(by_sorting)
    finally:
        reading.report()
    reading.register.report(bool(results))
    if not results:
        raise InputError(f"the records have no values: {reading.why_empty()}")
    return results


class _File(NamedTuple):
    """The `pieces` of a large file are made as they are taken."""

    plan: ReadingPlan
    application: Application
    pieces: Iterable[BatchRows]


class _Reading(Generic[T]):
    """One pass over the files. Its warnings wait for `report`, since it may be given up."""

    def __init__(
        self, origins: Sequence[Origin], spelling: Spelling, asked: Asked, reduce: Reduce[T]
    ) -> None:
        self.register = Register(asked.partner.ids if asked.partner else None)
        self._origins = origins
        self._spelling = spelling
        self._asked = asked
        self._reduce = reduce
        self._applied: list[tuple[ReadingPlan, Application]] = []
        self._lists_of_stations: list[Any] = []
        self._warned: list[Warning] = []
        self._doubts: list[Doubt] = []
        self._steps: dict[Source, str] = {}

    def results(self, group: Callable[[Iterable[Rows]], Iterable[Rows]]) -> list[T]:
        """The threads read the files if there are several, and else reduce the chunks."""
        in_turn = map if len(self._origins) > 1 else stream_here
        results = []
        for result, doubts, steps in in_turn(self._reduced, group(self._rows())):
            results.append(result)
            self._doubts += doubts
            for source, step in steps.items():
                self._steps.setdefault(source, step)
        return results

    def _rows(self) -> Iterator[Rows]:
        label = "Reading the records" if len(self._origins) > 1 else ""
        files = track(stream_here(self._opened, self._origins), label, len(self._origins))
        for (file, warned), origin in zip(files, self._origins, strict=True):
            self._warned += warned
            if file is None:
                self._lists_of_stations.append(origin.source)
                continue
            self._applied.append((file.plan, file.application))
            yield from map(self.register.enter, file.pieces)

    def _opened(self, origin: Origin) -> tuple[_File | None, list[Warning]]:
        with collecting() as warned:
            table = origin.table(self._spelling, self._asked)
            if table is None:
                return None, warned
            plan = plan_records(table, self._asked)
            differences = partial(_differences, origin, self._spelling, self._asked, plan.layout.values)
            application = Application(table.name, plan, differences)
            pieces = application.pieces(table)
            return _File(plan.shown(table), application, list(pieces) if table.is_whole else pieces), warned

    def _reduced(self, chunk: Rows) -> tuple[T, list[Doubt], dict[Source, str]]:
        doubts: list[Doubt] = []
        chunk = self.register.without_namesakes(chunk)
        readings = readings_of(chunk, self.register, self._spelling.timezone, doubts)
        steps = {
            each.source: f"unit {each.unit.name}, time step {step_name(each.days)}"
            for each in readings
            if each.source not in self._steps
        }
        return self._reduce(readings, self.register, doubts), doubts, steps

    def why_empty(self) -> str:
        if not self._applied:
            return "no file has a column year or date"
        columns = (f"{listed(each.plan.layout.values, 3)} in {each.file}" for _, each in self._applied)
        return f"{listed(columns, 3)} is empty"

    def report(self) -> None:
        """Announce the plans, and warn of each kind of doubt once."""
        for plan, application in self._applied:
            remarks = [
                self._steps[source] for source in application.sources.values() if source in self._steps
            ]
            if application.rows_left_out:
                remarks.append(
                    f"{application.rows_left_out:,} rows of other parameters, "
                    "statistics or sensors are left out"
                )
            announce(plan._replace(remarks=[*plan.remarks, *remarks]))
        if self._lists_of_stations:
            warn(
                f"{listed(self._lists_of_stations, 3)} has a row for each id and no records, and is not read"
            )
        for warning in self._warned:
            warn(str(warning), type(warning))
        warn_of([*(doubt for _, application in self._applied for doubt in application.doubts), *self._doubts])


def _differences(
    origin: Origin, spelling: Spelling, asked: Asked, values: Sequence[str], *lines: int
) -> list[str]:
    """The columns, other than the `values`, in which the lines differ. The file is read again for this."""
    cells: dict[str, set[str]] = {}
    with collecting():
        for batch in recognise(open_source(origin.source, spelling), asked.value).batches():
            rows = batch.where((batch.lines == lines[0]) | (batch.lines == lines[1]))
            for column in rows.columns:
                cells.setdefault(column, set()).update(rows.texts(column).to_pylist())
    return [column for column, texts in cells.items() if len(texts) > 1 and column not in values]
