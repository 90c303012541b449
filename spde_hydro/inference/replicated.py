"""The observation-space solver: n sites, observed in some of T years.

    y_j = X_j β + u + v_j,    u ~ N(0, K_u) in all years,    v_j ~ N(0, K_v + diag(noise_j)) anew each year.

With R_j the covariance of year j's observed v, P = Σ R_j⁻¹ is the precision with which the data measure u.
All else needs only H = (P⁻¹ + K_u)⁻¹, so no matrix is larger than n × n. β is integrated out under normal
priors, which may be flat. Every site must have an observation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.dense import inverse


class Group(NamedTuple):
    """Years that share their observed sites and noise, and so their R⁻¹."""

    years: Ints
    sites: Ints
    inverse: Floats


class Gradient(NamedTuple):
    """Of the log-likelihood, by each input but K_u."""

    yearly: Floats
    noise: Floats
    """Right for changes that keep equal the noise of years where it is equal."""
    y: Floats
    design: Floats


def square(matrix: Floats, sites: Ints) -> Floats:
    """The rows and columns `sites`, which ascend, of the last two axes."""
    return matrix if len(sites) == matrix.shape[-1] else matrix.take(sites, -2).take(sites, -1)


def _add_square(total: Floats, sites: Ints, part: Floats) -> None:
    if len(sites) == len(total):
        total += part
    else:
        total.ravel()[(sites[:, None] * len(total) + sites).ravel()] += part.ravel()


class Years:
    """The part of the work that does not depend on K_u. `y` (n, T) is NaN where missing; X is (n, T, p)."""

    def __init__(self, y: Floats, design: Floats, yearly: Floats, noise: Floats) -> None:
        self.known: Bools = np.isfinite(y)
        patterns: dict[bytes, list[int]] = {}
        for year in np.flatnonzero(self.known.any(axis=0)).tolist():
            patterns.setdefault(np.where(self.known[:, year], noise[:, year], -1).tobytes(), []).append(year)
        self.groups: list[Group] = []
        self.precision, self.logdet = np.zeros_like(yearly), 0.0
        for years in patterns.values():
            sites = np.flatnonzero(self.known[:, years[0]])
            inverted, logdet = inverse(square(yearly, sites) + np.diag(noise[sites, years[0]]))
            self.groups.append(Group(np.array(years), sites, inverted))
            _add_square(self.precision, sites, len(years) * inverted)
            self.logdet += len(years) * logdet
        self.spread, logdet = inverse(self.precision)
        self.logdet += logdet
        columns = np.where(self.known[..., None], np.dstack([y, design]), 0)
        self.levels, self.within = self.split(columns)
        self.within_squares = np.tensordot(columns - self.levels[:, None], self.within, ([0, 1], [0, 1]))

    def weigh(self, columns: Floats) -> Floats:
        """R_j⁻¹ applied to each year of (n, T, k); zero where nothing is observed."""
        weighed = np.zeros(columns.shape)
        for years, sites, inverted in self.groups:
            block = columns[sites[:, None], years]
            weighed[sites[:, None], years] = (inverted @ block.reshape(len(sites), -1)).reshape(block.shape)
        return weighed

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each site's generalised mean (n, k), and the weighed departures from it."""
        levels = self.spread @ self.weigh(columns).sum(axis=1)
        return levels, self.weigh(columns - levels[:, None])

    def by_site(self, values: Floats) -> Floats:
        """(n, k) as (n, T, k)."""
        return np.broadcast_to(values[:, None], (*self.known.shape, values.shape[-1]))


