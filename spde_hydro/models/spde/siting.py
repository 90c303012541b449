"""Where new gauges would cut the map's variance most: greedy rank-one updates of the posterior."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments, explained, moments
from spde_hydro.models.spde.effects import GaugeEffects
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.joint import Placed
from spde_hydro.models.spde.regions import Regions
from spde_hydro.progress import track

RECORDS = ("full", "year")


class Ranking(NamedTuple):
    """Shares of the map's variance."""

    alone: Floats
    picked: Ints
    cumulative: Floats


def rank(
    exact: Exact,
    candidates: Regions,
    covariates: Floats,
    mapped: Regions,
    map_covariates: Floats,
    count: int,
    record: str,
) -> Ranking:
    """At the hyperparameters' mode, with the transform made linear at each mapped region's level.

    A full record counts as its mean over the period. One year is the latest in which most gauges recorded.
    """
    problem, point, model = exact.problem, exact.points[0], exact.mode.model
    sites = Placed(exact, np.array([0]), candidates, covariates)
    targets = Placed(exact, np.array([0]), mapped, map_covariates)
    recorded = np.isfinite(problem.values).sum(axis=0)
    period = years = np.full(len(recorded), 1 / len(recorded))
    if record == "year":
        year = np.flatnonzero(recorded == recorded.max())[-1]
        years = np.eye(len(recorded))[year]

    def marginal(placed: Placed) -> Moments:
        return moments(model, placed.targets[0], *placed.variances(0))

    def covariance(other: Placed, weights: Floats) -> Floats:
        lasting, yearly = sites.prior(other)[0]
        return (
            lasting
            + yearly * (years @ weights)
            - explained(model, sites.targets[0], years, other.targets[0], weights)
        )

    transform, on_map, own = problem.transform(point), marginal(targets), marginal(sites)
    slope = transform.slope(transform.inverse(on_map.mean.mean(axis=1) + problem.scales.centre))
    total = (on_map.period_variance / slope**2).sum()
    noise = problem.noise(point, transform.inverse(own.mean + problem.scales.centre), None) @ years**2
    gauged = problem.log_sizes[problem.recorded]
    typical = np.log(exact.geometry.areas[problem.recorded[0]]) - gauged[0]
    sizes = (np.log(candidates.areas) - typical).clip(gauged.min(), gauged.max())
    variance = own.variance[:, year] if record == "year" else own.period_variance
    variance = variance.clip(0) + noise + GaugeEffects(point, sizes).unseen
    cross = covariance(targets, period) / slope

    alone = (cross**2).sum(axis=1) / variance / total
    picked, gains, columns = list[int](), list[float](), list[Floats]()
    for _ in track(range(count), "Choosing gauges", count):
        gain = (cross**2).sum(axis=1) / variance / total
        gain[picked] = -np.inf
        best = int(np.argmax(gain))
        picked.append(best)
        gains.append(gain[best])
        column = covariance(sites.take(np.array([best])), years)[:, 0] - sum(c * c[best] for c in columns)
        sd = np.sqrt(variance[best])
        columns.append(column / sd)
        cross -= columns[-1][:, None] * (cross[best] / sd)
        variance = np.maximum(variance - columns[-1] ** 2, noise)
    return Ranking(alone, np.array(picked), np.cumsum(gains))
