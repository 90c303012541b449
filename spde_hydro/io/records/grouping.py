"""A stream of rows, cut into chunks that each have all the rows of their gauges."""

from collections.abc import Iterable, Iterator

import numpy as np

from spde_hydro.io.records.rows import Rows, starts_of_runs
from spde_hydro.scratch import Scratch

CHUNK_ROWS = 300_000


class ScatteredError(Exception):
    """A gauge's rows do not follow each other."""


def as_they_come(stream: Iterable[Rows]) -> Iterator[Rows]:
    """For a stream that has one gauge after the other, of which little is then held at a time."""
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
        finished.update(groups[:-1])
        if len(starts) > 1:
            yield held.take(slice(starts[-1]))
        pending, new_rows = [held.take(slice(starts[-1], None))], 0
    if sum(map(len, pending)):
        yield Rows.concatenate(pending)


def by_sorting(stream: Iterable[Rows]) -> Iterator[Rows]:
    """For a stream in any order. Its rows wait in a scratch file until it has ended."""
    scratch = Scratch()
    runs = [_SortedRun(rows, scratch) for rows in _at_least(3 * CHUNK_ROWS, stream)]
    group_count = max((len(run.ends) - 1 for run in runs), default=0)
    ends = np.sum([np.pad(run.ends, (0, group_count + 1 - len(run.ends)), "edge") for run in runs], axis=0)
    first = 0
    while first < group_count:
        last = max(int(np.searchsorted(ends, ends[first] + CHUNK_ROWS, "right")) - 1, first + 1)
        if ends[last] > ends[first]:
            yield Rows.concatenate([run.of_groups(first, last) for run in runs])
        first = last


def _at_least(count: int, stream: Iterable[Rows]) -> Iterator[Rows]:
    pending: list[Rows] = []
    for rows in filter(len, stream):
        pending.append(rows)
        if sum(map(len, pending)) >= count:
            yield Rows.concatenate(pending)
            pending = []
    if pending:
        yield Rows.concatenate(pending)


class _SortedRun:
    """Rows in the order of their groups. An array that is the same throughout takes no room."""

    def __init__(self, rows: Rows, scratch: Scratch) -> None:
        self.ends = np.append(0, np.bincount(rows.group).cumsum())
        order = np.argsort(rows.group, kind="stable")
        self._first = rows.take([0])
        self._kept = {}
        for name, array in vars(rows).items():
            numbers = array.view(np.int64) if array.dtype.kind == "M" else array
            if not ((numbers == numbers[0]).all() or np.isnan(numbers).all()):
                self._kept[name] = scratch.keep(numbers[order].astype(float))

    def of_groups(self, first: int, last: int) -> Rows:
        start, stop = self.ends[np.minimum([first, last], len(self.ends) - 1)].tolist()
        arrays = {}
        for name, like in vars(self._first).items():
            if name not in self._kept:
                arrays[name] = like.repeat(stop - start)
            elif like.dtype.kind == "M":
                arrays[name] = self._kept[name][start:stop].astype(np.int64).view(like.dtype)
            else:
                arrays[name] = self._kept[name][start:stop].astype(like.dtype)
        return Rows(**arrays)
