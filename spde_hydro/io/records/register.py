"""The ids, sources and sensors of all the files, and which polygon each id stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.catchments.ids import IdIndex, id_key
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.records.rows import BatchRows, Rows, Source

Entry = TypeVar("Entry", bound=Hashable)


class _Numbering(Generic[Entry]):
    """Gives each distinct entry a code: its position in `entries`."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._codes: dict[Entry, int] = {}

    def enter(self, entries: Sequence[Entry]) -> Ints:
        """Add the entries that are new, and return the codes of all of them."""
        for entry in entries:
            if entry not in self._codes:
                self._codes[entry] = len(self.entries)
                self.entries.append(entry)
        return np.array([self._codes[entry] for entry in entries], dtype=np.int32)


class Register:
    """Gives the ids, sources and sensors of all files common integer codes, and matches ids to polygons.

    An id, as the records write it, has a code called `gauge`. Its `group` is the index of its polygon, which
    several spellings of an id may share. Without `polygons`, each id is a group of its own.
    """

    def __init__(self, polygons: IdIndex | None) -> None:
        self._polygons = polygons
        self._ids = _Numbering[str]()
        self._sources = _Numbering[Source]()
        self._sensors = _Numbering[str]()
        self._groups: list[int] = []
        """The group of each id; -1 if it has no polygon."""
        self._matched_by_a_word: set[int] = set()
        """The ids that are not a polygon's as a whole, though one of their words may be."""
        self._unmatched: set[int] = set()

    @property
    def ids(self) -> list[str]:
        return self._ids.entries

    @property
    def sources(self) -> list[Source]:
        return self._sources.entries

    @property
    def sensors(self) -> list[str]:
        return self._sensors.entries

    def name(self, group: int) -> str:
        """The id by which a group is known: its polygon's, if there are polygons."""
        return self.ids[group] if self._polygons is None else str(self._polygons.ids[group])

    def enter(self, batch: BatchRows) -> Rows:
        """Return the batch's rows with this register's codes, and without those that are for no polygon."""
        gauges = self._ids.enter(batch.ids)
        self._match_new_ids()
        groups = np.array([self._groups[gauge] for gauge in gauges], dtype=np.int32)
        rows = batch.rows
        if (groups < 0).any():
            is_matched = groups[rows.gauge] >= 0
            self._unmatched.update(gauges[np.unique(rows.gauge[~is_matched])].tolist())
            rows = rows.take(is_matched)
        return replace(
            rows,
            gauge=gauges[rows.gauge],
            group=groups[rows.gauge],
            source=self._sources.enter(batch.sources)[rows.source],
            sensor=self._sensors.enter(batch.sensors)[rows.sensor],
        )

    def _match_new_ids(self) -> None:
        """Find the group of each id that has none yet."""
        new_gauges = range(len(self._groups), len(self.ids))
        if self._polygons is None or not new_gauges:
            self._groups.extend(new_gauges)
            return
        rows = self._polygons.rows(np.array(self.ids[new_gauges.start :], dtype=object))
        for gauge, row in zip(new_gauges, rows.tolist(), strict=True):
            if row < 0:
                row = self._polygons.row_within(self.ids[gauge])
                self._matched_by_a_word.add(gauge)
            self._groups.append(row)

    def drop_inexact_matches(self, rows: Rows) -> Rows:
        """Drop the rows of an id such as `7_old` if its polygon has a record under the exact id `7`.

        `7_old` is matched to polygon `7` by one of its words, which is only a fallback. `rows` must have all
        the rows of their polygons. The dropped ids are later reported as matching no polygon.
        """
        if not self._matched_by_a_word:
            return rows
        gauges = set(np.flatnonzero(np.bincount(rows.gauge)).tolist())
        exactly_named_groups = {self._groups[gauge] for gauge in gauges - self._matched_by_a_word}
        namesakes = [
            gauge for gauge in gauges & self._matched_by_a_word if self._groups[gauge] in exactly_named_groups
        ]
        self._unmatched.update(namesakes)
        return rows.take(~np.isin(rows.gauge, namesakes))

    def report(self, has_rows: bool) -> None:
        """Warn of ids that match no polygon, or raise an error if no rows at all were kept (`has_rows`).

        Without polygons, warn instead of ids that differ only in their spelling.
        """
        if self._polygons is None:
            self._warn_of_spellings()
            return
        unmatched = [self.ids[gauge] for gauge in sorted(self._unmatched)]
        if not unmatched:
            return
        hint = "check --id, leading zeros"
        if not "".join(unmatched).isascii():
            hint += ", --encoding"
        if not has_rows:
            raise InputError(
                f"no id of the records ({listed(unmatched, 4)}) is one of the polygons "
                f"({listed(self._polygons.ids, 4)}): {hint}"
            )
        warn(f"the records of {listed(unmatched)} match no polygon, and are left out: {hint}")

    def _warn_of_spellings(self) -> None:
        """Warn of ids that differ only in their spelling, such as `7` and `007`."""
        spellings: dict[str, list[str]] = {}
        for name in self.ids:
            spellings.setdefault(id_key(name), []).append(repr(name))
        alike = [" and ".join(names) for names in spellings.values() if len(names) > 1]
        if alike:
            warn(
                f"the ids {listed(alike, 4)} differ only in their spelling, but are read as different gauges"
            )
