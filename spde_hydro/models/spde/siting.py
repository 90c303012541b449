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
    """What each candidate cuts alone, and what each that is `picked` cuts after those before it."""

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
    """Pick `count` of the candidate `sites`, by the share of the map's variance that each would cut.

    With tiles, a tile's candidates are judged by the map in and around that tile.
    """
    size = len(sites.regions)
    if isinstance(solved, Tiled):
        areas = _by_tile(solved, sites.regions, mapped.regions)
    else:
        whole_map = np.arange(len(mapped.regions))
        areas = [_AreaRows(None, np.arange(size), whole_map, whole_map)]

    def task(area: _AreaRows) -> _Area:
        # A tile without candidates still has a part of the map's variance, so it is lent a stand-in.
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
    rankings = run_tasks(_in_area, None, OnDemand(task, areas), "Choosing gauges")
    for (ranking, variances), area in zip(rankings, areas, strict=True):
        sample = area.sample
        scale = len(area.around) / len(sample)
        picked = area.sites[ranking.picked]
        alone[area.sites] = scale * ranking.alone[: len(area.sites)]
        gains[picked] = scale * ranking.gains
        map_variance += scale * variances[np.isin(sample, area.inside)].sum()
        # A pick may gain more than the one before it, but must still follow that.
        priority[picked] = np.minimum.accumulate(gains[picked]) * (1 - 1e-9 * np.arange(len(picked)))
    picked = np.argsort(-priority, kind="stable")[:count]
    return Ranking(alone / map_variance, picked, gains[picked] / map_variance)


def _by_tile(solved: Tiled, sites: Regions, mapped: Regions) -> list[_AreaRows]:
    """Give each candidate and each mapped region to the tile that has the most weight on it."""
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
                _AreaRows(visits[k], np.flatnonzero(site_homes == k), np.flatnonzero(map_homes == k), around)
            )
    return areas


def _in_area(_: None, area: _Area) -> _AreaRanking:
    """Solve the area's system, and rank its candidates."""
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
    return _ranked(exact, site_supports, map_supports, area.picks, area.record)


def _ranked(exact: Exact, sites: Supports, mapped: Supports, count: int, record: str) -> _AreaRanking:
    """Rank candidates at the hyperparameters' mode, with the transform made linear at each region's level.

    A full record counts as its mean over the period. One year is the latest in which most gauges recorded.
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
        links = exact.targets(0, exact.cross(supports, count=1).pairs())
        lasting, yearly = prior.covariances(point, exact.problem.domain.diagonal(supports))
        return links, moments(model, links, lasting, yearly)

    map_links, on_map = kriged(mapped)
    site_links, at_sites = kriged(sites)

    def covariance_with(others: Supports, links: Targets, weights: Floats) -> Floats:
        """The posterior covariance of the sites' records with a weighted sum of the others' years."""
        lasting, yearly = prior.covariances(point, exact.cross(sites, others, 1).pairs())
        before = lasting + yearly * (record_weights @ weights)
        return before - explained(model, site_links, record_weights, links, weights)

    def with_site(site: int) -> Floats:
        row = np.array([site])
        return covariance_with(sites.take(row), rows_of(site_links, row), record_weights)[:, 0]

    noise = prior.noise(point, transform.inverse(at_sites.mean + prior.centre), 0) @ record_weights**2
    of_field = at_sites.variance[:, best_year] if record == "year" else at_sites.period_variance
    variances = of_field.clip(0) + noise + prior.effects(point, sites).variances
    map_slopes = transform.slope(transform.inverse(on_map.mean.mean(axis=1) + prior.centre))
    with_map = covariance_with(mapped, map_links, period_weights) / map_slopes
    ranking = _greedy(with_map, variances, noise, with_site, count)
    return _AreaRanking(ranking, on_map.period_variance / map_slopes**2)


def _greedy(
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
