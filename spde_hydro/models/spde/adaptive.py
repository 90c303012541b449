"""The default model: the areal one, with what real river networks call for."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.fields.priors import LogNormal, PCRange, PCSigma
from spde_hydro.fields.shifts import NU_LIMITS
from spde_hydro.inference.hyper import INTEGRATIONS, Hyperparameter, Values
from spde_hydro.models.base import State
from spde_hydro.models.spde.adaptive_fit import AdaptiveFit
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.model import SpdeModel
from spde_hydro.models.spde.problem import Problem, Scales

_FEW_GAUGES = 12
"""Fewer cannot tell a field's smoothness."""
_MANY_GAUGES = 60
"""With more, the hyperparameters' uncertainty no longer shows in the predictions."""
_USUAL_NU = 0.5


@dataclass(frozen=True, kw_only=True)
class Adaptive(SpdeModel):
    """Estimates the fields' smoothness, their nuggets, each gauge's lasting effect and a power transform.

    Priors are scaled by the spread of the values and the size of the region, so any unit works.
    """

    name: ClassVar[str] = "adaptive"
    uses_covariates: ClassVar[bool] = True
    _integrations: ClassVar[tuple[str, ...]] = ("auto", *INTEGRATIONS)

    integration: str = "auto"
    """`auto` is `ccd` for up to 60 gauges, and `mode` for more."""
    transform: bool = True
    """A power transform, which also keeps runoff from being negative."""
    nugget: bool = True
    """Variation below the size of the mesh."""
    gauge_effect: bool = True
    """A lasting departure of each gauge from the map."""
    heavy_tails: bool = True
    """Student-t tails on that effect, so that a few gauges may be far off."""
    reconcile: bool = True
    """On a network, keep the map to the trusted gauges."""
    varying: str | None = None
    """The name of a covariate whose coefficient varies in space."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if dict(self.fixed).get("power", 1) > 1:
            raise InputError(f"power must be at most 1, not {dict(self.fixed)['power']:g}")

    def fit(self, gauges: Gauges) -> AdaptiveFit:
        """Estimate the parameters from the gauges, and warn of those that are suspect."""
        fit = super().fit(gauges)
        assert isinstance(fit, AdaptiveFit)
        table = fit.gauge_table().query("suspect").sort_values("effect", key=abs, ascending=False)
        if len(table):
            named = (f"{row.id} ({row.effect:+.3g} {gauges.unit})" for row in table.itertuples())
            warn(
                f"the map does not follow {len(table)} suspect gauge(s), which depart this far from it: "
                f"{listed(named, 30)}. Look for diversions, karst, or a wrong area or rating curve"
            )
        return fit

    def _restore(self, gauges: Gauges, state: State) -> AdaptiveFit:
        return AdaptiveFit(self, gauges, state)

    def _problem(self, gauges: Gauges, scales: Scales) -> Problem:
        names = [covariate.name for covariate in gauges.covariates]
        if self.varying is not None and self.varying not in names:
            raise InputError(
                f"the varying covariate {self.varying!r} is not among those given: {listed(names) or 'none'}"
            )
        varying = None if self.varying is None else names.index(self.varying)
        return replace(super()._problem(gauges, scales), varying=varying)

    def _integration(self, problem: Problem) -> str:
        if self.integration != "auto":
            return self.integration
        return "ccd" if len(problem.recorded) <= _MANY_GAUGES else "mode"

    def _parameters(self, problem: Problem, geometry: Geometry) -> tuple[list[Hyperparameter], Values]:
        spread, diameter = float(problem.scales.spread), geometry.grading.diameter
        free, held = self._powers(problem), dict[str, float]()
        few = len(problem.recorded) < _FEW_GAUGES
        if few:
            warn(f"fewer than {_FEW_GAUGES} gauges cannot tell the fields' smoothness: it is not estimated")

        def sd(name: str, start: float, bound: float = 1.0) -> None:
            free.append(
                Hyperparameter(name, PCSigma(bound * spread, 0.1), start * spread, 1e-3 * spread, 30 * spread)
            )

        def field(name: str, start: float, nugget: bool, smoothness: bool) -> None:
            sd(f"{name}_sd", start, 3.0)
            prior = PCRange(diameter / 20, 0.1)
            free.append(
                Hyperparameter(f"{name}_range", prior, diameter / 3, diameter / 2000, geometry.max_range)
            )
            if smoothness:
                free.append(Hyperparameter(f"{name}_nu", LogNormal(_USUAL_NU, 0.7), _USUAL_NU, *NU_LIMITS))
            else:
                held[f"{name}_nu"] = _USUAL_NU
            if nugget:
                sd(f"{name}_nugget", start / 8)

        known = np.isfinite(problem.values)
        repeated = known.sum(axis=1).max() > 1
        if self.climate or not repeated:
            field("climate", 1.0, self.nugget, not few)
        if problem.varying is not None:
            field("coefficient", 0.2, False, False)
        if self.gauge_effect:
            sd("gauge_sd", 0.15)
            free.append(Hyperparameter("gauge_area_factor", LogNormal(1.0, 0.4), 1.0, 0.2, 5.0))
        if self.gauge_effect and self.heavy_tails:
            free.append(Hyperparameter("gauge_df", LogNormal(4.0, 0.7), 4.0, 2.0, 50.0))
        if known.shape[1] > 1:
            sd("year_intercept_sd", 0.2)
        if repeated:
            field("year", 0.3, self.nugget, not few)
            sd("noise_sd", 0.05)
            free.append(Hyperparameter("noise_share", PCSigma(0.2, 0.1), 0.03, 1e-3, 2.0))
        else:
            warn("with one value a gauge, climate cannot be told from weather: one field stands for both")
            held["noise_sd"] = 1e-2 * spread
        return free, held

    def _powers(self, problem: Problem) -> list[Hyperparameter]:
        """Of the values, and of each covariate that is an amount, so that the two can be alike."""
        if not self.transform:
            return []
        if np.nanmin(problem.values) < 0:
            warn("some values are negative, so they are not transformed and predictions may be negative too")
            return []
        covariates = problem.covariates[problem.recorded]
        amounts = np.flatnonzero((covariates.min(axis=(0, 1)) >= 0) & (problem.scales.covariate_centres > 0))
        return [
            Hyperparameter("power", LogNormal(0.5, 1.0), 0.5, 0.1, 1.0),
            *(Hyperparameter(f"covariate_power_{k}", LogNormal(0.7, 1.0), 0.7, 0.05, 2.0) for k in amounts),
        ]
