"""Regions made of polygons: plain targets, a network's basins, or its zones."""

from collections.abc import Sequence
from dataclasses import dataclass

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
    start: Ints
    stop: Ints

    @classmethod
    def of(cls, polygons: Objects) -> "Regions":
        return cls(polygons, np.arange(len(polygons)), np.arange(len(polygons)) + 1)

    @classmethod
    def drained_by(cls, targets: Catchments) -> "Regions":
        """What each target's values are for: on a network, all that drains to it."""
        if targets.network is None:
            return cls.of(targets.polygons)
        first, count = targets.network.runs
        return cls(targets.polygons[targets.network.order], first, first + count)

    @classmethod
    def concatenate(cls, sets: Sequence["Regions"]) -> "Regions":
        """Neighbouring sets that have the very same parts share them."""
        parts, starts, stops, offset = [sets[0].parts], [], [], 0
        for regions in sets:
            if regions.parts is not parts[-1]:
                offset += len(parts[-1])
                parts.append(regions.parts)
            starts.append(regions.start + offset)
            stops.append(regions.stop + offset)
        return cls(np.concatenate(parts), np.concatenate(starts), np.concatenate(stops))

    def __len__(self) -> int:
        return len(self.start)

    def firsts(self) -> "Regions":
        """Each region's first part: of a basin, its last unit."""
        return Regions(self.parts, self.start, self.start + 1)

    def take(self, rows: Ints) -> "Regions":
        """These regions, with only the parts that they need."""
        start, stop, size = self.start[rows], self.stop[rows], len(self.parts) + 1
        used = np.cumsum(np.bincount(start, minlength=size) - np.bincount(stop, minlength=size)) > 0
        before: Ints = np.cumsum(used) - used
        return Regions(self.parts[used[:-1]], before[start], before[stop])

    @cached_property
    def part_areas(self) -> Floats:
        return shapely.area(self.parts)

    def shares(self, rows: Ints) -> sparse.csr_array:
        """Shape (rows, parts): each part's share of each region."""
        count = (self.stop - self.start)[rows]
        starts = np.concatenate([[0], np.cumsum(count)])
        columns = np.arange(starts[-1]) + np.repeat(self.start[rows] - starts[:-1], count)
        weights = self.part_areas[columns] / np.repeat(self.areas[rows], count)
        return sparse.csr_array((weights, columns, starts), shape=(len(count), len(self.parts)))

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
