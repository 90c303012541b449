"""Units that drain into one another."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from numba import njit

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.forest import Forest

_OUTLET_MARKS = ["", "0", "-1"]


class UpstreamRuns(NamedTuple):
    """For each unit, the slice of a network's depth-first `order` that holds it and all units upstream."""

    starts: Ints
    lengths: Ints

    def drains_through(self, units: Ints, others: Ints) -> Bools:
        """For pairs of units, whether the first is the second or lies upstream of it."""
        offsets = self.starts[units] - self.starts[others]
        return (offsets >= 0) & (offsets < self.lengths[others])


@dataclass(frozen=True, eq=False)
class Network:
    """A forest: `down[i]` is the row of the unit that i drains to, or -1 at an outlet."""

    down: Ints

    @classmethod
    def from_ids(cls, ids: Objects, next_down: Objects) -> "Network":
        """Make a network from each unit's id and the id of the unit that it drains to, both as text.

        An outlet has an empty `next_down`, or "0" or "-1" if no unit has that id. Other unknown ids, and
        cycles, are refused.
        """
        down = pd.Index(ids).get_indexer(next_down)
        is_lost = (down < 0) & ~np.isin(next_down, _OUTLET_MARKS)
        if is_lost.any():
            pairs = (f"{unit} -> {to}" for unit, to in zip(ids[is_lost], next_down[is_lost], strict=True))
            raise InputError(f"next_down points to missing units ({listed(pairs)}): give outlets 0")
        # `ahead` is the unit some steps downstream of each, and every pass doubles the steps. In the end a
        # walk has either left by an outlet (-1), or is caught on a cycle.
        ahead = down.copy()
        for _ in range(len(ids).bit_length()):
            ahead = np.where(ahead < 0, -1, ahead[ahead])
        on_cycles = np.unique(ahead[ahead >= 0])
        if len(on_cycles):
            raise InputError(f"next_down has a cycle through units {listed(ids[on_cycles])}")
        return cls(down)

    @cached_property
    def order(self) -> Ints:
        """The units, depth first from the outlets: each is followed at once by all that drains to it."""
        return _depth_first(self.down.astype(np.int64))

    @cached_property
    def forest(self) -> Forest:
        return Forest(self.down.astype(np.int64), self.order[::-1].copy())

    @cached_property
    def outlet(self) -> Ints:
        """For each unit, the row of the outlet through which it finally drains."""
        is_outlet = self.down[self.order] < 0
        outlet = np.empty_like(self.order)
        outlet[self.order] = self.order[is_outlet][np.cumsum(is_outlet) - 1]
        return outlet

    def accumulate(self, local: Floats) -> Floats:
        """The sum over each unit and all upstream of it, along the first axis."""
        return self.forest.sums(local)

    def upstream_mean(self, local: Floats, areas: Floats) -> Floats:
        """The area-weighted mean over each unit and all upstream of it, along the first axis."""
        weights = np.expand_dims(areas, tuple(range(1, local.ndim)))
        return self.accumulate(local * weights) / self.accumulate(weights)

    @cached_property
    def runs(self) -> UpstreamRuns:
        """Where each unit is in `order`, and how many units from there on drain through it."""
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(positions))
        return UpstreamRuns(positions, self.accumulate(np.ones(len(self.down))).astype(np.int64))

    def dissolve(self, polygons: Objects, rows: Ints) -> Objects:
        """The whole catchment of each of the units `rows`: the union of its polygon and all those upstream.

        Each polygon is merged only once, since a finished catchment is reused for the next one downstream.
        """
        wanted = set(rows.tolist())
        # A unit's zone is the first wanted unit at or below it, or -1 if there is none. The list's extra last
        # entry is what an outlet's `down` of -1 reads.
        zone = [-1] * (len(self.down) + 1)
        zone_parts: dict[int, list[shapely.Geometry]] = defaultdict(list)
        for unit in self.order.tolist():
            zone[unit] = unit if unit in wanted else zone[self.down[unit]]
            zone_parts[zone[unit]].append(polygons[unit])
        # From the sources down, each finished catchment becomes one part of the next zone.
        drained = np.empty(len(polygons), dtype=object)
        for unit in reversed(self.order.tolist()):
            if unit not in wanted:
                continue
            parts = zone_parts[unit]
            drained[unit] = shapely.union_all(parts) if len(parts) > 1 else polygons[unit]
            zone_parts[zone[self.down[unit]]].append(drained[unit])
        return drained[rows]


@njit(cache=True, nogil=True, boundscheck=True)
def _depth_first(down: Ints) -> Ints:
    """Order the units depth first from the outlets, where unit i drains to `down[i]`, or -1 at an outlet.

    Of the units that drain to the same one, the highest row comes first. Units that reach no outlet are left
    out.
    """
    # The extra last entry, which -1 indexes, is for the outlets.
    last_child = np.full(len(down) + 1, -1)
    previous_sibling = np.empty(len(down), dtype=np.int64)
    for unit in range(len(down)):
        previous_sibling[unit] = last_child[down[unit]]
        last_child[down[unit]] = unit
    order = np.empty(len(down), dtype=np.int64)
    unit = last_child[-1]
    count = 0
    while unit >= 0:
        order[count] = unit
        count += 1
        if last_child[unit] >= 0:
            unit = last_child[unit]
            continue
        while previous_sibling[unit] < 0 and down[unit] >= 0:
            unit = down[unit]
        unit = previous_sibling[unit]
    return order[:count]
