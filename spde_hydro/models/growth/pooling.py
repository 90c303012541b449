"""The gauges' ratios pooled as fields: the estimate of how much, and the fields at any sites."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate
from spde_hydro.catchments.frequency import SHORTEST, Curves, Extremes
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError
from spde_hydro.inference.hyper import Values, find_mode
from spde_hydro.inference.search import Evaluation, total_of
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import each, rows_of
from spde_hydro.models.growth.dependence import Dependence
from spde_hydro.models.growth.prior import RATIOS, as_curves, as_fields
from spde_hydro.models.growth.sampling import DRY, sampling_errors
from spde_hydro.models.growth.sites import GrowthSites
from spde_hydro.models.growth.system import Evidence, GrowthSystem, LeftOutRatios, Pooled
from spde_hydro.models.tiling import Portion, Tiling
from spde_hydro.parallel import run_here, stream_here

T = TypeVar("T")

_ONE_SYSTEM_GAUGES = 300
_TILE_GAUGES = 100
_GIVEN_GAUGES = 250
_BAND = 0.1
_MOST_BLOCKS = 8
_TARGETS_AT_ONCE = 3000
_LONGEST_USUAL_RANGE = 500e3
_ODD_SDS = 3.0
"""A river that is further than this from what the others expect keeps the rest of its difference."""


@dataclass(frozen=True, eq=False)
class GrowthState:
    """What is estimated of the growth curves, under the names that it is stored by."""

    names: tuple[str, ...]
    values: Floats
    evidence: Evidence
    """With a row for every gauge."""
    dependence: Dependence
    attribute_centres: Floats
    attribute_spreads: Floats
    attribute_ranges: Floats
    """Shape (2, attributes). Beyond them, an attribute changes nothing."""

    @property
    def point(self) -> Values:
        return dict(zip(map(str, self.names), self.values.tolist(), strict=True))

    @property
    def field_count(self) -> int:
        return 3 if np.isfinite(self.evidence.ratios[:, DRY]).any() else 2


def sites_of(gauges: Gauges, catchments: Catchments, covariates: Floats) -> GrowthSites:
    """For catchments with these values (rows, 1, covariates) of the gauges' covariates."""
    beside_area = [not isinstance(covariate, AreaCovariate) for covariate in gauges.covariates]
    return GrowthSites.of(catchments, covariates[:, 0, beside_area])


@dataclass(frozen=True, eq=False)
class Pool:
    """The gauges in these `rows`, in one system or in tiles."""

    state: GrowthState
    extremes: Extremes
    gauge_sites: GrowthSites
    """Of all the gauges."""
    rows: Ints

    @classmethod
    def of(cls, gauges: Gauges, state: GrowthState) -> "Pool":
        """Of the recorded gauges, which may be fewer than the state has seen."""
        assert gauges.extremes is not None
        sites = sites_of(gauges, gauges.catchments, gauges.covariate_values)
        return cls(state, gauges.extremes, sites, gauges.recorded)

    def at(self, targets: GrowthSites) -> Pooled:
        def of_portion(portion: Portion) -> Pooled:
            system = self._system(self._members(portion.node))
            return system.at(self.state.point, self._standardised(targets.take(portion.rows)))

        return self._blended(of_portion, targets)

    def left_out(self) -> LeftOutRatios:
        """For each of the `rows`."""

        def of_portion(portion: Portion) -> LeftOutRatios:
            members = np.union1d(self._members(portion.node), self.rows[portion.rows])
            left_out = self._system(members).left_out(self.state.point)
            return rows_of(left_out, np.searchsorted(members, self.rows[portion.rows]))

        return self._blended(of_portion, self.gauge_sites.take(self.rows))

    def blocks(self) -> list[GrowthSystem]:
        """One of all the gauges, or a sample of the tiles."""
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
        if len(self.rows) <= _ONE_SYSTEM_GAUGES:
            return self.rows
        return self.rows[np.sort(self._tiling.nearest(node, self._places, _GIVEN_GAUGES))]

    def _system(self, rows: Ints) -> GrowthSystem:
        state = self.state
        sites = self._standardised(self.gauge_sites.take(rows))
        years = self.extremes.values[rows]
        return GrowthSystem.of(state.field_count, sites, state.evidence.take(rows), state.dependence, years)

    def _standardised(self, sites: GrowthSites) -> GrowthSites:
        """So that the attributes' inner product with themselves is about one."""
        state = self.state
        centred = np.clip(sites.attributes, *state.attribute_ranges) - state.attribute_centres
        return sites._replace(attributes=centred / state.attribute_spreads / np.sqrt(centred.shape[1]))

    def _blended(self, function: Callable[[Portion], T], sites: GrowthSites) -> T:
        """The weighted sum of the function's arrays over the tiles that have a share of these sites."""
        portions = list(self._portions(sites))
        totals = None
        for portion, result in zip(portions, stream_here(function, portions), strict=True):
            if totals is None:
                totals = each(lambda values: np.zeros((len(sites.places), *values.shape[1:])), result)
            for total, values in zip(totals, result, strict=True):  # type: ignore[call-overload]
                total[portion.rows] += (portion.weights * values.T).T
        assert totals is not None
        return totals

    def _portions(self, sites: GrowthSites) -> Iterator[Portion]:
        for node, rows, weights in self._tiling.portions(sites.places):
            for first in range(0, len(rows), _TARGETS_AT_ONCE):
                part = slice(first, first + _TARGETS_AT_ONCE)
                yield Portion(node, rows[part], weights[part])


