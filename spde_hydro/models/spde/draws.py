"""Joint posterior draws: a prior draw, corrected by kriging the data's departure from it."""

import numpy as np
from scipy.linalg import lapack

from spde_hydro.arrays import Floats
from spde_hydro.inference.kriging import Targets, krige
from spde_hydro.models.estimate import Ask
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.tiled import Tiled
from spde_hydro.models.spde.space import Regions, SupportPairs

_MOST_NUMBERS = 100_000_000
"""Where the covariances at all hyperparameter points would hold more, only the mode is used."""


def draw(
    solved: Exact | Tiled, regions: Regions, covariates: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Joint draws of the field in the values' unit, of shape (regions, years, count).

    A tiled posterior has no covariances between tiles. So for each group of gauges that lies far from the
    others (a "land"), the draws come from one system of the gauges nearest to the regions, and are
    standardised. They then get the means, the sds and the transforms of the regions' own tiles.
    """
    if isinstance(solved, Exact):
        transform = solved.problem.prior.transform(solved.design.points[0])
        return transform.inverse(_draw_from_system(solved, regions, covariates, count, rng))

    # The field alone, on the transformed scale and without the gauges' effects.
    ask = Ask(levels=(), balanced=True, part="field")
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
        departures = (
            _draw_from_system(joint, targets, covariates[rows], count, rng) - marginals.mean[..., None]
        )
        standardised = departures / marginals.sd[..., None]

        pieces = solved.predict(in_land, regions, covariates, ask)
        for piece, visit in zip(pieces, in_land, strict=True):
            field = piece.arrays.annual
            values = (
                field.mean[..., None] + field.sd[..., None] * standardised[np.searchsorted(rows, visit.rows)]
            )
            transform = land.problem.prior.transform(land.design_of(visit.node).points[0])
            drawn[visit.rows] += visit.weights[:, None, None] * transform.inverse(values)
    return drawn


def _draw_from_system(
    exact: Exact, regions: Regions, covariates: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Draws (regions, years, count) on the transformed scale, from one dense system of the gauges.

    Each draw takes one of the weighted values of the hyperparameters in `exact.design`, at random. If the
    covariances for all of those would take too much memory, every draw takes the mode, which is point 0.
    """
    problem = exact.problem
    weights = exact.design.weights
    targets_and_gauges = problem.domain.place(
        Regions.concatenate([regions, problem.gauges.regions]),
        np.concatenate([covariates, problem.gauges.covariates]),
    )
    point_of_draw = rng.choice(len(weights), count, p=weights)
    if len(weights) > 1:
        matrix_count = len(exact.cross(targets_and_gauges).weights)
        if matrix_count * len(targets_and_gauges) ** 2 > _MOST_NUMBERS:
            point_of_draw[:] = 0
    pairs = exact.cross(targets_and_gauges, targets_and_gauges, count=point_of_draw.max() + 1).pairs()
    diagonal = problem.domain.diagonal(targets_and_gauges)
    drawn = np.empty((len(regions), covariates.shape[1], count))
    for k in np.unique(point_of_draw):
        is_here = point_of_draw == k
        drawn[..., is_here] = _draw_at_point(exact, k, pairs, diagonal, int(is_here.sum()), rng)
    return drawn + problem.prior.centre


def _draw_at_point(
    exact: Exact, k: int, pairs: SupportPairs, diagonal: SupportPairs, count: int, rng: np.random.Generator
) -> Floats:
    """Posterior draws (targets, years, count) at the k-th value of the hyperparameters in `exact.design`.

    Targets and gauges are drawn together from the prior, and the records' departures from the gauges' draws
    are kriged onto the targets. `pairs` has the covariances of the targets followed by the gauges, and
    `diagonal` has their variances.
    """
    model, effect_variances, observed = exact.conditioned(k)
    gauge_count, year_count = observed.y.shape
    target_count = len(pairs.first) - gauge_count
    lasting, yearly, design = exact.targets(k, pairs)
    targets = Targets(
        lasting[:target_count, target_count:], yearly[:target_count, target_count:], design[:target_count]
    )
    # The targets also have the variance that the mesh does not resolve.
    variances = exact.problem.prior.covariances(exact.design.points[k], diagonal)
    np.fill_diagonal(lasting[:target_count, :target_count], variances.lasting[:target_count])
    np.fill_diagonal(yearly[:target_count, :target_count], variances.yearly[:target_count])

    # The intercept's prior is flat: kriging removes whatever is drawn for it.
    slopes = rng.standard_normal((len(model.ridge) - 1, count)) / np.sqrt(model.ridge[1:, None])
    from_prior = _draw_normal(lasting, (1, count), rng) + _draw_normal(yearly, (year_count, count), rng)
    from_prior += design[..., 1:] @ slopes
    errors = np.sqrt(observed.noise)[..., None] * rng.standard_normal((gauge_count, year_count, count))
    errors += np.sqrt(effect_variances)[:, None, None] * rng.standard_normal((gauge_count, 1, count))
    departures = observed.y[..., None] - from_prior[target_count:] - errors
    return from_prior[:target_count] + krige(model, targets, departures)


def _draw_normal(covariance: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Draws (n, *shape) from a normal with this covariance (n, n) and a mean of zero.

    A pivoted Cholesky factor copes with the singular covariance of catchments that are sums of others.
    """
    factor, order, rank, _ = lapack.dpstrf(covariance, tol=1e-9 * covariance.diagonal().max(), lower=1)
    root = np.tril(factor)[np.argsort(order), :rank]
    return np.tensordot(root, rng.standard_normal((rank, *shape)), 1)
