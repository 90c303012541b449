"""How well a fit foretells its data: WAIC, each row left out, and PIT values.

A row is left out by a shortcut: its Gaussian share is divided out of its predictor's posterior. What is
left is the row's cavity, which is its predictor given all the other rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.engine.distribution import Distribution, mixture_distribution
from spde_hydro.engine.laplace import HERMITE_NODES, HERMITE_WEIGHTS
from spde_hydro.engine.mixture import FittedPoint, LatentMixture
from spde_hydro.engine.predictor import PredictorMoments
from spde_hydro.lazy import cached_property

_UNSTEADY = 1.2
"""If a row's log density has a larger sd over the design, that cannot stand for the fit without it."""
_LEAST_KEPT = 0.01
"""The share of a predictor's precision that the other rows must give, unless the likelihood is Gaussian."""
_ROUNDING = 1e-9


class _LeftOutRows(NamedTuple):
    predictor: Distribution
    log_density: Floats


class LeftOut(_LeftOutRows):
    """For each row: its predictor without its own value, and that value's log predictive density."""

    # It unpacks as that pair, so these are not fields of the tuple.
    refitted: Bools
    """The rows for which the shortcut failed, so that the model was fitted again without them."""
    unreliable: Bools
    """Those for which it failed, and that could not be refitted."""

    @classmethod
    def _of(
        cls, predictor: Distribution, log_density: Floats, refitted: Bools, unreliable: Bools
    ) -> "LeftOut":
        left_out = cls(predictor, log_density)
        left_out.refitted = refitted
        left_out.unreliable = unreliable
        return left_out


class Refit(NamedTuple):
    """A row's predictor and the log density of its value, from a new fit without it."""

    mean: float
    variance: float
    log_density: float


class _Cavity(NamedTuple):
    """Each row's predictor and the log density of its value, given the other rows."""

    mean: Floats
    variance: Floats
    log_density: Floats


class _RowsOnNodes(NamedTuple):
    """The rows on the quadrature nodes of their posteriors, where the likelihood has its mass."""

    cavity: PredictorMoments
    log_densities: Floats
    """The weighted log-likelihood, (nodes, rows)."""
    log_masses: Floats
    """The logarithm of the likelihood times the cavity's probability of the node, (nodes, rows)."""