def learn_growth(gauges: Gauges) -> GrowthState:
    """Estimate the fields' parameters.

    The ratios' biases and errors depend on the true curves. They are first those of one curve for all the
    gauges, and then those of the fields that this gives.
    """
    pool = Pool.of(gauges, _unfitted(gauges))
    pool = _searched(pool)
    fields = np.zeros((len(gauges), 3))
    fields[pool.rows] = pool.at(pool.gauge_sites.take(pool.rows)).mean
    pool = _searched(_with(pool, evidence=_evidence(pool.extremes, as_curves(fields))))
    # An odd river makes its neighbours look odd too, until it has its excess.
    for _ in range(2):
        errors, variances, _chances = pool.left_out()
        excess = np.zeros((len(gauges), 3))
        excess[pool.rows] = np.maximum(errors**2 - _ODD_SDS**2 * variances, 0)
        pool = _with(pool, evidence=pool.state.evidence._replace(excess=excess))
    return pool.state


def _with(pool: Pool, **changes: object) -> Pool:
    return replace(pool, state=replace(pool.state, **changes))  # type: ignore[arg-type]


def _unfitted(gauges: Gauges) -> GrowthState:
    extremes = gauges.extremes
    assert extremes is not None
    is_telling = extremes.flowing_counts >= SHORTEST
    if not is_telling.any():
        raise InputError(f"no gauge has {SHORTEST} years with flow, so there is no return period to map")
    weights = extremes.flowing_counts[is_telling]
    regional = [np.average(ratio[is_telling], weights=weights) for ratio in extremes.curves]
    curves = Curves(*(np.full(len(gauges), ratio) for ratio in regional))

    sites = sites_of(gauges, gauges.catchments, gauges.covariate_values).take(gauges.recorded)
    spreads = sites.attributes.std(axis=0)
    return GrowthState(
        names=(),
        values=np.empty(0),
        evidence=_evidence(extremes, curves),
        dependence=Dependence.of(extremes.values[gauges.recorded], sites),
        attribute_centres=sites.attributes.mean(axis=0),
        attribute_spreads=np.where(spreads > 1e-9 * abs(sites.attributes).max(axis=0), spreads, np.inf),
        attribute_ranges=np.array([sites.attributes.min(axis=0), sites.attributes.max(axis=0)]),
    )


def _evidence(extremes: Extremes, true_curves: Curves) -> Evidence:
    bias, errors = sampling_errors(extremes, true_curves)
    ratios = as_fields(extremes.curves) - bias
    ratios[(extremes.flowing_counts < SHORTEST) | (extremes.curves.l_cv == 0), :DRY] = np.nan
    ratios[extremes.counts == 0] = np.nan
    if (extremes.flowing_counts == extremes.counts).all():
        ratios[:, DRY] = np.nan
    return Evidence(ratios, errors, np.zeros(ratios.shape))


def _searched(pool: Pool) -> Pool:
    blocks = [block for block in pool.blocks() if len(block.used)]
    if not blocks:
        raise InputError("every gauge has the same value in each year, so there is no return period to map")
    widths = [2 * np.median(block.pairs.distances) for block in blocks]
    usual_range = float(np.clip(np.median(widths), 10e3, _LONGEST_USUAL_RANGE))
    start = pool.state.point
    parameters = [
        replace(parameter, start=start.get(parameter.name, parameter.start))
        for field in RATIOS[: pool.state.field_count]
        for parameter in field.parameters(usual_range)
    ]

    def likelihood(point: Values, names: Sequence[str], _: bool) -> Evaluation:
        return total_of(run_here(lambda block: block.likelihood(point, names), blocks))

    point = find_mode(likelihood, parameters).values
    return _with(pool, names=tuple(point), values=np.array(list(point.values())))
