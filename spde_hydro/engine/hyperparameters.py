"""The search for a latent model's hyperparameters, each as the positive quantity that stands for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.errors import ConvergenceWarning, InputError, warn
from spde_hydro.inference.hyper import (
    Evaluation,
    HyperMode,
    Hyperparameter,
    HyperPosterior,
    Values,
    find_mode,
)
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.inference.second_mode import merged, modes_of

_STEP = 1e-4
_SMALL = 3000
"""With more latent variables, each value of the hyperparameters is too dear to try hundreds."""


class Search:
    def __init__(self, conditional: LatentConditional, start: Values | None = None) -> None:
        """The conditional must not be prepared yet, unless a `start` is given."""
        self.conditional = conditional
        self.unknowns = {
            name: unknown for name, unknown in conditional.unknowns.items() if not unknown.is_fixed
        }
        self.free = [Hyperparameter(name, *unknown.search(name)) for name, unknown in self.unknowns.items()]
        self.start = {parameter.name: parameter.start for parameter in self.free} if start is None else start
        self.modes: list[HyperMode] = []
        """After `run`: the main one first."""
        if start is None:
            conditional.prepare(self.values(self.start))

    def values(self, estimated: Values) -> Values:
        return {name: float(unknown.value(estimated[name])) for name, unknown in self.unknowns.items()}

    def likelihood(self, estimated: Values, names: Sequence[str], _: bool = False) -> Evaluation:
        here = self.values(estimated)
        value = self.conditional.mode(here)[1].log_likelihood
        if not names:
            return Evaluation(value)
        moves = []
        for name in names:
            below = self.values(estimated | {name: estimated[name] * np.exp(-_STEP)})
            above = self.values(estimated | {name: estimated[name] * np.exp(_STEP)})
            moves.append((below, above))
        return Evaluation(value, self.conditional.changes(here, moves) / (2 * _STEP))

    def separated(self) -> str | None:
        """A message, if that is why there is no mode at the start."""
        start = self.values(self.start)
        try:
            return None if self.conditional.mode(start)[1].converged else self.conditional.separated(start)
        except np.linalg.LinAlgError:
            raise InputError(
                self.conditional.separated(start)
                or "the posterior is not proper: check the data's scale, or give FixedEffects an sd"
            ) from None

    def run(self, integration: str, look_further: bool = True) -> HyperPosterior:
        """In the parameters' own values. With `look_further`, a small model is searched for two modes."""
        for name in self.conditional.predictor.factors:  # a shared factor has a mode for each sign
            if name in self.start:
                starts = self.start, self.start | {name: self.unknowns[name].mirrored(self.start[name])}
                self.start = max(starts, key=lambda start: self.likelihood(start, ()).value)
        free = [replace(parameter, start=self.start[parameter.name]) for parameter in self.free]
        # Where the predictor is not linear, the curvature is not the one by which the mode moves.
        is_linear = self.conditional.predictor.weights is None
        self.modes = [find_mode(self.likelihood, free, derivatives="slopes" if is_linear else "none")]
        if look_further and free and is_linear and self._is_small and self.modes[0].converged:
            self.modes = modes_of(self.modes[0])

        hyper = merged([mode.explore(integration) for mode in self.modes])
        if len(self.modes) > 1:
            warn(
                "the hyperparameters' posterior has two modes, and both are integrated over. The lesser has "
                f"{self._described(self.modes[1])}: see whether the priors mean to allow both",
                ConvergenceWarning,
            )
        return replace(
            hyper,
            points=self._actual(hyper.points),
            lower=self._actual(hyper.lower),
            upper=self._actual(hyper.upper),
            draws=None if hyper.draws is None else self._actual(hyper.draws),
            log_marginal_likelihood=hyper.log_marginal_likelihood + self.conditional.flat_log_density,
        )

    def marginals(self) -> HyperMarginals:
        """After `run`, in the parameters' own values."""
        return HyperMarginals.of_modes(self.modes, self._is_small).transformed(self._actual)

    def raised_sds(self) -> Values:
        """After `run`: each component's sd, when it is one of its own sds above the mode."""
        mode = self.modes[0]
        raised = np.exp(np.minimum(mode.theta + np.sqrt(mode.covariance.diagonal()), mode.high))
        values = self.values(dict(zip(self.unknowns, raised, strict=True)))
        return {name: value for name, value in values.items() if self.unknowns[name].is_sd}

    @property
    def _is_small(self) -> bool:
        return self.conditional.stack.used_size <= _SMALL

    def _described(self, mode: HyperMode) -> str:
        return ", ".join(f"{name} = {value:.3g}" for name, value in self.values(mode.values).items())

    def _actual(self, table: Floats) -> Floats:
        """From what is estimated to the parameters, which are along the last axis."""
        columns = [unknown.value(table[..., k]) for k, unknown in enumerate(self.unknowns.values())]
        return np.stack(columns, axis=-1) if columns else table
