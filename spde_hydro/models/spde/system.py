"""The recorded gauges of a problem as one linear system: its likelihood, and the model given the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.replicated import Replicated, Years, square
from spde_hydro.models.spde.covariance import assemble, field_weights, slopes
from spde_hydro.models.spde.effects import GaugeEffects
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.problem import Problem

_REWEIGHTINGS = 100
_SETTLED = 2e-3
_STEP = 1e-20


class Conditioned(NamedTuple):
    model: Replicated
    effect_variances: Floats


@dataclass(frozen=True, eq=False)
class System:
    """Every gauge of `problem` has a value. It holds no factors, so it is cheap to send to a worker."""

    problem: Problem
    shifts: Shifts
    grams: Floats
    nugget: Floats

    @classmethod
    def of(cls, problem: Problem, geometry: Geometry) -> "System":
        rows = problem.recorded
        shifts = replace(geometry.shifts)
        return cls(problem.take(rows), shifts, square(geometry.grams, rows), square(geometry.nugget, rows))

    def likelihood(self, parameters: Values, gradient: bool) -> tuple[float, dict[str, float] | None]:
        """With heavy tails, a lower bound. The derivatives are by the parameters' logarithms."""
        weights = field_weights(parameters, self.shifts)
        years, lasting, log_jacobian = self._covariances(parameters, weights)
        effects = self.problem.effects(parameters)
        model, variances = self._weighted(effects, years, lasting)
        value = model.log_likelihood() + log_jacobian + effects.penalty(variances)
        if not gradient:
            return value, None
        by = model.gradient()
        found = slopes(parameters, weights, self.grams, self.nugget, self._multipliers, by.lasting, by.yearly)
        found |= effects.slopes(variances, by.lasting.diagonal())
        for name in parameters.keys() - found.keys():
            moved = self.problem.observed({**parameters, name: parameters[name] * (1 + 1j * _STEP)})  # type: ignore[dict-item]
            change = (
                np.vdot(by.y, moved.y) + np.vdot(by.design, moved.design) + np.vdot(by.noise, moved.noise)
            )
            found[name] = (change + moved.log_jacobian).imag / _STEP
        return value, found

    def condition(self, parameters: Values) -> Conditioned:
        """Heavy tails are a reweighting: each gauge's effect gets a variance of its own."""
        years, lasting, _ = self._covariances(parameters, field_weights(parameters, self.shifts))
        return self._weighted(self.problem.effects(parameters), years, lasting)

    def _weighted(self, effects: GaugeEffects, years: Years, lasting: Floats) -> Conditioned:
        variances = effects.scales
        model = Replicated(years, lasting + np.diag(variances), self.problem.ridge)
        for _ in range(_REWEIGHTINGS if effects.df else 0):
            mean, variance = model.site_effects(variances)
            old, variances = variances, effects.reweighted(mean**2 + variance)
            model = Replicated(years, lasting + np.diag(variances), self.problem.ridge)
            if abs(variances / old - 1).max() < _SETTLED:
                break
        return Conditioned(model, variances)

    @property
    def _multipliers(self) -> Floats:
        multiplier = self.problem.multiplier(self.problem.covariates)
        return multiplier[:, None] * multiplier

    def _covariances(self, parameters: Values, weights: Floats) -> tuple[Years, Floats, float]:
        fields = np.tensordot(weights[:, 0], self.grams, 1)
        lasting, yearly = assemble(parameters, fields, self.nugget, self._multipliers)
        y, design, noise, log_jacobian = self.problem.observed(parameters)
        y = np.where(np.isfinite(self.problem.values), y, np.nan)
        return Years(y, design, yearly, noise), lasting, log_jacobian
