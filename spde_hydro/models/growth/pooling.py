"""The gauges' ratios pooled as fields: the estimate of how much, and the fields at any sites."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate
from spde_hydro.catchments.frequency import SHORTEST, Curves, Extremes
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError
from spde_hydro.inference.climbing import Evaluation, total_of
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.mode import find_mode
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import map_arrays, rows_of
from spde_hydro.models.growth.dependence import Dependence
from spde_hydro.models.growth.prior import RATIOS, as_curves, as_fields
from spde_hydro.models.growth.sampling import DRY, SCALE, SHAPE, sampling_errors
from spde_hydro.models.growth.sites import GrowthSites
from spde_hydro.models.growth.system import Evidence, GrowthSystem, LeftOutRatios, Pooled
from spde_hydro.models.tiling import Portion, Tiling
from spde_hydro.parallel import run_here, stream_here

T = TypeVar("T")

_ONE_SYSTEM_GAUGES = 300
"""More are cut into tiles of `_TILE_GAUGES`, each of which is kriged from its nearest `_GIVEN_GAUGES`."""
_TILE_GAUGES = 100
_GIVEN_GAUGES = 250
_BAND = 0.1
"""The share of a tile's width over which it is blended into its neighbour."""
_MOST_BLOCKS = 8
_TARGETS_AT_ONCE = 3000
_SHORTEST_USUAL_RANGE = 10e3
_LONGEST_USUAL_RANGE = 500e3
_OUTLIER_SDS = 3.0
"""A river that is further than this from what the others expect keeps the rest of its difference."""


@dataclass(frozen=True, eq=False)
class GrowthState:
    """What is estimated of the growth curves, under the names that it is stored by."""

    names: tuple[str, ...]
    values: Floats
    evidence: Evidence
    """It has a row for every gauge, recorded or not."""
    dependence: Dependence
    attribute_centres: Floats
    attribute_spreads: Floats
    attribute_ranges: Floats
    """Shape (2, attributes). Beyond them, an attribute changes nothing."""

    @property
    def point(self) -> Values:
        """The fields' parameters by name."""
        return dict(zip(map(str, self.names), self.values.tolist(), strict=True))

    @property
    def field_count(self) -> int:
        """How many fields there are: the third is the share of dry years, if any gauge has such."""
        return 3 if np.isfinite(self.evidence.ratios[:, DRY]).any() else 2


def sites_of(gauges: Gauges, catchments: Catchments, covariates: Floats) -> GrowthSites:
    """Describe catchments by their location, area and covariates, as the growth curves' fields need.

    `covariates` (catchments, 1, covariates) are the catchments' values of the covariates that the `gauges`
    have.
    """
    # The area is always an attribute, so it is not taken a second time as a covariate.
    is_not_area = [not isinstance(covariate, AreaCovariate) for covariate in gauges.covariates]
    return GrowthSites.of(catchments, covariates[:, 0, is_not_area])


