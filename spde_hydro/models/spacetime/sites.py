"""Real polygons as supports: their distance distributions, accurate down to the shortest distances."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.cells import Cells, discretise
from spde_hydro.catchments.distances import LAGS, distance_histograms
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.spacetime.supports import PairHistograms, linear_shares

_CELLS = 128
_KM = np.append(0, LAGS[64::3] / 1e3)
_COARSEN = linear_shares(LAGS / 1e3, np.append(_KM, np.inf))[:, :-1]
_RESOLVED_SIDES = 2
_EDGES_KM = np.append(0, LAGS / 1e3)
_RINGS = linear_shares((_EDGES_KM[1:] + _EDGES_KM[:-1]) / 2, np.append(_KM, np.inf))[:, :-1]


@dataclass(frozen=True, eq=False)
class SpaceTimeSites:
    """The gauges' polygons, followed by those of any targets."""

    cells: Cells
    areas_km2: Floats
    overlaps_km2: sparse.csr_array
    """Of each site with each gauge."""

    @classmethod
    def of(cls, gauges: Objects, targets: Objects | None = None) -> "SpaceTimeSites":
        polygons = gauges if targets is None else np.concatenate([gauges, targets])
        overlaps = overlap_areas(polygons, gauges) / 1e6
        return cls(discretise(polygons, _CELLS), shapely.area(polygons) / 1e6, overlaps)

    def pairs(self, first: Ints, second: Ints) -> PairHistograms:
        """These sites, two by two. Two different targets cannot be paired."""
        rows, local = np.unique([first, second], return_inverse=True)
        a, b = np.append(rows, first), np.append(rows, second)
        distinct, which = np.unique([np.maximum(a, b), np.minimum(a, b)], axis=1, return_inverse=True)
        shares = self._shares(*distinct)[which.ravel()]
        reach = np.flatnonzero(shares.any(axis=0))[-1] + 1
        within, between = np.split(np.ascontiguousarray(shares[:, :reach]), [len(rows)])
        return PairHistograms(_KM[:reach], self.areas_km2[rows], within, local[0], local[1], between)

    def _shares(self, a: Ints, b: Ints) -> Floats:
        """Distance distributions on `_KM`, for a ≥ b.

        Point runoff may decorrelate within far less than a cell, which the cells' histogram cannot show.
        Below two cells, its mass is therefore laid out as geometry demands: the share of distances under r
        is πr²|A∩B| / (|A||B|), plus a term in r³ from the borders.
        """
        histograms = distance_histograms(self.cells, self.cells, a, b).toarray()
        area_a, area_b = self.areas_km2[a], self.areas_km2[b]
        overlap = np.where(a == b, area_a, self.overlaps_km2[a, np.where(a == b, 0, b)])
        resolved = _RESOLVED_SIDES * np.maximum(self.cells.extents[a, 3], self.cells.extents[b, 3])
        # Polygons that only touch get no such term, and those far apart no mass at all.
        rough = histograms * np.clip((1.25 - LAGS / resolved[:, None]) / 0.5, 0, 1)
        mass, radius = rough.sum(axis=1, keepdims=True), resolved[:, None] / 1e3
        disc = np.minimum(np.pi * radius**2 * (overlap / area_a / area_b)[:, None], 3 * mass)
        x = np.minimum(_EDGES_KM / radius, 1)
        smooth = np.diff(disc * x**2 + (mass - disc) * x**3)
        return (histograms - rough) @ _COARSEN + smooth @ _RINGS


def gauge_sites(hydrographs: Hydrographs) -> SpaceTimeSites:
    catchments = hydrographs.catchments
    return catchments.memo("space-time sites", lambda: SpaceTimeSites.of(catchments.polygons))
