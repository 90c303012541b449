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
    """The inverses R_j⁻¹ of the covariances of T replicates, such as years, at n sites with gaps.

    R_j is `covariance` + diag(`noise[:, j]`), on the sites that are `known` in replicate j. `known` and
    `noise` have shape (n, T). A replicate that has most sites, with their usual noise, is inverted through
    its missing sites m: R_j⁻¹ = W - W[:,m] B_j W[m,:], where W inverts the covariance of all the sites and
    B_j = W[m,m]⁻¹. Any other replicate is inverted directly, on its observed sites.

    Attributes:
        by_missing: Which replicates are inverted from the side of their missing sites, (T,).
        whole: W, or an empty matrix if no replicate needs it.
        observed: The groups that are inverted on their observed sites.
        missing: The groups that are inverted on their missing sites. A complete replicate is in neither list.
        precision: Σ R_j⁻¹.
        logdet: Σ log|R_j|.
    """

    def __init__(self, known: Bools, covariance: Floats, noise: Floats) -> None:
        """Group the replicates that have the same sites and noise, and invert one matrix for each group."""
        self.known = known
        usual_noise = np.where(known, noise, 0).max(axis=1)
        has_usual_noise = ((noise == usual_noise[:, None]) | ~known).all(axis=0)
        self.by_missing = has_usual_noise & (known.mean(axis=0) > 0.5)
        self.whole: Floats = np.zeros((0, 0))
        self.logdet = 0.0
        if self.by_missing.any():
            self.whole, logdet = inverse(covariance, usual_noise)
            self.logdet += self.by_missing.sum() * logdet

        self.observed: list[ReplicateGroup] = []
        self.missing: list[ReplicateGroup] = []
        for years in _alike_replicates(known, noise):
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

        self.precision = _sum_of_inverses(self.observed, len(covariance))
        if self.by_missing.any():
            self.precision += self.by_missing.sum() * self.whole
        if self.missing:
            self._whole_by_gaps = self.whole @ _sum_of_inverses(self.missing, len(covariance))
            """W Σ B_j."""
            self.precision -= self._whole_by_gaps @ self.whole

    def weigh(self, columns: Floats) -> Floats:
        """Multiply each replicate of `columns` (n, T, k) by its R_j⁻¹. Missing places get zero."""
        weighed = np.zeros(columns.shape)
        if self.by_missing.any() and columns.size:
            # Filling the gaps with -B_j (W c)[m] makes W times the filled column c equal to R_j⁻¹ c.
            is_used = (self.known & self.by_missing)[..., None]
            filled = columns * is_used
            if self.missing:
                _multiply_groups(self.missing, np.tensordot(self.whole, -filled, 1), out=filled)
            weighed = np.tensordot(self.whole, filled, 1) * is_used
        _multiply_groups(self.observed, columns, out=weighed)
        return weighed

    def explained(self, crossed: Floats) -> Floats:
        """cᵀ R_j⁻¹ c for each row c of `crossed` (k, n) and each replicate; shape (k, T)."""
        squares = np.zeros((len(crossed), self.known.shape[1]))
        for years, sites, inverted in self.observed:
            squares[:, years] = _quadratic_forms(crossed[:, sites], inverted)[:, None]
        if self.by_missing.any():
            weights = crossed @ self.whole
            squares[:, self.by_missing] = (weights * crossed).sum(axis=1)[:, None]
            for years, sites, inverted in self.missing:
                squares[:, years] -= _quadratic_forms(weights[:, sites], inverted)[:, None]
        return squares

    def sandwiches(self, middle: Floats) -> tuple[Floats, Floats]:
        """Σ (R_j⁻¹ M R_j⁻¹ - R_j⁻¹) for the matrix M (n, n) in `middle`, and its diagonal split by replicate.

        The split has the shape (n, T). It is exact for the replicates that are inverted on their observed
        sites. The other replicates all have the same noise, so only their sum matters, and they share the
        rest of the diagonal equally.
        """
        total = np.zeros(middle.shape)
        parts = np.zeros(self.known.shape)
        for years, sites, inverted in self.observed:
            block = inverted @ square(middle, sites) @ inverted
            _add_square(total, sites, float(len(years)), block)
            parts[sites[:, None], years] = (block.diagonal() - inverted.diagonal())[:, None]

        if self.by_missing.any():
            without_gaps = self.whole @ middle @ self.whole
            total += self.by_missing.sum() * without_gaps
            if self.missing:
                total += self._sandwiches_of_gaps(without_gaps)
        total -= self.precision

        has_share = self.known & self.by_missing
        share = (total.diagonal() - parts.sum(axis=1)) / np.maximum(has_share.sum(axis=1), 1)
        return total, parts + np.where(has_share, share[:, None], 0)

    def _sandwiches_of_gaps(self, without_gaps: Floats) -> Floats:
        """Σ (W B_j G B_j W - W B_j G - G B_j W): what the gaps add to the sum of G = W M W."""
        inner = np.zeros(without_gaps.shape)
        for years, sites, inverted in self.missing:
            _add_square(inner, sites, float(len(years)), inverted @ square(without_gaps, sites) @ inverted)
        half = self.whole @ inner @ self.whole / 2 - self._whole_by_gaps @ without_gaps
        return half + half.T

    def summed(self, weights: Floats) -> Floats:
        """Σ weights_j R_j⁻¹, for a weight of each replicate; shape (n, n)."""
        total = _sum_of_inverses(self.observed, len(self.known), weights)
        if self.by_missing.any():
            of_gaps = _sum_of_inverses(self.missing, len(self.known), weights)
            total += weights[self.by_missing].sum() * self.whole - self.whole @ of_gaps @ self.whole
        return total

    def rows(self, sites: Ints) -> Floats:
        """The rows of each R_j⁻¹ that belong to these sites; shape (sites, T, n)."""
        site_count, year_count = self.known.shape
        rows = np.zeros((len(sites), year_count, site_count))
        if self.by_missing.any():
            without_gaps = self.whole[sites]
            rows[:, self.by_missing] = without_gaps[:, None]
            for years, missing, inverted in self.missing:
                rows[:, years] -= (without_gaps[:, missing] @ inverted @ self.whole[missing])[:, None]
        for years, observed, inverted in self.observed:
            present = np.flatnonzero(self.known[sites, years[0]])
            rows[np.ix_(present, years, observed)] = inverted[np.searchsorted(observed, sites[present]), None]
        return rows


