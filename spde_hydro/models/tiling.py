"""Tiles of catchments that are alike in place and in size: which tile takes a target, and given which gauges.

A catchment's place is a point in three dimensions: its centre, and its radius. A k-d tree cuts the gauges'
places into leaves. The leaves are tiles, and so are the root and every second level between, which take the
basins that are too large for the tiles below them.
"""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints

_RADIUS = 2
"""The axis of the radius."""
_REACH = 0.5
"""Of its width: the radius of the largest basin that a tile has a share of."""
_WHOLE = 0.75
"""Of its reach: the radius up to which a tile takes a basin whole."""
_GAP = 0.2
"""A gap between the gauges that is this share of their spread is cut, and not their middle."""
_LEAST_WIDTH = 25.0
NEAREST_SHARE = 0.6
"""Of the gauges that a tile is given: those that are chosen by their centres alone."""


def places(centres: Floats, areas: Floats) -> Floats:
    """Each catchment's centre and the radius of a disc of its area, in the shape (catchments, 3)."""
    return np.column_stack([centres, np.sqrt(areas / np.pi)])


class Portion(NamedTuple):
    """The places that a tile takes, in ascending order, and its weight on each."""

    node: int
    rows: Ints
    weights: Floats


class _Node(NamedTuple):
    low: Floats
    high: Floats
    axis: int
    upper_half: int
    band: float
    reach: float


