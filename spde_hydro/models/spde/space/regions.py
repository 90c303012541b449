"""Regions made of polygons: plain targets, a network's basins, or its zones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Regions:
    """Region i is the union of `parts[start[i]:stop[i]]`, which do not overlap. No basin is dissolved."""

    parts: Objects
    part_areas: Floats
    start: Ints
    stop: Ints

    @classmethod
    def of(cls, polygons: Objects) -> "Regions":
        return cls(polygons, shapely.area(polygons), np.arange(len(polygons)), np.arange(len(polygons)) + 1)

    @classmethod
    def drained_by(cls, targets: Catchments) -> "Regions":
        """What each target's values are for: on a network, all that drains to it."""
        if targets.network is None:
            return cls.of(targets.polygons)
        (first, count), order = targets.network.runs, targets.network.order
        return cls(targets.polygons[order], targets.areas[order], first, first + count)

    @classmethod
    def concatenate(cls, sets: Sequence["Regions"]) -> "Regions":
        """Neighbouring sets that have the very same parts share them."""
        parts, areas, starts, stops, offset = [sets[0].parts], [sets[0].part_areas], [], [], 0
        for regions in sets:
            if regions.parts is not parts[-1]:
                offset += len(parts[-1])
                parts.append(regions.parts)
                areas.append(regions.part_areas)
            starts.append(regions.start + offset)
            stops.append(regions.stop + offset)
        return cls(
            np.concatenate(parts), np.concatenate(areas), np.concatenate(starts), np.concatenate(stops)
        )

    def __len__(self) -> int:
        return len(self.start)

    def firsts(self) -> "Regions":
        """Each region's first part: of a basin, its last unit."""
        return replace(self, stop=self.start + 1)

    def take(self, rows: Ints) -> "Regions":
        return replace(self, start=self.start[rows], stop=self.stop[rows])

    def trimmed(self) -> "Regions":
        """With only the parts that are used."""
        start, stop, size = self.start, self.stop, len(self.parts) + 1
        used = np.cumsum(np.bincount(start, minlength=size) - np.bincount(stop, minlength=size)) > 0
        before: Ints = np.cumsum(used) - used
        return Regions(self.parts[used[:-1]], self.part_areas[used[:-1]], before[start], before[stop])

    def means(self, of_parts: sparse.csr_array) -> sparse.csr_array:
        """The area-weighted mean of the parts' rows over each region.

        Nested basins share most of their parts, so the runs between their ends are summed first.
        """
        cuts, ends = np.unique([self.start, self.stop], return_inverse=True)
        first, count = ends[0], ends[1] - ends[0]
        used = np.cumsum(np.bincount(first, minlength=len(cuts)) - np.bincount(first + count)) > 0
        runs = _ranges(cuts[:-1], np.diff(cuts) * used[:-1], len(self.parts))
        runs.data = self.part_areas[runs.indices]
        return sparse.diags_array(1 / self.areas) @ (_ranges(first, count, len(cuts) - 1) @ (runs @ of_parts))

    @cached_property
    def areas(self) -> Floats:
        return self._reduce(np.add, self.part_areas)

    @cached_property
    def bounds(self) -> Floats:
        """West, south, east and north of each region."""
        boxes = shapely.bounds(self.parts)
        return np.hstack([self._reduce(np.minimum, boxes[:, :2]), self._reduce(np.maximum, boxes[:, 2:])])

    def _reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        # `reduceat` also reduces from each stop to the next start, so that stretch must be short.
        order = np.argsort(self.start, kind="stable")
        cuts = np.column_stack([self.start, self.stop])[order].ravel()
        return operation.reduceat(np.concatenate([values, values[:1]]), cuts)[::2][np.argsort(order)]


def _ranges(first: Ints, count: Ints, size: int) -> sparse.csr_array:
    """Row i has `count[i]` ones, from the column `first[i]` on."""
    starts = np.concatenate([[0], np.cumsum(count)])
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], count)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(count), size))
