"""What the SPDE models share: their mesh, and the way from gauges to a fit."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from spde_hydro.catchments.gauges import Gauges, typical_variance
from spde_hydro.errors import InputError, check_choice, check_positive, listed, warn
from spde_hydro.inference.exploration import INTEGRATIONS
from spde_hydro.inference.log_posterior import Values
from spde_hydro.mesh.grading import Grading
from spde_hydro.models.base import Model
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.lands import Part, find_lands, split
from spde_hydro.models.spde.learning import LearningPlan, learn_land
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.screen import Screen
from spde_hydro.models.spde.prior.term import Quantity, Term
from spde_hydro.models.spde.prior.trend import Scales, Trend
from spde_hydro.models.spde.solvers import choice
from spde_hydro.models.spde.solvers.posterior import Problem, Records
from spde_hydro.models.spde.solvers.tiled import Land
from spde_hydro.models.spde.space import Domain, Regions
from spde_hydro.models.spde.state import SpdeState
from spde_hydro.models.tiling import Tiling

_LONGEST_RANGE = 10
"""In diameters of the region."""
_PLAIN_TILE_GAUGES = 150
_PLAIN_GIVEN_GAUGES = 600
"""A fit that was stored without its tiles gets large ones, which keep close to the exact solver."""


class Reduction(NamedTuple):
    """For what some gauges cannot tell: parameters that are `dropped` with their terms, and others `held`."""

    dropped: set[str]
    held: Values


class Posed(NamedTuple):
    """A problem, the parameters to estimate, and the values of the others."""

    problem: Problem
    free: list[Quantity]
    held: Values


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
        check_choice("solver", self.solver, choice.SOLVERS)

    @abstractmethod
    def terms(self, gauges: Gauges, domain: Domain, trend: Trend) -> list[Term]:
        """The model's terms, before any are dropped for lack of data."""

    @abstractmethod
    def _reduced(self, gauges: Gauges, prior: RunoffPrior) -> Reduction:
        """The parameters that these gauges cannot tell, or that the settings turn off."""

    def _integration(self, gauge_count: int, year_count: int, lasting_count: int) -> str:
        """How to integrate over the parameters, given so many gauges, years and free lasting parameters."""
        return self.integration

    @property
    def _is_local(self) -> bool:
        """Whether the parameters may vary from place to place."""
        return False

    @property
    def _reconciles(self) -> bool:
        """Whether a network's map is kept to the trusted gauges."""
        return False

    def domain(self, gauges: Gauges) -> Domain:
        """The mesh under the gauges, which is kept with their catchments."""

        def build() -> Domain:
            polygons = gauges.catchments.polygons
            max_edge = None if self.max_edge_km is None else 1000 * self.max_edge_km
            grading = Grading.around(polygons, max_edge, self.refinement, None)
            return Domain(Regions.of(polygons), grading, self._areal, _LONGEST_RANGE * grading.diameter)

        return gauges.catchments.memo(("spde", self._areal, self.max_edge_km, self.refinement), build)

    def _problem(self, gauges: Gauges, scales: Scales, screen: Screen) -> Problem:
        domain = self.domain(gauges)
        trend = Trend([covariate.name for covariate in gauges.covariates], scales, screen)
        prior = RunoffPrior(tuple(self.terms(gauges, domain, trend)), trend, self._sharing)
        records = Records(gauges.values, gauges.known_variances, gauges.covariate_values)
        new_variance = typical_variance(records.variances)
        return Problem(prior, domain, records, new_variance, pinned=gauges.return_period is None)

    def prepare(self, gauges: Gauges) -> None:
        for part in self._parts(gauges):
            choice.prepare(self.solver, self.domain(part.gauges))

    def _parts(self, gauges: Gauges) -> list[Part]:
        """The gauges of each land."""
        if self._is_local:
            return split(gauges, find_lands(gauges))
        return [Part.whole(gauges)]

    def pose(self, gauges: Gauges) -> Posed:
        """Set up the model for the gauges of one land, and decide which parameters are estimated."""
        if np.nanmin(gauges.values) == np.nanmax(gauges.values):
            raise InputError(f"every value is {np.nanmax(gauges.values):g}, so there is nothing to map")
        problem = self._problem(gauges, Scales.of(gauges), Screen.of(gauges))
        reduction = self._reduced(gauges, problem.prior)
        kept = {parameter.name for parameter in problem.prior.parameters} - reduction.dropped
        prior = problem.prior.only(kept)
        parameters = {parameter.name: parameter for parameter in prior.parameters if parameter.name in kept}

        held = {}
        for name, parameter in parameters.items():
            if name in reduction.held:
                held[name] = reduction.held[name]
            elif parameter.lower == parameter.upper:
                held[name] = parameter.start
        held |= self._fixed_values(parameters)

        free = [parameter for name, parameter in parameters.items() if name not in held]
        # Lasting terms first: their part of the Hessian then needs none of the years' work.
        free.sort(key=lambda parameter: parameter.name not in prior.lasting)
        return Posed(replace(problem, prior=prior), free, held)

    def _fixed_values(self, parameters: Mapping[str, Quantity]) -> Values:
        """The setting `fixed` in the model's units. It may name only these parameters."""
        values = {}
        for name, value in dict(self.fixed).items():
            if name not in parameters:
                raise InputError(f"cannot fix {name!r}: this model and data have {listed(parameters, 30)}")
            parameter = parameters[name]
            values[name] = value * parameter.factor
            if parameter.unit == "km" and values[name] > parameter.upper:
                raise InputError(
                    f"{name} must be at most {parameter.upper / 1000:.0f} km here, not {value:g}"
                )
        return values

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> SpdeState:
        if not self._is_local and len(find_lands(gauges)) > 1:
            warn(
                "the gauges lie in regions far apart, and these settings give them one set of parameters: "
                "map each alone, or use the default method and solver"
            )
        parts = self._parts(gauges)
        states = [self._learn_part(part, predictions_only) for part in parts]
        if len(states) == 1:
            return states[0]
        largest = int(np.argmax([len(part.gauges.recorded) for part in parts]))
        return replace(
            states[largest],
            lands=tuple(states),
            log_marginal_likelihood=sum(state.log_marginal_likelihood for state in states),
            converged=all(state.converged for state in states),
        )

    def _learn_part(self, part: Part, predictions_only: bool) -> SpdeState:
        """Estimate the parameters of one land."""
        problem, free, held = self.pose(part.gauges)
        problem = replace(problem, projection=part.projection, distorted_crs=part.distorted_crs)
        lasting_count = sum(parameter.name in problem.prior.lasting for parameter in free)
        year_count = int(part.gauges.known.sum(axis=1).max())
        plan = LearningPlan(
            problem=problem,
            free=free,
            held=held,
            solver=self.solver,
            integration=self._integration(len(problem.recorded), year_count, lasting_count),
            may_vary=self._is_local,
            predictions_only=predictions_only,
        )
        plane_centre = np.array(part.projection.centre or ())
        return replace(learn_land(plan), anchors=part.anchors, plane_centre=plane_centre)

    def restore(self, gauges: Gauges, state: SpdeState) -> SpdeFit:
        states = [state]
        parts = [Part.whole(gauges)]
        if self._is_local:
            if len(state.lands):
                states = list(state.lands)
            parts = split(gauges, [land.anchors for land in states], [land.plane_centre for land in states])
        with_values = [k for k, part in enumerate(parts) if len(part.gauges.recorded)]
        lands = tuple(self._land(gauges, parts[k], states[k]) for k in with_values)
        land_states = tuple(states[k] for k in with_values)
        return SpdeFit(self, gauges, state, lands, land_states, self.solver, self._reconciles)

    def _land(self, gauges: Gauges, part: Part, state: SpdeState) -> Land:
        """One land at its parameters: in its stored tiles, in new ones if it needs them, or whole."""
        design = state.design
        problem = self._problem(part.gauges, state.scales, state.screen)
        problem = replace(problem, prior=problem.prior.only(design.points[0]), projection=part.projection)
        sites = np.searchsorted(gauges.recorded, part.rows[problem.recorded])
        tiling = state.tiling
        if tiling is not None and self.solver != "observation":
            problem = replace(problem, distorted_crs=part.distorted_crs)
            return Land(problem, design, state.tile_designs, tiling, choice.GIVEN_GAUGES, sites, part.anchors)
        if choice.is_too_large(self.solver, problem):
            tiling = Tiling.of(problem.places, _PLAIN_TILE_GAUGES, choice.BAND)
            return Land(problem, design, {}, tiling, _PLAIN_GIVEN_GAUGES, sites, part.anchors)
        return Land(problem, design, {}, Tiling(), len(sites), sites, part.anchors)