class Tiling(NamedTuple):
    """A k-d tree over catchments' "places": their centres' x and y, and their radii.

    Each array has an entry for each node, and a node's lower half is the next node. A node is a tile if it
    has a `reach`: the radius of the largest catchment that it predicts. Leaves are tiles, and larger
    catchments go to tiles higher up.
    """

    low: Floats = np.full((1, 3), -np.inf)
    high: Floats = np.full((1, 3), np.inf)
    """Shape (nodes, 3): each node's box."""
    axis: Ints = np.zeros(1, dtype=int)
    upper_half: Ints = np.zeros(1, dtype=int)
    """Zero for a leaf."""
    band: Floats = np.zeros(1)
    """A place within this distance of the cut between the halves has weight in both."""
    reach: Floats = np.full(1, np.inf)
    """Zero for a node that is no tile."""

    @classmethod
    def of(cls, gauges: Floats, size: int, band: float) -> "Tiling":
        """Build the tree from the gauges' places (gauges, 3), with about `size` gauges in each leaf.

        `band` is how far from a cut both sides are blended, as a share of the narrowest leaf's width.
        """
        nodes: list[_Node] = []

        def add(points: Floats, low: Floats, high: Floats) -> tuple[int, float]:
            """Append a subtree. Return its height, and the width of its narrowest leaf."""
            # The spread on each axis is that of the middle 80% of the gauges, so outliers do not count.
            spread = np.ptp(np.quantile(points, [0.1, 0.9], axis=0), axis=0)
            width = spread.max() + _LEAST_WIDTH
            leaves = round(len(points) / size)
            node = len(nodes)
            if leaves <= 1:
                # A leaf's reach is at least twice the upper quartile of its gauges' radii.
                usual_radius = float(np.quantile(points[:, _RADIUS], 0.75))
                nodes.append(
                    _Node(
                        low, high, axis=0, upper_half=0, band=0.0, reach=max(_REACH * width, 2 * usual_radius)
                    )
                )
                return 0, width

            axis = int(np.argmax(spread))
            points = points[np.argsort(points[:, axis], kind="stable")]
            count = _count_below_cut(points[:, axis], leaves, size, spread[axis])
            before, after = points[count - 1 : count + 1, axis]
            cut = (before + after) / 2
            on_axis = np.arange(3) == axis
            # The node must come before its halves, so it is completed once they are known.
            nodes.append(_Node(low, high, axis, upper_half=0, band=0.0, reach=0.0))
            lower_height, lower_width = add(points[:count], low, np.where(on_axis, cut, high))
            upper_half = len(nodes)
            upper_height, upper_width = add(points[count:], np.where(on_axis, cut, low), high)

            height = 1 + max(lower_height, upper_height)
            narrowest = min(lower_width, upper_width)
            nodes[node] = nodes[node]._replace(
                upper_half=upper_half,
                band=max(band * narrowest, (after - before) / 2),
                reach=0.0 if height % 2 else _REACH * width,  # only every second level has tiles
            )
            return height, narrowest

        add(gauges, np.full(3, -np.inf), np.full(3, np.inf))
        nodes[0] = nodes[0]._replace(reach=np.inf)
        # Each field of `_Node` becomes one array over all the nodes.
        return cls(*map(np.array, zip(*nodes, strict=True)))

    @property
    def tiles(self) -> Ints:
        return np.flatnonzero(self.reach > 0)

    @property
    def leaves(self) -> Ints:
        return np.flatnonzero(self.upper_half == 0)

    def leaf_of(self, points: Floats) -> Ints:
        """The leaf whose box each place is in."""
        node = np.zeros(len(points), dtype=int)
        while self.upper_half[node].any():
            rows = np.flatnonzero(self.upper_half[node])
            axis = self.axis[node[rows]]
            upper_half = self.upper_half[node[rows]]
            is_above = points[rows, axis] >= self.low[upper_half, axis]
            node[rows] = np.where(is_above, upper_half, node[rows] + 1)
        return node

    def leaf_numbers(self, points: Floats) -> Ints:
        """The leaf whose box each place is in, with the leaves counted from 1."""
        return 1 + np.searchsorted(self.leaves, self.leaf_of(points))

    def portions(self, points: Floats) -> list[Portion]:
        """The rows of the places (n, 3) that each tile has weight on, with those weights.

        A place's weights sum to one, and never jump as its catchment moves or grows.
        """
        portions = []

        def hand_down(node: int, rows: Ints, weights: Floats) -> Floats:
            """Give places to a subtree's tiles, and return the weights that are left for larger ones."""
            unassigned = weights
            upper_half = int(self.upper_half[node])
            if upper_half:
                axis = self.axis[node]
                beyond_cut = points[rows, axis] - self.low[upper_half, axis]
                above = np.clip(0.5 + beyond_cut / (2 * self.band[node]), 0, 1)
                unassigned = np.zeros(len(rows))
                for half, share in ((node + 1, 1 - above), (upper_half, above)):
                    goes = share > 0
                    if goes.any():
                        unassigned[goes] += hand_down(half, rows[goes], (weights * share)[goes])
            if self.reach[node] == 0:
                return unassigned
            taken = unassigned * np.interp(points[rows, _RADIUS] / self.reach[node], [_WHOLE, 1], [1, 0])
            if taken.any():
                portions.append(Portion(node, rows[taken > 0], taken[taken > 0]))
            return unassigned - taken

        hand_down(0, np.arange(len(points)), np.ones(len(points)))
        return portions

    def distances(self, node: int, points: Floats) -> Floats:
        """How far each point is from the box of places that a tile takes.

        A tile above the leaves takes only large catchments, and so is nearest to those.
        """
        low = self.low[node].copy()
        high = self.high[node].copy()
        high[_RADIUS] = min(high[_RADIUS], self.reach[node])
        if self.upper_half[node]:
            is_below = ((self.low >= low) & (self.high <= self.high[node])).all(axis=1)
            is_below[node] = False
            low[_RADIUS] = max(low[_RADIUS], _WHOLE * self.reach[is_below & (self.reach > 0)].min())
        return np.linalg.norm(np.maximum(low - points, points - high).clip(0), axis=1)

    def nearest(self, node: int, points: Floats, count: int) -> Ints:
        """The rows of the `count` places that matter most to the tile `node`.

        The first `NEAREST_SHARE` of them are nearest by their centres. The others are nearest by their
        catchments' edges, since a gauge's errors show in the gauges downstream, whose centres may lie far
        off.
        """
        distances = self.distances(node, points)
        by_centre = np.argsort(distances, kind="stable")[: round(NEAREST_SHARE * count)]
        from_edge = distances - np.minimum(points[:, _RADIUS], self.reach[node])
        from_edge[by_centre] = np.inf
        by_edge = np.argsort(from_edge, kind="stable")[: min(count, len(points)) - len(by_centre)]
        return np.append(by_centre, by_edge)


def _count_below_cut(ascending: Floats, leaves: int, size: int, spread: float) -> int:
    """How many of a node's gauges go to its lower half, given their `ascending` coordinates on one axis.

    The node is to hold `leaves` leaves of about `size` gauges. The cut is at the widest gap that keeps half a
    leaf on each side, if that gap is over `_GAP` times the coordinates' `spread`. Otherwise the cut makes the
    leaves equally full.
    """
    least = size // 2
    gaps = np.diff(ascending[least - 1 : len(ascending) - least + 1])
    if gaps.max() > _GAP * spread:
        return least + int(np.argmax(gaps))
    return len(ascending) * (leaves // 2) // leaves
