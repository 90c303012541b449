"""Pairs of catchments, described by the distribution of distances between their points."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.lazy import cached_property

_GROWTH = 1.08
_GAUSS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True, eq=False)
class PairHistograms:
    """The mean of f(distance) over a pair is its row of `between` times f(`km`)."""

    km: Floats
    areas_km2: Floats
    """Of each catchment."""
    within: Floats
    """Shape (catchments, distances): each catchment with itself."""
    first: Ints
    second: Ints
    between: Floats
    """Shape (pairs, distances)."""

    @cached_property
    def same(self) -> Bools:
        """Where a pair is one gauge twice."""
        return self.first == self.second


def square_pairs(area_km2: float, distances_km: Floats) -> PairHistograms:
    """Two equal squares, moved apart along a side. A distance of NaN stands for one square with itself."""
    side, apart = np.sqrt(area_km2), np.nan_to_num(distances_km)
    count = int(np.log(1e4 * (apart.max() / side + 2)) / np.log(_GROWTH)) + 2
    km = np.append(0, 1e-4 * side * _GROWTH ** np.arange(count))
    within = _square_shares(side, 0, km)
    between = np.array([_square_shares(side, distance, km) for distance in apart])
    second = np.isfinite(distances_km).astype(np.int64)
    return PairHistograms(
        km, np.full(2, float(area_km2)), np.stack([within, within]), 0 * second, second, between
    )


def _square_shares(side: float, distance: float, km: Floats) -> Floats:
    """Along each axis, the difference of two uniform coordinates has a triangular density."""
    (x, wx), (y, wy) = _triangle(distance, side), _triangle(0, side)
    r, weights = np.hypot(x[:, None], y).ravel(), np.outer(wx, wy).ravel()
    return weights @ linear_shares(r, km)


def linear_shares(distances: Floats, km: Floats) -> sparse.csr_array:
    """The matrix that interpolates a function from `km` to `distances`, which lie below the last."""
    below = np.searchsorted(km, distances, side="right") - 1
    upper = (distances - km[below]) / np.diff(km)[below]
    rows, columns = np.tile(np.arange(len(distances)), 2), np.append(below, below + 1)
    return sparse.csr_array((np.append(1 - upper, upper), (rows, columns)), shape=(len(distances), len(km)))


def _triangle(centre: float, half: float) -> tuple[Floats, Floats]:
    """Gauss's nodes and weights, split at the density's peak and at 0, where variograms have a cusp."""
    breaks = np.unique([centre - half, max(0, centre - half), centre, centre + half])
    nodes = np.concatenate([(a + b + (b - a) * _GAUSS[0]) / 2 for a, b in pairwise(breaks)])
    widths = np.outer(np.diff(breaks) / 2, _GAUSS[1]).ravel()
    return nodes, widths * (half - np.abs(nodes - centre)) / half**2
