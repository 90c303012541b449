"""A latent model with its data, to be solved at one set of hyperparameters after another."""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.unknowns import Unknown
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.latent.laplace import Laplace, Mode
from spde_hydro.inference.latent.likelihoods import Derivatives, Gaussian, Likelihood
from spde_hydro.inference.latent.predictor import Predictor
from spde_hydro.inference.latent.stack import Stack
from spde_hydro.linalg.backends import Factorizer


class Conditional:
    """It keeps the symbolic analyses, and starts each search at the last mode. One thread may use it."""

    def __init__(
        self,
        stack: Stack,
        predictor: Predictor,
        likelihood: Likelihood,
        y: Floats,
        own: dict[str, Unknown],
        backend: str,
    ) -> None:
        self.stack, self.predictor, self.likelihood, self.y = stack, predictor, likelihood, y
        self.unknowns = stack.unknowns | {f"likelihood.{name}": unknown for name, unknown in own.items()}
        self.factorizer = Factorizer(backend)
        self._own = list(own)
        self._prior_factorizers = {name: Factorizer(backend) for name in stack.components}
        self._last: tuple[Values, Laplace, Mode] | None = None

    def laplace(self, estimated: Values) -> Laplace:
        values = {name: unknown.value(estimated.get(name, np.nan)) for name, unknown in self.unknowns.items()}
        parameters, missing = {name: values[f"likelihood.{name}"] for name in self._own}, np.isnan(self.y)

        def density(eta: Floats) -> Derivatives:
            with np.errstate(all="ignore"):
                value, first, second = (
                    np.where(missing, 0, part)
                    for part in self.likelihood.log_density(self.y, eta, parameters)
                )
            return value, first, second

        quadratic = type(self.likelihood) is Gaussian and self.predictor.weights is None
        prior = self.stack.prior(values, self._prior_factorizers)
        return Laplace(*prior, self.stack.constraints, self.predictor, density, quadratic)

    def mode(self, estimated: Values) -> tuple[Laplace, Mode]:
        if self._last is None or self._last[0] != estimated:
            start = self._last[2].x if self._last and self._last[2].converged else np.zeros(self.stack.size)
            self._last, laplace = None, self.laplace(estimated)
            self._last = dict(estimated), laplace, laplace.mode(start, self.factorizer)
        return self._last[1:]

    def corrected(self, estimated: Values) -> tuple[Laplace, Mode]:
        laplace, mode = self.mode(estimated)
        if not laplace.quadratic:  # the correction may overwrite the mode's factor
            self._last = {"": np.nan}, laplace, mode
        return laplace, laplace.corrected(mode, self.factorizer)
