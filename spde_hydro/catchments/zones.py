"""The zones into which gauges cut a network of units."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.membership import Membership
from spde_hydro.mesh.forest import Forest

_RESOLVED = 0.8
"""A gauge takes part if its catchment and the units in it share this much of their union."""


@dataclass(frozen=True, eq=False)
class Basins:
    """The basin of each zone, in a form that makes sums over basins quick.

    A gauge's zone is its catchment without those of the gauges upstream, and its basin is the whole
    catchment. An ungauged zone is its own basin. A group is a set of units that are inside the same gauges. A
    basin is the sum of its child basins in the `forest`, and of the groups in its row of `rest`.
    """

    forest: Forest
    rest: sparse.csr_array
    """Shape (zones, groups): 1 for a group that the children lack, and -1 for each time one is too many."""
    group_zones: sparse.csr_array
    """Shape (groups, zones): 1 for the zone that a group is in."""

    def sums(self, of_groups: Floats) -> Floats:
        """The sum over each basin, along the first axis."""
        return self.forest.sums(self.rest @ of_groups)


@dataclass(frozen=True, eq=False)
class Zones:
    """A partition of a network's units (sub-catchments) into zones.

    A unit is in the zone of the smallest gauged catchment around it. The ungauged units of each river basin
    make one further zone. Zones are made up of groups, which are sets of units inside the same gauges.
    """

    gauges: Ints
    """The rows of the gauges that the units resolve. Their zones come first."""
    zone: Ints
    """The number of each unit's zone."""
    members: sparse.csr_array
    """Shape (groups, units): the areas of each group's units. The last groups are the ungauged zones."""
    basins: Basins

    @classmethod
    def of(cls, units: Catchments, polygons: Objects) -> "Zones":
        """Cut a network of units into zones by the gauges' `polygons`.

        A gauge gets a zone only if the units inside its polygon match that polygon well.
        """
        assert units.network is not None
        areas = shapely.area(polygons)
        membership = Membership.of(units.rings, polygons)
        union_areas = membership.unit_areas + areas - membership.common_areas
        gauges = np.flatnonzero(membership.common_areas > _RESOLVED * union_areas)
        inside = membership.inside[:, gauges]

        # Groups inside a gauge come first. The other units make one group for each river basin.
        gauged_groups = np.flatnonzero(np.diff(inside.indptr))
        renumbered = np.full(inside.shape[0], -1)
        renumbered[gauged_groups] = np.arange(len(gauged_groups))
        positions = units.network.runs.starts  # the rings are in the network's order
        group = renumbered[membership.group[positions]]
        ungauged = np.flatnonzero(group < 0)
        outlets, river_basin = np.unique(units.network.outlet[ungauged], return_inverse=True)
        group[ungauged] = len(gauged_groups) + river_basin

        # Each of those ungauged groups is a basin by itself.
        inside = sparse.block_diag([inside[gauged_groups], sparse.eye_array(len(outlets))], format="csr")
        by_size = np.argsort(np.append(areas[gauges], np.zeros(len(outlets))), kind="stable")
        basins = _basins(inside, by_size)
        members = sparse.csr_array((units.areas, (group, np.arange(len(units)))))
        return cls(gauges=gauges, zone=basins.group_zones.indices[group], members=members, basins=basins)

    @property
    def group_areas(self) -> Floats:
        return self.members.sum(axis=1)

    def ungauged_shares(self) -> sparse.csr_array:
        """Each unit's share of the area of its ungauged zone, of shape (ungauged zones, units)."""
        group_count, zone_count = self.basins.group_zones.shape
        ungauged_count = zone_count - len(self.gauges)
        shares = self.members[group_count - ungauged_count :]  # each of the last groups is an ungauged zone
        shares.data = shares.data / np.repeat(shares.sum(axis=1), np.diff(shares.indptr))
        return shares

    def means(self, local: Floats) -> Floats:
        """Average the units' values (units, years) by area over each zone's basin, giving (zones, years).

        A gauged zone's basin is the gauge's whole catchment, and an ungauged zone's is the zone itself.
        """
        return self.basins.sums(self.members @ local) / self.basins.sums(self.group_areas)[:, None]

    def shares_of_gauges(self) -> Floats:
        """The share of each gauge's catchment (rows) that lies in each zone (columns)."""
        basins = self.basins
        of_rest = basins.rest @ sparse.diags_array(self.group_areas) @ basins.group_zones
        areas = basins.forest.sum_rows(of_rest)[: len(self.gauges)].toarray()
        return areas / areas.sum(axis=1, keepdims=True)


def _basins(inside: sparse.csr_array, by_size: Ints) -> Basins:
    """Arrange basins in a forest by how they nest, and put each group of units in its smallest basin.

    `inside` says which groups (rows) are inside which basins, and `by_size` lists the basins, smallest first.
    A basin's parent is the one that is the next larger basin for over half of its groups.
    """
    group_count, zone_count = inside.shape
    # `around` lists the basins around each group in turn, from the smallest to the largest.
    ranked = inside[:, by_size].sorted_indices()
    around = by_size[ranked.indices]
    smallest = around[ranked.indptr[:-1]]
    group_zones = sparse.csr_array((np.ones(group_count), smallest, np.arange(group_count + 1)), inside.shape)

    # Each group votes, for each basin around it, that the next one in its list is the parent.
    has_larger = np.ones(len(around), dtype=bool)
    has_larger[ranked.indptr[1:] - 1] = False
    inner = np.flatnonzero(has_larger)
    children, candidates = around[inner], around[inner + 1]
    votes = sparse.csr_array((np.ones(len(inner)), (children, candidates)), (zone_count, zone_count)).tocoo()
    is_majority = 2 * votes.data > np.bincount(around)[votes.row]
    parent = np.full(zone_count, -1)
    parent[votes.row[is_majority]] = votes.col[is_majority]
    forest = Forest(parent, by_size)
    return Basins(forest, rest=forest.differences() @ inside.T, group_zones=group_zones)
