"""From the latent variables to the observations' predictors: linear, or the log of a mean of exponentials."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.gmrf import GMRF

_SOLVES_AT_ONCE = 256


class PredictorMoments(NamedTuple):
    """The mean and the variance of each row's predictor."""

    mean: Floats
    variance: Floats


class PredictorVariances(NamedTuple):
    """The variances of the points A x inside a mean of exponentials (zero if there is none), and of η."""

    of_points: Floats | float
    of_eta: Floats


class _MeanOfExp(NamedTuple):
    """η = log(W exp(points)), and each point's share of each mean, which is the Jacobian of η."""

    eta: Floats
    shares: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Predictor:
    """The map from the latent variables x to the predictor η.

    It is η = A x + offset, for the matrix A in `rows`. With `weights` W it is η = log(W exp(A x + offset)), a
    mean of exponentials. The entries of A x + offset are then called the points, and a point's share is its
    part of one row's weighted sum.
    """

    rows: sparse.csr_array
    offset: Floats = field(default_factory=lambda: np.zeros(()))
    weights: sparse.csr_array | None = None
    factors: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    """The parts of A that parameters multiply, by their names. Until it is `given` them, they count as 1."""

    @property
    def is_linear(self) -> bool:
        return self.weights is None

    @property
    def count(self) -> int:
        """How many entries η has."""
        return self.rows.shape[0] if self.weights is None else self.weights.shape[0]

    def given(self, values: Mapping[str, float]) -> "Predictor":
        """The predictor with each part of A in `factors` multiplied by the value of its parameter."""
        rows = self.rows
        for name, part in self.factors.items():
            rows = rows + (values[name] - 1) * part
        return Predictor(rows, self.offset, self.weights)

    def at(self, x: Floats) -> Floats:
        """η at the latent variables x."""
        if self.is_linear:
            return self.rows @ x + self.offset
        return self._expected_mean_of_exp(x, 0.0).eta

    def at_draws(self, latent: Floats, values: Mapping[str, Floats | float]) -> Floats:
        """η (draws, rows), for draws of the latent variables (variables, draws) and of each parameter."""
        linear = self.rows @ latent
        for name, part in self.factors.items():
            linear = linear + (values[name] - 1) * (part @ latent)
        linear = linear.T + self.offset
        if self.is_linear:
            return linear
        return np.array([self._mean_of_exp(points).eta for points in linear])

    def jacobian(self, x: Floats, point_variances: Floats | float = 0.0) -> sparse.csr_array:
        """The derivatives of η by x. With `point_variances`, they are those of log E exp(η)."""
        if self.is_linear:
            return self.rows
        return self._expected_mean_of_exp(x, point_variances).shares @ self.rows

    def variances(self, x: Floats, gmrf: GMRF) -> PredictorVariances:
        """The variances of the points and of η, given the latent variables' mean x and their `gmrf`."""
        of_points = 0.0 if self.is_linear else gmrf.variances(self.rows)
        return PredictorVariances(of_points, gmrf.variances(self.jacobian(x, of_points)))

    def mean(self, x: Floats, variances: PredictorVariances) -> Floats:
        """The mean of η, if the latent variables have the mean x.

        A weighted sum of lognormal points is approximated as lognormal, so that E η = log E exp(η) - var(η) /
        2.
        """
        if self.is_linear:
            return self.at(x)
        return self._expected_mean_of_exp(x, variances.of_points).eta - variances.of_eta / 2

    def moments(self, x: Floats, gmrf: GMRF) -> PredictorMoments:
        """The moments of η, if the latent variables have the mean x and the covariance of the `gmrf`."""
        variances = self.variances(x, gmrf)
        return PredictorMoments(self.mean(x, variances), variances.of_eta)

    def variance_slope(
        self, x: Floats, point_variances: Floats | float, gmrf: GMRF, by_variance: Floats
    ) -> Floats | float:
        """The gradient by x of Σ by_variance_i var(η_i). It is zero if η is linear.

        With row i's shares s, var(η_i) = sᵀ C s for the points' covariance C. Its derivative by point k is
        2 s_k ((C s)_k - sᵀ C s).
        """
        if self.is_linear:
            return 0.0
        all_shares = self._expected_mean_of_exp(x, point_variances).shares
        by_point = np.zeros(self.rows.shape[0])
        for first in range(0, all_shares.shape[0], _SOLVES_AT_ONCE):
            batch = slice(first, first + _SOLVES_AT_ONCE)
            shares = all_shares[batch]
            shared_covariances = shares * (self.rows @ gmrf.solve((shares @ self.rows).T.toarray())).T
            scales = 2 * by_variance[batch]
            by_point += scales @ shared_covariances - (scales * shared_covariances.sum(axis=1)) @ shares
        return self.rows.T @ by_point

    def _expected_mean_of_exp(self, x: Floats, point_variances: Floats | float) -> _MeanOfExp:
        """log E exp(η) and the points' shares in it, from E exp(point) = exp(mean + variance / 2)."""
        return self._mean_of_exp(self.rows @ x + self.offset + point_variances / 2)

    def _mean_of_exp(self, points: Floats) -> _MeanOfExp:
        """log(W exp(points)) and its shares. Each row's largest point is taken out, to avoid overflow."""
        assert self.weights is not None
        shares = self.weights.copy()
        point_counts = np.diff(shares.indptr)
        largest = np.maximum.reduceat(points[shares.indices], shares.indptr[:-1])
        shares.data *= np.exp(points[shares.indices] - np.repeat(largest, point_counts))
        totals = shares.sum(axis=1)
        shares.data /= np.repeat(totals, point_counts)
        return _MeanOfExp(largest + np.log(totals), shares)
