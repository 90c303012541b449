"""The model of the daily shapes, √(flow / mean flow), and the estimation of its parameters.

A land is a region whose gauges share one map projection and one set of parameters. A land with many gauges is
cut into tiles, which are kriged separately.
"""

from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.daily.kriging import ShapeKriging
from spde_hydro.models.daily.likelihood import fit_parameters
from spde_hydro.models.daily.terms import attributes_of, shape_terms
from spde_hydro.models.daily.tiles import ShapeTiles
from spde_hydro.models.spde.adaptive import Adaptive
from spde_hydro.models.spde.lands import Part, find_lands, split
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.screen import Screen
from spde_hydro.models.spde.prior.trend import Scales, Trend
from spde_hydro.models.spde.solvers import choice
from spde_hydro.models.spde.solvers.posterior import Design, Problem, Records
from spde_hydro.models.spde.solvers.tiled import Land
from spde_hydro.models.tiling import Tiling, places

_ONE_SYSTEM_GAUGES = 300
"""More are cut into tiles, since each day with gaps costs a system of its own."""
_SEARCHES = 2
"""The first finds the gauges that have days of their own, and the second is not misled by them."""


@dataclass(frozen=True, eq=False)
class LandState:
    """The shape parameters of one land (a separately fitted region), with its location and its tiles."""

    names: tuple[str, ...]
    values: Floats
    knots: Floats
    """The quantiles of its gauges' attributes."""
    anchors: Floats
    plane_centre: Floats
    tiling: Tiling

    @property
    def point(self) -> Values:
        """The parameters by name."""
        return dict(zip(map(str, self.names), self.values.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class ShapeState:
    """All that is estimated of the shapes."""

    lands: tuple[LandState, ...]
    means: Floats
    """Each gauge's mean specific discharge over the whole period. It is NaN for one that never flows."""
    excess: Floats
    """The variance of each gauge's shape beyond a usual gauge's."""

    @property
    def rows(self) -> Ints:
        """The gauges that have a shape."""
        return np.flatnonzero(np.isfinite(self.means))


def learn_shapes(hydrographs: Hydrographs, gauges: Gauges) -> ShapeState:
    """Estimate the model of the daily shapes, √(flow / mean flow).

    `gauges` are the hydrographs' catchments, with their covariates. They are split into lands, which are
    regions with their own parameters. Each round fits those parameters, and then re-estimates each gauge's
    mean flow and excess noise variance.
    """
    means = row_means(hydrographs.specific)
    means[means == 0] = np.nan
    if np.isfinite(means).sum() < 2:
        raise InputError("fewer than two gauges ever flow, so there is nothing to krige")
    flowing = _with_means(gauges, means)
    lands = [_initial_land_state(part) for part in split(flowing, find_lands(flowing))]
    state = ShapeState(tuple(lands), means, np.zeros(len(means)))
    for _ in range(_SEARCHES):
        unfitted = shape_tiles(hydrographs, gauges, state).lands
        state = replace(state, lands=tuple(map(_with_fitted_parameters, state.lands, unfitted)))
        state = _with_adjusted_gauges(state, shape_tiles(hydrographs, gauges, state))
    return state


def _with_adjusted_gauges(state: ShapeState, tiles: ShapeTiles) -> ShapeState:
    """The state with each gauge's mean flow and excess noise variance fitted to its leave-one-out errors."""
    adjustments = tiles.of_gauges(ShapeKriging.gauge_adjustments, "Weighing the records")
    means = state.means.copy()
    # A shape is √(flow / mean), so multiplying it by a factor divides the mean by the factor's square.
    means[state.rows] /= adjustments.factors**2
    excess = np.zeros(len(means))
    excess[state.rows] = adjustments.excess
    return replace(state, means=means, excess=excess)


def shape_tiles(hydrographs: Hydrographs, gauges: Gauges, state: ShapeState) -> ShapeTiles:
    """Turn the records into shapes, √(flow / mean flow), and set up their kriging at this `state`.

    The gauges are split into the state's lands, which are separately fitted regions. Each land gets its own
    kriging problem, its parameters, and its division into tiles.
    """
    anchors = [land.anchors for land in state.lands]
    centres = [land.plane_centre for land in state.lands]
    shapes = np.sqrt(hydrographs.specific / state.means[:, None])
    parts = split(_with_means(gauges, state.means), anchors, centres)
    lands = []
    for part, land in zip(parts, state.lands, strict=True):
        problem = _problem(part, land.knots, shapes[part.rows], state.excess[part.rows])
        sites = np.searchsorted(state.rows, part.rows[problem.recorded])
        gauges_per_tile = choice.GIVEN_GAUGES if len(land.tiling.leaves) > 1 else len(sites)
        design = Design(points=[land.point], weights=np.ones(1))
        lands.append(
            Land(
                problem,
                design,
                designs={},
                tiling=land.tiling,
                given=gauges_per_tile,
                sites=sites,
                anchors=part.anchors,
            )
        )
    return ShapeTiles(lands, gauges.catchments.crs)


def _with_means(gauges: Gauges, means: Floats) -> Gauges:
    """A copy of the gauges in which every year's value is the gauge's entry in `means`.

    The gauges that count as recorded are then exactly those with a finite mean, which have a daily shape.
    """
    return replace(gauges, observed=np.repeat(means[:, None], len(gauges.years), axis=1))


def _initial_land_state(part: Part) -> LandState:
    """The state of one land (a separately fitted region) before its parameters are estimated.

    It holds the land's location, its tiles if it has many gauges, and the quantiles of its gauges'
    attributes.
    """
    gauges = part.gauges
    rows = gauges.recorded
    tiling = Tiling()
    if len(rows) > _ONE_SYSTEM_GAUGES:
        regions = Adaptive().domain(gauges).regions
        tiling = Tiling.of(places(regions.centres, regions.areas)[rows], choice.TILE_GAUGES, choice.BAND)
    attributes = attributes_of(gauges.catchments.areas[rows], gauges.covariate_values[rows])
    centre = part.projection.centre
    return LandState(
        names=(),
        values=np.empty(0),
        knots=Screen.among(attributes).knots,
        anchors=part.anchors,
        plane_centre=np.empty(0) if centre is None else np.array(centre),
        tiling=tiling,
    )


def _with_fitted_parameters(state: LandState, land: Land) -> LandState:
    """The land's state with its parameters at their posterior mode, searched from their present values."""
    point = fit_parameters(land.problem, in_blocks=len(land.tiling.leaves) > 1, start=state.point)
    return replace(state, names=tuple(point), values=np.array(list(point.values())))


def _problem(part: Part, knots: Floats, shapes: Floats, excess: Floats) -> Problem:
    """Set up the kriging of one region's `shapes` (gauges, days) on the annual model's mesh.

    Days take the place of years, and there is no trend and no transform. `knots` are the quantiles of the
    gauges' attributes. `excess` is each gauge's extra noise variance, which enters as a known error variance.
    """
    gauges = part.gauges
    domain = Adaptive().domain(gauges)
    names = [covariate.name for covariate in gauges.covariates]
    terms = shape_terms(domain, gauges.catchments.areas[gauges.recorded], Screen(knots), names)
    prior = RunoffPrior(tuple(terms), Trend([], Scales.of(gauges), Screen()), sharing=True)
    records = Records(shapes, excess[:, None], gauges.covariate_values.mean(axis=1, keepdims=True))
    return Problem(
        prior,
        domain,
        records,
        new_variance=0.0,
        pinned=True,
        projection=part.projection,
        distorted_crs=part.distorted_crs,
    )
