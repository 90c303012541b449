"""A latent model's hyperparameters, as the package's one search for a mode takes them.

That search wants positive numbers. So a parameter such as a correlation is searched as a positive quantity
that stands for it. Here these are called `searched`, and the parameters themselves `actual`.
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
from spde_hydro.inference.second_mode import merged, modes_of

_LOG_STEP = 1e-4
_SMALL_SIZE = 3000
"""With more latent variables, each value of the hyperparameters is too dear to try hundreds."""


@dataclass(frozen=True, eq=False)
class LatentHyperparameters:
    """The parameters that a latent model estimates, with their likelihood."""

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
        return cls(LatentConditional(observed, _actual(unknowns, start)), unknowns, free)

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

    def actual(self, searched: Values) -> Values:
        """The parameters that these searched quantities stand for."""
        return _actual(self.unknowns, searched)

    def actual_table(self, searched: Floats) -> Floats:
        """The parameters for an array that has the searched quantities along its last axis."""
        columns = [unknown.value(searched[..., k]) for k, unknown in enumerate(self.unknowns.values())]
        return np.stack(columns, axis=-1) if columns else searched

    def likelihood(self, searched: Values, names: Sequence[str], is_step: bool = False) -> Evaluation:
        """Laplace's log-likelihood, and its slopes by the logarithms of the quantities with these `names`."""
        actual = self.actual(searched)
        value = self.conditional.solve(actual).mode.log_likelihood
        if not names:
            return Evaluation(value)
        moves = []
        for name in names:
            below = self.actual(searched | {name: searched[name] * np.exp(-_LOG_STEP)})
            above = self.actual(searched | {name: searched[name] * np.exp(_LOG_STEP)})
            moves.append((below, above))
        return Evaluation(value, self.conditional.changes(actual, moves) / (2 * _LOG_STEP))

    def separation(self) -> str | None:
        """The words for a warning, if the latent variables have no mode because the data are separated.

        A model that cannot be factorised at the start is refused.
        """
        start = self.actual(self.start)
        try:
            has_mode = self.conditional.solve(start).mode.converged
        except np.linalg.LinAlgError:
            reason = separation(self.conditional, start)
            if reason is None:
                reason = "the posterior is not proper: check the data's scale, or give FixedEffects an sd"
            raise InputError(reason) from None
        return None if has_mode else separation(self.conditional, start)

    def find_modes(self, look_further: bool = True) -> "HyperparameterModes":
        """Search for the posterior's mode. With `look_further`, a small model is searched for a second."""
        free = self._starting_at(self._start_with_likelier_signs())
        # Where the predictor is not linear, the curvature is not the one by which the mode moves.
        is_linear = self.conditional.predictor.is_linear
        mode = find_mode(self.likelihood, free, derivatives="slopes" if is_linear else "none")
        if look_further and free and is_linear and self.is_small and mode.converged:
            return HyperparameterModes(self, modes_of(mode))
        return HyperparameterModes(self, [mode])

    def _start_with_likelier_signs(self) -> Values:
        """The start, with each shared factor given its likelier sign, since it has a mode for each."""
        start = self.start
        for name in self.conditional.predictor.factors:
            if name in start:
                mirrored = start | {name: self.unknowns[name].mirrored(start[name])}
                start = max(start, mirrored, key=lambda searched: self.likelihood(searched, ()).value)
        return start

    def _starting_at(self, start: Values) -> list[Hyperparameter]:
        return [replace(parameter, start=start[parameter.name]) for parameter in self.free]


@dataclass(frozen=True, eq=False)
class HyperparameterModes:
    """The one or two modes that a search found, with the main one first. Its results are actual values."""

    hyperparameters: LatentHyperparameters
    modes: list[HyperMode]

    def explore(self, integration: str) -> HyperPosterior:
        """Place weighted points around the modes, by the rule that `integration` names."""
        hyperparameters = self.hyperparameters
        searched = merged([mode.explore(integration) for mode in self.modes])
        if len(self.modes) > 1:
            lesser = hyperparameters.actual(self.modes[1].values)
            described = ", ".join(f"{name} = {value:.3g}" for name, value in lesser.items())
            warn(
                "the hyperparameters' posterior has two modes, and both are integrated over. The lesser has "
                f"{described}: see whether the priors mean to allow both",
                ConvergenceWarning,
            )
        actual = hyperparameters.actual_table
        flat_log_density = hyperparameters.conditional.flat_log_density
        return replace(
            searched,
            points=actual(searched.points),
            lower=actual(searched.lower),
            upper=actual(searched.upper),
            draws=None if searched.draws is None else actual(searched.draws),
            log_marginal_likelihood=searched.log_marginal_likelihood + flat_log_density,
        )

    def marginals(self) -> HyperMarginals:
        """Each parameter's marginal, for which the model is solved many more times."""
        searched = HyperMarginals.of_modes(self.modes, self.hyperparameters.is_small)
        return searched.transformed(self.hyperparameters.actual_table)

    def raised_sds(self) -> Values:
        """The value of each component's sd, when it is one of its own posterior sds above the main mode."""
        mode = self.modes[0]
        unknowns = self.hyperparameters.unknowns
        raised = np.exp(np.minimum(mode.theta + np.sqrt(mode.covariance.diagonal()), mode.high))
        actual = self.hyperparameters.actual(dict(zip(unknowns, raised, strict=True)))
        return {name: value for name, value in actual.items() if unknowns[name].is_sd}

    def without(self, row: int) -> LatentHyperparameters:
        """The hyperparameters with one row of data fewer, to be searched from the main mode."""
        return self.hyperparameters.without(row, self.modes[0].values)


def _actual(unknowns: dict[str, Unknown], searched: Values) -> Values:
    """The parameters that the searched quantities stand for."""
    return {name: float(unknown.value(searched[name])) for name, unknown in unknowns.items()}
