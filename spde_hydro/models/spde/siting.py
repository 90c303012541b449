"""Where new gauges would cut the map's variance most: greedy rank-one updates of the posterior."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments, Targets, explained, moments
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.space import Supports
from spde_hydro.progress import track

RECORDS = ("full", "year")


class Ranking(NamedTuple):
    """Shares of the map's variance."""

    alone: Floats
    picked: Ints
    cumulative: Floats


def rank(exact: Exact, sites: Supports, mapped: Supports, count: int, record: str) -> Ranking:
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
    total = (on_map.period_variance / slope**2).sum()
    noise = prior.noise(point, transform.inverse(own.mean + prior.centre), 0) @ years**2
    variance = own.variance[:, year] if record == "year" else own.period_variance
    variance = variance.clip(0) + noise + prior.effects(point, sites).variances
    cross = covariance(mapped, map_links, period) / slope

    alone = (cross**2).sum(axis=1) / variance / total
    picked, gains, columns = list[int](), list[float](), list[Floats]()
    for _ in track(range(count), "Choosing gauges", count):
        gain = (cross**2).sum(axis=1) / variance / total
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
    return Ranking(alone, np.array(picked), np.cumsum(gains))