@dataclass(frozen=True, eq=False)
class Pool:
    """Kriges the growth curves' parameters (the fields) from the gauges in these `rows`.

    A few gauges form one kriging system. Many are cut into tiles, whose results are blended at their borders.
    A portion is the part of some sites that one tile covers, with the tile's weight for each site.
    """

    state: GrowthState
    extremes: Extremes
    gauge_sites: GrowthSites
    """It has a row for every gauge, as the extremes do."""
    rows: Ints

    @classmethod
    def of(cls, gauges: Gauges, state: GrowthState) -> "Pool":
        """Pool the recorded gauges. In a fold, they may be fewer than the state was estimated from."""
        assert gauges.extremes is not None
        sites = sites_of(gauges, gauges.catchments, gauges.covariate_values)
        return cls(state, gauges.extremes, sites, gauges.recorded)

    @property
    def sites(self) -> GrowthSites:
        """The sites of the gauges that are pooled."""
        return rows_of(self.gauge_sites, self.rows)

    def at(self, targets: GrowthSites) -> Pooled:
        """The posterior of the fields at the targets."""

        def of_portion(portion: Portion) -> Pooled:
            system = self._system(self._members(portion.node))
            return system.at(self.state.point, self._standardised(rows_of(targets, portion.rows)))

        return self._blended(of_portion, targets)

    def left_out(self) -> LeftOutRatios:
        """Compare each pooled gauge's L-moment ratios with their prediction from the other gauges."""

        def of_portion(portion: Portion) -> LeftOutRatios:
            members = np.union1d(self._members(portion.node), self.rows[portion.rows])
            left_out = self._system(members).left_out(self.state.point)
            return rows_of(left_out, np.searchsorted(members, self.rows[portion.rows]))

        return self._blended(of_portion, self.sites)

    def blocks(self) -> list[GrowthSystem]:
        """The systems that the parameters are estimated from: one of all the gauges, or a sample of tiles."""
        leaves = self._tiling.leaves
        chosen = leaves[np.unique(np.linspace(0, len(leaves) - 1, _MOST_BLOCKS).round().astype(int))]
        leaf_of_gauge = self._tiling.leaf_of(self._places)
        return [self._system(self.rows[leaf_of_gauge == leaf]) for leaf in chosen]

    @property
    def _places(self) -> Floats:
        return self.gauge_sites.places[self.rows]

    @cached_property
    def _tiling(self) -> Tiling:
        if len(self.rows) <= _ONE_SYSTEM_GAUGES:
            return Tiling()
        return Tiling.of(self._places, _TILE_GAUGES, _BAND)

    def _members(self, node: int) -> Ints:
        """The rows of the gauges that a tile is kriged from."""
        if len(self.rows) <= _ONE_SYSTEM_GAUGES:
            return self.rows
        return self.rows[np.sort(self._tiling.nearest(node, self._places, _GIVEN_GAUGES))]

    def _system(self, rows: Ints) -> GrowthSystem:
        """The system of the gauges in these rows."""
        state = self.state
        sites = self._standardised(rows_of(self.gauge_sites, rows))
        evidence = rows_of(state.evidence, rows)
        return GrowthSystem.of(
            state.field_count, sites, evidence, state.dependence, self.extremes.values[rows]
        )

    def _standardised(self, sites: GrowthSites) -> GrowthSites:
        """Clip the attributes to the gauges' range, and scale them so that their squares sum to about 1."""
        state = self.state
        centred = np.clip(sites.attributes, *state.attribute_ranges) - state.attribute_centres
        return sites._replace(attributes=centred / state.attribute_spreads / np.sqrt(centred.shape[1]))

    def _blended(self, function: Callable[[Portion], T], sites: GrowthSites) -> T:
        """Call `function` on each tile's portion of the sites, and sum the results with the tiles' weights.

        The function returns a named tuple of arrays, with a row for each site in the portion. The sum has a
        row for each of the `sites`.
        """

        def zeros_for_all_sites(values: Floats) -> Floats:
            return np.zeros((len(sites.places), *values.shape[1:]))

        portions = list(self._portions(sites))
        totals: T | None = None
        for portion, arrays in zip(portions, stream_here(function, portions), strict=True):
            if totals is None:
                totals = map_arrays(zeros_for_all_sites, arrays)
            map_arrays(partial(_add_portion, portion), totals, arrays)
        assert totals is not None
        return totals

    def _portions(self, sites: GrowthSites) -> Iterator[Portion]:
        """Each tile's share of the sites, in pieces that are small enough to be kriged at once."""
        for node, rows, weights in self._tiling.portions(sites.places):
            for first in range(0, len(rows), _TARGETS_AT_ONCE):
                part = slice(first, first + _TARGETS_AT_ONCE)
                yield Portion(node, rows[part], weights[part])


def _add_portion(portion: Portion, total: Floats, values: Floats) -> None:
    """Add a portion's weighted `values` to its rows of the `total`, in place."""
    total[portion.rows] += (portion.weights * values.T).T


def learn_growth(gauges: Gauges) -> GrowthState:
    """Estimate the spatial fields of the growth curves' parameters from the gauges' L-moment ratios.

    The ratios' biases and sampling errors depend on the true curves, so the fit is made twice. The first fit
    assumes one regional curve at all the gauges, and the second assumes the curves that the first predicts.
    Last, a gauge whose leave-one-out error is over `_OUTLIER_SDS` sds is given an excess variance.
    """
    pool = _with_fitted_parameters(Pool.of(gauges, _initial_state(gauges)))
    fields = np.zeros((len(gauges), 3))
    fields[pool.rows] = pool.at(pool.sites).mean
    pool = _with_evidence(pool, _evidence(pool.extremes, as_curves(fields)))
    pool = _with_fitted_parameters(pool)
    # An outlier also inflates its neighbours' errors until it has its excess variance, hence two rounds.
    for _ in range(2):
        left_out = pool.left_out()
        excess = np.zeros((len(gauges), 3))
        excess[pool.rows] = np.maximum(left_out.errors**2 - _OUTLIER_SDS**2 * left_out.variances, 0)
        pool = _with_evidence(pool, pool.state.evidence._replace(excess=excess))
    return pool.state


