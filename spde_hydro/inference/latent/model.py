"""Latent Gaussian models, fitted by nested Laplace approximations (Rue, Martino and Chopin, 2009)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import ConvergenceWarning, InputError, check_choice, warn
from spde_hydro.fields.unknowns import Unknown, checked
from spde_hydro.inference.hyper import INTEGRATIONS, Evaluation, Hyperparameter, Values, infer
from spde_hydro.inference.latent.components import Component
from spde_hydro.inference.latent.conditional import Conditional
from spde_hydro.inference.latent.gmrf import GMRF
from spde_hydro.inference.latent.likelihoods import Likelihood
from spde_hydro.inference.latent.posterior import LatentPosterior
from spde_hydro.inference.latent.stack import Stack
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import BACKENDS, factorize
from spde_hydro.parallel import single_threaded_blas

_LARGE = 10_000
_REACH = 1e4
"""How far from its prior's median a hyperparameter is looked for."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """The predictor is the sum of the `components` and the `offset`, and the data follow the `likelihood`.

    With `mean_of_exp`, a sparse matrix W of weights, observation i has the predictor log Σ W_ik exp(η_k):
    the components' rows are then points, and `Mesh.areal_quadrature` gives them for polygons.
    """

    components: Sequence[Component]
    likelihood: Likelihood
    _: KW_ONLY
    offset: Any = 0.0
    mean_of_exp: Any = None

    def __post_init__(self) -> None:
        self._stack.predictor(None, self.offset, self.mean_of_exp)

    @cached_property
    def _stack(self) -> Stack:
        return Stack(tuple(self.components))

    def fit(self, y: Any, *, integration: str = "auto", backend: str = "auto") -> LatentPosterior:
        """`y` is NaN in rows that are only to be predicted.

        `integration` over the hyperparameters is `ccd`, `grid` or `mode`; `auto` is `ccd` for up to 10,000
        latent variables, and else `mode`. The `backend` is `qdldl`, `cholmod` or `auto`.
        """
        check_choice("integration", integration, ("auto", *INTEGRATIONS))
        check_choice("the back end", backend, BACKENDS)
        if integration == "auto":
            integration = "ccd" if self._stack.size <= _LARGE else "mode"
        conditional = self._given(y, backend)
        free = [
            Hyperparameter(name, u.prior, u.prior.median, u.prior.median / _REACH, u.prior.median * _REACH)
            for name, u in conditional.unknowns.items()
            if not u.is_fixed
        ]

        def likelihood(values: Values, *_: Any) -> Evaluation:
            return Evaluation(conditional.mode(values)[1].log_likelihood)

        with single_threaded_blas():
            try:
                conditional.mode({p.name: p.start for p in free})
            except np.linalg.LinAlgError:
                raise InputError(
                    "the posterior is not proper: look for fixed effects that are collinear or that no row "
                    "observes, or constraints that repeat; or give FixedEffects an sd"
                ) from None
            posterior = LatentPosterior(
                conditional, infer(likelihood, free, integration=integration, analytic=False)
            )
            if not all(point.converged for point in posterior._points):
                message = "Newton's method did not reach the mode: check the data, or give FixedEffects an sd"
                warn(message, ConvergenceWarning)
        return posterior

    def prior_draws(self, count: int = 1, *, seed: int = 0) -> Floats:
        """Of the predictor, shape (count, rows). The components' parameters must be numbers."""
        stack = self._stack
        if not all(unknown.is_fixed for unknown in stack.unknowns.values()):
            raise InputError("prior draws need numbers, not priors, for the components' parameters")
        precision = stack.prior({name: unknown.value() for name, unknown in stack.unknowns.items()}).precision
        if not precision.diagonal().all():
            raise InputError("a flat prior cannot be drawn from: give FixedEffects an sd")
        drawn = GMRF(factorize(precision), stack.constraints).draws(count, np.random.default_rng(seed))
        return stack.predictor(None, self.offset, self.mean_of_exp).each(drawn)

    def _given(self, y: Any, backend: str = "auto") -> Conditional:
        predictor = self._stack.predictor(None, self.offset, self.mean_of_exp)
        values = np.array(y, dtype=float)
        rows = (predictor.rows if predictor.weights is None else predictor.weights).shape[0]
        if values.shape != (rows,) or np.isinf(values).any() or np.isnan(values).all():
            raise InputError(f"y must be a finite value or NaN for each of the {rows} rows, and not all NaN")
        own = checked(
            {name: Unknown(setting) for name, setting in self.likelihood.parameters(values).items()}
        )
        return Conditional(self._stack, predictor, self.likelihood, values, own, backend)
