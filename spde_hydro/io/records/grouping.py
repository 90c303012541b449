"""A stream of rows, cut into chunks that each have all the rows of their gauges."""

from collections.abc import Iterable, Iterator

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.io.records.rows import Rows, starts_of_runs
from spde_hydro.scratch import Scratch

CHUNK_ROWS = 300_000


class ScatteredError(Exception):
    """A gauge's rows do not follow each other."""


def chunks_in_stream_order(stream: Iterable[Rows]) -> Iterator[Rows]:
    """Regroup a stream of rows into chunks, each of which has all the rows of its gauges.

    `Rows.group` numbers the gauges. The stream must give one gauge after the other, so that only about one
    chunk need be held in memory. `ScatteredError` is raised when a gauge is seen to come back later.
    """
    finished: set[int] = set()
    pending: list[Rows] = []
    new_rows = 0
    for rows in stream:
        if not finished.isdisjoint(rows.group[starts_of_runs(rows.group)].tolist()):
            raise ScatteredError
        pending.append(rows)
        new_rows += len(rows)
        if new_rows < CHUNK_ROWS:
            continue
        held = Rows.concatenate(pending)
        starts = starts_of_runs(held.group)
        groups = held.group[starts].tolist()
        if len(set(groups)) < len(groups):
            raise ScatteredError
        # The last gauge may go on in the next rows.
        finished.update(groups[:-1])
        if len(starts) > 1:
            yield held.take(slice(starts[-1]))
        pending = [held.take(slice(starts[-1], None))]
        new_rows = 0
    if sum(map(len, pending)):
        yield Rows.concatenate(pending)


def chunks_by_sorting(stream: Iterable[Rows]) -> Iterator[Rows]:
    """Regroup a stream of rows in any order into chunks, each of which has all the rows of its gauges.

    This is an external sort by `Rows.group`, which numbers the gauges. The whole stream is first stored in
    sorted runs in scratch space. Each chunk then gathers a range of gauges from all the runs.
    """
    scratch = Scratch()
    runs = [_SortedRun(rows, scratch) for rows in _in_parts_of_at_least(3 * CHUNK_ROWS, stream)]
    group_count = max((run.group_count for run in runs), default=0)
    rows_before = np.sum([run.rows_before(np.arange(group_count + 1)) for run in runs], axis=0)
    start = 0
    while start < group_count:
        # A chunk has as many groups as fit into it, and at least one.
        stop = int(np.searchsorted(rows_before, rows_before[start] + CHUNK_ROWS, "right")) - 1
        stop = max(stop, start + 1)
        if rows_before[stop] > rows_before[start]:
            yield Rows.concatenate([run.of_groups(start, stop) for run in runs])
        start = stop


def _in_parts_of_at_least(count: int, stream: Iterable[Rows]) -> Iterator[Rows]:
    """Yield the stream's rows in parts of `count` rows or more. Only the last may be smaller."""
    pending: list[Rows] = []
    pending_rows = 0
    for rows in filter(len, stream):
        pending.append(rows)
        pending_rows += len(rows)
        if pending_rows >= count:
            yield Rows.concatenate(pending)
            pending = []
            pending_rows = 0
    if pending:
        yield Rows.concatenate(pending)


class _SortedRun:
    """One run of an external sort: rows sorted by `group` (their gauge's number), kept in scratch space.

    Each field is stored as an array of floats. A field that is the same in all rows is not stored, and is
    rebuilt from the first row.
    """

    def __init__(self, rows: Rows, scratch: Scratch) -> None:
        self._group_starts = np.append(0, np.bincount(rows.group).cumsum())
        self.group_count = len(self._group_starts) - 1
        self._first_row = rows.take(np.array([0]))
        self._kept = {}
        order = np.argsort(rows.group, kind="stable")
        for name, array in rows.by_name().items():
            numbers = array.view(np.int64) if array.dtype.kind == "M" else array
            is_constant = (numbers == numbers[0]).all() or np.isnan(numbers).all()
            if not is_constant:
                self._kept[name] = scratch.keep(numbers[order].astype(float))

    def rows_before(self, groups: Ints) -> Ints:
        """For each of these group numbers, count the run's rows that have a lower group number."""
        return self._group_starts[np.minimum(groups, self.group_count)]

    def of_groups(self, first_group: int, stop_group: int) -> Rows:
        """The rows of the groups from `first_group` up to, but without, `stop_group`."""
        start, stop = self.rows_before(np.array([first_group, stop_group])).tolist()
        arrays = {}
        for name, first in self._first_row.by_name().items():
            if name not in self._kept:
                arrays[name] = first.repeat(stop - start)
            elif first.dtype.kind == "M":
                arrays[name] = self._kept[name][start:stop].astype(np.int64).view(first.dtype)
            else:
                arrays[name] = self._kept[name][start:stop].astype(first.dtype)
        return Rows(**arrays)