def _with_evidence(pool: Pool, evidence: Evidence) -> Pool:
    return replace(pool, state=replace(pool.state, evidence=evidence))


def _initial_state(gauges: Gauges) -> GrowthState:
    """The state before the fields' parameters are estimated.

    The biases and sampling errors of the gauges' ratios are computed as if every gauge's true growth curve
    were the regional mean curve. The state also has the correlation between gauges' years, and the statistics
    that standardise the attributes.
    """
    extremes = gauges.extremes
    assert extremes is not None
    is_long_enough = extremes.flowing_counts >= SHORTEST
    if not is_long_enough.any():
        raise InputError(f"no gauge has {SHORTEST} years with flow, so there is no return period to map")
    weights = extremes.flowing_counts[is_long_enough]
    regional = [np.average(ratio[is_long_enough], weights=weights) for ratio in extremes.curves]
    curves = Curves(*(np.full(len(gauges), ratio) for ratio in regional))

    sites = rows_of(sites_of(gauges, gauges.catchments, gauges.covariate_values), gauges.recorded)
    spreads = sites.attributes.std(axis=0)
    is_varying = spreads > 1e-9 * abs(sites.attributes).max(axis=0)
    return GrowthState(
        names=(),
        values=np.empty(0),
        evidence=_evidence(extremes, curves),
        dependence=Dependence.of(extremes.values[gauges.recorded], sites),
        attribute_centres=sites.attributes.mean(axis=0),
        # An infinite spread standardises a constant attribute to zero.
        attribute_spreads=np.where(is_varying, spreads, np.inf),
        attribute_ranges=np.array([sites.attributes.min(axis=0), sites.attributes.max(axis=0)]),
    )


def _evidence(extremes: Extremes, true_curves: Curves) -> Evidence:
    """The gauges' bias-corrected ratios and their sampling covariances, assuming these `true_curves`.

    A ratio is NaN where the record cannot estimate it. If no gauge has a dry year, all the dry shares are
    NaN, which drops that field from the model.
    """
    bias, errors = sampling_errors(extremes, true_curves)
    ratios = as_fields(extremes.curves) - bias
    is_short_or_constant = (extremes.flowing_counts < SHORTEST) | (extremes.curves.l_cv == 0)
    ratios[is_short_or_constant, SCALE] = np.nan
    ratios[is_short_or_constant, SHAPE] = np.nan
    ratios[extremes.counts == 0] = np.nan
    is_never_dry = (extremes.flowing_counts == extremes.counts).all()
    if is_never_dry:
        ratios[:, DRY] = np.nan
    return Evidence(ratios, errors, excess=np.zeros(ratios.shape))


def _with_fitted_parameters(pool: Pool) -> Pool:
    """The pool with the fields' parameters at their posterior mode, searched from their present values."""
    blocks = [block for block in pool.blocks() if len(block.residuals) > 0]
    if not blocks:
        raise InputError("every gauge has the same value in each year, so there is no return period to map")
    widths = [2 * np.median(block.pairs.distances) for block in blocks]
    usual_range = float(np.clip(np.median(widths), _SHORTEST_USUAL_RANGE, _LONGEST_USUAL_RANGE))
    start = pool.state.point
    parameters = [
        replace(parameter, start=start.get(parameter.name, parameter.start))
        for field in RATIOS[: pool.state.field_count]
        for parameter in field.parameters(usual_range)
    ]

    def likelihood(point: Values, names: Sequence[str], _: bool) -> Evaluation:
        # The last argument asks for the Fisher information, which always comes with the gradient here.
        return total_of(run_here(lambda block: block.likelihood(point, names), blocks))

    point = find_mode(likelihood, parameters).values
    state = replace(pool.state, names=tuple(point), values=np.array(list(point.values())))
    return replace(pool, state=state)
