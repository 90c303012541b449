"""Real polygons as supports: their distance distributions, accurate down to the shortest distances."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.cells import SIDE, Cells, discretise
from spde_hydro.catchments.distances import LAGS, distance_histograms
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.spacetime.supports import PairHistograms, linear_shares

_CELLS = 128
_RESOLVED_SIDES = 2
"""The cells' histograms are trusted at distances of more than so many cells."""
_KM = np.append(0, LAGS[64::3] / 1e3)
"""The distances at which the point variograms are taken. They are coarser than `LAGS`, for speed."""
_LAGS_TO_KM = linear_shares(LAGS / 1e3, np.append(_KM, np.inf))[:, :-1]
_RING_EDGES_KM = np.append(0, LAGS / 1e3)
_RINGS_TO_KM = linear_shares((_RING_EDGES_KM[1:] + _RING_EDGES_KM[:-1]) / 2, np.append(_KM, np.inf))[:, :-1]
"""Like `_LAGS_TO_KM`, it moves a distribution of distances onto `_KM`: here from the rings' middles."""


@dataclass(frozen=True, eq=False)
class SpaceTimeSites:
    """The gauges' polygons, followed by those of any targets."""

    cells: Cells
    areas_km2: Floats
    overlaps_km2: sparse.csr_array
    """Shape (sites, gauges): the area that each site shares with each gauge."""

    @classmethod
    def of(cls, gauges: Objects, targets: Objects | None = None) -> "SpaceTimeSites":
        polygons = gauges if targets is None else np.concatenate([gauges, targets])
        overlaps = overlap_areas(polygons, gauges) / 1e6
        return cls(discretise(polygons, _CELLS), shapely.area(polygons) / 1e6, overlaps)

    def pairs(self, first: Ints, second: Ints) -> PairHistograms:
        """The distributions of the distance between points, for each pair of sites (`first`, `second`).

        The result also has the distribution within each site that occurs. Two different targets cannot be
        paired.
        """
        sites, (first_in_sites, second_in_sites) = np.unique([first, second], return_inverse=True)
        # The pairs to measure are each site with itself, followed by the pairs that are asked for.
        all_first = np.append(sites, first)
        all_second = np.append(sites, second)
        # The order within a pair does not matter, so each distinct pair of indices is measured only once.
        unordered = [np.maximum(all_first, all_second), np.minimum(all_first, all_second)]
        (higher, lower), distinct_of_pair = np.unique(unordered, axis=1, return_inverse=True)
        shares = self._distance_shares(higher, lower)[distinct_of_pair.ravel()]
        distance_count = np.flatnonzero(shares.any(axis=0))[-1] + 1
        shares = np.ascontiguousarray(shares[:, :distance_count])
        return PairHistograms(
            km=_KM[:distance_count],
            areas_km2=self.areas_km2[sites],
            within=shares[: len(sites)],
            first=first_in_sites,
            second=second_in_sites,
            between=shares[len(sites) :],
        )

    def _distance_shares(self, a: Ints, b: Ints) -> Floats:
        """The distributions (pairs, `_KM`) of the distance between points of the sites a and b, for a ≥ b.

        They come from histograms of the distances between the sites' grid cells. Those cannot resolve short
        distances, at which point runoff may already decorrelate. So the probability below about two cells is
        redistributed by a formula: the share of distances under r is πr²|A∩B| / (|A||B|), plus a term in r³
        for the borders. A and B are the two polygons.
        """
        histograms = distance_histograms(self.cells, self.cells, a, b).toarray()
        cell_sides = self.cells.extents[:, SIDE]
        resolved_metres = _RESOLVED_SIDES * np.maximum(cell_sides[a], cell_sides[b])[:, None]
        # The share that is redistributed falls from 1 at 0.75 times the resolved distance to 0 at 1.25 times.
        unresolved = histograms * np.clip((1.25 - LAGS / resolved_metres) / 0.5, 0, 1)
        mass = unresolved.sum(axis=1, keepdims=True)

        area_a, area_b = self.areas_km2[a], self.areas_km2[b]
        # Only gauges have columns in the overlaps. If b is a target then a == b, and column 0 is a dummy.
        overlap = np.where(a == b, area_a, self.overlaps_km2[a, np.where(a == b, 0, b)])
        resolved_km = resolved_metres / 1e3
        # Polygons that only touch get no term in r², and those far apart no mass at all.
        square_term = np.minimum(np.pi * resolved_km**2 * (overlap / area_a / area_b)[:, None], 3 * mass)
        r = np.minimum(_RING_EDGES_KM / resolved_km, 1)
        in_rings = np.diff(square_term * r**2 + (mass - square_term) * r**3)
        return (histograms - unresolved) @ _LAGS_TO_KM + in_rings @ _RINGS_TO_KM


def gauge_sites(hydrographs: Hydrographs) -> SpaceTimeSites:
    """The gauges' polygons as sites, which are made once for all the folds."""
    catchments = hydrographs.catchments
    return catchments.memo("space-time sites", lambda: SpaceTimeSites.of(catchments.polygons))
