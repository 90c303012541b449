"""A latent model's hyperparameters, as the package's one search for a mode takes them.

That search wants positive numbers. So a parameter such as a correlation is searched as a positive quantity
that stands for it. Here these quantities are called `searched`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.diagnostics import separation
from spde_hydro.engine.observed import ObservedModel
from spde_hydro.errors import ConvergenceWarning, InputError, warn
from spde_hydro.fields.unknowns import Unknown
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.inference.log_posterior import Hyperparameter, Values
from spde_hydro.inference.mode import HyperMode, find_mode
from spde_hydro.inference.second_mode import list_modes, merge_designs

_LOG_STEP = 1e-4
_SMALL_SIZE = 3000
"""With more latent variables, each value of the hyperparameters is too dear to try hundreds."""


@dataclass(frozen=True, eq=False)
class LatentHyperparameters:
    """The hyperparameters that a latent model estimates, with their likelihood.

    The optimiser works on positive numbers, called the searched quantities. Each is mapped to its parameter,
    such as a correlation between -1 and 1, by an increasing function.
    """

    conditional: LatentConditional
    unknowns: dict[str, Unknown]
    free: list[Hyperparameter]
    """The priors, starts and bounds of the searched quantities."""

    @classmethod
    def of(cls, observed: ObservedModel) -> "LatentHyperparameters":
        """Choose the parameters' starts, and set the model up for solving."""
        unknowns = observed.estimated
        free = [Hyperparameter(name, *unknown.search(name)) for name, unknown in unknowns.items()]
        start = {parameter.name: parameter.start for parameter in free}
        return cls(LatentConditional(observed, _to_parameters(unknowns, start)), unknowns, free)

    @property
    def start(self) -> Values:
        """The searched quantities at which the search starts."""
        return {parameter.name: parameter.start for parameter in self.free}

    @property
    def is_small(self) -> bool:
        """Whether the model is cheap enough to solve hundreds of times."""
        return self.conditional.observed.used_size <= _SMALL_SIZE

    def without(self, row: int, start: Values) -> "LatentHyperparameters":
        """The same parameters with one row of data fewer, to be searched from `start`."""
        return LatentHyperparameters(self.conditional.without(row), self.unknowns, self._starting_at(start))

    def to_parameters(self, searched: Values) -> Values:
        """Convert the searched quantities to the parameters that they stand for."""
        return _to_parameters(self.unknowns, searched)

    def table_to_parameters(self, searched: Floats) -> Floats:
        """Convert an array of searched quantities, which lie along its last axis, to the parameters."""
        columns = [unknown.value(searched[..., k]) for k, unknown in enumerate(self.unknowns.values())]
        return np.stack(columns, axis=-1) if columns else searched

    def likelihood(self, searched: Values, names: Sequence[str], is_step: bool = False) -> Evaluation:
        """Laplace's log marginal likelihood, and its derivatives by the logarithms of the `names` quantities.

        The derivatives are central differences. `is_step` is unused: the optimiser passes it to ask for an
        information matrix, which this likelihood does not have.
        """
        values = self.to_parameters(searched)
        value = self.conditional.solve(values).mode.log_likelihood
        if not names:
            return Evaluation(value)
        moves = []
        for name in names:
            below = self.to_parameters(searched | {name: searched[name] * np.exp(-_LOG_STEP)})
            above = self.to_parameters(searched | {name: searched[name] * np.exp(_LOG_STEP)})
            moves.append((below, above))
        return Evaluation(value, self.conditional.log_likelihood_changes(values, moves) / (2 * _LOG_STEP))

    def separation(self) -> str | None:
        """Solve the model at the starting values, and return a warning's text if the data are separated.

        Separated data drive a coefficient to infinity, so that the latent variables have no mode. Otherwise
        the result is None. A model whose precision cannot be factorised is refused.
        """
        start = self.to_parameters(self.start)
        try:
            has_mode = self.conditional.solve(start).mode.converged
        except np.linalg.LinAlgError:
            reason = separation(self.conditional, start)
            if reason is None:
                reason = "the posterior is not proper: check the data's scale, or give FixedEffects an sd"
            raise InputError(reason) from None
        return None if has_mode else separation(self.conditional, start)

    def find_modes(self, look_further: bool = True) -> "HyperparameterModes":
        """Find the mode of the hyperparameters' posterior.

        With `look_further`, a small model with a linear predictor is also searched for a second mode.
        """
        free = self._starting_at(self._start_with_likelier_signs())
        # The slopes need the latent variables' exact Hessian, which only a linear predictor gives.
        is_linear = self.conditional.predictor.is_linear
        mode = find_mode(self.likelihood, free, derivatives="slopes" if is_linear else "none")
        if look_further and free and is_linear and self.is_small and mode.converged:
            return HyperparameterModes(self, list_modes(mode))
        return HyperparameterModes(self, [mode])

    def _start_with_likelier_signs(self) -> Values:
        """The starting values, with the likelier sign for each multiplier of a `Shared` component.

        A `Shared` component enters further predictors times a multiplier, its `factor`. The multiplier's
        posterior has a mode for each sign, and the search stays on the side where it starts.

        The values are the positive quantities that the optimiser searches, not the parameters themselves. So
        a sign is flipped by `mirrored`, which gives the quantity that stands for the opposite multiplier.
        """

        def log_likelihood(searched: Values) -> float:
            return self.likelihood(searched, names=()).value  # no names, so no derivatives

        start = self.start
        for name in self.conditional.predictor.factors:
            if name in start:
                flipped = start | {name: self.unknowns[name].mirrored(start[name])}
                start = max(start, flipped, key=log_likelihood)
        return start

    def _starting_at(self, start: Values) -> list[Hyperparameter]:
        return [replace(parameter, start=start[parameter.name]) for parameter in self.free]


