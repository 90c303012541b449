"""A latent model with its data, to be solved at one set of hyperparameters after another."""

from collections import deque
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.coefficients import flat_log_density
from spde_hydro.engine.curvature import Curvature
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.laplace import Laplace, LatentMode, RowLogDensities
from spde_hydro.engine.likelihoods.base import Family, Parameters
from spde_hydro.engine.observed import ObservedModel
from spde_hydro.engine.stack import Stack
from spde_hydro.errors import InputError
from spde_hydro.inference.log_posterior import Values

_MOST_KNOWN_MODES = 100
_MOST_KNOWN_NUMBERS = 5_000_000


class LatentSolution(NamedTuple):
    """The problem at one set of hyperparameters, and its mode."""

    laplace: Laplace
    mode: LatentMode


class _CurrentFactor(NamedTuple):
    """The one factor that is not overwritten yet, and the rows' weights in it."""

    gmrf: GMRF
    weights: Floats
    estimated: Values | None = None
    solution: LatentSolution | None = None
    """The parameters and their solution, if the factor came from a search for the mode."""


class _KnownMode(NamedTuple):
    """A mode from which a search may start, and its parameters in the order of their names."""

    parameters: Floats
    x: Floats


class LatentConditional:
    """It finds the posterior of the latent variables, given values of the hyperparameters.

    An argument `estimated` holds the values of the hyperparameters that are not fixed. The object keeps the
    last Cholesky factor and overwrites it in place, and starts each search at the nearest mode that it has
    found before. So a `GMRF` that it returns is valid only until it solves again, and only one thread may use
    it.

    Attributes:
        stack: The components, in coordinates in which the coefficients are well conditioned.
        predictor: The predictor of the model's rows, in those coordinates.
        flat_log_density: The log density of the flat priors, which the log-likelihood takes as zero.
    """

    def __init__(self, observed: ObservedModel, estimated: Values) -> None:
        """Refuse a model whose prior is not proper at the `estimated` values, and whiten its coefficients."""
        self.observed = observed
        self._fixed = {
            name: unknown.value() for name, unknown in observed.unknowns.items() if unknown.is_fixed
        }
        values = self.values(estimated)
        _check_priors(observed.stack, values)
        design = observed.predictor.jacobian(np.zeros(observed.stack.size))
        self.stack = observed.stack.whitened(design[~np.isnan(observed.y)], values)
        self.predictor = self.stack.model_predictor(
            observed.model.offset, observed.model.mean_of_exp, observed.predictor.rows.shape[0]
        )
        self.flat_log_density = _flat_log_density(observed, design, values)

        self._curvature = Curvature(observed.backend)
        self._current: _CurrentFactor | None = None
        most_known = min(_MOST_KNOWN_NUMBERS // self.stack.size, _MOST_KNOWN_MODES)
        self._known: deque[_KnownMode] = deque(maxlen=max(most_known, 1))

    @property
    def family(self) -> Family:
        return self.observed.family

    def without(self, row: int) -> "LatentConditional":
        """Copy this object, with the same priors and coordinates but with one data row unobserved.

        The copy shares the storage of the Cholesky factor and will overwrite it, so this object forgets its
        factor.
        """
        self._current = None
        rest = copy(self)
        rest.observed = self.observed.without(row)
        rest._known = copy(self._known)
        return rest

    def values(self, estimated: Values) -> Values:
        """The values of all the parameters, with those that are fixed."""
        return self._fixed | estimated

    def likelihood_parameters(self, estimated: Values) -> Parameters:
        """The likelihood's parameters, by the names that it knows."""
        values = self.values(estimated)
        return {name: values[f"likelihood.{name}"] for name in self.observed.likelihood_names}

    def density(self, eta: Floats, parameters: Parameters) -> RowLogDensities:
        """Each row's log density and its derivatives, times its weight. An unobserved row has zeros."""
        weights = self.observed.weights
        with np.errstate(all="ignore"):
            derivatives = self.family.log_density(self.observed.y, eta, parameters)
            value, first, second = (np.where(weights > 0, weights * part, 0) for part in derivatives)
        return RowLogDensities(value, first, second)

    def laplace(self, estimated: Values) -> Laplace:
        """Set up the Laplace approximation at these values of the hyperparameters, without solving it."""
        values = self.values(estimated)
        parameters = self.likelihood_parameters(estimated)
        return Laplace(
            prior=self.stack.prior(values),
            predictor=self.predictor.given(values),
            density=lambda eta: self.density(eta, parameters),
            quadratic=self.family._is_quadratic and self.predictor.is_linear,
            curvature=self._curvature,
        )

    def solve(self, estimated: Values) -> LatentSolution:
        """Find the latent variables' mode at these hyperparameters. The last solution is cached.

        Newton's method starts from the mode of the nearest earlier hyperparameters. If there is none, or that
        search fails, it starts from a guess that is made from the data.
        """
        last_gmrf = None
        if self._current is not None:
            if self._current.solution is not None and self._current.estimated == estimated:
                return self._current.solution
            last_gmrf = self._current.gmrf
        self._current = None

        laplace = self.laplace(estimated)
        parameters = np.array([estimated[name] for name in sorted(estimated)])
        mode = None
        if self._known:
            with suppress(np.linalg.LinAlgError):
                mode = laplace.mode(self._warm_start(laplace, parameters, last_gmrf))
        if mode is None or not mode.converged:
            mode = laplace.mode(laplace.start(self.observed.guess))
        if mode.converged:
            self._known.append(_KnownMode(parameters, mode.x))
        solution = LatentSolution(laplace, mode)
        self._current = _CurrentFactor(mode.gmrf, mode.weights, dict(estimated), solution)
        return solution

    def _warm_start(self, laplace: Laplace, parameters: Floats, nearby: GMRF | None) -> Floats:
        """Start Newton's method at the stored mode whose hyperparameters are nearest to `parameters`.

        For a quadratic problem one step is exact from anywhere, so the latest mode will do. Where a
        factorisation is expensive, the start is first moved towards the new mode, with `nearby`, the last
        solution's factor, as a preconditioner.
        """
        if laplace.quadratic:
            return self._known[-1].x
        known = np.array([mode.parameters for mode in self._known])
        relative_gaps = (known - parameters) / (abs(known) + abs(parameters) + 1e-300)
        nearest = int((relative_gaps**2).sum(axis=1).argmin())
        start = self._known[nearest].x
        if nearby is None or not nearby.is_large or not self.predictor.is_linear:
            return start
        return laplace.approach_mode(start, nearby)

    def corrected(self, estimated: Values) -> LatentMode:
        """The latent variables' Gaussian approximation at these hyperparameters, centred on their mean.

        Laplace's approximation is centred on the mode, and a variational correction moves it to the mean.
        """
        laplace, mode = self.solve(estimated)
        corrected = laplace.corrected(mode)
        if corrected.gmrf is not mode.gmrf:  # the mode's factor is overwritten
            self._current = None
        return corrected

    def gmrf(self, estimated: Values, jacobian: sparse.csr_array, weights: Floats) -> GMRF:
        """Rebuild the Gaussian of an earlier solution, whose precision is Q + Jᵀ diag(weights) J.

        Q is the prior's precision at the `estimated` values, and J is the `jacobian`. If the current factor
        was made with this very array of `weights`, it is reused.
        """
        if self._current is None or self._current.weights is not weights:
            self._current = None  # in case the factorisation overwrites the old factor and then fails
            self._current = _CurrentFactor(self.laplace(estimated).gmrf(jacobian, weights), weights)
        return self._current.gmrf

    def log_likelihood_changes(self, estimated: Values, moves: list[tuple[Values, Values]]) -> Floats:
        """The first-order change of the log marginal likelihood over each of some small `moves`.

        A move is a pair (start, end) of hyperparameter values, both near the `estimated` values.
        """
        while True:
            laplace, mode = self.solve(estimated)
            rises = laplace.log_likelihood_changes(
                mode, ((self.laplace(start), self.laplace(end)) for start, end in moves)
            )
            if rises is not None:
                return rises
            # A move has added entries to the precision's sparsity pattern: factorise again, and retry.
            self._current = None


def _check_priors(stack: Stack, values: Values) -> None:
    """Refuse a component whose prior cannot be factorised at these values."""
    for part in stack.parts:
        try:
            part.prior(values)
        except np.linalg.LinAlgError:
            raise InputError(
                f"the precision of {part.name} is not positive definite: constrain each flat direction"
            ) from None


def _flat_log_density(observed: ObservedModel, design: sparse.csr_array, values: Values) -> float:
    """The joint log prior density of the coefficients that have a flat prior, which is a constant.

    `design` maps all the latent variables to the rows, and `values` holds all the hyperparameters.
    """
    stack = observed.stack
    precisions = np.concatenate([part.prior(values).precision.diagonal() for part in stack.parts])
    places = stack.coefficient_places
    flat = places[precisions[places] == 0]
    row_sizes = observed.family._row_sizes(observed.weights)
    return flat_log_density(design[:, flat], row_sizes, stack.constraints[:, flat], observed.spread)
