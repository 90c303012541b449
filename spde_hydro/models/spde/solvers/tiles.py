"""Tiles of catchments that are alike in place and in size.

A catchment is a point in three dimensions: its centre, and its radius.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.models.spde.space import Regions

_SAMPLED = 100
_BAND = 0.04
"""Of a tile's width: two tiles share what is this near the cut between them."""


def places(regions: Regions) -> Floats:
    """Shape (regions, 3)."""
    bounds = regions.bounds
    return np.column_stack([(bounds[:, :2] + bounds[:, 2:]) / 2, np.sqrt(regions.areas / np.pi)])


def relevance(targets: Floats, gauges: Floats) -> Floats:
    """How much each gauge shares with any target, directly or through a large gauge, by bounding boxes."""

    def size(boxes: Floats) -> Floats:
        return (boxes[..., 2:] - boxes[..., :2]).clip(0).prod(axis=-1)

    def shared(boxes: Floats) -> Floats:
        low, high = (
            np.maximum(boxes[:, None, :2], gauges[:, :2]),
            np.minimum(boxes[:, None, 2:], gauges[:, 2:]),
        )
        return size(np.dstack([low, high])) / np.sqrt(size(boxes)[:, None] * size(gauges))

    largest = np.argsort(-size(targets))[: _SAMPLED * 5]
    direct = shared(targets[largest[:: -(-len(largest) // _SAMPLED)]]).max(axis=0)
    links = np.argsort(-direct * np.sqrt(size(gauges)))[:_SAMPLED]
    return np.maximum(direct, (direct[links, None] ** 2 * shared(gauges[links])).max(axis=0))


@dataclass(frozen=True, eq=False)
class Tile:
    """A k-d tree over the gauges `rows`: a box, perhaps cut in two along an `axis`."""

    rows: Ints
    low: Floats
    high: Floats
    width: float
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
            return cls(rows, low, high, spread.max() + 25)
        axis, count = int(np.argmax(spread)), len(rows) * (leaves // 2) // leaves
        rows = rows[np.argsort(points[rows, axis], kind="stable")]
        cut, on_axis = points[rows[count - 1 : count + 1], axis].mean(), np.arange(3) == axis
        halves = (
            cls._cut(points, np.sort(rows[:count]), low, np.where(on_axis, cut, high), leaves // 2),
            cls._cut(points, np.sort(rows[count:]), np.where(on_axis, cut, low), high, leaves - leaves // 2),
        )
        return cls(np.sort(rows), low, high, min(half.width for half in halves), axis, halves)

    def leaves(self) -> list["Tile"]:
        return [leaf for half in self.halves for leaf in half.leaves()] or [self]

    def nearest(self, points: Floats, among: Ints, count: int) -> Ints:
        """The `count` of the gauges `among` that are nearest to the box."""
        return np.sort(among[np.argsort(self.distances(points[among]), kind="stable")[:count]])

    def distances(self, points: Floats) -> Floats:
        return np.linalg.norm(np.maximum(self.low - points, points - self.high).clip(0), axis=1)

    def share(self, points: Floats) -> Iterator[tuple["Tile", Ints, Floats]]:
        """Each leaf with the points that it takes and its weights on them, which change without a jump."""
        pending = [(self, np.arange(len(points)), np.ones(len(points)))]
        while pending:
            tile, rows, weights = pending.pop()
            if not tile.halves:
                yield tile, rows, weights
                continue
            upper = np.clip(
                0.5 + (points[rows, tile.axis] - tile.halves[1].low[tile.axis]) / (2 * _BAND * tile.width),
                0,
                1,
            )
            for half, own in zip(tile.halves, (1 - upper, upper), strict=True):
                if own.any():
                    pending.append((half, rows[own > 0], (weights * own)[own > 0]))
