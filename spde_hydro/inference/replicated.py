"""The observation-space solver: n sites, observed in some of T years.

    y_j = X_j β + u + v_j,    u ~ N(0, K_u) in all years,    v_j ~ N(0, K_v + diag(noise_j)) anew each year.

With R_j the covariance of year j's observed v, P = Σ R_j⁻¹ is the precision with which the data measure u.
All else needs only H = (P⁻¹ + K_u)⁻¹, so no matrix is larger than n × n. β is integrated out under normal
priors, which may be flat. Every site must have an observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.gapped import square
from spde_hydro.inference.years import Years
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.dense import inverse


class Gradient(NamedTuple):
    """Of the log-likelihood, by each input but K_u."""

    yearly: Floats
    noise: Floats
    """Right for changes that keep equal the noise of years where it is equal."""
    y: Floats
    design: Floats


@dataclass(frozen=True, eq=False)
class Replicated:
    """The model given the data. `ridge` (p,) is each coefficient's prior precision; zero is flat."""

    years: Years
    lasting: Floats
    ridge: Floats
    effects: Floats | float = 0.0
    """The variances of independent effects, which K_u has beside `lasting`."""

    @cached_property
    def _inverse(self) -> tuple[Floats, float]:
        return inverse(self.years.spread + self.lasting, self.effects)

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
        found = np.eye(len(self.beta) + 1)
        found[1:, 0], found[1:, 1:] = -self.beta, self.root
        return found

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

    @cached_property
    def through_whole(self) -> tuple[Floats, Floats, list[Floats]]:
        """With W and B of `Years`, and C the `lasting_covariance`: W P⁻¹ H, G = W C W, and each B G B."""
        whole = self.years.whole
        outer = whole @ self.lasting_covariance @ whole
        inner: list[Floats] = [
            inverted @ square(outer, sites) @ inverted for _, sites, inverted in self.years.missing
        ]
        return whole @ self.years.spread @ self.between, outer, inner

    def log_likelihood(self) -> float:
        residual = self._squares[0, 0] - self._squares[0, 1:] @ self.beta
        proper = self.ridge > 0
        count = self.years.known.sum() - (~proper).sum()
        logdet = self.years.logdet + self._inverse[1] - 2 * np.log(self.root.diagonal()).sum()
        return float(np.log(self.ridge[proper]).sum() - logdet - residual - count * np.log(2 * np.pi)) / 2

    @cached_property
    def lasting_gradient(self) -> Floats:
        return (self.site_weights @ self.site_weights.T - self.between) / 2

    @cached_property
    def gradient(self) -> Gradient:
        weights = self.weights
        flat = weights.reshape(len(weights), -1)
        yearly, noise = self.years.sandwiches(self.lasting_covariance)
        design = weights[..., :1] * self.beta - weights[..., 1:] @ self.root.T
        return Gradient(
            (yearly + flat @ flat.T) / 2, (noise + (weights**2).sum(axis=2)) / 2, -weights[..., 0], design
        )

    def squares(self, lasting: Sequence[Floats], yearly: Sequence[Floats]) -> Floats:
        """cᵀV⁻¹c, with the fixed effects projected out, for columns (n,) and then for columns (n, T)."""
        years, both, count = self.years, ([0, 1], [0, 1]), len(lasting)
        columns = np.stack(yearly, axis=2) if yearly else np.empty((*years.known.shape, 0))
        alike, weighed = np.reshape(lasting, (count, len(columns))).T, years.weigh(columns)
        levels = np.hstack([alike, years.spread @ weighed.sum(axis=1)])
        fixed = np.hstack(
            [self.site_weights[:, 1:].T @ alike, np.tensordot(self.weights[..., 1:], columns, both)]
        )
        found = levels.T @ self.between @ levels - fixed.T @ fixed
        found[count:, count:] += np.tensordot(columns, weighed, both) - levels[:, count:].T @ weighed.sum(
            axis=1
        )
        return found

    @property
    def site_precisions(self) -> Floats:
        """Of each site's lasting level, given the other sites and with β integrated out."""
        return self.between.diagonal() - (self.site_weights[:, 1:] ** 2).sum(axis=1)

    def site_effects(self, variances: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and variance of independent effects whose `variances` are part of K_u."""
        left = variances - variances**2 * self.site_precisions
        return variances * self.site_weights[:, 0], np.maximum(left, 0)

    def leave_out(self, sites: Ints, loadings: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """Each of the `sites` from all others, with s = its row of `loadings` times the `site_effects`.

        Returns the observations' errors and the variances of observation + s, (sites, T); and the mean of s.
        """
        years, crossed, rows = self.years, loadings * variances, self.years.rows(sites)
        pulled = np.tensordot(rows, self.lasting_covariance, 1)
        reach, fixed = crossed @ self.between, crossed @ self.site_weights[:, 1:]
        spread = ((loadings - reach) * crossed).sum(axis=1) + (fixed**2).sum(axis=1)
        shift, reach = crossed @ self.site_weights[:, 0], reach @ years.spread
        error, variance = np.full((2, *rows.shape[:2]), np.nan)
        for k, site in enumerate(sites):
            seen = years.known[site]
            own, weights = rows[k, seen], self.weights[site, seen]
            precision = np.diag(own[:, site]) - pulled[k, seen] @ own.T
            covariance = inverse(precision - weights[:, 1:] @ weights[:, 1:].T)[0]
            pull = own @ reach[k] - weights[:, 1:] @ fixed[k]
            error[k, seen] = covariance @ weights[:, 0]
            variance[k, seen] = (
                covariance.diagonal() + (pull + 2 * np.eye(len(pull))) @ covariance @ pull + spread[k]
            )
            shift[k] -= pull @ error[k, seen]
        return error, variance, shift
