"""The areas between gauges, of which every catchment is a weighted sum.

An area is its gauge's catchment less those of the next gauges upstream. So is anything that is a mean over
it, such as its centroid, its elevation or its Ghosh distances: no polygon is ever cut.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.nesting import CONTAINED, parents
from spde_hydro.catchments.network import Network
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.overlap import overlap_areas

_SLIVER = 0.01
"""An area with less than this share of its catchment is located by the whole catchment."""


class Split(NamedTuple):
    """Catchments as the gauges just upstream, plus an area of their own."""

    upstream: Floats
    """Shape (catchments, gauges): the share that each of the next gauges upstream has."""
    own: Floats
    """The share that is left."""

    def rest(self, whole: Floats, gauged: Floats) -> Floats:
        """The own areas' means, from the catchments' and the gauges' (along the first axis)."""
        located = self.own[:, None] > _SLIVER
        return np.where(
            located, (whole - self.upstream @ gauged) / np.maximum(self.own[:, None], _SLIVER), whole
        )

    def paired_rest(self, whole: Floats, gauged: Floats) -> Floats:
        """`rest` of one number for each catchment, whose values at the gauges are its row of `gauged`."""
        rest = (whole - (self.upstream * gauged).sum(axis=1)) / np.maximum(self.own, _SLIVER)
        return np.where(self.own > _SLIVER, rest, whole)


@dataclass(frozen=True, eq=False)
class Between:
    """Gauges with their catchments' `areas`, on the `network` that joins them."""

    areas: Floats
    network: Network

    @classmethod
    def of(cls, gauges: Gauges) -> "Between":
        """For the recorded gauges, from how their polygons nest."""
        rows = gauges.recorded
        down = parents(gauges.catchments, rows)[rows]
        return cls(
            gauges.catchments.areas[rows], Network(np.where(down < 0, -1, np.searchsorted(rows, down)))
        )

    @cached_property
    def gauges(self) -> Split:
        return self.split(self.network.down == np.arange(len(self.areas))[:, None], self.areas)

    @cached_property
    def shares(self) -> Floats:
        """W: row i holds the share that each area has of gauge i's catchment."""
        return np.linalg.solve(np.eye(len(self.areas)) - self.gauges.upstream, np.diag(self.gauges.own))

    def split(self, inside: Bools, areas: Floats) -> Split:
        """For catchments of these `areas`, given which gauges are inside each."""
        down = self.network.down
        upstream = (inside & ~(inside[:, down] & (down >= 0))) * self.areas / areas[:, None]
        upstream /= np.maximum(upstream.sum(axis=1, keepdims=True), 1)
        return Split(upstream, 1 - upstream.sum(axis=1))

    def place(self, targets: Catchments, gauges: Gauges) -> tuple[Split, Ints]:
        """The targets' split, and for each the gauge that shares most of it, or -1."""
        shared = overlap_areas(targets.polygons, gauges.catchments.polygons[gauges.recorded]).toarray()
        inside = (shared >= CONTAINED * self.areas) & (self.areas <= (1 + _SLIVER) * targets.areas[:, None])
        related = inside | (shared >= CONTAINED * targets.areas[:, None])
        return self.split(inside, targets.areas), np.where(
            related.any(axis=1), (shared * related).argmax(axis=1), -1
        )

    def links(self, split: Split, among: Floats, cross: Floats, own: Floats) -> tuple[Floats, Floats]:
        """Catchments' covariances with the gauges, and their variances.

        `among` is between the gauges' areas, `cross` from the catchments' own areas to those, and `own`
        is the own areas' variance.
        """
        weights, cross = split.upstream @ self.shares, split.own[:, None] * cross
        total = weights @ among + cross
        return total @ self.shares.T, ((total + cross) * weights).sum(axis=1) + split.own**2 * own
