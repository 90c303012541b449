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

_SITES_AND_YEARS = ([0, 1], [0, 1])


class Gradient(NamedTuple):
    """The derivatives of the log-likelihood by each input but K_u, in that input's shape."""

    yearly: Floats
    noise: Floats
    """This is right only for changes that keep equal the noise of years where it is equal."""
    y: Floats
    design: Floats


class WholeProducts(NamedTuple):
    """Products that all targets share, with W and B as in `gapped`, and the `lasting_covariance` C."""

    to_levels: Floats
    """W P⁻¹ H."""
    sandwich: Floats
    """G = W C W."""
    gap_sandwiches: list[Floats]
    """B G B, for each group of years with missing sites."""


class LeftOutSites(NamedTuple):
    """How the other sites foretell each site, with s a sum of their effects."""

    error: Floats
    """The observations less their predictions, (sites, T); NaN where there are none."""
    variance: Floats
    """The variance of observation + s, (sites, T)."""
    shift: Floats
    """The mean of s, (sites,)."""


@dataclass(frozen=True, eq=False)
class Replicated:
    """The model y_j = X_j β + u + v_j for n sites in T years j, given its data.

    The lasting field u is the same in all years. Its covariance K_u is `lasting` plus the diagonal `effects`.
    The yearly term v_j has the covariance R_j on the observed sites, and P = Σ R_j⁻¹. A site's level is its
    generalised least-squares mean over the years, and the levels have the precision H = (P⁻¹ + K_u)⁻¹. V is
    the covariance of all the observations given β, and `root` is a square root of the posterior covariance of
    β.
    """

    years: Years
    lasting: Floats
    ridge: Floats
    """Each coefficient's prior precision, (p,). Zero is flat."""
    effects: Floats | float = 0.0
    """The variances of independent effects, which K_u has beside `lasting`."""

    @cached_property
    def _level_precision_and_logdet(self) -> tuple[Floats, float]:
        """H, and the log-determinant of its inverse."""
        return inverse(self.years.level_covariance + self.lasting, self.effects)

    @property
    def level_precision(self) -> Floats:
        """H = (P⁻¹ + K_u)⁻¹, the precision of the sites' levels."""
        precision, _ = self._level_precision_and_logdet
        return precision

    @cached_property
    def _cross_products(self) -> Floats:
        """[y X]ᵀ V⁻¹ [y X], shape (1 + p, 1 + p)."""
        return self.years.within_squares + self.years.levels.T @ self.level_precision @ self.years.levels

    @cached_property
    def root(self) -> Floats:
        """A triangular matrix whose product with its transpose is the posterior covariance of β."""
        precision = self._cross_products[1:, 1:] + np.diag(self.ridge)
        return np.linalg.inv(np.linalg.cholesky(precision)).T

    @cached_property
    def beta(self) -> Floats:
        """The posterior mean of β."""
        return self.root @ (self.root.T @ self._cross_products[1:, 0])

    @cached_property
    def _mixing(self) -> Floats:
        """The matrix that turns the columns [y X] into [y - Xβ, X root]."""
        mixing = np.eye(len(self.beta) + 1)
        mixing[1:, 0] = -self.beta
        mixing[1:, 1:] = self.root
        return mixing

    @cached_property
    def site_weights(self) -> Floats:
        """V⁻¹ [y - Xβ, X root], summed over the years; shape (n, 1 + p)."""
        return self.level_precision @ self.years.levels @ self._mixing

    @cached_property
    def weights(self) -> Floats:
        """V⁻¹ [y - Xβ, X root], shape (n, T, 1 + p)."""
        years = self.years
        return years.within @ self._mixing + years.weigh(
            years.in_every_year(years.level_covariance @ self.site_weights)
        )

    @cached_property
    def lasting_covariance(self) -> Floats:
        """The covariance of u given the data and β: P⁻¹ - P⁻¹ H P⁻¹."""
        return (
            self.years.level_covariance
            - self.years.level_covariance @ self.level_precision @ self.years.level_covariance
        )

    @cached_property
    def lasting_axes(self) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of `lasting_covariance`."""
        return np.linalg.eigh(self.lasting_covariance)

    @cached_property
    def whole_products(self) -> WholeProducts:
        """The matrix products that all targets share in the variances of years that have most of the sites.

        W is the inverse covariance of a year with no gaps, and C is the `lasting_covariance`. The products
        are W P⁻¹ H, G = W C W, and B G B on the missing sites m of each group of years, where B = W[m,m]⁻¹.
        """
        whole = self.years.whole
        sandwich = whole @ self.lasting_covariance @ whole
        gap_sandwiches: list[Floats] = [
            group.inverse @ square(sandwich, group.sites) @ group.inverse for group in self.years.missing
        ]
        return WholeProducts(
            to_levels=whole @ self.years.level_covariance @ self.level_precision,
            sandwich=sandwich,
            gap_sandwiches=gap_sandwiches,
        )

    def log_likelihood(self) -> float:
        """The log density of the data, with β integrated out. A flat prior has the density 1."""
        misfit = self._cross_products[0, 0] - self._cross_products[0, 1:] @ self.beta
        is_proper = self.ridge > 0
        freedom = self.years.known.sum() - (~is_proper).sum()
        _, levels_logdet = self._level_precision_and_logdet
        logdet = self.years.logdet + levels_logdet - 2 * np.log(self.root.diagonal()).sum()
        prior_logdet = np.log(self.ridge[is_proper]).sum()
        return float(prior_logdet - logdet - misfit - freedom * np.log(2 * np.pi)) / 2

    @cached_property
    def lasting_gradient(self) -> Floats:
        """The derivative of the log-likelihood by each entry of K_u, (n, n)."""
        return (self.site_weights @ self.site_weights.T - self.level_precision) / 2

    @cached_property
    def gradient(self) -> Gradient:
        """The derivatives of the log-likelihood by K_v, the noise, y and X."""
        weights = self.weights
        by_site = weights.reshape(len(weights), -1)
        sandwiches, diagonals = self.years.sandwiches(self.lasting_covariance)
        return Gradient(
            yearly=(sandwiches + by_site @ by_site.T) / 2,
            noise=(diagonals + (weights**2).sum(axis=2)) / 2,
            y=-weights[..., 0],
            design=weights[..., :1] * self.beta - weights[..., 1:] @ self.root.T,
        )

    def squares(self, lasting: Sequence[Floats], yearly: Sequence[Floats]) -> Floats:
        """The matrix of cᵀV⁻¹d for each pair of data vectors c and d, with the fixed effects projected out.

        Each vector in `lasting` (n,) has the same values in all years, and these come first. Each vector in
        `yearly` has the shape (n, T).
        """
        years = self.years
        count = len(lasting)
        lasting_columns = np.reshape(lasting, (count, len(years.known))).T
        yearly_columns = np.stack(yearly, axis=2) if yearly else np.empty((*years.known.shape, 0))
        weighed = years.weigh(yearly_columns)
        weighed_sums = weighed.sum(axis=1)
        levels = np.hstack([lasting_columns, years.level_covariance @ weighed_sums])
        lasting_on_design = self.site_weights[:, 1:].T @ lasting_columns
        yearly_on_design = np.tensordot(self.weights[..., 1:], yearly_columns, _SITES_AND_YEARS)
        on_design = np.hstack([lasting_on_design, yearly_on_design])

        squares = levels.T @ self.level_precision @ levels - on_design.T @ on_design
        within = np.tensordot(yearly_columns, weighed, _SITES_AND_YEARS) - levels[:, count:].T @ weighed_sums
        squares[count:, count:] += within
        return squares

    @property
    def site_precisions(self) -> Floats:
        """The precision of each site's level, given the other sites and with β integrated out."""
        return self.level_precision.diagonal() - (self.site_weights[:, 1:] ** 2).sum(axis=1)

    def site_effects(self, variances: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and variance of independent effects whose `variances` are part of K_u."""
        posterior_variances = variances - variances**2 * self.site_precisions
        return variances * self.site_weights[:, 0], np.maximum(posterior_variances, 0)

    def leave_out(self, sites: Ints, loadings: Floats, variances: Floats) -> LeftOutSites:
        """Predict the observations of each of the `sites` from all the other sites, without solving again.

        All n sites have independent effects, whose `variances` are part of K_u. For each left-out site, s is
        the weighted sum of those effects that its row of `loadings` (sites, n) gives. Returns the prediction
        errors, the variance of each observation plus s, and the mean of s, all given the other sites.
        """
        years = self.years
        # The posterior of each s, given all the data.
        s_with_levels = loadings * variances
        s_weights = s_with_levels @ self.level_precision
        s_on_design = s_with_levels @ self.site_weights[:, 1:]
        s_variances = ((loadings - s_weights) * s_with_levels).sum(axis=1) + (s_on_design**2).sum(axis=1)
        shift = s_with_levels @ self.site_weights[:, 0]
        s_through_levels = s_weights @ years.level_covariance

        rows = years.rows(sites)
        rows_through_lasting = np.tensordot(rows, self.lasting_covariance, 1)
        error = np.full(rows.shape[:2], np.nan)
        variance = np.full(rows.shape[:2], np.nan)
        for k, site in enumerate(sites):
            is_known = years.known[site]
            site_rows = rows[k, is_known]
            weights = self.weights[site, is_known]
            on_design = weights[:, 1:]
            # The site's block of V⁻¹ is the precision of its observations, given all the others.
            precision = np.diag(site_rows[:, site]) - rows_through_lasting[k, is_known] @ site_rows.T
            covariance, _ = inverse(precision - on_design @ on_design.T)
            error[k, is_known] = covariance @ weights[:, 0]

            # These are the weights of the site's own observations in the mean of s. Their part is removed.
            s_on_site = site_rows @ s_through_levels[k] - on_design @ s_on_design[k]
            with_s = (s_on_site + 2 * np.eye(len(s_on_site))) @ covariance @ s_on_site
            variance[k, is_known] = covariance.diagonal() + with_s + s_variances[k]
            shift[k] -= s_on_site @ error[k, is_known]
        return LeftOutSites(error, variance, shift)
