"""The Gaussian approximation of the latent variables, at given hyperparameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.curvature import Curvature
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.likelihoods.base import Derivatives
from spde_hydro.engine.predictor import Predictor
from spde_hydro.engine.stack import LatentPrior

NODES, _RAW = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = _RAW / _RAW.sum()
NEWTON_STEPS = 200
_DECREMENT = 1e-13
_LARGE_DECREMENT = 1e-10
"""Enough where a factorisation is dear."""
_MOST_SOLVES = 40
_CORRECTIONS = 30


class LatentMode(NamedTuple):
    x: Floats
    gmrf: GMRF
    jacobian: sparse.csr_array
    weights: Floats
    """Each observation's share of the precision: minus its second derivative."""
    log_likelihood: float
    """Of the hyperparameters."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Laplace:
    """`density` gives zeros for a row that is not observed. If `quadratic`, one Newton step is exact."""

    prior: LatentPrior
    predictor: Predictor
    density: Callable[[Floats], Derivatives]
    quadratic: bool
    curvature: Curvature

    def start(self, guess: Floats) -> Floats:
        """The latent variables whose predictor is near a `guess`, if that is likelier than zero."""
        zero = np.zeros(self.prior.precision.shape[0])
        if self.quadratic or self.predictor.weights is not None or not guess.any():
            return zero
        weights, rows = abs(self.density(guess)[2]), self.predictor.rows
        found = self.gmrf(rows, weights).solve(rows.T @ (weights * (guess - self.predictor.offset)))
        return zero if self._objective(zero) > self._objective(found) else found

    def approached(self, start: Floats, nearby: GMRF) -> Floats:
        """Nearer the mode without a factorisation, for a linear predictor and a log-concave likelihood.

        Each Newton step is solved roughly by conjugate gradients, with the factor of a `nearby` problem as
        the preconditioner.
        """
        x = start
        value = self._objective(x)
        rows = self.predictor.rows
        solves = 0
        while solves < _MOST_SOLVES:
            _, first, second = self.density(self.predictor.at(x))
            if (second > 0).any():
                break
            residual = rows.T @ first - self.prior.pull(x)
            direction = nearby.solve(residual)
            decrement = square = residual @ direction
            if not decrement > _LARGE_DECREMENT / 10:
                break
            wanted = max(decrement * min(0.03, decrement), _LARGE_DECREMENT / 30)
            step = np.zeros(len(x))
            while square > wanted and solves < _MOST_SOLVES:
                curved = self.prior.precision @ direction - rows.T @ (second * (rows @ direction))
                length = square / (direction @ curved)
                step += length * direction
                residual = residual - length * curved
                preconditioned = nearby.solve(residual)
                last_square, square = square, residual @ preconditioned
                direction = preconditioned + square / last_square * direction
                solves += 1
            tried = self._objective(x + step)
            if not tried >= value - 1e-12 * abs(value):
                break
            x = x + step
            value = tried
        return x

    def mode(self, start: Floats) -> LatentMode:
        """Damped Newton steps. A predictor that is not linear adds only its Gauss-Newton term."""
        x, value, last = start, self._objective(start), np.inf
        for _ in range(NEWTON_STEPS):
            jacobian, (_, first, second) = self.predictor.jacobian(x), self.density(self.predictor.at(x))
            gmrf, weights = self._curvature(jacobian, -second)
            gradient = jacobian.T @ first - self.prior.pull(x)
            step = gmrf.solve(gradient)
            decrement = gradient @ step
            if self.quadratic:
                x = x + step
                value = self._objective(x)
            # Below 1e-8, a decrement that has stopped falling is rounding.
            enough = _LARGE_DECREMENT if gmrf.is_large else _DECREMENT
            if converged := self.quadratic or decrement < enough or 0.9 * last < decrement < 1e-8:
                # With separated data the decrement vanishes too, but the predictor keeps running off.
                settled = self.quadratic or abs(jacobian @ step).max() < 1e-3 * (1 + abs(jacobian @ x).max())
                converged = bool(settled)
                break
            last, size = decrement, 1.0
            while size > 1e-12 and not (
                tried := self._objective(x + size * step)
            ) >= value + 1e-4 * size * decrement - 1e-12 * abs(value):
                size /= 2
            if size <= 1e-12:
                converged = decrement < 1e-4
                break
            x, value = x + size * step, tried
        return LatentMode(
            x, gmrf, jacobian, weights, value + (self.prior.logdet - gmrf.logdet()) / 2, bool(converged)
        )

    def corrected(self, mode: LatentMode) -> LatentMode:
        """From the mode to the mean, by variational Bayes (van Niekerk and Rue, 2024).

        The mean moves until the expected gradient is zero. Where the likelihood is not log-concave or the
        predictor not linear, the curvature at the mode misleads, and its expectation replaces it.
        """
        if self.quadratic or not mode.converged:
            return mode
        x, gmrf, jacobian, weights = mode[:4]
        misleads = (weights < 0).any() or self.predictor.weights is not None
        for _ in range(4 if misleads else 1):
            inner, variance = self.predictor.spread(x, gmrf)
            averaged = expected(self.density, self.predictor.mean(x, inner, variance), variance)
            bend = self.predictor.variance_slope(x, inner, gmrf, (averaged[2] - averaged[1]) / 2)
            size, last = 1.0, np.inf
            for _ in range(_CORRECTIONS):
                _, first, second = expected(self.density, self.predictor.mean(x, inner, variance), variance)
                gradient = self.predictor.jacobian(x, inner).T @ first + bend - self.prior.pull(x)
                step = gmrf.solve(gradient)
                if not (decrement := gradient @ step) > 1e-6:
                    break
                size, last = size / 2 if decrement > last else size, decrement
                x = x + size * step / max(1, np.sqrt(decrement / len(first)))
            if misleads:
                gmrf, weights = self._curvature(jacobian := self.predictor.jacobian(x, inner), -second)
        return mode._replace(x=x, gmrf=gmrf, jacobian=jacobian, weights=weights)

    def changes(self, mode: LatentMode, moves: Iterable[Iterable["Laplace"]]) -> Floats | None:
        """The log-likelihood's rise within each pair of approximations near this one, to first order.

        Nothing is factorised. With the covariance Σ, the precision H and the gradient g, the log-likelihood
        changes as objective + log|Q| / 2 - tr(Σ H) / 2 + uᵀ g does at a fixed mode and Σ. The trace needs Σ
        only where H has entries. The last term is the mode's move Σ g, through the third derivatives in H.

        None if the moves need entries that the mode's factor lacks.
        """
        x, gmrf, rows = mode[:3]
        pattern, u = self.curvature.pattern, np.zeros_like(x)
        inverse = gmrf.entries(pattern.indices, np.repeat(np.arange(len(x)), np.diff(pattern.indptr)))
        if not self.quadratic:
            eta, variances, seen = self.predictor.at(x), np.zeros(len(mode.weights)), mode.weights != 0
            variances[seen] = gmrf.variances(rows[seen])
            u = gmrf.solve(rows.T @ (self.third_derivatives(eta, variances) * variances / 2))
        found = []
        for pair in moves:
            ends = []
            for moved in pair:
                value, first, second = moved.density(moved.predictor.at(x))
                pull = moved.prior.pull(x)
                matrix = self.curvature.matrix(moved.prior.precision, moved.predictor.rows, -second)
                if self.curvature.pattern is not pattern:
                    return None
                value = value + first * (moved.predictor.rows @ u)
                ends.append((value, pull, matrix.data, moved.prior.logdet))
            value, pull, data, logdet = (after - before for before, after in zip(*ends, strict=True))
            found.append(value.sum() - ((x - self.prior.mean) / 2 + u) @ pull + (logdet - inverse @ data) / 2)
        return np.array(found)

    def third_derivatives(self, eta: Floats, variances: Floats) -> Floats:
        """Of each row's log-likelihood, by differences on the scale of its predictor's sd."""
        step = 1e-4 * np.sqrt(variances)
        rise = self.density(eta + step)[2] - self.density(eta - step)[2]
        return np.divide(rise, 2 * step, out=np.zeros(len(step)), where=step > 0)

    def _objective(self, x: Floats) -> float:
        return float(
            self.density(self.predictor.at(x))[0].sum() - (x - self.prior.mean) @ self.prior.pull(x) / 2
        )

    def _curvature(self, jacobian: sparse.csr_array, weights: Floats) -> tuple[GMRF, Floats]:
        """Where the true one is not positive definite, negative weights change sign."""
        try:
            return self.gmrf(jacobian, weights), weights
        except np.linalg.LinAlgError:
            if not (weights < 0).any():
                raise
        return self.gmrf(jacobian, abs(weights)), abs(weights)

    def gmrf(self, jacobian: sparse.csr_array, weights: Floats) -> GMRF:
        precision, _, constraints, pins, _mean = self.prior
        held = sparse.csc_array(precision + pins.T @ pins) if pins.nnz else precision
        return GMRF(
            self.curvature.factorizer(self.curvature.matrix(held, jacobian, weights)), constraints, pins
        )


def expected(density: Callable[[Floats], Derivatives], mean: Floats, variance: Floats) -> Floats:
    """Shape (3, rows): the log density and its derivatives, averaged over normal predictors."""
    sd = np.sqrt(variance)
    return np.tensordot(WEIGHTS, [density(mean + node * sd) for node in NODES], 1)
