"""Where new gauges would cut the map's variance most: greedy rank-one updates of the posterior."""

from typing import Any, NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments, Targets, explained, moments
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.tiled import FOR_SMALL, Tiled
from spde_hydro.models.spde.space import Regions, Supports
from spde_hydro.parallel import run_tasks

RECORDS = ("full", "year")


_MAP_SAMPLE = 1000
Places = tuple[Regions, Floats]
"""With their covariates."""


class Ranking(NamedTuple):
    """What each candidate cuts alone, and what each that is `picked` cuts after those before it."""

    alone: Floats
    picked: Ints
    gains: Floats


def rank(solved: Exact | Tiled, sites: Places, mapped: Places, count: int, record: str) -> Ranking:
    """In shares of the map's variance. A tile's candidates are judged by the map in and around that tile."""
    everything = None, np.arange(len(sites[0])), np.arange(len(mapped[0])), np.arange(len(mapped[0]))
    areas = solved.neighbourhoods(sites[0], mapped[0]) if isinstance(solved, Tiled) else [everything]
    tasks = [area for area in areas if len(area[3])]
    (alone, gains), order, total = np.zeros((2, len(sites[0]))), np.full(len(sites[0]), -np.inf), 0.0
    results = run_tasks(_in_area, (solved, sites, mapped, count, record), tasks, "Choosing gauges")
    for (_, rows, *_), (found, variance) in zip(tasks, results, strict=True):
        alone[rows], gains[rows[found.picked]], total = found.alone, found.gains, total + variance
        # A pick may gain more than the one before it, but must still follow that.
        order[rows[found.picked]] = np.minimum.accumulate(found.gains) * (
            1 - 1e-9 * np.arange(len(found.gains))
        )
    picked = np.argsort(-order, kind="stable")[:count]
    return Ranking(alone / total, picked, gains[picked] / total)


def _in_area(shared: tuple[Any, Places, Places, int, str], area: Any) -> tuple[Ranking, float]:
    """With the variance of the area's own part of the map."""
    (solved, sites, mapped, count, record), (tile, rows, own, around) = shared, area
    sample = np.sort(np.random.default_rng(0).permutation(around)[:_MAP_SAMPLE])
    exact = solved if tile is None else solved.given(tile, FOR_SMALL, mapped[0].bounds[sample])[1]
    first, second = (
        exact.problem.domain.place(regions.take(some).trimmed(), covariates[some])
        for (regions, covariates), some in (
            (sites, rows if len(rows) else np.zeros(1, int)),
            (mapped, sample),
        )
    )
    (alone, picked, gains), variances = _greedy(exact, first, second, min(count, len(rows)), record)
    scale = len(around) / len(sample)
    return Ranking(scale * alone[: len(rows)], picked, scale * gains), scale * variances[
        np.isin(sample, own)
    ].sum()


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