def _alike_replicates(known: Bools, noise: Floats) -> list[list[int]]:
    """Group the indices of the replicates that have the same observed sites and the same noise.

    `known` and `noise` have the shape (sites, replicates). Replicates without any observation are left out.
    """
    patterns = np.ascontiguousarray(np.where(known, noise, -1).T)
    by_pattern: dict[bytes, list[int]] = {}
    for year in np.flatnonzero(known.any(axis=0)).tolist():
        by_pattern.setdefault(patterns[year].tobytes(), []).append(year)
    return list(by_pattern.values())


def _sum_of_inverses(groups: list[ReplicateGroup], size: int, weights: Floats | None = None) -> Floats:
    """Add the groups' inverses, padded with zeros. Each replicate counts once, or with its weight."""
    total = np.zeros((size, size))
    for years, sites, inverted in groups:
        weight = float(len(years)) if weights is None else weights[years].sum()
        _add_square(total, sites, weight, inverted)
    return total


def _quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    """rᵀ M r for each row r."""
    return (rows @ matrix * rows).sum(axis=1)


def _multiply_groups(groups: list[ReplicateGroup], columns: Floats, out: Floats) -> None:
    """For each group, multiply its sites and years of `columns` (n, T, k) by its inverse, into `out`."""
    if not columns.size:
        return
    for years, sites, inverted in groups:
        block = columns[sites[:, None], years]
        out[sites[:, None], years] = (inverted @ block.reshape(len(sites), -1)).reshape(block.shape)


def square(matrix: Floats, sites: Ints) -> Floats:
    """The square submatrix with the rows and columns `sites`, which must ascend, on the last two axes.

    If `sites` are all the sites, the matrix itself is returned and not a copy.
    """
    if len(sites) == matrix.shape[-1]:
        return matrix
    blocks = np.empty((*matrix.shape[:-2], len(sites), len(sites)))
    for k in np.ndindex(matrix.shape[:-2]):
        _take_square(matrix[k], sites, blocks[k])
    return blocks


@njit(cache=True, nogil=True)
def _take_square(matrix: Floats, sites: Ints, block: Floats) -> None:
    """block = matrix[sites][:, sites]. An unsigned index spares Numba the test for a negative one."""
    for i in range(len(sites)):
        row = matrix[sites[i]]
        for j in range(len(sites)):
            block[i, j] = row[np.uint64(sites[j])]


@njit(cache=True, nogil=True)
def _add_square(total: Floats, sites: Ints, factor: float, part: Floats) -> None:
    """Add `factor * part` to the rows and columns `sites` of the `total`."""
    for i in range(len(sites)):
        row = total[sites[i]]
        for j in range(len(sites)):
            row[np.uint64(sites[j])] += factor * part[i, j]
