"""A point variogram averaged over pairs of catchments, as a generalised covariance.

K(A,B) = nugget |A∩B| / (|A||B|) - m(A,B), where m is the variogram's mean over all pairs of points, or its
value at the Ghosh distance. The semivariance is (K(A,A) + K(B,B)) / 2 - K(A,B).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.distances import LAGS, cells_of, distance_histograms, mean_between, mean_within
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.topkriging.variograms import point_variogram


@dataclass(frozen=True, eq=False)
class PairSums:
    """All pairs of some catchments, or sums of such pairs: a trial variogram costs one sparse product."""

    histograms: sparse.csr_array
    overlaps: Floats
    """|A∩B| / (|A||B|), in 1/km²."""

    @classmethod
    def of(cls, catchments: Catchments) -> "PairSums":
        """In the order of `pair_index`."""

        def build() -> PairSums:
            cells = cells_of(catchments)
            (rows, columns) = np.tril_indices(len(catchments))
            areas = catchments.areas
            overlaps = 1e6 * catchments.overlaps.toarray() / areas / areas[:, None]
            return cls(distance_histograms(cells, cells, rows, columns), overlaps[rows, columns])

        return catchments.memo("pairs", build)

    def combined(self, weights: sparse.csr_array) -> "PairSums":
        return PairSums(weights @ self.histograms, weights @ self.overlaps)


def pair_index(first: Ints, second: Ints) -> Ints:
    high = np.maximum(first, second)
    return high * (high + 1) // 2 + np.minimum(first, second)


@dataclass(frozen=True)
class Regularised:
    name: str
    values: Mapping[str, float]
    ghosh: bool

    def of_pairs(self, pairs: PairSums) -> Floats:
        return self.values["nugget"] * pairs.overlaps - self._finish(pairs.histograms @ self._table)

    def between(self, first: Catchments, second: Catchments) -> Floats:
        covariance = -self._finish(mean_between(cells_of(first), cells_of(second), self._table))
        if nugget := self.values["nugget"]:
            shared = overlap_areas(first.polygons, second.polygons).toarray()
            covariance += 1e6 * nugget * shared / first.areas[:, None] / second.areas
        return covariance

    def within(self, catchments: Catchments) -> Floats:
        means = mean_within(cells_of(catchments), self._table)
        return 1e6 * self.values["nugget"] / catchments.areas - self._finish(means)

    @property
    def _table(self) -> Floats:
        return LAGS if self.ghosh else point_variogram(self.name, self.values, LAGS)

    def _finish(self, means: Floats) -> Floats:
        return point_variogram(self.name, self.values, means) if self.ghosh else means
