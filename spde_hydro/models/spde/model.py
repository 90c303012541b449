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
    """What is not estimated: parameters that are `dropped` with their terms, and others `held` at a value."""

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
        integration: How to integrate over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: The number by which the length of every edge of the mesh is divided.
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
    def _reduction(self, gauges: Gauges, prior: RunoffPrior) -> Reduction:
        """The parameters to drop or hold: those that are turned off, or that the gauges cannot estimate."""

    def _integration(self, gauge_count: int, year_count: int, lasting_count: int) -> str:
        """How to integrate over the hyperparameters: as set, unless a subclass chooses by these counts."""
        return self.integration

    @property
    def _varies_locally(self) -> bool:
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
            grading = Grading.around(polygons, max_edge, self.refinement, extension=None)
            return Domain(Regions.of(polygons), grading, self._areal, _LONGEST_RANGE * grading.diameter)

        return gauges.catchments.memo(("spde", self._areal, self.max_edge_km, self.refinement), build)

    def _problem(self, gauges: Gauges, scales: Scales, screen: Screen) -> Problem:
        """Put together the mesh, the prior with all its terms, and the records.

        `scales` are the data's centres and spreads, and `screen` is a preliminary regression on the
        covariates. A gauge's own polygon gets its very record (`pinned`), unless the values are for a return
        period.
        """
        domain = self.domain(gauges)
        trend = Trend([covariate.name for covariate in gauges.covariates], scales, screen)
        prior = RunoffPrior(tuple(self.terms(gauges, domain, trend)), trend, self._sharing)
        records = Records(gauges.values, gauges.known_variances, gauges.covariate_values)
        new_variance = typical_variance(records.variances)
        return Problem(prior, domain, records, new_variance, pinned=gauges.return_period is None)

    def prepare(self, gauges: Gauges) -> None:
        """Compute the meshes and matrices that depend on the catchments alone, before folds share them."""
        for part in self._split_into_lands(gauges):
            choice.prepare(self.solver, self.domain(part.gauges))

    def _split_into_lands(self, gauges: Gauges) -> list[Part]:
        """Split the gauges into groups far apart ("lands"), if parameters may vary with the place."""
        if self._varies_locally:
            return split(gauges, find_lands(gauges))
        return [Part.whole(gauges)]

    def pose(self, gauges: Gauges) -> Posed:
        """Set up the model for gauges that are mapped together, and decide which parameters are estimated."""
        if np.nanmin(gauges.values) == np.nanmax(gauges.values):
            raise InputError(f"every value is {np.nanmax(gauges.values):g}, so there is nothing to map")
        problem = self._problem(gauges, Scales.of(gauges), Screen.of(gauges))
        reduction = self._reduction(gauges, problem.prior)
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
        # The terms that all years share come first: their part of the Hessian then reuses the years' factors.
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
        """Estimate the hyperparameters, separately for each group of gauges that lies far from the others.

        With several such groups ("lands"), the result is the state of the largest, which holds all the states
        in `lands`.
        """
        if not self._varies_locally and len(find_lands(gauges)) > 1:
            warn(
                "the gauges lie in regions far apart, and these settings give them one set of parameters: "
                "map each alone, or use the default method and solver"
            )
        parts = self._split_into_lands(gauges)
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
        """Estimate the parameters of one group of gauges, and note in the state where that group lies."""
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
            may_vary=self._varies_locally,
            predictions_only=predictions_only,
        )
        plane_centre = np.array(part.projection.centre or ())
        return replace(learn_land(plan), anchors=part.anchors, plane_centre=plane_centre)

    def restore(self, gauges: Gauges, state: SpdeState) -> SpdeFit:
        """Build the fit from estimated parameters.

        The gauges are split into the same groups far apart ("lands") as when the `state` was estimated. A
        group in which no gauge has a value, as may happen in a fold, is left out.
        """
        states = [state]
        parts = [Part.whole(gauges)]
        if self._varies_locally:
            if len(state.lands):
                states = list(state.lands)
            parts = split(gauges, [land.anchors for land in states], [land.plane_centre for land in states])
        with_values = [k for k, part in enumerate(parts) if len(part.gauges.recorded)]
        lands = tuple(self._restore_land(gauges, parts[k], states[k]) for k in with_values)
        land_states = tuple(states[k] for k in with_values)
        return SpdeFit(self, gauges, state, lands, land_states, self.solver, self._reconciles)

    def _restore_land(self, gauges: Gauges, part: Part, state: SpdeState) -> Land:
        """Set up one group of gauges, the `part`, at the parameters in its `state`.

        It gets the tiles that are stored in the state. Without those it gets new tiles if it is too large for
        one system, and otherwise a single tile.
        """
        design = state.design
        problem = self._problem(part.gauges, state.scales, state.screen)
        problem = replace(problem, prior=problem.prior.only(design.points[0]), projection=part.projection)
        sites = np.searchsorted(gauges.recorded, part.rows[problem.recorded])
        tiling = state.tiling
        if tiling is not None and self.solver != "observation":
            problem = replace(problem, distorted_crs=part.distorted_crs)
            return Land(
                problem,
                design,
                designs=state.tile_designs,
                tiling=tiling,
                given=choice.GIVEN_GAUGES,
                sites=sites,
                anchors=part.anchors,
            )
        if choice.is_too_large(self.solver, problem):
            tiling = Tiling.of(problem.places, _PLAIN_TILE_GAUGES, choice.BAND)
            return Land(
                problem,
                design,
                designs={},
                tiling=tiling,
                given=_PLAIN_GIVEN_GAUGES,
                sites=sites,
                anchors=part.anchors,
            )
        return Land(
            problem, design, designs={}, tiling=Tiling(), given=len(sites), sites=sites, anchors=part.anchors
        )
