"""Records from tables, files and folders, reduced a few gauges at a time as they stream by."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from spde_hydro.errors import InputError, collecting, listed, warn
from spde_hydro.io.doubts import Doubt, warn_of
from spde_hydro.io.formats import recognise
from spde_hydro.io.opening.sources import open_source
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.paths import RecordsSource, RecordsSources
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.records.applying import PlanApplier
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.grouping import ScatteredError, chunks_by_sorting, chunks_in_stream_order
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

    source: RecordsSource
    is_in_folder: bool = False

    def table(self, spelling: Spelling, choices: RecordChoices) -> Table | None:
        """Open the records as a table. None stands for a list of stations within a folder."""
        table = recognise(open_source(self.source, spelling), choices.value)
        return None if self.is_in_folder and is_list_of_stations(table) else table


def origins_of(sources: RecordsSources) -> list[Origin]:
    """The tables and files in a source or in a list of sources. A folder stands for the files within it."""
    if not isinstance(sources, list | tuple):
        sources = [sources]
    origins = []
    for source in sources:
        if isinstance(source, str | os.PathLike) and Path(source).is_dir():
            paths = _files_of_records(Path(source))
            if not paths:
                raise InputError(f"the folder {source} has no files of records")
            origins += [Origin(path, is_in_folder=True) for path in paths]
        else:
            origins.append(Origin(source))
    return origins


def _files_of_records(folder: Path) -> list[Path]:
    """The files in a folder and its subfolders, in order, without hidden ones, documents and maps."""
    paths = []
    for path in folder.rglob("*"):
        if not path.is_file() or _NOT_RECORDS.search(path.name):
            continue
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not is_hidden:
            paths.append(path)
    return sorted(paths)


def read_records(
    sources: RecordsSources, spelling: Spelling, choices: RecordChoices, reduce: Reduce[T]
) -> list[T]:
    """Read records in chunks that each have all the rows of a few gauges, and reduce each chunk.

    Returns the results of `reduce`, one per chunk, so that the raw rows need not all be in memory. Most files
    give one gauge after the other, and that is tried first. If a gauge's rows turn out to be scattered, the
    files are read again and sorted.
    """
    origins = origins_of(sources)
    reading = _ReadingPass(origins, spelling, choices, reduce)
    try:
        try:
            chunks = reading.run(chunks_in_stream_order)
        except ScatteredError:
            reading = _ReadingPass(origins, spelling, choices, reduce)
            chunks = reading.run(chunks_by_sorting)
    finally:
        reading.report()
    reading.register.report(has_rows=bool(chunks))
    if not chunks:
        raise InputError(f"the records have no values: {reading.why_empty()}")
    return chunks


class _PlannedFile(NamedTuple):
    """A file whose plan is made. The `pieces` of a large one are read only as they are taken."""

    plan: ReadingPlan
    applier: PlanApplier
    pieces: Iterable[BatchRows]


class _ReducedChunk(NamedTuple, Generic[T]):
    """What is kept of a chunk, what was odd in it, and a remark on the unit and step of each new source."""

    kept: T
    doubts: list[Doubt]
    remarks: dict[Source, str]


class _ReadingPass(Generic[T]):
    """One attempt to read all the files, a chunk of gauges at a time, and to reduce each chunk.

    The attempt may be abandoned and repeated with sorting. So its warnings and reading plans are held back
    until `report` is called.
    """

    def __init__(
        self, origins: Sequence[Origin], spelling: Spelling, choices: RecordChoices, reduce: Reduce[T]
    ) -> None:
        self.register = Register(choices.polygon_key.ids if choices.polygon_key else None)
        self._origins = origins
        self._spelling = spelling
        self._asked = choices
        self._reduce = reduce
        self._plans: dict[PlanApplier, ReadingPlan] = {}
        self._lists_of_stations: list[RecordsSource] = []
        self._warnings: list[Warning] = []
        self._doubts: list[Doubt] = []
        self._remarks: dict[Source, str] = {}

    def run(self, in_chunks: Callable[[Iterable[Rows]], Iterable[Rows]]) -> list[T]:
        """Read all the rows, group them by `in_chunks`, and return what is kept of each chunk."""
        chunks = in_chunks(self._stream_rows())
        reduced_chunks: Iterable[_ReducedChunk[T]]
        if len(self._origins) > 1:  # the threads are busy reading the files
            reduced_chunks = map(self._reduce_chunk, chunks)
        else:
            reduced_chunks = stream_here(self._reduce_chunk, chunks)
        kept = []
        for reduced in reduced_chunks:
            kept.append(reduced.kept)
            self._doubts += reduced.doubts
            for source, remark in reduced.remarks.items():
                self._remarks.setdefault(source, remark)
        return kept

    def _stream_rows(self) -> Iterator[Rows]:
        """Yield the rows of all the files, with their ids coded and matched to polygons by the `register`.

        Each file's plan and warnings are stored for `report`.
        """
        label = "Reading the records" if len(self._origins) > 1 else ""
        files = track(stream_here(self._plan_file, self._origins), label, len(self._origins))
        for (file, warnings), origin in zip(files, self._origins, strict=True):
            self._warnings += warnings
            if file is None:
                self._lists_of_stations.append(origin.source)
                continue
            self._plans[file.applier] = file.plan
            yield from map(self.register.enter, file.pieces)

    def _plan_file(self, origin: Origin) -> tuple[_PlannedFile | None, list[Warning]]:
        """Open one file and plan how to read it. Returns the planned file, and the warnings that arose.

        The planned file is None if the file is only a list of stations, and has no records.
        """
        with collecting() as warnings:
            table = origin.table(self._spelling, self._asked)
            if table is None:
                return None, warnings
            plan = plan_records(table, self._asked)
            differences = partial(_differences, origin, self._spelling, self._asked, plan.layout.values)
            applier = PlanApplier(table.name, plan, differences)
            shown = plan.summarise(table)
            pieces: Iterable[BatchRows] = applier.convert_batches(table)
            if table.is_whole:  # a small file is read in this thread
                pieces = list(pieces)
            return _PlannedFile(shown, applier, pieces), warnings

    def _reduce_chunk(self, chunk: Rows) -> _ReducedChunk[T]:
        """Sort a chunk's rows, work out their durations, and pass them to the caller's `reduce`.

        The result also has the chunk's warnings, and a remark on the unit and time step of each new source.
        """
        doubts: list[Doubt] = []
        chunk = self.register.drop_inexact_matches(chunk)
        readings = readings_of(chunk, self.register, self._spelling.timezone, doubts)
        remarks = {
            of_source.source: f"unit {of_source.unit.name}, time step {step_name(of_source.days)}"
            for of_source in readings
            if of_source.source not in self._remarks
        }
        return _ReducedChunk(self._reduce(readings, self.register, doubts), doubts, remarks)

    def why_empty(self) -> str:
        """The reason, for a message, why no value was read."""
        if not self._plans:
            return "no file has a column year or date"
        columns = [f"{listed(applier.plan.layout.values, 3)} in {applier.file}" for applier in self._plans]
        return f"{listed(columns, 3)} is empty"

    def report(self) -> None:
        """Report each file's reading plan, and give the warnings that were held back."""
        doubts = []
        for applier, plan in self._plans.items():
            remarks = [
                self._remarks[source] for source in applier.sources.values() if source in self._remarks
            ]
            if applier.rows_left_out:
                remarks.append(
                    f"{applier.rows_left_out:,} rows of other parameters, statistics or sensors are left out"
                )
            report_plan(plan._replace(remarks=[*plan.remarks, *remarks]))
            doubts += applier.doubts
        if self._lists_of_stations:
            warn(
                f"{listed(self._lists_of_stations, 3)} has a row for each id and no records, and is not read"
            )
        for warning in self._warnings:
            warn(str(warning), type(warning))
        warn_of(doubts + self._doubts)


def _differences(
    origin: Origin,
    spelling: Spelling,
    choices: RecordChoices,
    values: Sequence[str],
    first_line: int,
    second_line: int,
) -> list[str]:
    """The columns, other than the `values`, in which two lines differ. The file is read again for this."""
    cells: dict[str, set[str]] = {}
    with collecting():
        for batch in recognise(open_source(origin.source, spelling), choices.value).batches():
            rows = batch.where((batch.lines == first_line) | (batch.lines == second_line))
            for column in rows.columns:
                cells.setdefault(column, set()).update(rows.texts(column).to_pylist())
    return [column for column, texts in cells.items() if len(texts) > 1 and column not in values]
