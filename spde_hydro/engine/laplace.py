"""The Gaussian approximation of the latent variables x, at given hyperparameters.

The objective is the log-likelihood of the predictor η(x), less (x - mean)ᵀ Q (x - mean) / 2 for the prior.
A Newton step's decrement is its product with the gradient: twice what the step promises.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.curvature import Curvature
from spde_hydro.engine.gmrf import GMRF, LatentPrior
from spde_hydro.engine.likelihoods.base import normal_log_density
from spde_hydro.engine.predictor import Predictor, PredictorVariances

HERMITE_NODES, _UNSCALED_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
HERMITE_WEIGHTS = _UNSCALED_WEIGHTS / _UNSCALED_WEIGHTS.sum()
"""With the nodes, these average a function over a standard normal."""

NEWTON_STEPS = 200
_DECREMENT = 1e-13
_LARGE_DECREMENT = 1e-10
"""This is small enough where a factorisation is dear."""
_ROUNDING_DECREMENT = 1e-8
"""Below this, a decrement that has stopped falling is rounding."""
_STUCK_DECREMENT = 1e-4
"""When no step gains anything, the search has converged if the decrement is below this."""
_MEAN_DECREMENT = 1e-6
_SHORTEST_STEP = 1e-12
_ROUNDING = 1e-12
"""The objective's error, as a share of its size."""
_MOST_SOLVES = 40
_MEAN_STEPS = 30
_CURVATURE_ROUNDS = 4


class RowLogDensities(NamedTuple):
    """Each row's log-likelihood, and its first and second derivatives by η. An unobserved row has zeros."""

    value: Floats
    first_derivative: Floats
    second_derivative: Floats


class LatentMode(NamedTuple):
    """The Gaussian approximation: its centre x, and the `gmrf` with the precision Q + Jᵀ diag(weights) J."""

    x: Floats
    gmrf: GMRF
    jacobian: sparse.csr_array
    weights: Floats
    """Each observation's share of the precision: minus its second derivative."""
    log_likelihood: float
    """The log density of the data given the hyperparameters, with x integrated out."""
    converged: bool


class _LikelihoodTerms(NamedTuple):
    """The parts of the log-likelihood that move with the hyperparameters, while x and its covariance stay."""

    log_densities: Floats
    pull: Floats
    precision_entries: Floats
    prior_logdet: float


