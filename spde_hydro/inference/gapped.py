"""Covariances R_j = K_v + diag(noise_j) of replicates with gaps, each inverted from the smaller side.

A replicate is a year or a day. Let W invert the covariance of all n sites. For one that lacks the sites m,
and B = W[m,m]⁻¹, R_j⁻¹ padded with zeros is W - W[:,m] B W[m,:], and log|R_j| is log|W[m,m]| - log|W|. Sums
collect the B's first, so that W multiplies only once. One that lacks most sites, or has noise that differs
from the others', is inverted whole.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.linalg.dense import inverse


class ReplicateGroup(NamedTuple):
    """Replicates with the same sites and noise: R⁻¹ on the observed `sites`, or B on the missing ones."""

    years: Ints
    sites: Ints
    inverse: Floats


class Gapped:
    """The R_j⁻¹ of T replicates, with their sum `precision` and the sum `logdet` of log|R_j|.

    `known` and `noise` have shape (n, T), and `covariance` is K_v.
    """

    def __init__(self, known: Bools, covariance: Floats, noise: Floats) -> None:
        self.known = known
        usual_noise = np.where(known, noise, 0).max(axis=1)
        has_usual_noise = ((noise == usual_noise[:, None]) | ~known).all(axis=0)
        self.by_missing = has_usual_noise & (known.mean(axis=0) > 0.5)
        self.whole: Floats = np.zeros((0, 0))
        self.logdet = 0.0
        if self.by_missing.any():
            self.whole, logdet = inverse(covariance, usual_noise)
            self.logdet += self.by_missing.sum() * logdet

        patterns: dict[bytes, list[int]] = {}
        keys = np.ascontiguousarray(np.where(known, noise, -1).T)
        for year in np.flatnonzero(known.any(axis=0)).tolist():
            patterns.setdefault(keys[year].tobytes(), []).append(year)
        self.observed: list[ReplicateGroup] = []
        self.missing: list[ReplicateGroup] = []
        for years in patterns.values():
            is_known = known[:, years[0]]
            if not self.by_missing[years[0]]:
                sites = np.flatnonzero(is_known)
                inverted, logdet = inverse(square(covariance, sites), noise[sites, years[0]])
                self.observed.append(ReplicateGroup(np.array(years), sites, inverted))
                self.logdet += len(years) * logdet
            elif not is_known.all():
                sites = np.flatnonzero(~is_known)
                inverted, logdet = inverse(square(self.whole, sites))
                self.missing.append(ReplicateGroup(np.array(years), sites, inverted))
                self.logdet += len(years) * logdet

        self.precision = _summed(self.observed, len(covariance))
        if self.by_missing.any():
            self.precision += self.by_missing.sum() * self.whole
        if self.missing:
            self._lacking = self.whole @ _summed(self.missing, len(covariance))
            self.precision -= self._lacking @ self.whole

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

    def explained(self, crossed: Floats) -> Floats:
        """cᵀ R_j⁻¹ c for each row c of `crossed` (k, n) and each replicate; shape (k, T)."""
        squares = np.zeros((len(crossed), self.known.shape[1]))
        for years, sites, inverted in self.observed:
            squares[:, years] = _quadratic(crossed[:, sites], inverted)[:, None]
        if self.by_missing.any():
            weights = crossed @ self.whole
            squares[:, self.by_missing] = (weights * crossed).sum(axis=1)[:, None]
            for years, sites, inverted in self.missing:
                squares[:, years] -= _quadratic(weights[:, sites], inverted)[:, None]
        return squares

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
            without_gaps = self.whole[sites]
            rows[:, self.by_missing] = without_gaps[:, None]
            for years, missing, inverted in self.missing:
                rows[:, years] -= (without_gaps[:, missing] @ inverted @ self.whole[missing])[:, None]
        for years, observed, inverted in self.observed:
            present = np.flatnonzero(self.known[sites, years[0]])
            rows[np.ix_(present, years, observed)] = inverted[np.searchsorted(observed, sites[present]), None]
        return rows


def _summed(groups: list[ReplicateGroup], size: int) -> Floats:
    """The groups' inverses, padded with zeros and counted once for each replicate."""
    total = np.zeros((size, size))
    for years, sites, inverted in groups:
        _add_square(total, sites, float(len(years)), inverted)
    return total


def _quadratic(rows: Floats, matrix: Floats) -> Floats:
    return (rows @ matrix * rows).sum(axis=1)


def _apply(groups: list[ReplicateGroup], columns: Floats, products: Floats) -> None:
    """Write each group's inverse times its part of the `columns` into the `products`."""
    if not columns.size:
        return
    for years, sites, inverted in groups:
        block = columns[sites[:, None], years]
        products[sites[:, None], years] = (inverted @ block.reshape(len(sites), -1)).reshape(block.shape)


def square(matrix: Floats, sites: Ints) -> Floats:
    """The rows and columns `sites`, which ascend, of the last two axes."""
    if len(sites) == matrix.shape[-1]:
        return matrix
    blocks = np.empty((*matrix.shape[:-2], len(sites), len(sites)))
    for k in np.ndindex(matrix.shape[:-2]):
        _take_square(matrix[k], sites, blocks[k])
    return blocks


@njit(cache=True, nogil=True)
def _take_square(matrix: Floats, sites: Ints, block: Floats) -> None:
    for i in range(len(sites)):
        row = matrix[sites[i]]
        for j in range(len(sites)):
            block[i, j] = row[np.uint64(sites[j])]


@njit(cache=True, nogil=True)
def _add_square(total: Floats, sites: Ints, factor: float, part: Floats) -> None:
    for i in range(len(sites)):
        row = total[sites[i]]
        for j in range(len(sites)):
            row[np.uint64(sites[j])] += factor * part[i, j]
