"""Tiles of catchments that are alike in place and in size.

A catchment is a point in three dimensions: its centre, and its radius. Large basins thus fall in tiles of
their own, with the large gauges that say most about them, however many small tiles they span.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.models.spde.space import Regions

_BAND = 0.04
"""Of a tile's width: two tiles share what is this near the cut between them."""


def places(regions: Regions) -> Floats:
    """Shape (regions, 3)."""
    bounds = regions.bounds
    return np.column_stack([(bounds[:, :2] + bounds[:, 2:]) / 2, np.sqrt(regions.areas / np.pi)])


@dataclass(frozen=True, eq=False)
class Tile:
    """A k-d tree over the gauges `rows`: a box, perhaps cut in two along an `axis`."""

    rows: Ints
    low: Floats
    high: Floats
    band: float
    axis: int = 0
    halves: tuple["Tile", ...] = ()

    @classmethod
    def of(cls, points: Floats, rows: Ints, size: int) -> "Tile":
        """With about `size` gauges in each leaf."""
        return cls._cut(points, rows, np.full(3, -np.inf), np.full(3, np.inf), -(-len(rows) // size))

    @classmethod
    def _cut(cls, points: Floats, rows: Ints, low: Floats, high: Floats, leaves: int) -> "Tile":
        spread = np.diff(np.quantile(points[rows], [0.1, 0.9], axis=0), axis=0)[0]
        if leaves == 1:
            return cls(rows, low, high, _BAND * spread.max() + 1)
        axis, count = int(np.argmax(spread)), len(rows) * (leaves // 2) // leaves
        rows = rows[np.argsort(points[rows, axis], kind="stable")]
        cut, on_axis = points[rows[count - 1 : count + 1], axis].mean(), np.arange(3) == axis
        halves = (
            cls._cut(points, np.sort(rows[:count]), low, np.where(on_axis, cut, high), leaves // 2),
            cls._cut(points, np.sort(rows[count:]), np.where(on_axis, cut, low), high, leaves - leaves // 2),
        )
        return cls(np.sort(rows), low, high, min(half.band for half in halves), axis, halves)

    def leaves(self) -> list["Tile"]:
        return [leaf for half in self.halves for leaf in half.leaves()] or [self]

    def nearest(self, points: Floats, among: Ints, count: int) -> Ints:
        """The `count` of the gauges `among` that are nearest to the box."""
        outside = np.maximum(self.low - points[among], points[among] - self.high).clip(0)
        return np.sort(among[np.argsort((outside**2).sum(axis=1), kind="stable")[:count]])

    def share(self, points: Floats) -> Iterator[tuple["Tile", Ints, Floats]]:
        """Each leaf with the points that it takes and its weights on them, which change without a jump."""
        pending = [(self, np.arange(len(points)), np.ones(len(points)))]
        while pending:
            tile, rows, weights = pending.pop()
            if not tile.halves:
                yield tile, rows, weights
                continue
            upper = np.clip(
                0.5 + (points[rows, tile.axis] - tile.halves[1].low[tile.axis]) / (2 * tile.band), 0, 1
            )
            for half, own in zip(tile.halves, (1 - upper, upper), strict=True):
                if own.any():
                    pending.append((half, rows[own > 0], (weights * own)[own > 0]))
