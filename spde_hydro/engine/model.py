"""Latent Gaussian models, fitted by nested Laplace approximations (Rue, Martino and Chopin, 2009)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.diagnostics import laplace_bias, too_few_knots
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.likelihoods.base import Likelihood, family_of, name_of
from spde_hydro.engine.posterior import LatentPosterior
from spde_hydro.engine.search import Search
from spde_hydro.engine.stack import Stack
from spde_hydro.errors import ConvergenceWarning, InputError, check_choice, listed, warn
from spde_hydro.given import Normalising
from spde_hydro.inference.hyper import INTEGRATIONS
from spde_hydro.linalg.backends import BACKENDS, factorize
from spde_hydro.parallel import single_threaded_blas

_LARGE = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class LatentModel(Normalising):
    """A predictor that is a sum of components, and a likelihood of the data given it.

    Args:
        components: Such as `FixedEffects` and `Field`, all on the same rows.
        likelihood: Such as `Gaussian()` or `Poisson()`.
        offset: Added to the predictor: one number, or one for each row.
        mean_of_exp: A sparse matrix W of weights. Observation i then has the predictor log Σ W_ik exp(η_k):
            the components' rows are points, which `Mesh.areal_quadrature` gives for polygons.

    Example:
        `LatentModel([FixedEffects({"intercept": 1}), Smooth(depth)], Poisson()).fit(counts).summary()`
    """

    components: Sequence[Effects | Component]
    likelihood: Likelihood
    _: KW_ONLY
    offset: Any = 0.0
    mean_of_exp: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        family_of(self.likelihood)
        count = np.size(self.offset) if self.mean_of_exp is None else np.shape(self.mean_of_exp)[-1]
        Stack(self.components).predictor(None, self.offset, self.mean_of_exp, count)

    def __repr__(self) -> str:
        return f"<LatentModel: {name_of(self.likelihood)}, with {listed(Stack(self.components).components)}>"

    def fit(
        self, y: Any, *, integration: str = "auto", backend: str = "auto", weights: Any = None
    ) -> LatentPosterior:
        """Find the posterior.

        Args:
            y: A value for each row; NaN, or masked, in rows that are only to be predicted.
            integration: Over the hyperparameters: `ccd`, `grid`, or their `mode` alone. `auto` is `ccd` for
                up to 10,000 latent variables, and else `mode`.
            backend: The factorisation: `auto`, `qdldl`, `supernodal` or `cholmod`.
            weights: Of each row's log-likelihood: 2 counts a row twice.
        """
        check_choice("integration", integration, ("auto", *INTEGRATIONS))
        check_choice("the back end", backend, BACKENDS)
        conditional = LatentConditional(self, y, weights, backend)
        if integration == "auto":
            integration = "ccd" if conditional.stack.used_size <= _LARGE else "mode"
        with single_threaded_blas():
            search = Search(conditional)
            separated = search.separated()
            hyper = search.run(integration, look_further=not separated)
            posterior = LatentPosterior(conditional, hyper, search)
            if separated or not posterior._has_modes:
                message = "Newton's method did not reach the mode: check the data, or give FixedEffects an sd"
                warn(separated or message, ConvergenceWarning)
                return posterior
            at_mode = hyper.values()
            for doubt in (
                laplace_bias(conditional, at_mode, search.raised_sds()),
                too_few_knots(conditional, at_mode),
            ):
                if doubt is not None:
                    warn(doubt)
        return posterior

    def prior_draws(self, count: int = 1, *, seed: int = 0) -> Floats:
        """Of the predictor, shape (count, rows). The components' parameters must be numbers."""
        stack = Stack(self.components)
        if not all(unknown.is_fixed for unknown in stack.unknowns.values()):
            raise InputError("prior draws need numbers, not priors, for the components' parameters")
        values = {name: unknown.value() for name, unknown in stack.unknowns.items()}
        precision, _, constraints, pins, mean = stack.prior(values)
        if not precision.diagonal().all():
            raise InputError(
                "a flat prior cannot be drawn from: give FixedEffects an sd, and use no free slope"
            )
        gmrf = GMRF(factorize(precision + pins.T @ pins), constraints, pins)
        drawn = mean[:, None] + gmrf.draws(count, np.random.default_rng(seed))
        return stack.predictor(None, self.offset, self.mean_of_exp, np.size(self.offset)).each(drawn, values)
