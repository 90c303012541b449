"""The ids, sources and sensors of all the files, and which polygon each id stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.catchments.ids import IdIndex, id_key
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.records.rows import BatchRows, Rows, Source

T = TypeVar("T", bound=Hashable)


class _Codes(Generic[T]):
    """Things numbered in the order in which they come."""

    def __init__(self) -> None:
        self.things: list[T] = []
        self._codes: dict[T, int] = {}

    def of(self, things: Sequence[T]) -> Ints:
        for thing in things:
            if thing not in self._codes:
                self._codes[thing] = len(self.things)
                self.things.append(thing)
        return np.array([self._codes[thing] for thing in things], dtype=np.int32)


class Register:
    """With `polygons`, a group is the row of one of them. Otherwise each id is a group of its own."""

    def __init__(self, polygons: IdIndex | None) -> None:
        self._polygons = polygons
        self._ids = _Codes[str]()
        self._sources = _Codes[Source]()
        self._sensors = _Codes[str]()
        self._groups: list[int] = []
        self._within_names: set[int] = set()
        """The ids of which only a word is a polygon's."""
        self._unmatched: set[int] = set()
        self.ids = self._ids.things
        self.sources = self._sources.things
        self.sensors = self._sensors.things

    def name(self, group: int) -> str:
        return self.ids[group] if self._polygons is None else str(self._polygons.ids[group])

    def enter(self, piece: BatchRows) -> Rows:
        """Its rows with this register's codes, and without those that are for no polygon."""
        gauges = self._ids.of(piece.ids)
        self._match_new_ids()
        groups = np.array([self._groups[gauge] for gauge in gauges], dtype=np.int32)
        rows = piece.rows
        if (groups < 0).any():
            is_matched = groups[rows.gauge] >= 0
            self._unmatched.update(gauges[np.unique(rows.gauge[~is_matched])].tolist())
            rows = rows.take(is_matched)
        return replace(
            rows,
            gauge=gauges[rows.gauge],
            group=groups[rows.gauge],
            source=self._sources.of(piece.sources)[rows.source],
            sensor=self._sensors.of(piece.sensors)[rows.sensor],
        )

    def _match_new_ids(self) -> None:
        new = range(len(self._groups), len(self.ids))
        if self._polygons is None or not new:
            self._groups += new
            return
        rows = self._polygons.rows(np.array(self.ids[new.start :], dtype=object))
        for gauge, row in zip(new, rows.tolist(), strict=True):
            if row < 0:
                row = self._polygons.row_within(self.ids[gauge])
                self._within_names.add(gauge)
            self._groups.append(row)

    def without_namesakes(self, rows: Rows) -> Rows:
        """Of whole groups. `7_old` is not gauge 7 if there is a record of `7` itself."""
        if not self._within_names:
            return rows
        gauges = np.flatnonzero(np.bincount(rows.gauge)).tolist()
        named_exactly = {self._groups[gauge] for gauge in gauges if gauge not in self._within_names}
        namesakes = [
            gauge for gauge in gauges if gauge in self._within_names and self._groups[gauge] in named_exactly
        ]
        self._unmatched.update(namesakes)
        return rows.take(~np.isin(rows.gauge, namesakes))

    def report(self, has_rows: bool) -> None:
        """What has no polygon; and without polygons, ids that differ only in their spelling."""
        unmatched = [self.ids[gauge] for gauge in sorted(self._unmatched)]
        hint = (
            "check --id, leading zeros"
            if "".join(unmatched).isascii()
            else "check --id, leading zeros, --encoding"
        )
        if self._polygons is not None and unmatched and not has_rows:
            raise InputError(
                f"no id of the records ({listed(unmatched, 4)}) is one of the polygons "
                f"({listed(self._polygons.ids, 4)}): {hint}"
            )
        if unmatched:
            warn(f"the records of {listed(unmatched)} match no polygon, and are left out: {hint}")
        if self._polygons is None:
            spellings: dict[str, list[str]] = {}
            for name in self.ids:
                spellings.setdefault(id_key(name), []).append(repr(name))
            if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
                warn(
                    f"the ids {listed(alike, 4)} differ only in their spelling, "
                    "but are read as different gauges"
                )
