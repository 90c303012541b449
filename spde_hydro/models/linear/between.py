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
from spde_hydro.models.linear.exponential import ExponentialCovariance

_SLIVER = 0.01
"""An area with less than this share of its catchment is located by the whole catchment."""


class Split(NamedTuple):
    """Catchments split into those of the next gauges upstream, and a remainder that lies below them."""

    upstream: Floats
    """Shape (catchments, gauges): the share of each catchment that each of the next gauges upstream has."""
    remainder: Floats
    """Shape (catchments,): the share that is left."""

    def remainder_means(self, of_catchments: Floats, of_gauges: Floats) -> Floats:
        """The means of some quantities over each remainder, from their means over whole catchments.

        `of_catchments` is (catchments, quantities), and `of_gauges` is (gauges, quantities). A remainder that
        is no more than the share `_SLIVER` of its catchment would give unstable means, so it gets the
        catchment's.
        """
        share = self.remainder[:, None]
        means = (of_catchments - self.upstream @ of_gauges) / np.maximum(share, _SLIVER)
        return np.where(share > _SLIVER, means, of_catchments)

    def paired_remainder_means(self, of_catchments: Floats, of_gauges: Floats) -> Floats:
        """The mean over each remainder of a quantity that is a different one for each catchment.

        An example is the distance to that catchment. `of_catchments` (catchments,) has the mean of each
        quantity over its own catchment, and `of_gauges` (catchments, gauges) has its mean over each gauge's
        catchment. A remainder that is no more than the share `_SLIVER` of its catchment gets the catchment's
        mean.
        """
        upstream_part = (self.upstream * of_gauges).sum(axis=1)
        means = (of_catchments - upstream_part) / np.maximum(self.remainder, _SLIVER)
        return np.where(self.remainder > _SLIVER, means, of_catchments)


class TargetPlacement(NamedTuple):
    """Where targets lie on the gauges' rivers."""

    split: Split
    related_gauges: Ints
    """For each target: the gauge inside or around it that shares most of its area, or -1."""


class TargetCovariances(NamedTuple):
    """The covariances (targets, gauges) of targets with the gauges, and the targets' variances."""

    cross: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class AreasBetween:
    """The areas between gauges: each is a gauge's catchment less those of the next gauges upstream.

    `areas` are the sizes of the gauges' whole catchments, and `network` gives the next gauge downstream of
    each.
    """

    areas: Floats
    network: Network

    @classmethod
    def of(cls, gauges: Gauges) -> "AreasBetween":
        """Find the areas between the recorded gauges, from how their polygons nest."""
        rows = gauges.recorded
        parent_rows = parents(gauges.catchments, rows)[rows]
        next_down = np.where(parent_rows < 0, -1, np.searchsorted(rows, parent_rows))
        return cls(gauges.catchments.areas[rows], Network(next_down))

    @cached_property
    def gauge_split(self) -> Split:
        """The split of the gauges' catchments, whose remainders are the areas between the gauges."""
        is_next_upstream = self.network.down == np.arange(len(self.areas))[:, None]
        return self.split(is_next_upstream, self.areas)

    @cached_property
    def shares(self) -> Floats:
        """The matrix W, whose row i holds the share that each area has of gauge i's catchment."""
        split = self.gauge_split
        return np.linalg.solve(np.eye(len(self.areas)) - split.upstream, np.diag(split.remainder))

    def split(self, is_inside: Bools, areas: Floats) -> Split:
        """Split catchments of these `areas` into the shares of their next gauges upstream, and a remainder.

        `is_inside` (catchments, gauges) says which gauges lie in each catchment. Such a gauge is a next one
        upstream unless the gauge downstream of it is inside too.
        """
        next_down = self.network.down
        is_next_down_inside = is_inside[:, next_down] & (next_down >= 0)
        upstream = np.where(is_inside & ~is_next_down_inside, self.areas, 0.0) / areas[:, None]
        # Polygons that overlap a little can add up to more than the catchment.
        upstream /= np.maximum(upstream.sum(axis=1, keepdims=True), 1)
        return Split(upstream, 1 - upstream.sum(axis=1))

    def place(self, targets: Catchments, gauges: Gauges) -> TargetPlacement:
        """Find which recorded gauges lie inside or around each target, from their polygons' overlaps.

        The result splits each target by the gauges inside it, and names the nested gauge that overlaps it
        most.
        """
        shared = overlap_areas(targets.polygons, gauges.catchments.polygons[gauges.recorded]).toarray()
        target_areas = targets.areas[:, None]
        is_inside = (shared >= CONTAINED * self.areas) & (self.areas <= (1 + _SLIVER) * target_areas)
        is_around = shared >= CONTAINED * target_areas
        related_gauges = best_gauges(shared, is_inside | is_around)
        return TargetPlacement(self.split(is_inside, targets.areas), related_gauges)

    def gauge_covariance(self, model: ExponentialCovariance, distances: Floats) -> Floats:
        """The covariance W R Wᵀ + nugget I of the gauges, where R is the model at the areas' `distances`."""
        return self.shares @ model.at(distances) @ self.shares.T + model.nugget * np.eye(len(self.areas))

    def target_covariances(
        self, split: Split, among_areas: Floats, remainders_to_areas: Floats, remainder_variances: Floats
    ) -> TargetCovariances:
        """The targets' variances and covariances with the gauges, summed from those of their parts.

        A target is a weighted sum of the areas between the gauges upstream of it, and of its remainder, which
        is the part below those gauges. The arguments are the covariances `among_areas` (gauges, gauges) and
        `remainders_to_areas` (targets, gauges), and the `remainder_variances` (targets,).
        """
        area_weights = split.upstream @ self.shares
        from_remainders = split.remainder[:, None] * remainders_to_areas
        to_areas = area_weights @ among_areas + from_remainders
        variances = ((to_areas + from_remainders) * area_weights).sum(axis=1)
        variances += split.remainder**2 * remainder_variances
        return TargetCovariances(to_areas @ self.shares.T, variances)


def best_gauges(scores: Floats | Ints, is_candidate: Bools) -> Ints:
    """For each row of `is_candidate`, the candidate column with the highest score, or -1 if it has none."""
    best = np.where(is_candidate, scores, -1).argmax(axis=1)
    return np.where(is_candidate.any(axis=1), best, -1)
