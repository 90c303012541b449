"""What is hidden from each fit and from each prediction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spde_hydro.arrays import Bools, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.validation.folds import Folds

SCENARIOS = ("ungauged", "partial", "neighbours")
_NEIGHBOURS = 3


class HeldOutTrial(NamedTuple):
    """The gauges that are predicted together, and the values (gauges, years) that are hidden meanwhile."""

    targets: Ints
    hidden: Bools


@dataclass(frozen=True, eq=False)
class Scenario:
    """Decides which values a validation hides, for one of the `SCENARIOS`.

    `ungauged` hides a target's whole record. `partial` leaves the target a short record. `neighbours` hides
    the target's whole record, and shortens the records of its nearest gauges.
    """

    name: str
    folds: Folds
    length: int
    """The years in a short record: the target's own if `partial`, and its neighbours' if `neighbours`."""

    @cached_property
    def _kept(self) -> Bools:
        """Shape (gauges, years): each gauge's short record."""
        return self.folds.kept(self.length)

    @cached_property
    def _nearest(self) -> Ints:
        """Shape (gauges, neighbours): the other gauges that are nearest to each, by centroid."""
        centroids = self.folds.gauges.catchments.centroids
        count = min(_NEIGHBOURS, len(centroids) - 1)
        _, candidates = KDTree(centroids).query(centroids, k=count + 1)
        # Among gauges with one centroid, a gauge need not come first in its own list.
        return np.array([nearest[nearest != gauge][:count] for gauge, nearest in enumerate(candidates)])

    def hidden(self, rows: Ints) -> Bools:
        """A mask (gauges, years) of the values to hide when the gauges in `rows` are the targets.

        It covers the targets' whole records, and in `neighbours` also the years that their neighbours lose.
        """
        hidden = np.zeros(self._kept.shape, dtype=bool)
        if self.name == "neighbours":
            neighbours = self._nearest[rows]
            hidden[neighbours] = ~self._kept[neighbours]
        hidden[rows] = True
        return hidden

    def trials(self, fold: Ints) -> Iterator[HeldOutTrial]:
        """Yield groups of a fold's gauges to predict together, each with the values to hide meanwhile.

        If the targets only lose their whole records, the fold is one group. Otherwise each target is
        predicted alone, because it keeps its own short record or shortens its own neighbours' records.
        """
        if self.name == "ungauged" or (self.name == "partial" and self.length == 0):
            yield HeldOutTrial(fold, self.hidden(fold))
            return
        for target in fold[:, None]:
            if self.name == "neighbours":
                hidden = self.hidden(target)
            else:
                hidden = self.hidden(fold)
                hidden[target] = ~self._kept[target]
            yield HeldOutTrial(target, hidden)

    def scored(self) -> Bools:
        """A mask (gauges, years) of the values to score: all known ones, less any that the target kept."""
        known = self.folds.gauges.known
        return known & ~self._kept if self.name == "partial" else known
