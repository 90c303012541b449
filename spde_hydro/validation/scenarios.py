"""What is hidden from each fit and from each prediction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spde_hydro.arrays import Bools, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.validation.folds import Folds

SCENARIOS = ("ungauged", "partial", "neighbours")
_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class Scenario:
    """`length` is that of the short records: the target's own if `partial`, else its neighbours'."""

    name: str
    folds: Folds
    length: int

    @cached_property
    def _kept(self) -> Bools:
        return self.folds.kept(self.length)

    @cached_property
    def _nearest(self) -> Ints:
        centroids = self.folds.gauges.catchments.centroids
        count = min(_NEIGHBOURS + 1, len(centroids))
        found = KDTree(centroids).query(centroids, k=count)[1]
        return np.array([row[row != own][: count - 1] for own, row in enumerate(found)])

    def hidden(self, rows: Ints) -> Bools:
        """The values that are held out for any of these targets, so that no estimate may see them."""
        hidden = np.zeros(self._kept.shape, dtype=bool)
        if self.name == "neighbours":
            hidden[self._nearest[rows]] = ~self._kept[self._nearest[rows]]
        hidden[rows] = True
        return hidden

    def trials(self, fold: Ints) -> Iterator[tuple[Ints, Bools]]:
        """Targets, and what is hidden while they are predicted."""
        if self.name == "ungauged" or (self.name == "partial" and not self.length):
            yield fold, self.hidden(fold)
            return
        for target in fold[:, None]:
            hidden = self.hidden(target if self.name == "neighbours" else fold)
            if self.name == "partial":
                hidden[target] = ~self._kept[target]
            yield target, hidden

    def scored(self) -> Bools:
        """The single years that are scored."""
        known = self.folds.gauges.known
        return known & ~self._kept if self.name == "partial" else known