@dataclass(frozen=True, eq=False)
class Laplace:
    """The Laplace approximation of the latent variables x, at fixed hyperparameters.

    The objective is the log posterior of x: the sum of the rows' log `density` at the predictor η(x), plus
    the log of the Gaussian `prior`, whose precision is Q. If the objective is `quadratic` in x, one Newton
    step is exact. A step's Newton decrement is its dot product with the gradient, which is twice its
    predicted gain.
    """

    prior: LatentPrior
    predictor: Predictor
    density: Callable[[Floats], RowLogDensities]
    quadratic: bool
    curvature: Curvature

    def gmrf(self, jacobian: sparse.csr_array, weights: Floats) -> GMRF:
        """Factorise Q + Jᵀ diag(weights) J under the prior's constraints. This overwrites the last factor."""
        factor = self.curvature.factor(self.prior.pinned_precision, jacobian, weights)
        return GMRF(factor, self.prior.constraints, self.prior.pins)

    def start(self, guess: Floats) -> Floats:
        """A start for Newton's method: the penalised least-squares fit of x to a `guess` at the predictor.

        Zero is returned instead if its objective is higher, if the guess is zero, if the predictor is not
        linear, or if the problem is quadratic and so needs no good start.
        """
        zero = np.zeros(self.prior.precision.shape[0])
        if self.quadratic or not self.predictor.is_linear or not guess.any():
            return zero
        rows = self.predictor.rows
        weights = abs(self.density(guess).second_derivative)
        near_guess = self.gmrf(rows, weights).solve(rows.T @ (weights * (guess - self.predictor.offset)))
        return zero if self._objective(zero) > self._objective(near_guess) else near_guess

    def approach_mode(self, start: Floats, nearby: GMRF) -> Floats:
        """Move from `start` towards the mode without a new factorisation. The predictor must be linear.

        Each Newton step is solved roughly by conjugate gradients, with the factor of a `nearby` problem as
        the preconditioner. The steps end when the gradient is small, when the budget of solves is spent, when
        a row's log-likelihood is not concave, or when the objective falls.
        """
        x = start
        value = self._objective(x)
        solves_left = _MOST_SOLVES
        while solves_left > 0:
            _, first, second = self.density(self.predictor.at(x))
            if (second > 0).any():
                break
            gradient = self.predictor.rows.T @ first - self.prior.pull(x)
            step, solve_count = self._rough_step(gradient, -second, nearby, solves_left)
            if solve_count == 0:
                break
            solves_left -= solve_count
            reached = self._objective(x + step)
            if not reached >= value - _ROUNDING * abs(value):
                break
            x = x + step
            value = reached
        return x

    def _rough_step(
        self, gradient: Floats, weights: Floats, nearby: GMRF, most_solves: int
    ) -> tuple[Floats, int]:
        """Solve (Q + Aᵀ diag(weights) A) step = gradient roughly, by preconditioned conjugate gradients.

        A is the predictor's matrix, and the covariance of `nearby` is the preconditioner. Returns the step
        and the number of iterations, which is 0 if the gradient is small already. SciPy's `cg` would judge
        the residual by its Euclidean norm, which depends on the variables' units and does not vanish under
        constraints.
        """
        rows = self.predictor.rows
        step = np.zeros(len(gradient))
        residual = gradient
        direction = nearby.solve(residual)
        # The decrement is the residual's squared norm in the preconditioner's metric. The iterations cut it
        # to 3%, or to its square if that is less, but need not go far below `_LARGE_DECREMENT`.
        decrement = float(residual @ direction)
        if not decrement > _LARGE_DECREMENT / 10:
            return step, 0
        tolerance = max(decrement * min(0.03, decrement), _LARGE_DECREMENT / 30)
        count = 0
        while decrement > tolerance and count < most_solves:
            precision_times_direction = self.prior.precision @ direction + rows.T @ (
                weights * (rows @ direction)
            )
            length = decrement / (direction @ precision_times_direction)
            step += length * direction
            residual = residual - length * precision_times_direction
            preconditioned = nearby.solve(residual)
            decrement_left = float(residual @ preconditioned)
            direction = preconditioned + decrement_left / decrement * direction
            decrement = decrement_left
            count += 1
        return step, count

    def mode(self, start: Floats) -> LatentMode:
        """Find the mode by damped Newton steps. A predictor that is not linear adds its Gauss-Newton term."""
        x = start
        value = self._objective(start)
        last_decrement = np.inf
        converged = False
        for _ in range(NEWTON_STEPS):
            jacobian = self.predictor.jacobian(x)
            _, first, second = self.density(self.predictor.at(x))
            gmrf, weights = self._definite_gmrf(jacobian, -second)
            gradient = jacobian.T @ first - self.prior.pull(x)
            step = gmrf.solve(gradient)
            if self.quadratic:
                x = x + step
                value = self._objective(x)
                converged = True
                break

            decrement = gradient @ step
            if _is_negligible(decrement, last_decrement, gmrf):
                # With separated data the decrement vanishes too, but the predictor keeps running off.
                converged = abs(jacobian @ step).max() < 1e-3 * (1 + abs(jacobian @ x).max())
                break
            last_decrement = decrement
            moved = self._line_search(x, value, step, decrement)
            if moved is None:
                converged = decrement < _STUCK_DECREMENT
                break
            x, value = moved
        log_likelihood = value + (self.prior.logdet - gmrf.logdet()) / 2
        return LatentMode(x, gmrf, jacobian, weights, log_likelihood, bool(converged))

    def _line_search(
        self, x: Floats, value: float, step: Floats, decrement: float
    ) -> tuple[Floats, float] | None:
        """Halve a step until it gains enough by Armijo's rule. Returns the new x and objective, or None."""
        length = 1.0
        while length > _SHORTEST_STEP:
            moved = x + length * step
            reached = self._objective(moved)
            if reached >= value + 1e-4 * length * decrement - _ROUNDING * abs(value):
                return moved, reached
            length /= 2
        return None

    def corrected(self, mode: LatentMode) -> LatentMode:
        """Move the Gaussian's centre from the mode to the mean, by variational Bayes.

        The method is that of van Niekerk and Rue (2024). If the likelihood is not log-concave or the
        predictor is not linear, the Hessian at the mode misleads too. The expected Hessian then replaces it,
        and the mean and the Hessian are updated in turn for a few rounds.
        """
        if self.quadratic or not mode.converged:
            return mode
        if self.predictor.is_linear and not (mode.weights < 0).any():
            x, _ = self._variational_mean(mode, self.predictor.variances(mode.x, mode.gmrf))
            return mode._replace(x=x)
        for _ in range(_CURVATURE_ROUNDS):
            variances = self.predictor.variances(mode.x, mode.gmrf)
            x, expected_weights = self._variational_mean(mode, variances)
            jacobian = self.predictor.jacobian(x, variances.of_points)
            gmrf, weights = self._definite_gmrf(jacobian, expected_weights)
            mode = mode._replace(x=x, gmrf=gmrf, jacobian=jacobian, weights=weights)
        return mode

    def _variational_mean(self, mode: LatentMode, variances: PredictorVariances) -> tuple[Floats, Floats]:
        """Find the centre x at which the expected gradient of the objective is zero, for fixed `variances`.

        The expectation is over a Gaussian around x. The Newton steps start at the `mode` and reuse its
        factor. Returns x, and minus the expected second derivative of each row's log-likelihood.
        """
        x = mode.x
        expected = self._expected_density(x, variances)
        # With a nonlinear predictor, x also moves the variance of η, and that adds to the gradient.
        by_variance = (expected.second_derivative - expected.first_derivative) / 2
        through_variances = self.predictor.variance_slope(x, variances.of_points, mode.gmrf, by_variance)
        length = 1.0
        last_decrement = np.inf
        for k in range(_MEAN_STEPS):
            if k > 0:
                expected = self._expected_density(x, variances)
            through_means = self.predictor.jacobian(x, variances.of_points).T @ expected.first_derivative
            gradient = through_means + through_variances - self.prior.pull(x)
            step = mode.gmrf.solve(gradient)
            decrement = gradient @ step
            if not decrement > _MEAN_DECREMENT:
                break
            if decrement > last_decrement:
                length /= 2
            last_decrement = decrement
            # No step moves the typical row by more than about one sd.
            x = x + length * step / max(1, np.sqrt(decrement / len(expected.first_derivative)))
        return x, -expected.second_derivative

    def _expected_density(self, x: Floats, variances: PredictorVariances) -> RowLogDensities:
        """Each row's log density and its derivatives, averaged over a normal predictor."""
        mean = self.predictor.mean(x, variances)
        sd = np.sqrt(variances.of_eta)
        on_nodes = np.array([self.density(mean + node * sd) for node in HERMITE_NODES])
        return RowLogDensities(*np.tensordot(HERMITE_WEIGHTS, on_nodes, 1))

    def log_likelihood_changes(
        self, mode: LatentMode, moves: Iterable[tuple["Laplace", "Laplace"]]
    ) -> Floats | None:
        """The first-order change of the log marginal likelihood over each move (start, end).

        The two ends of a move are problems at hyperparameters near this one's, and neither is factorised. Let
        Σ be the covariance at this problem's `mode`, H the posterior precision and g the objective's
        gradient. The change is that of objective + log|Q| / 2 - tr(Σ H) / 2 + uᵀ g, with x and Σ held fixed.
        The last term allows for the mode's shift Σ g, which changes H through the likelihood's third
        derivatives.

        The trace needs Σ only on the sparsity pattern of H. Returns None if a move widens that pattern.
        """
        x = mode.x
        pattern = self.curvature.pattern
        covariances = mode.gmrf.entries(
            pattern.indices, np.repeat(np.arange(len(x)), np.diff(pattern.indptr))
        )
        u = self._gradient_weights(mode)
        rises = []
        for start, end in moves:
            before = start._likelihood_terms(x, u)
            if self.curvature.pattern is not pattern:
                return None
            after = end._likelihood_terms(x, u)
            if self.curvature.pattern is not pattern:
                return None
            of_data = (after.log_densities - before.log_densities).sum()
            of_prior = ((x - self.prior.mean) / 2 + u) @ (after.pull - before.pull)
            trace = covariances @ (after.precision_entries - before.precision_entries)
            rises.append(of_data - of_prior + (after.prior_logdet - before.prior_logdet - trace) / 2)
        return np.array(rises)

    def _gradient_weights(self, mode: LatentMode) -> Floats:
        """The vector u such that -log|H| / 2 changes by uᵀ g when a small gradient g shifts the mode.

        H is the posterior precision and Σ its inverse. Then u = Σ Aᵀ (l‴ v / 2), with the predictor's matrix
        A, the third derivatives l‴ of the rows' log-likelihoods, and the variances v of the rows' predictors.
        """
        if self.quadratic:
            return np.zeros_like(mode.x)
        is_observed = mode.weights != 0
        variances = np.zeros(len(mode.weights))
        variances[is_observed] = mode.gmrf.variances(mode.jacobian[is_observed])
        third = self.third_derivatives(self.predictor.at(mode.x), variances)
        return mode.gmrf.solve(mode.jacobian.T @ (third * variances / 2))

    def _likelihood_terms(self, x: Floats, u: Floats) -> _LikelihoodTerms:
        """Evaluate the terms of the log marginal likelihood at x, the mode of a nearby problem.

        The vector u turns the objective's gradient g into the correction uᵀ g for the shift of the mode. The
        likelihood's part of that correction is added to the rows' log densities.
        """
        value, first, second = self.density(self.predictor.at(x))
        precision = self.curvature.matrix(self.prior.precision, self.predictor.rows, -second)
        log_densities = value + first * (self.predictor.rows @ u)
        return _LikelihoodTerms(log_densities, self.prior.pull(x), precision.data, self.prior.logdet)

    def third_derivatives(self, eta: Floats, variances: Floats) -> Floats:
        """The third derivative of each row's log-likelihood, differenced over a small part of its sd."""
        step = 1e-4 * np.sqrt(variances)
        rise = self.density(eta + step).second_derivative - self.density(eta - step).second_derivative
        return np.divide(rise, 2 * step, out=np.zeros(len(step)), where=step > 0)

    def _objective(self, x: Floats) -> float:
        log_likelihood = self.density(self.predictor.at(x)).value.sum()
        return float(log_likelihood - (x - self.prior.mean) @ self.prior.pull(x) / 2)

    def _definite_gmrf(self, jacobian: sparse.csr_array, weights: Floats) -> tuple[GMRF, Floats]:
        """Factorise Q + Jᵀ diag(weights) J. If that is indefinite, use the weights' absolute values.

        Returns the GMRF, and the weights that were used.
        """
        try:
            return self.gmrf(jacobian, weights), weights
        except np.linalg.LinAlgError:
            if not (weights < 0).any():
                raise
        return self.gmrf(jacobian, abs(weights)), abs(weights)


def gaussian_posterior(
    prior: LatentPrior, rows: sparse.csr_array, y: Floats, variances: Floats, curvature: Curvature
) -> LatentMode:
    """The exact posterior of x and the marginal likelihood, for y ~ N(rows @ x, diag(variances))."""

    def density(eta: Floats) -> RowLogDensities:
        return RowLogDensities(*normal_log_density(y - eta, variances))

    laplace = Laplace(prior, Predictor(rows), density, quadratic=True, curvature=curvature)
    return laplace.mode(prior.mean)


def _is_negligible(decrement: float, last_decrement: float, gmrf: GMRF) -> bool:
    """Whether the Newton decrement, which is twice a step's predicted gain, is small enough to stop.

    The tolerance is looser if the `gmrf` is expensive to factorise. A small decrement that has hardly fallen
    since the last step is rounding error, and counts as negligible too.
    """
    tolerance = _LARGE_DECREMENT if gmrf.is_large else _DECREMENT
    has_stalled = 0.9 * last_decrement < decrement < _ROUNDING_DECREMENT
    return decrement < tolerance or has_stalled
