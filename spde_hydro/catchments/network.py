"""Units that drain into one another."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from numba import njit

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.forest import Forest

_OUTLET_MARKS = ["", "0", "-1"]


@dataclass(frozen=True, eq=False)
class Network:
    """A forest: `down[i]` is the row of the unit that i drains to, or -1 at an outlet."""

    down: Ints

    @classmethod
    def from_ids(cls, ids: Objects, next_down: Objects) -> "Network":
        """From ids as text. An outlet drains to nothing, or to 0 or -1 where no unit has that id."""
        down = pd.Index(ids).get_indexer(next_down)
        if (lost := (down < 0) & ~np.isin(next_down, _OUTLET_MARKS)).any():
            pairs = (f"{unit} -> {to}" for unit, to in zip(ids[lost], next_down[lost], strict=True))
            raise InputError(f"next_down points to missing units ({listed(pairs)}): give outlets 0")
        ahead = down.copy()
        for _ in range(len(ids).bit_length()):
            ahead = np.where(ahead < 0, -1, ahead[ahead])
        if (ahead >= 0).any():
            raise InputError(
                f"next_down has a cycle through units {listed(ids[np.unique(ahead[ahead >= 0])])}"
            )
        return cls(down)

    @cached_property
    def order(self) -> Ints:
        """Depth first from the outlets: each unit is followed at once by all that drains to it."""
        return _depth_first(self.down.astype(np.int64))

    @cached_property
    def forest(self) -> Forest:
        return Forest(self.down.astype(np.int64), self.order[::-1].copy())

    @cached_property
    def outlet(self) -> Ints:
        """The last unit downstream of each."""
        starts = self.down[self.order] < 0
        outlet = np.empty_like(self.order)
        outlet[self.order] = self.order[starts][np.cumsum(starts) - 1]
        return outlet

    def accumulate(self, local: Floats) -> Floats:
        """The sum over each unit and all upstream of it, along the first axis."""
        return self.forest.sums(local)

    def upstream_mean(self, local: Floats, areas: Floats) -> Floats:
        """The area-weighted mean over each unit and all upstream of it, along the first axis."""
        weights = areas.reshape(-1, *[1] * (local.ndim - 1))
        return self.accumulate(local * weights) / self.accumulate(weights)

    @cached_property
    def runs(self) -> tuple[Ints, Ints]:
        """Where each unit is in `order`, and how many units from there on drain through it."""
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(positions))
        return positions, self.accumulate(np.ones(len(self.down))).astype(np.int64)

    def dissolve(self, polygons: Objects, rows: Ints) -> Objects:
        """The polygon of all that drains to each of the units `rows`."""
        wanted, zone = set(rows.tolist()), [-1] * (len(self.down) + 1)
        parts: dict[int, list[shapely.Geometry]] = defaultdict(list)
        for unit in self.order.tolist():
            zone[unit] = unit if unit in wanted else zone[self.down[unit]]
            parts[zone[unit]].append(polygons[unit])
        whole = np.empty(len(polygons), dtype=object)
        for unit in filter(wanted.__contains__, self.order[::-1].tolist()):
            whole[unit] = shapely.union_all(parts[unit]) if len(parts[unit]) > 1 else polygons[unit]
            parts[zone[self.down[unit]]].append(whole[unit])
        return whole[rows]


@njit(cache=True, nogil=True, boundscheck=True)
def _depth_first(down: Ints) -> Ints:
    """Among siblings the last row comes first. Units that reach no outlet are left out."""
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
