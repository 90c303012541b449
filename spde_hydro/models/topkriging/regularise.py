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
    """Shape (pairs, `LAGS`): the distribution of the distances between each pair's points."""
    overlaps: Floats
    """|A∩B| / (|A||B|), in 1/km²."""

    @classmethod
    def of(cls, catchments: Catchments) -> "PairSums":
        """Measure every pair of these catchments, once for all fits, in the order of `pair_index`."""

        def build() -> PairSums:
            cells = cells_of(catchments)
            rows, columns = np.tril_indices(len(catchments))
            areas = catchments.areas
            overlaps = 1e6 * catchments.overlaps.toarray() / areas / areas[:, None]
            return cls(distance_histograms(cells, cells, rows, columns), overlaps[rows, columns])

        return catchments.memo("pairs", build)

    def combined(self, weights: sparse.csr_array) -> "PairSums":
        """The weighted sums of the pairs, for `weights` of shape (sums, pairs)."""
        return PairSums(weights @ self.histograms, weights @ self.overlaps)


def pair_index(first: Ints, second: Ints) -> Ints:
    """The place of each pair of catchments in a lower triangle that is read row by row."""
    high = np.maximum(first, second)
    return high * (high + 1) // 2 + np.minimum(first, second)


@dataclass(frozen=True)
class Regularised:
    """The generalised covariance K of catchments, for the named point variogram with these `values`.

    K(A,B) = nugget |A∩B| / (|A||B|) - m(A,B), where m is the variogram's mean over all pairs of points in A
    and B. With `ghosh`, m is instead the variogram at the mean distance between those points.
    """

    name: str
    values: Mapping[str, float]
    ghosh: bool
    """Whether the variogram is taken at the mean distance, in place of its mean over all the distances."""

    def of_pairs(self, pairs: PairSums) -> Floats:
        """K for each of these measured pairs."""
        mean_variogram = self._variogram_from_means(pairs.histograms @ self._averaged_at_lags)
        return self.values["nugget"] * pairs.overlaps - mean_variogram

    def between(self, first: Catchments, second: Catchments) -> Floats:
        """K between two sets of catchments, of shape (first, second)."""
        means = mean_between(cells_of(first), cells_of(second), self._averaged_at_lags)
        covariance = -self._variogram_from_means(means)
        nugget = self.values["nugget"]
        if nugget != 0:
            shared = overlap_areas(first.polygons, second.polygons).toarray()
            covariance += 1e6 * nugget * shared / first.areas[:, None] / second.areas
        return covariance

    def within(self, catchments: Catchments) -> Floats:
        """K of each catchment with itself."""
        means = mean_within(cells_of(catchments), self._averaged_at_lags)
        return 1e6 * self.values["nugget"] / catchments.areas - self._variogram_from_means(means)

    @property
    def _averaged_at_lags(self) -> Floats:
        """What is averaged over pairs of points, at each of `LAGS`: the distance itself, or the variogram."""
        return LAGS if self.ghosh else point_variogram(self.name, self.values, LAGS)

    def _variogram_from_means(self, means: Floats) -> Floats:
        """Turn means over pairs of points into m. With `ghosh` they are distances, and else already m."""
        return point_variogram(self.name, self.values, means) if self.ghosh else means
