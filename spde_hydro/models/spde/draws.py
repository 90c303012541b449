"""Joint posterior draws: a prior draw, corrected by kriging the data's departure from it."""

import numpy as np
from scipy.linalg import lapack

from spde_hydro.arrays import Floats
from spde_hydro.inference.kriging import Targets, krige
from spde_hydro.models.estimate import Ask
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.tiled import Tiled
from spde_hydro.models.spde.space import Regions

_NUMBERS = 100_000_000
"""Where the covariances at all hyperparameter points would hold more, only the mode is used."""


def draw(
    solved: Exact | Tiled, regions: Regions, covariates: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Shape (regions, years, count), in the values' unit.

    With tiles, the correlations are those given the nearest gauges at their land's parameters. The means,
    the sds and the transforms are the tiles' own.
    """
    if isinstance(solved, Exact):
        transform = solved.problem.prior.transform(solved.design.points[0])
        return transform.inverse(_exactly(solved, regions, covariates, count, rng))

    ask = Ask((), balanced=True, part="field")
    drawn = np.zeros((*covariates.shape[:2], count))
    visits = solved.visits(regions)
    for land in solved.lands:
        in_land = [visit for visit in visits if visit.land is land]
        if not in_land:
            continue
        rows = np.unique(np.concatenate([visit.rows for visit in in_land]))
        land_regions = regions.take(rows)
        tile = land.around(land_regions)
        targets = tile.in_plane(land_regions)
        joint = tile.posterior(land.design, targets)
        marginals = joint.at(targets, covariates[rows], ask).annual
        departures = _exactly(joint, targets, covariates[rows], count, rng) - marginals.mean[..., None]
        scores = departures / marginals.sd[..., None]

        pieces = solved.predict(in_land, regions, covariates, ask)
        for piece, visit in zip(pieces, in_land, strict=True):
            field = piece.arrays.annual
            values = field.mean[..., None] + field.sd[..., None] * scores[np.searchsorted(rows, visit.rows)]
            transform = land.problem.prior.transform(land.design_of(visit.node).points[0])
            drawn[visit.rows] += visit.weights[:, None, None] * transform.inverse(values)
    return drawn


def _exactly(
    exact: Exact, regions: Regions, covariates: Floats, count: int, rng: np.random.Generator
) -> Floats:
    (points, weights), problem, size = exact.design, exact.problem, len(regions)
    prior, gauges = problem.prior, problem.gauges
    both = problem.domain.place(
        Regions.concatenate([regions, gauges.regions]), np.concatenate([covariates, gauges.covariates])
    )
    chosen = rng.choice(len(weights), count, p=weights)
    if len(weights) > 1 and len(exact.cross(both).weights) * len(both) ** 2 > _NUMBERS:
        chosen[:] = 0
    pairs, own = exact.cross(both, both, chosen.max() + 1).pairs(), problem.domain.diagonal(both)
    found = np.empty((size, covariates.shape[1], count))
    for k in np.unique(chosen):
        (lasting, yearly, design) = exact.targets(k, pairs)
        (model, effect_variances, observed) = exact.conditioned(k)
        targets = Targets(lasting[:size, size:], yearly[:size, size:], design[:size])
        for matrix, variances in zip((lasting, yearly), prior.covariances(points[k], own), strict=True):
            np.fill_diagonal(matrix[:size, :size], variances[:size])
        shape = covariates.shape[1], int((chosen == k).sum())
        # The intercept's prior is flat: kriging removes whatever is drawn for it.
        beta = rng.standard_normal((len(model.ridge) - 1, shape[1])) / np.sqrt(model.ridge[1:, None])
        drawn = _normal(lasting, (1, shape[1]), rng) + _normal(yearly, shape, rng) + design[..., 1:] @ beta
        errors = np.sqrt(observed.noise)[..., None] * rng.standard_normal((len(gauges), *shape))
        errors += np.sqrt(effect_variances)[:, None, None] * rng.standard_normal((len(gauges), 1, shape[1]))
        departures = observed.y[..., None] - drawn[size:] - errors
        found[..., chosen == k] = drawn[:size] + krige(model, targets, departures)
    return found + prior.centre


def _normal(covariance: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Pivoting copes with the singular covariance of catchments that are sums of others."""
    factor, order, rank, _ = lapack.dpstrf(covariance, tol=1e-9 * covariance.diagonal().max(), lower=1)
    root = np.tril(factor)[np.argsort(order), :rank]
    return np.tensordot(root, rng.standard_normal((rank, *shape)), 1)