@dataclass(frozen=True, eq=False)
class HyperparameterModes:
    """The one or two modes of the hyperparameters' posterior, with the main one first.

    The `modes` are in the positive quantities that the optimiser searched. The methods convert their results
    to the parameters themselves.
    """

    hyperparameters: LatentHyperparameters
    modes: list[HyperMode]

    def explore(self, integration: str) -> HyperPosterior:
        """Place weighted integration points around the modes, by the rule that `integration` names.

        A second mode is warned of. The log marginal likelihood includes the constant density of any flat
        priors.
        """
        hyperparameters = self.hyperparameters
        searched = merge_designs([mode.explore(integration) for mode in self.modes])
        if len(self.modes) > 1:
            lesser = hyperparameters.to_parameters(self.modes[1].values)
            described = ", ".join(f"{name} = {value:.3g}" for name, value in lesser.items())
            warn(
                "the hyperparameters' posterior has two modes, and both are integrated over. The lesser has "
                f"{described}: see whether the priors mean to allow both",
                ConvergenceWarning,
            )
        to_parameters = hyperparameters.table_to_parameters
        flat_log_density = hyperparameters.conditional.flat_log_density
        return replace(
            searched,
            points=to_parameters(searched.points),
            lower=to_parameters(searched.lower),
            upper=to_parameters(searched.upper),
            draws=None if searched.draws is None else to_parameters(searched.draws),
            log_marginal_likelihood=searched.log_marginal_likelihood + flat_log_density,
        )

    def marginals(self) -> HyperMarginals:
        """Each parameter's marginal, for which the model is solved many more times."""
        searched = HyperMarginals.of_modes(self.modes, self.hyperparameters.is_small)
        return searched.transformed(self.hyperparameters.table_to_parameters)

    def raised_sds(self) -> Values:
        """The components' sd parameters, each moved one posterior standard deviation above the main mode.

        The move is made in θ, the logarithm of the searched quantity, and stops at the upper bound of θ.
        """
        mode = self.modes[0]
        unknowns = self.hyperparameters.unknowns
        raised = np.exp(np.minimum(mode.theta + np.sqrt(mode.covariance.diagonal()), mode.high))
        values = self.hyperparameters.to_parameters(dict(zip(unknowns, raised, strict=True)))
        return {name: value for name, value in values.items() if unknowns[name].is_sd}

    def without(self, row: int) -> LatentHyperparameters:
        """The hyperparameters with one row of data fewer, to be searched from the main mode."""
        return self.hyperparameters.without(row, self.modes[0].values)


def _to_parameters(unknowns: dict[str, Unknown], searched: Values) -> Values:
    """The parameters that the searched quantities stand for."""
    return {name: float(unknown.value(searched[name])) for name, unknown in unknowns.items()}
