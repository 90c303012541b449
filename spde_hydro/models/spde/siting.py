"""Where new gauges would cut the map's variance most: greedy rank-one updates of the posterior."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments, Targets, explained, moments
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
Places = tuple[Regions, Floats]
"""With their covariates."""


class Ranking(NamedTuple):
    """What each candidate cuts alone, and what each that is `picked` cuts after those before it."""

    alone: Floats
    picked: Ints
    gains: Floats


class _Area(NamedTuple):
    """Candidates, and a sample of the map around them, with the tile or the whole system that they are in."""

    solved: Exact | tuple[Tile, Design]
    sites: Places
    mapped: Places
    picks: int
    record: str


class _Rows(NamedTuple):
    """Of the candidates in a tile, of the map in it, and of the map in and around it."""

    visit: Visit | None
    sites: Ints
    inside: Ints
    around: Ints

    @property
    def sample(self) -> Ints:
        return np.sort(np.random.default_rng(0).permutation(self.around)[:_MAP_SAMPLE])


def rank(solved: Exact | Tiled, sites: Places, mapped: Places, count: int, record: str) -> Ranking:
    """In shares of the map's variance. A tile's candidates are judged by the map in and around that tile."""
    size = len(sites[0])
    if isinstance(solved, Tiled):
        areas = _by_tile(solved, sites[0], mapped[0])
    else:
        areas = [_Rows(None, np.arange(size), np.arange(len(mapped[0])), np.arange(len(mapped[0])))]

    def task(area: _Rows) -> _Area:
        # A tile without candidates still has a part of the map's variance, so it is lent a stand-in.
        candidates = _taken(sites, area.sites) if len(area.sites) else _taken(mapped, area.around[:1])
        sample = _taken(mapped, area.sample)
        picks = min(count, len(area.sites))
        if isinstance(solved, Exact):
            return _Area(solved, candidates, sample, picks, record)
        assert area.visit is not None
        land, node = area.visit.land, area.visit.node
        return _Area((land.tile(node), land.design_of(node)), candidates, sample, picks, record)

    alone, gains = np.zeros(size), np.zeros(size)
    order = np.full(size, -np.inf)
    total = 0.0
    results = run_tasks(_in_area, None, OnDemand(task, areas), "Choosing gauges")
    for (ranking, variances), area in zip(results, areas, strict=True):
        sample = area.sample
        scale = len(area.around) / len(sample)
        picked = area.sites[ranking.picked]
        alone[area.sites] = scale * ranking.alone[: len(area.sites)]
        gains[picked] = scale * ranking.gains
        total += scale * variances[np.isin(sample, area.inside)].sum()
        # A pick may gain more than the one before it, but must still follow that.
        order[picked] = np.minimum.accumulate(gains[picked]) * (1 - 1e-9 * np.arange(len(picked)))
    picked = np.argsort(-order, kind="stable")[:count]
    return Ranking(alone / total, picked, gains[picked] / total)


def _taken(places: Places, rows: Ints) -> Places:
    regions, covariates = places
    return regions.take(rows).trimmed(), covariates[rows]


def _by_tile(solved: Tiled, sites: Regions, mapped: Regions) -> list[_Rows]:
    """Each region belongs to the tile that has the most weight on it."""
    both = Regions.concatenate([sites, mapped])
    visits = solved.visits(both)
    home, most = np.zeros(len(both), dtype=int), np.zeros(len(both))
    for k, visit in enumerate(visits):
        is_more = visit.weights > most[visit.rows]
        home[visit.rows[is_more]] = k
        most[visit.rows[is_more]] = visit.weights[is_more]

    site_homes, map_homes = home[: len(sites)], home[len(sites) :]
    map_places = {land: land.places(mapped) for land in solved.lands}
    map_lands = dict(zip(solved.lands, solved.land_weights(mapped) > 0, strict=True))
    areas = []
    for k in np.unique(home):
        land, node = visits[k].land, visits[k].node
        is_near = land.tiling.distances(node, map_places[land]) < _AROUND * land.tiling.reach[node]
        around = np.flatnonzero((map_homes == k) | (is_near & map_lands[land]))
        if len(around):
            areas.append(
                _Rows(visits[k], np.flatnonzero(site_homes == k), np.flatnonzero(map_homes == k), around)
            )
    return areas


def _in_area(_: None, area: _Area) -> tuple[Ranking, Floats]:
    """With the variance of each mapped region."""
    sites, mapped = area.sites[0], area.mapped[0]
    if isinstance(area.solved, Exact):
        exact = area.solved
    else:
        tile, design = area.solved
        sites, mapped = tile.in_plane(sites), tile.in_plane(mapped)
        exact = tile.posterior(design, sites, mapped)
    domain = exact.problem.domain
    return _greedy(
        exact,
        domain.place(sites, area.sites[1]),
        domain.place(mapped, area.mapped[1]),
        area.picks,
        area.record,
    )


def _greedy(
    exact: Exact, sites: Supports, mapped: Supports, count: int, record: str
) -> tuple[Ranking, Floats]:
    """At the hyperparameters' mode, with the transform made linear at each mapped region's level.

    A full record counts as its mean over the period. One year is the latest in which most gauges recorded.
    """
    prior, point, model = exact.problem.prior, exact.design.points[0], exact.mode.model
    recorded = model.years.known.sum(axis=0)
    period = years = np.full(len(recorded), 1 / len(recorded))
    if record == "year":
        year = np.flatnonzero(recorded == recorded.max())[-1]
        years = np.eye(len(recorded))[year]

    def marginal(supports: Supports) -> tuple[Targets, Moments]:
        links = exact.targets(0, exact.cross(supports, count=1).pairs())
        return links, moments(
            model, links, *prior.covariances(point, exact.problem.domain.diagonal(supports))
        )

    def covariance(other: Supports, links: Targets, weights: Floats) -> Floats:
        lasting, yearly = prior.covariances(point, exact.cross(sites, other, 1).pairs())
        return lasting + yearly * (years @ weights) - explained(model, site_links, years, links, weights)

    transform = prior.transform(point)
    (map_links, on_map) = marginal(mapped)
    (site_links, own) = marginal(sites)
    slope = transform.slope(transform.inverse(on_map.mean.mean(axis=1) + prior.centre))
    noise = prior.noise(point, transform.inverse(own.mean + prior.centre), 0) @ years**2
    variance = own.variance[:, year] if record == "year" else own.period_variance
    variance = variance.clip(0) + noise + prior.effects(point, sites).variances
    cross = covariance(mapped, map_links, period) / slope

    alone = (cross**2).sum(axis=1) / variance
    picked, gains, columns = list[int](), list[float](), list[Floats]()
    for _ in range(count):
        gain = (cross**2).sum(axis=1) / variance
        gain[picked] = -np.inf
        best = int(np.argmax(gain))
        picked.append(best)
        gains.append(gain[best])
        links = Targets(*(part[[best]] for part in site_links))
        column = covariance(sites.take(np.array([best])), links, years)[:, 0] - sum(
            c * c[best] for c in columns
        )
        sd = np.sqrt(variance[best])
        columns.append(column / sd)
        cross -= columns[-1][:, None] * (cross[best] / sd)
        variance = np.maximum(variance - columns[-1] ** 2, noise)
    return Ranking(alone, np.array(picked, int), np.array(gains)), on_map.period_variance / slope**2