@dataclass(frozen=True, eq=False)
class Criteria:
    """WAIC, leave-one-out densities and PIT values of one fit.

    The design is the set of weighted hyperparameter values over which the fit is averaged. A row's cavity is
    the normal distribution of its predictor given all the other rows. The shortcut for leaving a row out
    finds its cavity by dividing the row's Gaussian likelihood term out of the posterior, without a new fit.
    """

    mixture: LatentMixture

    @property
    def _point_weights(self) -> Floats:
        return self.mixture.hyper.weights

    def waic(self) -> float:
        """-2 Σ (log E p - var(log p)), over the rows' densities p, each counted as often as its weight."""
        conditional = self.mixture.conditional
        marginals = partial(mixture_distribution, self._point_weights, self.mixture.row_moments)
        terms = conditional.family._exact_waic_terms(marginals)
        if terms is None:
            terms = self._waic_terms()
        return float(-2 * conditional.observed.weights @ terms)

    def _waic_terms(self) -> Floats:
        """Each row's log E p - var(log p). Its posterior is its cavity times its true likelihood."""
        row_weights = self.mixture.conditional.observed.weights
        log_means = []
        mean_log = np.zeros(len(row_weights))
        mean_squared_log = np.zeros(len(row_weights))
        for weight, point in zip(self._point_weights, self.mixture.points, strict=True):
            on_nodes = self._evaluate_on_nodes(point)
            probabilities = weight * softmax(on_nodes.log_masses, axis=0)
            unweighted = on_nodes.log_densities / np.where(row_weights > 0, row_weights, 1)
            log_densities = np.where(probabilities > 0, unweighted, 0)
            log_means.append(logsumexp(log_densities, axis=0, b=probabilities))
            mean_log += (probabilities * log_densities).sum(axis=0)
            mean_squared_log += (probabilities * log_densities**2).sum(axis=0)
        return logsumexp(log_means, axis=0) - (mean_squared_log - mean_log**2)

    def failures(self) -> Ints:
        """The indices of the observed rows for which the leave-one-out shortcut is unreliable.

        It is unreliable if the row's log density varies much over the design, since leaving the row out would
        then move the hyperparameters beyond the design. It is also unreliable if the row itself gives nearly
        all the precision of its predictor. The rows whose log density varies most come first.
        """
        conditional = self.mixture.conditional
        weights = self._point_weights
        log_densities = self._cavity_log_densities
        with np.errstate(invalid="ignore"):
            log_density_sds = np.sqrt(weights @ (log_densities - weights @ log_densities) ** 2)
        log_density_sds = np.nan_to_num(log_density_sds, nan=np.inf)
        least_kept = _ROUNDING if conditional.family._is_quadratic else _LEAST_KEPT
        fails = (log_density_sds > _UNSTEADY) | (
            _cavity_precision_shares(self.mixture.points[0]) < least_kept
        )
        rows = np.flatnonzero(fails & (conditional.observed.weights > 0))
        return rows[np.argsort(-log_density_sds[rows], kind="stable")]

    def left_out(self, failures: Ints, refits: Mapping[int, Refit]) -> LeftOut:
        """Each row's leave-one-out predictor and log density, from the shortcut or else from `refits`.

        `failures` are the rows where the shortcut is unreliable, and `refits` holds the results of new fits
        for some of them. The failures without a refit are marked as unreliable.
        """
        means = np.array([cavity.mean for cavity in self._cavities])
        variances = np.array([cavity.variance for cavity in self._cavities])
        log_density = self._log_density_given_others()
        for row, refit in refits.items():
            means[:, row] = refit.mean
            variances[:, row] = refit.variance
            log_density[row] = refit.log_density
        predictor = mixture_distribution(self._point_weights, list(map(PredictorMoments, means, variances)))
        log_density[np.isnan(self.mixture.conditional.observed.y)] = np.nan
        rows = np.arange(len(log_density))
        is_refitted = np.isin(rows, list(refits))
        is_unreliable = np.isin(rows, failures) & ~is_refitted
        return LeftOut._of(predictor, log_density, refitted=is_refitted, unreliable=is_unreliable)

    def pit(self, rng: np.random.Generator) -> Floats:
        """Each row's probability integral transform: the probability of a lower value, given the other rows.

        Where the distribution function jumps at the observed value, as for a count, the result is drawn
        uniformly within the jump. An unobserved row has NaN.
        """
        y = self.mixture.conditional.observed.y
        pairs = zip(self.mixture.points, self._cavities, strict=True)
        steps = np.array([self._mean_cdf_jump(point, cavity) for point, cavity in pairs])
        # Without a row, each point of the design has its weight divided by that row's density.
        ratios = np.exp(self._log_density_given_others() - self._cavity_log_densities)
        weights = ratios * self._point_weights[:, None]
        before, after = (steps * weights[:, None]).sum(axis=0)
        within_step = before + rng.random(len(y)) * (after - before)
        return np.where(np.isnan(y), np.nan, within_step.clip(0, 1))

    def _mean_cdf_jump(self, point: FittedPoint, cavity: _Cavity) -> Floats:
        """The distribution function just below and at each row's value, averaged over the row's cavity.

        A row's cavity is the normal distribution of its predictor given all the other rows. The result has
        the shape (2, rows). The hyperparameters are those of one `point` of the design.
        """
        conditional = self.mixture.conditional
        y = conditional.observed.y
        # A row that is precise compared with its cavity has a steep integrand, which needs more nodes.
        sharpest = np.sqrt((abs(point.weights) * cavity.variance).max())
        node_count = int(np.clip(10 * sharpest, 15, 400))
        nodes = np.linspace(-5, 5, node_count)  # in sds of the cavity, from its mean
        bell = np.exp(-(nodes**2) / 2)
        total = np.zeros((2, len(y)))
        with np.errstate(all="ignore"):
            sd = np.sqrt(cavity.variance)
            for node, weight in zip(nodes, bell / bell.sum(), strict=True):
                step = conditional.family._cdf_jump(y, cavity.mean + node * sd, point.parameters)
                total += weight * np.array(step)
        return total

    def _log_density_given_others(self) -> Floats:
        """Each row's log density given the other rows: that of the harmonic mean over the design."""
        return -logsumexp(-self._cavity_log_densities, axis=0, b=self._point_weights[:, None])

    @property
    def _cavity_log_densities(self) -> Floats:
        """Each row's log density given the other rows and a point of the design, (points, rows)."""
        return np.array([cavity.log_density for cavity in self._cavities])

    @cached_property
    def _cavities(self) -> list[_Cavity]:
        """The rows' cavities at each point of the design."""
        cavities = []
        for point in self.mixture.points:
            on_nodes = self._evaluate_on_nodes(point)
            mean, variance = on_nodes.cavity
            cavities.append(_Cavity(mean, variance, logsumexp(on_nodes.log_masses, axis=0)))
        return cavities

    def _evaluate_on_nodes(self, point: FittedPoint) -> _RowsOnNodes:
        """Find each row's cavity, and evaluate its likelihood at Gauss-Hermite nodes of its posterior.

        The cavity's precision is the share `kept` of the posterior's. The cavity's mean is `shift` posterior
        sds from the posterior's mean: the distance over which the expected gradient of the row's
        log-likelihood has moved the predictor. The nodes' masses are reweighted from the posterior to the
        cavity.
        """
        mean, variance = point.moments
        sd = np.sqrt(variance)
        log_densities = np.empty((len(HERMITE_NODES), len(mean)))
        slopes = np.empty(log_densities.shape)
        for k, node in enumerate(HERMITE_NODES):
            log_densities[k], slopes[k], _ = self.mixture.conditional.density(
                mean + node * sd, point.parameters
            )
        kept = np.maximum(_cavity_precision_shares(point), _ROUNDING)
        shift = -(HERMITE_WEIGHTS @ slopes) * sd / kept
        nodes = HERMITE_NODES[:, None]
        log_cavity_over_posterior = (nodes**2 - kept * (nodes - shift) ** 2 + np.log(kept)) / 2
        log_masses = log_densities + log_cavity_over_posterior + np.log(HERMITE_WEIGHTS[:, None])
        return _RowsOnNodes(PredictorMoments(mean + shift * sd, variance / kept), log_densities, log_masses)


def _cavity_precision_shares(point: FittedPoint) -> Floats:
    """The share of each row's posterior precision that comes from the prior and the other rows."""
    return 1 - point.weights * point.moments.variance
