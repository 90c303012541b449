"""Where new gauges would cut the map's variance most: greedy rank-one updates of the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments, Targets, explained, moments
from spde_hydro.models.estimate import rows_of
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.posterior import Design
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.spde.solvers.tiled import Tiled, Visit
from spde_hydro.models.spde.space import Regions, Supports
from spde_hydro.parallel import OnDemand, run_tasks

RECORDS = ("full", "year")
_MAP_SAMPLE = 1000
_AROUND = 0.8
"""Of its reach: how far from a tile the map still gains from a gauge in it."""


class Places(NamedTuple):
    """Regions with their covariates."""

    regions: Regions
    covariates: Floats

    def take(self, rows: Ints) -> "Places":
        return Places(self.regions.take(rows).trimmed(), self.covariates[rows])


class Ranking(NamedTuple):
    """How much new gauges would cut the map's variance.

    `alone` is the cut by each candidate by itself. `picked` lists the chosen candidates in order, and `gains`
    has the cut by each of them after those before it.
    """

    alone: Floats
    picked: Ints
    gains: Floats


class _TileSystem(NamedTuple):
    tile: Tile
    design: Design


class _Area(NamedTuple):
    """Candidates, and a sample of the map around them, with the tile or the whole system that they are in."""

    system: Exact | _TileSystem
    sites: Places
    mapped: Places
    picks: int
    record: str


class _AreaRows(NamedTuple):
    """The rows of the candidates in a tile, of the map in it, and of the map in and around it."""

    visit: Visit | None
    sites: Ints
    inside: Ints
    around: Ints

    @property
    def sample(self) -> Ints:
        """Some of the rows `around`, which stand for them all."""
        return np.sort(np.random.default_rng(0).permutation(self.around)[:_MAP_SAMPLE])


class _AreaRanking(NamedTuple):
    """An area's ranking in units of variance, with the variance of each mapped region."""

    ranking: Ranking
    variances: Floats


def rank(solved: Exact | Tiled, sites: Places, mapped: Places, count: int, record: str) -> Ranking:
    """Pick `count` of the candidate `sites` for new gauges, by their cut in the map's variance.

    `mapped` are the map's regions, and `record` says whether a new gauge records the `full` period or one
    `year`. With tiles, each tile ranks its own candidates by a sample of the map in and around it, and the
    rankings are merged.
    """
    size = len(sites.regions)
    if isinstance(solved, Tiled):
        areas = _group_by_tile(solved, sites.regions, mapped.regions)
    else:
        whole_map = np.arange(len(mapped.regions))
        areas = [_AreaRows(visit=None, sites=np.arange(size), inside=whole_map, around=whole_map)]

    def task(area: _AreaRows) -> _Area:
        # A tile without candidates still adds to the map's variance, so it is solved with a dummy candidate.
        candidates = sites.take(area.sites) if len(area.sites) else mapped.take(area.around[:1])
        sample = mapped.take(area.sample)
        picks = min(count, len(area.sites))
        if isinstance(solved, Exact):
            return _Area(solved, candidates, sample, picks, record)
        assert area.visit is not None
        land, node, _, _ = area.visit
        return _Area(_TileSystem(land.tile(node), land.design_of(node)), candidates, sample, picks, record)

    alone = np.zeros(size)
    gains = np.zeros(size)
    priority = np.full(size, -np.inf)
    map_variance = 0.0
    rankings = run_tasks(_rank_in_area, shared=None, tasks=OnDemand(task, areas), label="Choosing gauges")
    for (ranking, variances), area in zip(rankings, areas, strict=True):
        sample = area.sample
        scale = len(area.around) / len(sample)
        picked = area.sites[ranking.picked]
        alone[area.sites] = scale * ranking.alone[: len(area.sites)]
        gains[picked] = scale * ranking.gains
        map_variance += scale * variances[np.isin(sample, area.inside)].sum()
        # A tile's picks must keep their order, even where a later pick gains more than an earlier one.
        priority[picked] = np.minimum.accumulate(gains[picked]) * (1 - 1e-9 * np.arange(len(picked)))
    picked = np.argsort(-priority, kind="stable")[:count]
    return Ranking(alone / map_variance, picked, gains[picked] / map_variance)


def _group_by_tile(solved: Tiled, sites: Regions, mapped: Regions) -> list[_AreaRows]:
    """Give each candidate and each mapped region to the tile that has the most weight on it.

    Each tile also lists the mapped regions around it, which would gain from a new gauge in it. A tile with no
    mapped region in or around it is left out.
    """
    both = Regions.concatenate([sites, mapped])
    visits = solved.visits(both)
    home = np.zeros(len(both), dtype=int)
    home_weight = np.zeros(len(both))
    for k, visit in enumerate(visits):
        is_more = visit.weights > home_weight[visit.rows]
        home[visit.rows[is_more]] = k
        home_weight[visit.rows[is_more]] = visit.weights[is_more]

    site_homes, map_homes = np.split(home, [len(sites)])
    map_places = {land: land.places(mapped) for land in solved.lands}
    is_in_land = dict(zip(solved.lands, solved.land_weights(mapped) > 0, strict=True))
    areas = []
    for k in np.unique(home):
        land, node, _, _ = visits[k]
        is_near = land.tiling.distances(node, map_places[land]) < _AROUND * land.tiling.reach[node]
        around = np.flatnonzero((map_homes == k) | (is_near & is_in_land[land]))
        if len(around):
            areas.append(
                _AreaRows(
                    visits[k],
                    sites=np.flatnonzero(site_homes == k),
                    inside=np.flatnonzero(map_homes == k),
                    around=around,
                )
            )
    return areas


