"""A first look at the covariates: which of them matter, and their values as normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Supports

_RANKS = (np.arange(21) + 0.5) / 21
_LEAST_GAUGES = 30
_RESIDUAL_DF = 3
_REWEIGHTINGS = 50
_BY_CHANCE = 0.2
"""How often one of all the covariates may seem to set the residuals' size when none does."""


class Screen(NamedTuple):
    """A preliminary, sparse and robust regression of the gauges' means on their covariates.

    It says which covariates matter, and turns a covariate's value into a normal score: the standard normal
    quantile of the value's rank among the gauges. `Screen()` is empty, for when there was no regression.
    """

    knots: Floats = np.empty((0, 0))
    """Shape (covariates, ranks): the gauges' quantiles."""
    relevance: Floats = np.empty(0)
    """Each covariate's share of the slopes, in which those under three standard errors count less."""
    erratic: int = -1
    """The covariate along which the residuals grow or shrink, or -1 if none does."""

    @classmethod
    def among(cls, means: Floats) -> "Screen":
        """A screen without a regression, which gives normal scores among `means` (catchments, covariates)."""
        return cls(np.quantile(means, _RANKS, axis=0).T)

    @classmethod
    def of(cls, gauges: Gauges) -> "Screen":
        """Regress the gauges' mean values on their covariates' normal scores, if there are enough gauges."""
        rows = gauges.recorded
        if not gauges.covariates or len(rows) < _LEAST_GAUGES:
            return cls()
        covariates = gauges.covariate_values[rows].mean(axis=1)
        quantiles = cls.among(covariates)
        scores = quantiles.scores(covariates)
        scores = (scores - scores.mean(axis=0)) / scores.std(axis=0).clip(1e-9)

        runoff = row_means(gauges.values[rows])
        if runoff.min() >= 0:
            runoff = Power(centre=runoff.mean(), power=0.5).forward(runoff)
        runoff = (runoff - runoff.mean()) / runoff.std().clip(1e-100)

        slopes, variances, residuals = _robust_regression(scores, runoff)
        # The factor on |slope| is one half at three standard errors, and nears one above that.
        relevance = abs(slopes) * slopes**2 / (slopes**2 + 9 * variances) + 1e-12
        return cls(
            knots=quantiles.knots,
            relevance=relevance / relevance.sum(),
            erratic=_erratic_covariate(scores, residuals),
        )

    def scores(self, means: Floats) -> Floats:
        """The normal score among the gauges of each of `means` (catchments, covariates).

        Beyond the gauges' range it is constant.
        """
        scores = np.empty(means.shape)
        for k, knots in enumerate(self.knots):
            distinct, tie = np.unique(knots, return_inverse=True)
            mean_score_of_ties = np.bincount(tie, ndtri(_RANKS)) / np.bincount(tie)
            scores[:, k] = np.interp(means[:, k], distinct, mean_score_of_ties)
        return scores

    def beyond(self, means: Floats) -> Floats:
        """How far each of `means` (catchments, covariates) lies outside the gauges' outermost quantiles.

        The distance is in normal scores, as if the scores went on rising at their mean slope.
        """
        low = self.knots[:, 0]
        high = self.knots[:, -1]
        slopes = np.ptp(ndtri(_RANKS)) / np.where(high > low, high - low, np.inf)
        return slopes * abs(means - np.clip(means, low, high))

    def along(self, k: int, supports: Supports) -> Floats:
        """The normal score of each support's covariate k."""
        means = supports.covariates[..., [k]].mean(axis=1)
        return Screen(self.knots[[k]]).scores(means)[:, 0]

    def places(self, supports: Supports) -> Floats:
        """Coordinates (supports, covariates): each normal score times the root of its relevance."""
        return self.scores(supports.covariates.mean(axis=1)) * np.sqrt(self.relevance)


class _RobustFit(NamedTuple):
    slopes: Floats
    slope_variances: Floats
    residuals: Floats


def _robust_regression(x: Floats, y: Floats) -> _RobustFit:
    """Fit y = X b + e with Student's t for both the slopes b and the errors e, by reweighting.

    X is (gauges, covariates) and y is (gauges,), both standardised. The scales of b and e are estimated too.
    """
    prior_variances = np.full(x.shape[1], 1 / x.shape[1])
    weights = np.full(len(y), 2.0)
    for _ in range(_REWEIGHTINGS):
        covariance = np.linalg.inv(x.T * weights @ x + np.diag(1 / prior_variances))
        slopes = covariance @ x.T @ (weights * y)
        residuals = y - x @ slopes

        error_squares = residuals**2 + (x @ covariance * x).sum(axis=1) + 1e-6
        usual_error_square = np.average(error_squares, weights=weights)
        weights = (_RESIDUAL_DF + 1) / (_RESIDUAL_DF * usual_error_square + error_squares)

        slope_squares = slopes**2 + covariance.diagonal()
        prior_variances = (2 * len(slopes) / (1 / prior_variances).sum() + slope_squares) / 3
    return _RobustFit(slopes, covariance.diagonal(), residuals)


def _erratic_covariate(scores: Floats, residuals: Floats) -> int:
    """The index of the covariate that is most correlated with the logarithm of the residuals' size.

    It is -1 if that correlation is not significant, allowing for the number of covariates that are tested.
    """
    # A fifth of the median size is added, so that residuals near zero do not dominate the logarithms.
    log_sizes = np.log(abs(residuals) + 0.2 * np.median(abs(residuals)) + 1e-9)
    z_values = (
        scores.T @ (log_sizes - log_sizes.mean()) / np.sqrt(len(residuals)) / log_sizes.std().clip(1e-9)
    )
    # The test is two-sided, with a Bonferroni correction, and at a level of at most 5%.
    significance = min(_BY_CHANCE / len(z_values), 0.05)
    if abs(z_values).max() > -ndtri(significance / 2):
        return int(np.argmax(abs(z_values)))
    return -1
