"""Latent Gaussian models, fitted by nested Laplace approximations (Rue, Martino and Chopin, 2009)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.diagnostics import laplace_bias, too_few_knots
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.hyperparameters import LatentHyperparameters
from spde_hydro.engine.inputs import MatrixLike
from spde_hydro.engine.likelihoods.base import Likelihood, family_of, name_of
from spde_hydro.engine.mixture import LatentMixture
from spde_hydro.engine.observed import ObservedModel
from spde_hydro.engine.posterior import LatentPosterior
from spde_hydro.engine.stack import Stack
from spde_hydro.errors import ConvergenceWarning, InputError, check_choice, listed, warn
from spde_hydro.given import Normalising
from spde_hydro.inference.exploration import INTEGRATIONS
from spde_hydro.linalg.backends import BACKENDS, factorize
from spde_hydro.parallel import single_threaded_blas

_MOST_FOR_DESIGN = 10_000
"""With more latent variables, the default is to use the hyperparameters' mode alone."""


@dataclass(frozen=True, eq=False, repr=False)
class LatentModel(Normalising):
    """A predictor that is a sum of components, and a likelihood of the data given it.

    Args:
        components: The terms of the predictor, such as `FixedEffects` and `Field`, all on the same rows.
        likelihood: The distribution of the data given the predictor, such as `Gaussian()` or `Poisson()`.
        offset: A known term that is added to the predictor: one number, or one for each row.
        mean_of_exp: A sparse matrix W of weights. Observation i then has the predictor log Σ W_ik exp(η_k):
            the components' rows are points, which `Mesh.areal_quadrature` gives for polygons.

    Example:
        `LatentModel([FixedEffects({"intercept": 1}), Smooth(depth)], Poisson()).fit(counts).summary()`
    """

    components: Sequence[Effects | Component]
    likelihood: Likelihood
    _: KW_ONLY
    offset: ArrayLike = 0.0
    mean_of_exp: MatrixLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check()

    def _check(self) -> None:
        """Refuse a model whose parts do not fit together, by building its likelihood and its predictor."""
        family_of(self.likelihood)
        count = np.size(self.offset) if self.mean_of_exp is None else np.shape(self.mean_of_exp)[-1]
        Stack.of(self.components).model_predictor(self.offset, self.mean_of_exp, count)

    def __repr__(self) -> str:
        names = listed(Stack.of(self.components).components)
        return f"<LatentModel: {name_of(self.likelihood)}, with {names}>"

    def fit(
        self,
        y: ArrayLike,
        *,
        integration: str = "auto",
        backend: str = "auto",
        weights: ArrayLike | None = None,
    ) -> LatentPosterior:
        """Find the posterior.

        Args:
            y: A value for each row; NaN, or masked, in rows that are only to be predicted.
            integration: How to integrate over the hyperparameters: `ccd`, `grid`, or their `mode` alone.
                `auto` is `ccd` for up to 10,000 latent variables, and else `mode`.
            backend: The factorisation: `auto`, `qdldl`, `supernodal` or `cholmod`.
            weights: The factor of each row's log-likelihood: 2 counts a row twice.
        """
        check_choice("integration", integration, ("auto", *INTEGRATIONS))
        check_choice("the back end", backend, BACKENDS)
        observed = ObservedModel.of(self, y, weights, backend)
        if integration == "auto":
            integration = "ccd" if observed.used_size <= _MOST_FOR_DESIGN else "mode"
        with single_threaded_blas():
            hyperparameters = LatentHyperparameters.of(observed)
            separation_warning = hyperparameters.separation()
            modes = hyperparameters.find_modes(look_further=separation_warning is None)
            mixture = LatentMixture(hyperparameters.conditional, modes.explore(integration))
            if separation_warning is not None:
                warn(separation_warning, ConvergenceWarning)
            elif not mixture.has_modes:
                message = "Newton's method did not reach the mode: check the data, or give FixedEffects an sd"
                warn(message, ConvergenceWarning)
            else:
                at_mode = mixture.hyper.values()
                bias = laplace_bias(mixture.conditional, at_mode, modes.raised_sds())
                for warning in (bias, too_few_knots(mixture.conditional, at_mode)):
                    if warning is not None:
                        warn(warning)
        return LatentPosterior(mixture, modes)

    def prior_draws(self, count: int = 1, *, seed: int = 0) -> Floats:
        """Draw the predictor (count, rows) from its prior. The components' parameters must be numbers."""
        stack = Stack.of(self.components)
        if not all(unknown.is_fixed for unknown in stack.unknowns.values()):
            raise InputError("prior draws need numbers, not priors, for the components' parameters")
        values = {name: unknown.value() for name, unknown in stack.unknowns.items()}
        prior = stack.prior(values)
        if not prior.precision.diagonal().all():
            raise InputError(
                "a flat prior cannot be drawn from: give FixedEffects an sd, and use no free slope"
            )
        gmrf = GMRF(factorize(prior.precision + prior.pins.T @ prior.pins), prior.constraints, prior.pins)
        latent = prior.mean[:, None] + gmrf.draws(count, np.random.default_rng(seed))
        predictor = stack.model_predictor(self.offset, self.mean_of_exp, np.size(self.offset))
        return predictor.at_draws(latent, values)
