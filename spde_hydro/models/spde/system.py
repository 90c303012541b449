"""The recorded gauges of a problem as one linear system: its likelihood, and the model given the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.replicated import Replicated, Years, square
from spde_hydro.models.spde.covariance import assemble, field_weights, slopes
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.problem import Problem

_DEGREES_OF_FREEDOM = 3
_REWEIGHTINGS = 15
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
        """With Gaussian gauge effects; the derivatives are by the parameters' logarithms."""
        weights = field_weights(parameters, self.shifts)
        years, lasting, log_jacobian = self._covariances(parameters, weights)
        effect = parameters.get("gauge_sd", 0) ** 2
        model = Replicated(years, lasting + effect * np.eye(len(lasting)), self.problem.ridge)
        value = model.log_likelihood() + log_jacobian
        if not gradient:
            return value, None
        by = model.gradient()
        found = slopes(parameters, weights, self.grams, self.nugget, self._multipliers, by.lasting, by.yearly)
        found["gauge_sd"] = 2 * effect * by.lasting.trace()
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
        typical = parameters.get("gauge_sd", 0) ** 2
        variances = np.full(len(lasting), float(typical))
        model = Replicated(years, lasting + np.diag(variances), self.problem.ridge)
        for _ in range(_REWEIGHTINGS if typical and self.problem.heavy_tails else 0):
            mean, variance = model.site_effects(variances)
            # A Student-t effect whose variance is `typical`.
            variances = ((_DEGREES_OF_FREEDOM - 2) * typical + mean**2 + variance) / (_DEGREES_OF_FREEDOM + 1)
            model = Replicated(years, lasting + np.diag(variances), self.problem.ridge)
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
