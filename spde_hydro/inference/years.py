"""The years' covariances R_j = K_v + diag(noise_j) on their observed sites, inverted from the smaller side.

Let W invert the covariance of all n sites. For a year that lacks the sites m, and B = W[m,m]⁻¹, R_j⁻¹ padded
with zeros is W - W[:,m] B W[m,:], and log|R_j| is log|W[m,m]| - log|W|. Sums over such years collect the B's
first, so that W multiplies only once. A year that lacks most sites, or has its own noise, is inverted whole.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.linalg.dense import inverse


class Group(NamedTuple):
    """Years with the same sites and noise: R⁻¹ on the observed `sites`, or B on the missing ones."""

    years: Ints
    sites: Ints
    inverse: Floats


class Years:
    """The part of the work that does not depend on K_u. `y` (n, T) is NaN where missing; X is (n, T, p)."""

    def __init__(self, y: Floats, design: Floats, yearly: Floats, noise: Floats) -> None:
        self.known: Bools = np.isfinite(y)
        usual = np.where(self.known, noise, 0).max(axis=1)
        self.by_missing = ((noise == usual[:, None]) | ~self.known).all(axis=0) & (
            self.known.mean(axis=0) > 0.5
        )
        patterns: dict[bytes, list[int]] = {}
        for year in np.flatnonzero(self.known.any(axis=0)).tolist():
            patterns.setdefault(np.where(self.known[:, year], noise[:, year], -1).tobytes(), []).append(year)
        self.whole: Floats
        self.whole, logdet = inverse(yearly, usual) if self.by_missing.any() else (np.zeros((0, 0)), 0.0)
        self.observed, self.missing, self.logdet = (
            list[Group](),
            list[Group](),
            self.by_missing.sum() * logdet,
        )
        self.precision, lacking = np.zeros(yearly.shape), np.zeros(self.whole.shape)
        for years in patterns.values():
            side = self.by_missing[years[0]]
            if len(sites := np.flatnonzero(self.known[:, years[0]] != side)):
                own = square(self.whole if side else yearly, sites)
                inverted, logdet = inverse(own, 0 if side else noise[sites, years[0]])
                (self.missing if side else self.observed).append(Group(np.array(years), sites, inverted))
                _add_square(lacking if side else self.precision, sites, float(len(years)), inverted)
                self.logdet += len(years) * logdet
        if self.by_missing.any():
            self._lacking = self.whole @ lacking if self.missing else lacking
            self.precision += self.by_missing.sum() * self.whole
            self.precision -= self._lacking @ self.whole if self.missing else 0
        self.spread, logdet = inverse(self.precision)
        self.logdet += logdet
        columns = np.where(self.known[..., None], np.dstack([y, design]), 0)
        self.levels, self.within = self.split(columns)
        self.within_squares = np.tensordot(columns - self.levels[:, None], self.within, ([0, 1], [0, 1]))

    def weigh(self, columns: Floats) -> Floats:
        """R_j⁻¹ applied to each year of (n, T, k); zero where nothing is observed."""
        weighed = np.zeros(columns.shape)
        if self.by_missing.any() and columns.size:
            # The missing values are set to those that leave no weight on them.
            seen = (self.known & self.by_missing)[..., None]
            filled = columns * seen
            if self.missing:
                _apply(self.missing, np.tensordot(self.whole, -filled, 1), filled)
            weighed = np.tensordot(self.whole, filled, 1) * seen
        _apply(self.observed, columns, weighed)
        return weighed

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each site's generalised mean (n, k), and the weighed departures from it."""
        levels = self.spread @ self.weigh(columns).sum(axis=1)
        return levels, self.weigh(columns - levels[:, None])

    def by_site(self, values: Floats) -> Floats:
        """(n, k) as (n, T, k)."""
        return np.broadcast_to(values[:, None], (*self.known.shape, values.shape[-1]))

    def sandwiches(self, middle: Floats) -> tuple[Floats, Floats]:
        """Σ R_j⁻¹ M R_j⁻¹ - R_j⁻¹, and each year's part (n, T) of its diagonal.

        The years that are taken from the missing side have the same noise, and get equal parts.
        """
        total, parts = np.zeros(middle.shape), np.zeros(self.known.shape)
        for years, sites, inverted in self.observed:
            block = inverted @ square(middle, sites) @ inverted
            _add_square(total, sites, float(len(years)), block)
            parts[sites[:, None], years] = (block.diagonal() - inverted.diagonal())[:, None]
        if self.by_missing.any():
            outer, inner = self.whole @ middle @ self.whole, np.zeros(middle.shape)
            total += self.by_missing.sum() * outer
            for years, sites, inverted in self.missing:
                _add_square(inner, sites, float(len(years)), inverted @ square(outer, sites) @ inverted)
            if self.missing:
                half = self.whole @ inner @ self.whole / 2 - self._lacking @ outer
                total += half + half.T
        total -= self.precision
        shares = self.known & self.by_missing
        rest = (total.diagonal() - parts.sum(axis=1)) / np.maximum(shares.sum(axis=1), 1)
        return total, parts + shares * rest[:, None]

    def summed(self, weights: Floats) -> Floats:
        """Σ weights_j R_j⁻¹."""
        total, lacking = np.zeros(self.precision.shape), np.zeros(self.whole.shape)
        for into, groups in ((total, self.observed), (lacking, self.missing)):
            for years, sites, inverted in groups:
                _add_square(into, sites, weights[years].sum(), inverted)
        if self.by_missing.any():
            total += weights[self.by_missing].sum() * self.whole - self.whole @ lacking @ self.whole
        return total

    def rows(self, sites: Ints) -> Floats:
        """These rows of each R_j⁻¹, (sites, T, n)."""
        rows = np.zeros((len(sites), *self.known.shape[::-1]))
        if self.by_missing.any():
            rows[:, self.by_missing] = (own := self.whole[sites])[:, None]
            for years, missing, inverted in self.missing:
                rows[:, years] -= (own[:, missing] @ inverted @ self.whole[missing])[:, None]
        for years, observed, inverted in self.observed:
            present = np.flatnonzero(self.known[sites, years[0]])
            rows[np.ix_(present, years, observed)] = inverted[np.searchsorted(observed, sites[present]), None]
        return rows


def _apply(groups: list[Group], columns: Floats, found: Floats) -> None:
    for years, sites, inverted in groups if columns.size else ():
        block = columns[sites[:, None], years]
        found[sites[:, None], years] = (inverted @ block.reshape(len(sites), -1)).reshape(block.shape)


def square(matrix: Floats, sites: Ints) -> Floats:
    """The rows and columns `sites`, which ascend, of the last two axes."""
    if len(sites) == matrix.shape[-1]:
        return matrix
    found = np.empty((*matrix.shape[:-2], len(sites), len(sites)))
    for k in np.ndindex(matrix.shape[:-2]):
        _take_square(matrix[k], sites, found[k])
    return found


@njit(cache=True, nogil=True)
def _take_square(matrix: Floats, sites: Ints, found: Floats) -> None:
    for i in range(len(sites)):
        row = matrix[sites[i]]
        for j in range(len(sites)):
            found[i, j] = row[np.uint64(sites[j])]


@njit(cache=True, nogil=True)
def _add_square(total: Floats, sites: Ints, factor: float, part: Floats) -> None:
    for i in range(len(sites)):
        row = total[sites[i]]
        for j in range(len(sites)):
            row[np.uint64(sites[j])] += factor * part[i, j]
