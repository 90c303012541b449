"""The Gaussian approximation of the latent variables, at given hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.inference.latent.gmrf import GMRF
from spde_hydro.inference.latent.likelihoods import Derivatives
from spde_hydro.inference.latent.predictor import Predictor
from spde_hydro.linalg.backends import Factorizer

NODES, _RAW = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = _RAW / _RAW.sum()
NEWTON_STEPS = 200
_DECREMENT = 1e-13
_CORRECTIONS = 30


class Mode(NamedTuple):
    x: Floats
    gmrf: GMRF
    weights: Floats
    """Each observation's share of the precision: minus its second derivative."""
    log_likelihood: float
    """Of the hyperparameters."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Laplace:
    """`density` gives zeros for a row that is not observed. If `quadratic`, one Newton step is exact."""

    precision: sparse.csc_array
    logdet: float
    constraints: sparse.csr_array
    predictor: Predictor
    density: Callable[[Floats], Derivatives]
    quadratic: bool

    def mode(self, start: Floats, factorizer: Factorizer) -> Mode:
        """Damped Newton steps. A predictor that is not linear adds only its Gauss-Newton term."""
        x, value, last = start, self._objective(start), np.inf
        for _ in range(NEWTON_STEPS):
            jacobian, (_, first, second) = self.predictor.jacobian(x), self.density(self.predictor.at(x))
            gmrf, weights = self._curvature(jacobian, -second, factorizer)
            gradient = jacobian.T @ first - self.precision @ x
            step = gmrf.solve(gradient)
            decrement = gradient @ step
            if self.quadratic:
                x = x + step
                value = self._objective(x)
            # Below 1e-8, a decrement that has stopped falling is rounding.
            if converged := self.quadratic or decrement < _DECREMENT or 0.9 * last < decrement < 1e-8:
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
        return Mode(x, gmrf, weights, value + (self.logdet - gmrf.logdet()) / 2, bool(converged))

    def corrected(self, mode: Mode, factorizer: Factorizer) -> Mode:
        """From the mode to the mean, by variational Bayes (van Niekerk and Rue, 2024).

        The mean moves until the expected gradient is zero. Where the likelihood is not log-concave or the
        predictor not linear, the curvature at the mode misleads, and its expectation replaces it.
        """
        if self.quadratic or not mode.converged:
            return mode
        x, gmrf, weights = mode.x, mode.gmrf, mode.weights
        misleads = (weights < 0).any() or self.predictor.weights is not None
        for _ in range(4 if misleads else 1):
            inner, variance = self.predictor.spread(x, gmrf)
            expected = self.expected(self.predictor.mean(x, inner, variance), variance)
            bend = self.predictor.variance_slope(x, inner, gmrf, (expected[2] - expected[1]) / 2)
            size, last = 1.0, np.inf
            for _ in range(_CORRECTIONS):
                _, first, second = self.expected(self.predictor.mean(x, inner, variance), variance)
                gradient = self.predictor.jacobian(x, inner).T @ first + bend - self.precision @ x
                step = gmrf.solve(gradient)
                if not (decrement := gradient @ step) > 1e-6:
                    break
                size, last = size / 2 if decrement > last else size, decrement
                x = x + size * step / max(1, np.sqrt(decrement / len(first)))
            if misleads:
                gmrf, weights = self._curvature(self.predictor.jacobian(x, inner), -second, factorizer)
        return mode._replace(x=x, gmrf=gmrf, weights=weights)

    def expected(self, mean: Floats, variance: Floats) -> Floats:
        """Shape (3, rows): the log density and its derivatives, averaged over normal predictors."""
        sd = np.sqrt(variance)
        return np.tensordot(WEIGHTS, [self.density(mean + node * sd) for node in NODES], 1)

    def _objective(self, x: Floats) -> float:
        return float(self.density(self.predictor.at(x))[0].sum() - x @ (self.precision @ x) / 2)

    def _curvature(
        self, jacobian: sparse.csr_array, weights: Floats, factorizer: Factorizer
    ) -> tuple[GMRF, Floats]:
        """Where the true one is not positive definite, negative weights change sign."""
        try:
            return self.gmrf(jacobian, weights, factorizer), weights
        except np.linalg.LinAlgError:
            if not (weights < 0).any():
                raise
        return self.gmrf(jacobian, abs(weights), factorizer), abs(weights)

    def gmrf(self, jacobian: sparse.csr_array, weights: Floats, factorizer: Factorizer) -> GMRF:
        weighted = sparse.csr_array(
            (jacobian.data * np.repeat(weights, np.diff(jacobian.indptr)), jacobian.indices, jacobian.indptr),
            jacobian.shape,
        )
        return GMRF(factorizer(self.precision + jacobian.T @ weighted), self.constraints)
