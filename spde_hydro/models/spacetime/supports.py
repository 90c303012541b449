"""Pairs of catchments, described by the distribution of distances between their points."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.lazy import cached_property

_GROWTH = 1.08
"""Each tabulated distance between squares is so many times the one before."""
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True, eq=False)
class PairHistograms:
    """Pairs of catchments, with the distribution over `km` of the distance between their points.

    So the mean of f(distance) over a pair is its row of `between` times f(`km`).
    """

    km: Floats
    areas_km2: Floats
    """Shape (catchments,)."""
    within: Floats
    """Shape (catchments, distances): each catchment with itself."""
    first: Ints
    second: Ints
    """The two catchments of each pair."""
    between: Floats
    """Shape (pairs, distances)."""

    @cached_property
    def same(self) -> Bools:
        """Where a pair is one gauge twice."""
        return self.first == self.second


def square_pairs(area_km2: float, distances_km: Floats) -> PairHistograms:
    """The distance distributions of two squares of this area, shifted along a side by each distance.

    A distance of NaN stands for one square that is paired with itself.
    """
    side = np.sqrt(area_km2)
    shifts = np.nan_to_num(distances_km)
    # The distances reach from a ten-thousandth of the side to beyond the furthest corners.
    count = int(np.log(1e4 * (shifts.max() / side + 2)) / np.log(_GROWTH)) + 2
    km = np.append(0, 1e-4 * side * _GROWTH ** np.arange(count))
    within = _square_shares(side, 0, km)
    return PairHistograms(
        km=km,
        areas_km2=np.full(2, float(area_km2)),
        within=np.stack([within, within]),
        first=np.zeros(len(shifts), np.int64),
        second=np.where(np.isfinite(distances_km), 1, 0).astype(np.int64),
        between=np.array([_square_shares(side, shift, km) for shift in shifts]),
    )


def _square_shares(side: float, shift: float, km: Floats) -> Floats:
    """The distribution over `km` of the distance between points of a square and of its shifted copy."""
    # Along each axis, the difference of two uniform coordinates has a triangular density.
    along, along_weights = _triangle_quadrature(shift, side)
    across, across_weights = _triangle_quadrature(0, side)
    distances = np.hypot(along[:, None], across).ravel()
    weights = np.outer(along_weights, across_weights).ravel()
    return weights @ linear_shares(distances, km)


def linear_shares(distances: Floats, km: Floats) -> sparse.csr_array:
    """The sparse matrix (distances, km) that linearly interpolates values on the grid `km` to `distances`.

    Every distance must be below the grid's last point.
    """
    below = np.searchsorted(km, distances, side="right") - 1
    share_above = (distances - km[below]) / np.diff(km)[below]
    shares = np.append(1 - share_above, share_above)
    rows = np.tile(np.arange(len(distances)), 2)
    columns = np.append(below, below + 1)
    return sparse.csr_array((shares, (rows, columns)), shape=(len(distances), len(km)))


def _triangle_quadrature(centre: float, half_width: float) -> tuple[Floats, Floats]:
    """Nodes and weights that integrate over a triangular density.

    Gauss's rule is applied piece by piece, with breaks at the peak and at 0, where variograms have a cusp.
    """
    breaks = np.unique([centre - half_width, max(0, centre - half_width), centre, centre + half_width])
    nodes = np.concatenate([(low + high + (high - low) * _GAUSS_NODES) / 2 for low, high in pairwise(breaks)])
    widths = np.outer(np.diff(breaks) / 2, _GAUSS_WEIGHTS).ravel()
    return nodes, widths * (half_width - np.abs(nodes - centre)) / half_width**2