@dataclass(frozen=True, eq=False)
class Replicated:
    """The model given the data. `ridge` (p,) is each coefficient's prior precision; zero is flat."""

    years: Years
    lasting: Floats
    ridge: Floats

    @cached_property
    def _inverse(self) -> tuple[Floats, float]:
        return inverse(self.years.spread + self.lasting)

    @property
    def between(self) -> Floats:
        """H."""
        return self._inverse[0]

    @cached_property
    def _squares(self) -> Floats:
        """[y X]ᵀ V⁻¹ [y X], for the covariance V of all observations."""
        return self.years.within_squares + self.years.levels.T @ self.between @ self.years.levels

    @cached_property
    def root(self) -> Floats:
        """Its product with its transpose is the posterior covariance of β."""
        return np.linalg.inv(np.linalg.cholesky(self._squares[1:, 1:] + np.diag(self.ridge))).T

    @cached_property
    def beta(self) -> Floats:
        return self.root @ (self.root.T @ self._squares[1:, 0])

    @cached_property
    def _mixing(self) -> Floats:
        """From [y X] to [y - Xβ, X root]."""
        return np.block([[1, np.zeros(len(self.beta))], [-self.beta[:, None], self.root]])

    @cached_property
    def site_weights(self) -> Floats:
        """`weights` summed over the years, (n, 1 + p)."""
        return self.between @ self.years.levels @ self._mixing

    @cached_property
    def weights(self) -> Floats:
        """V⁻¹ [y - Xβ, X root], (n, T, 1 + p)."""
        years = self.years
        return years.within @ self._mixing + years.weigh(years.by_site(years.spread @ self.site_weights))

    @cached_property
    def lasting_covariance(self) -> Floats:
        """Of u, given the data and β."""
        return self.years.spread - self.years.spread @ self.between @ self.years.spread

    @cached_property
    def lasting_axes(self) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of `lasting_covariance`."""
        return np.linalg.eigh(self.lasting_covariance)

    def log_likelihood(self) -> float:
        residual = self._squares[0, 0] - self._squares[0, 1:] @ self.beta
        proper = self.ridge > 0
        count = self.years.known.sum() - (~proper).sum()
        logdet = self.years.logdet + self._inverse[1] - 2 * np.log(self.root.diagonal()).sum()
        return float(np.log(self.ridge[proper]).sum() - logdet - residual - count * np.log(2 * np.pi)) / 2

    def lasting_gradient(self) -> Floats:
        return (self.site_weights @ self.site_weights.T - self.between) / 2

    @cached_property
    def gradient(self) -> Gradient:
        weights = self.weights
        flat = weights.reshape(len(weights), -1)
        yearly, noise = flat @ flat.T, (weights**2).sum(axis=2)
        for years, sites, inverted in self.years.groups:
            block = inverted @ square(self.lasting_covariance, sites) @ inverted - inverted
            _add_square(yearly, sites, len(years) * block)
            noise[sites[:, None], years] += block.diagonal()[:, None]
        design = weights[..., :1] * self.beta - weights[..., 1:] @ self.root.T
        return Gradient(yearly / 2, noise / 2, -weights[..., 0], design)

    def site_effects(self, variances: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and variance of independent effects whose `variances` are part of K_u."""
        precision = self.between.diagonal() - (self.site_weights[:, 1:] ** 2).sum(axis=1)
        return variances * self.site_weights[:, 0], np.maximum(variances - variances**2 * precision, 0)

    def leave_out(self, sites: Ints, loadings: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """Each of the `sites` from all others, with s = its row of `loadings` times the `site_effects`.

        Returns the observations' errors and the variances of observation + s, (sites, T); and the mean of s.
        """
        years, crossed = self.years, loadings * variances
        rows = np.zeros((len(sites), *years.known.shape[::-1]))
        for group in years.groups:
            present = np.flatnonzero(years.known[sites, group.years[0]])
            own = group.inverse[np.searchsorted(group.sites, sites[present])]
            rows[np.ix_(present, group.years, group.sites)] = own[:, None]
        reach, fixed = crossed @ self.between, crossed @ self.site_weights[:, 1:]
        spread = ((loadings - reach) * crossed).sum(axis=1) + (fixed**2).sum(axis=1)
        shift, reach = crossed @ self.site_weights[:, 0], reach @ years.spread
        error, variance = np.full((2, *rows.shape[:2]), np.nan)
        for k, site in enumerate(sites):
            seen = years.known[site]
            own, weights = rows[k, seen], self.weights[site, seen]
            precision = np.diag(own[:, site]) - own @ self.lasting_covariance @ own.T
            covariance = inverse(precision - weights[:, 1:] @ weights[:, 1:].T)[0]
            pull = own @ reach[k] - weights[:, 1:] @ fixed[k]
            error[k, seen] = covariance @ weights[:, 0]
            variance[k, seen] = (
                covariance.diagonal() + (pull + 2 * np.eye(len(pull))) @ covariance @ pull + spread[k]
            )
            shift[k] -= pull @ error[k, seen]
        return error, variance, shift