def _rank_in_area(_shared: None, area: _Area) -> _AreaRanking:
    """Rank the candidates for new gauges in one tile, which is solved first, or in the whole system.

    The tasks share no input, so `_shared` is unused.
    """
    sites = area.sites.regions
    mapped = area.mapped.regions
    if isinstance(area.system, Exact):
        exact = area.system
    else:
        tile, design = area.system
        sites = tile.in_plane(sites)
        mapped = tile.in_plane(mapped)
        exact = tile.posterior(design, sites, mapped)
    site_supports = exact.problem.domain.place(sites, area.sites.covariates)
    map_supports = exact.problem.domain.place(mapped, area.mapped.covariates)
    return _rank_in_system(exact, site_supports, map_supports, area.picks, area.record)


def _rank_in_system(exact: Exact, sites: Supports, mapped: Supports, count: int, record: str) -> _AreaRanking:
    """Rank the candidate `sites` by how much a gauge at each would cut the variance of the `mapped` means.

    The hyperparameters are at their mode, and the transform is made linear at each region's predicted runoff.
    A `record` of `full` counts as its mean over the period. A record of one `year` is for the latest of the
    years with the most gauges.
    """
    prior = exact.problem.prior
    point = exact.design.points[0]
    model = exact.mode.model
    transform = prior.transform(point)
    gauges_by_year = model.years.known.sum(axis=0)
    year_count = len(gauges_by_year)
    best_year = np.flatnonzero(gauges_by_year == gauges_by_year.max())[-1]
    period_weights = np.full(year_count, 1 / year_count)
    record_weights = np.eye(year_count)[best_year] if record == "year" else period_weights

    def kriged(supports: Supports) -> tuple[Targets, Moments]:
        kriging_targets = exact.targets(0, exact.cross(supports, count=1).pairs())
        lasting, yearly = prior.covariances(point, exact.problem.domain.diagonal(supports))
        return kriging_targets, moments(model, kriging_targets, lasting, yearly)

    map_targets, on_map = kriged(mapped)
    site_targets, at_sites = kriged(sites)

    def covariance_with(others: Supports, kriging_targets: Targets, weights: Floats) -> Floats:
        """The posterior covariance of the sites' records with a weighted sum of the others' years."""
        lasting, yearly = prior.covariances(point, exact.cross(sites, others, count=1).pairs())
        before = lasting + yearly * (record_weights @ weights)
        return before - explained(model, site_targets, record_weights, kriging_targets, weights)

    def with_site(site: int) -> Floats:
        row = np.array([site])
        return covariance_with(sites.take(row), rows_of(site_targets, row), record_weights)[:, 0]

    noise = prior.noise(point, transform.inverse(at_sites.mean + prior.centre), known=0) @ record_weights**2
    of_field = at_sites.variance[:, best_year] if record == "year" else at_sites.period_variance
    variances = of_field.clip(0) + noise + prior.effects(point, sites).variances
    map_slopes = transform.slope(transform.inverse(on_map.mean.mean(axis=1) + prior.centre))
    with_map = covariance_with(mapped, map_targets, period_weights) / map_slopes
    ranking = _pick_greedily(with_map, variances, noise, with_site, count)
    return _AreaRanking(ranking, on_map.period_variance / map_slopes**2)


def _pick_greedily(
    with_map: Floats, variances: Floats, noise: Floats, with_site: Callable[[int], Floats], count: int
) -> Ranking:
    """Pick sites one at a time, each the one that then cuts the map's total variance most.

    A record with the variance v and the covariances c with the map cuts |c|² / v. `with_map` (sites, regions)
    has those c, and is overwritten. After a pick, all c and v are conditioned on its record, by the
    covariances that `with_site` gives; a v never falls below its `noise`.
    """
    alone = (with_map**2).sum(axis=1) / variances
    picked: list[int] = []
    gains: list[float] = []
    factor_columns: list[Floats] = []
    for _ in range(count):
        gain = (with_map**2).sum(axis=1) / variances
        gain[picked] = -np.inf
        best = int(np.argmax(gain))
        picked.append(best)
        gains.append(gain[best])

        sd = np.sqrt(variances[best])
        by_earlier_picks = sum(earlier * earlier[best] for earlier in factor_columns)
        column = (with_site(best) - by_earlier_picks) / sd
        factor_columns.append(column)
        with_map -= column[:, None] * (with_map[best] / sd)
        variances = np.maximum(variances - column**2, noise)
    return Ranking(alone, np.array(picked, int), np.array(gains))
