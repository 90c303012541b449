"""What the SPDE models share: their mesh, and the way from gauges to a fit."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges, typical_variance
from spde_hydro.errors import InputError, check_choice, check_positive, listed
from spde_hydro.inference.hyper import INTEGRATIONS, HyperPosterior, Values, infer
from spde_hydro.mesh.grading import Grading
from spde_hydro.models.base import Model
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.prior.covariates import Screen
from spde_hydro.models.spde.prior.prior import Prior
from spde_hydro.models.spde.prior.term import Quantity, Term
from spde_hydro.models.spde.prior.trend import Scales, Trend
from spde_hydro.models.spde.solvers.choice import SOLVERS, likelihood, prepare
from spde_hydro.models.spde.solvers.posterior import Problem, Records
from spde_hydro.models.spde.space import Domain
from spde_hydro.models.spde.state import SpdeState

_LONGEST_RANGE = 10
"""In diameters of the region."""


@dataclass(frozen=True, kw_only=True)
class SpdeModel(Model[SpdeFit]):
    """Runoff is a climate field that all years share, plus a field drawn anew each year.

    Args:
        climate: Whether the years share a field, and not only their mean.
        fixed: Parameters to hold, by their names and in their units in `fit.parameters()`.
        integration: Over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: Divides every edge of the mesh.
    """

    climate: bool = True
    fixed: Mapping[str, float] | tuple[tuple[str, float], ...] = ()
    integration: str = "ccd"
    solver: str = "auto"
    max_edge_km: float | None = None
    refinement: float = 1.0

    schema = SpdeState
    _areal: ClassVar[bool] = True
    _sharing: ClassVar[bool] = False
    _integrations: ClassVar[tuple[str, ...]] = INTEGRATIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fixed", tuple(sorted(dict(self.fixed).items())))
        check_positive(max_edge_km=self.max_edge_km, refinement=self.refinement, **dict(self.fixed))
        check_choice("integration", self.integration, self._integrations)
        check_choice("solver", self.solver, SOLVERS)

    @abstractmethod
    def terms(self, gauges: Gauges, domain: Domain, trend: Trend) -> list[Term]:
        """All that the settings allow."""

    @abstractmethod
    def _reduced(self, gauges: Gauges, prior: Prior) -> tuple[set[str], Values]:
        """For what these gauges cannot tell: parameters to drop with their terms, and others to hold."""

    def _integration(self, gauges: Gauges) -> str:
        return self.integration

    def _rivals(self, prior: Prior, mode: Values) -> list[Values]:
        """Starts, for some of the parameters, from which another mode may be reached."""
        return []

    def _domain(self, gauges: Gauges) -> Domain:
        def build() -> Domain:
            polygons, max_edge = gauges.catchments.polygons, self.max_edge_km and 1000 * self.max_edge_km
            grading = Grading.around(polygons, max_edge, self.refinement, None)
            return Domain(polygons, grading, self._areal, _LONGEST_RANGE * grading.diameter)

        return gauges.catchments.memo(("spde", self._areal, self.max_edge_km, self.refinement), build)

    def _problem(self, gauges: Gauges, scales: Scales, screen: Screen) -> Problem:
        domain = self._domain(gauges)
        trend = Trend([covariate.name for covariate in gauges.covariates], scales, screen)
        prior = Prior(tuple(self.terms(gauges, domain, trend)), trend, self._sharing)
        records = Records(gauges.values, gauges.known_variances, gauges.covariate_values)
        return Problem(prior, domain, records, typical_variance(records.variances), not gauges.return_period)

    def prepare(self, gauges: Gauges) -> None:
        prepare(self.solver, self._domain(gauges))

    def pose(self, gauges: Gauges) -> tuple[Problem, list[Quantity], Values]:
        """The problem, the parameters to estimate, and the values of the others."""
        if np.nanmin(gauges.values) == np.nanmax(gauges.values):
            raise InputError(f"every value is {np.nanmax(gauges.values):g}, so there is nothing to map")
        problem = self._problem(gauges, Scales.of(gauges), Screen.of(gauges))
        dropped, held = self._reduced(gauges, problem.prior)
        prior = problem.prior.only({p.name for p in problem.prior.parameters} - dropped)
        named = {p.name: p for p in prior.parameters if p.name not in dropped}
        held = {
            name: held.get(name, p.start) for name, p in named.items() if name in held or p.lower == p.upper
        }
        for name, value in dict(self.fixed).items():
            if name not in named:
                raise InputError(f"cannot fix {name!r}: this model and data have {listed(named, 30)}")
            held[name], longest = value * named[name].factor, named[name].upper
            if named[name].unit == "km" and held[name] > longest:
                raise InputError(f"{name} must be at most {longest / 1000:.0f} km here, not {value:g}")
        # Lasting terms first: their part of the Hessian then needs none of the years' work.
        free = sorted(
            (p for p in named.values() if p.name not in held), key=lambda p: p.name not in prior.lasting
        )
        return replace(problem, prior=prior), free, held

    def learn(self, gauges: Gauges, lean: bool = False) -> SpdeState:
        problem, free, held = self.pose(gauges)
        (function, derivatives), integration = likelihood(self.solver, problem), self._integration(gauges)

        def explore(integration: str, curvature: bool, rivals: bool) -> HyperPosterior:
            return infer(
                lambda values, *more: function(values | held, *more),
                free,
                integration=integration,
                derivatives=derivatives,
                curvature=curvature,
                rivals=lambda mode: self._rivals(problem.prior, mode) if rivals else [],
            )

        if twice := integration != "mode" and any(p.name == "power" for p in free):
            # The design's points must share one scale to be mixed.
            mode = explore("mode", False, True).values()
            held["power"] = mode.pop("power")
            free = [replace(p, start=mode[p.name]) for p in free if p.name in mode]
        return SpdeState.of(problem.prior.trend, held, explore(integration, not lean, not twice))

    def restore(self, gauges: Gauges, state: SpdeState) -> SpdeFit:
        problem = self._problem(gauges, state.scales, state.screen)
        problem = replace(problem, prior=problem.prior.only(state.design.points[0]))
        return SpdeFit(self, gauges, state, problem, self.solver, getattr(self, "reconcile", False))
