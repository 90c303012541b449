"""Regions made of polygons: plain targets, a network's basins, or its zones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.dissolve import dissolve
from spde_hydro.mesh.rings import Rings, offsets, ranges
from spde_hydro.models.spde.space.spans import Spans


@dataclass(frozen=True, eq=False)
class Regions:
    """Region i is the union of the `parts` from `start[i]` up to `stop[i]`, which do not overlap.

    Work on them costs in proportion to the parts that they use. A pickle has all the parts: see `trimmed`.
    """

    parts: Rings
    start: Ints
    stop: Ints

    @classmethod
    def of(cls, polygons: Objects) -> "Regions":
        rows = np.arange(len(polygons))
        return cls(Rings.of(polygons), rows, rows + 1)

    @classmethod
    def drained_by(cls, targets: Catchments) -> "Regions":
        """The land that each target's values are for: its polygon, or on a network its whole basin."""
        if targets.network is None:
            rows = np.arange(len(targets))
            return cls(targets.rings, rows, rows + 1)
        first, count = targets.network.runs
        return cls(targets.rings, first, first + count)

    @classmethod
    def concatenate(cls, sets: Sequence["Regions"]) -> "Regions":
        """Join sets of regions. Consecutive sets that hold the same `parts` object share one copy of it."""
        parts = [sets[0].parts]
        starts = []
        stops = []
        offset = 0
        for regions in sets:
            if regions.parts is not parts[-1]:
                offset += len(parts[-1])
                parts.append(regions.parts)
            starts.append(regions.start + offset)
            stops.append(regions.stop + offset)
        return cls(Rings.concatenate(parts), np.concatenate(starts), np.concatenate(stops))

    def __len__(self) -> int:
        return len(self.start)

    def __reduce__(self) -> tuple[type, tuple]:
        """Pickle without the cached values, which are quicker to compute than to send."""
        return Regions, (self.parts, self.start, self.stop)

    def firsts(self) -> "Regions":
        """Each region cut down to its first part. For a basin, that is the unit at its outlet."""
        return replace(self, stop=self.start + 1)

    def take(self, rows: Ints) -> "Regions":
        return replace(self, start=self.start[rows], stop=self.stop[rows])

    def transformed(self, function: Callable[[Floats], Floats]) -> "Regions":
        """The same regions, with their coordinates (n, 2) mapped by a function."""
        return replace(self, parts=self.parts.transformed(function))

    def trimmed(self) -> "Regions":
        """The same regions, without the parts that none of them uses."""
        run_start, run_stop = self._runs()
        # Where each run begins among the parts that are kept, and at the end the number of those parts. A
        # region's start or stop moves to the new position of the first run that begins at or after it.
        position = offsets(run_stop - run_start)
        return Regions(
            self.parts.take(ranges(run_start, run_stop)),
            position[np.searchsorted(run_start, self.start)],
            position[np.searchsorted(run_start, self.stop)],
        )

    def dissolved(self) -> "Regions":
        """The same regions, with consecutive parts merged unless a region starts or stops between them."""
        run_start, run_stop = self._runs()
        parts = self.parts.take(ranges(run_start, run_stop))
        if len(parts) > len(run_start):
            first_of_run = offsets(run_stop - run_start)
            parts_by_run = sparse.csr_array((np.ones(len(parts)), np.arange(len(parts)), first_of_run))
            parts = dissolve(parts, parts_by_run)
        return Regions(parts, np.searchsorted(run_start, self.start), np.searchsorted(run_start, self.stop))

    def find(self, others: "Regions") -> Ints | None:
        """The index among these regions of each of the `others`, or None unless all of them are found.

        These regions must be single polygons. A match is looked up by its area, and confirmed by its
        coordinates.
        """
        if (others.stop != others.start + 1).any() or not np.isin(others.areas, self.areas).all():
            return None
        order = np.argsort(self.areas)
        rows = order[np.searchsorted(self.areas, others.areas, sorter=order)]
        candidates = self.parts.take(self.start[rows])
        if np.array_equal(candidates.xy, others.parts.take(others.start).xy):
            return rows
        return None

    def means(self, of_parts: sparse.csr_array) -> sparse.csr_array:
        """The area-weighted mean of the parts' rows over each region."""
        sums = self._spans.weighted_sums(self.parts.areas, of_parts)
        return sparse.diags_array(1 / self.areas) @ sums

    @cached_property
    def areas(self) -> Floats:
        return self._spans.sums(self.parts.areas)

    @cached_property
    def bounds(self) -> Floats:
        """West, south, east and north of each region."""
        return self._spans.bounds(self.parts.bounds)

    @property
    def centres(self) -> Floats:
        """The middle of each region's bounding box."""
        return (self.bounds[:, :2] + self.bounds[:, 2:]) / 2

    @property
    def corners(self) -> Floats:
        """The corners of each region's bounding box, of shape (regions, 4, 2)."""
        return self.bounds[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]

    @cached_property
    def _spans(self) -> Spans:
        return Spans.of(self.start, self.stop)

    def _runs(self) -> tuple[Ints, Ints]:
        """Cut the list of parts wherever a region starts or stops, and return the pieces that a region uses.

        Each piece is a run of consecutive parts, and is given by its start and its stop.
        """
        cuts = np.union1d(self.start, self.stop)
        # Count the regions that have started, and those that have stopped, at or before each cut. The piece
        # after a cut is in use if some region has started but not stopped.
        started = np.searchsorted(np.sort(self.start), cuts, side="right")
        stopped = np.searchsorted(np.sort(self.stop), cuts, side="right")
        used = np.flatnonzero(started > stopped)
        return cuts[used], cuts[used + 1]
